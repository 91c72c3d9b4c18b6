"""Several weighted averages over the same paths."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import Pytree, canonical
from jaxrare.core.types import Array, Values
from jaxrare.events.events import Event
from jaxrare.paths import fold
from jaxrare.paths.sampler import Draws


class Readout(Pytree):
    def __call__(self, hit: jax.Array, values: Values) -> jax.Array:
        """One path's columns, from whether it is in the event and from the problem's statistics."""
        raise NotImplementedError

    def amount(self, values: Values) -> jax.Array:
        """The number whose mean is wanted, for a path in the event."""
        raise NotImplementedError


class Exceedances(Readout):
    """Whether the last statistic is above each level; then, with a `base`, by how much it is above that."""

    def __init__(self, levels: np.ndarray, base: float | None = None) -> None:
        self.levels = levels
        self.base = base

    def __call__(self, hit: jax.Array, values: Values) -> jax.Array:
        above = floats(values[-1] > self.levels)
        return above if self.base is None else jnp.append(above, self.amount(values))

    def amount(self, values: Values) -> jax.Array:
        assert self.base is not None
        return jnp.maximum(values[-1] - self.base, 0)


@kernel
def read_out(readout: Readout, event: Event, draws: Draws) -> Draws:
    """Turns draws into columns. A kernel of its own, so that a sampler is compiled once whatever is read from it."""

    def one(indicator: Array, values: Values, correction: Array | None) -> jax.Array:
        if correction is None:
            columns = readout(jnp.not_equal(indicator, 0), values)
        else:
            levels = [jnp.broadcast_to(floats(value), (3,)) for value in values]
            columns = fold.debiased(correction, jax.vmap(readout)(event.judge(iter(levels))[0], levels))
        return jnp.where(jnp.isnan(indicator), jnp.nan, columns)

    if (members := draws.members) is None:
        columns = jax.vmap(one)(draws.indicator, draws.values, draws.correction)
    else:
        own = jax.vmap(jax.vmap(one))(members.indicator, members.values, members.correction)
        weights = jnp.exp(members.log_weight)[..., None]
        columns = jnp.where(weights > 0, weights * own, 0).mean(1)
    return Draws(draws.log_weight, columns, draws.unfinished, met_nan=draws.met_nan)


def finest(value: Array) -> np.ndarray:
    """One number a path: under debiasing, the finest of the three."""
    return np.reshape(value, (len(value), -1))[:, -1]


@kernel
def _amounts(readout: Readout, values: Values) -> jax.Array:
    return jax.vmap(readout.amount)(values)


def amounts_of(readout: Readout, values: Values) -> np.ndarray:
    paths = len(values[0])
    padded = np.arange(1 << paths.bit_length()) % paths  # few shapes, so few compilations
    return np.asarray(_amounts(canonical(readout), [finest(value)[padded] for value in values]), float)[:paths]
