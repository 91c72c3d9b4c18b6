"""The optax loop."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxrare.core.compile import kernel
from jaxrare.core.pytree import Same
from jaxrare.core.types import Tree

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer
    from optax import LookaheadParams


@functools.cache
def default_optimizer(steps: int, learning_rate: float) -> "Optimizer":
    """Adam with a cosine schedule. It is cached, so that the compiled loop is found again."""
    import optax  # slow to import, and a given method needs none of it

    return optax.adam(optax.cosine_decay_schedule(learning_rate, steps, alpha=0.02), b2=0.9)


class Descent(NamedTuple, Generic[Same]):
    """Some parameters under any of optax's optimisers. Lookahead holds a fast and a slow copy of them."""

    held: "Same | LookaheadParams"
    state: Tree

    @classmethod
    def start(cls, optimizer: "Optimizer", parameters: Same) -> "Descent[Same]":
        import optax

        def is_lookahead(part: object) -> bool:
            return isinstance(part, optax.LookaheadState)

        state = optimizer.init(parameters)
        has_two = any(map(is_lookahead, jax.tree.leaves(state, is_lookahead)))
        return cls(optax.LookaheadParams.init_synced(parameters) if has_two else parameters, state)

    @property
    def parameters(self) -> Same:
        return cast(Same, getattr(self.held, "fast", self.held))

    def stepped(self, optimizer: "Optimizer", gradient: Same, **extras: object) -> "Descent[Same]":
        """`extras` are for the optimisers that search along a line."""
        import optax

        updates, state = optax.with_extra_args_support(optimizer).update(gradient, self.state, self.held, **extras)
        return Descent(optax.apply_updates(self.held, updates), state)


@functools.partial(kernel, static_argnums=(0, 1, 2))
def descend(
    loss: Callable[..., jax.Array], optimizer: "Optimizer", steps: int, start: Same, data: object
) -> tuple[Same, jax.Array]:
    """The parameters before each step of minimising loss(parameters, progress, data), and the loss at each."""

    def step(descent: Descent[Same], progress: jax.Array) -> tuple[Descent[Same], tuple[Same, jax.Array]]:
        def objective(parameters: Same) -> jax.Array:
            return loss(parameters, progress, data)

        value, gradient = jax.value_and_grad(objective)(descent.parameters)
        gradient = jax.tree.map(jnp.nan_to_num, gradient)
        after = descent.stepped(optimizer, gradient, value=value, grad=gradient, value_fn=objective)
        return after, (descent.parameters, value)

    return jax.lax.scan(step, Descent.start(optimizer, start), jnp.linspace(0, 1, steps))[1]
