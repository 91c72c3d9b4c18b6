"""A network's law for a score that only decides a coin, by lying below or above a known edge.

Only the chance of each side is changed. Any other change would add variance, and on many coins it multiplies.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core.types import Array, Number
from jaxrare.distributions.laws.special import normal_above, normal_logsf
from jaxrare.methods.guided.network import ScoreLaw

NO_EDGE = 16.0  # stands for the edge of a score that is no coin: beyond any real one
_LOG_ODDS_A_MEAN = 2.0  # near an even chance, a shift of the score by one moves the log odds by about this


class CoinLaw(NamedTuple):
    """`smooth` serves the scores whose `edge` is NO_EDGE."""

    smooth: ScoreLaw
    edge: jax.Array

    def _sides(self) -> tuple[list[Number], list[jax.Array]]:
        """The chances below and above the edge, and the logs of the nominal ones."""
        law = self.smooth
        nominal = [normal_logsf(-self.edge), normal_logsf(self.edge)]
        log_odds = nominal[1] - nominal[0] + _LOG_ODDS_A_MEAN * law.mean
        leans = jax.nn.sigmoid(-log_odds), jax.nn.sigmoid(log_odds)
        return [law.normal * lean + jump + law.wide / 2 for lean, jump in zip(leans, law.shares, strict=True)], nominal

    def log_ratios(self, scores: Array, log: Callable[..., jax.Array] = jnp.log) -> jax.Array:
        (below, above), (log_below, log_above) = self._sides()
        is_below = scores < self.edge
        of_coin = log(jnp.where(is_below, below, above)) - jnp.where(is_below, log_below, log_above)
        return jnp.where(self.edge == NO_EDGE, self.smooth.log_ratios(scores, log), of_coin)

    def draw(self, choice: jax.Array, looseness: jax.Array, uniform: jax.Array, normal: jax.Array) -> jax.Array:
        """The smaller side comes first, where `choice` has its finest steps."""
        (below, above), _ = self._sides()
        side = jnp.where((choice < jnp.minimum(below, above)) == (below < above), -1, 1)
        of_coin = side * normal_above(side * self.edge, -jnp.log(uniform))
        return jnp.where(self.edge == NO_EDGE, self.smooth.draw(choice, looseness, uniform, normal), of_coin)


def with_coins(law: ScoreLaw, features: Array, edge_row: int | None) -> ScoreLaw | CoinLaw:
    """`edge_row` is the feature that holds a tick's edge, if the model has any coins."""
    return law if edge_row is None else CoinLaw(law, jnp.asarray(features)[edge_row])
