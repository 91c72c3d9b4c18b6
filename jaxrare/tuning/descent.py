"""The optax loop."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxrare.core.compile import kernel
from jaxrare.core.pytree import Same
from jaxrare.core.types import Tree

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


@functools.cache
def default_optimizer(steps: int, learning_rate: float) -> "Optimizer":
    """Adam with a cosine schedule. It is cached, so that the compiled loop is found again."""
    import optax  # slow to import, and a given method needs none of it

    return optax.adam(optax.cosine_decay_schedule(learning_rate, steps, alpha=0.02), b2=0.9)


@functools.partial(kernel, static_argnums=(0, 1, 2))
def descend(
    loss: Callable[..., jax.Array], optimizer: "Optimizer", steps: int, start: Same, data: object
) -> tuple[Same, jax.Array]:
    """The parameters before each step of minimising loss(parameters, progress, data), and the loss at each."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: tuple[Same, Tree], progress: jax.Array) -> tuple[tuple[Same, Tree], tuple[Same, jax.Array]]:
        parameters, state = carry

        def objective(parameters: Same) -> jax.Array:
            return loss(parameters, progress, data)

        value, gradient = jax.value_and_grad(objective)(parameters)
        gradient = jax.tree.map(jnp.nan_to_num, gradient)
        updates, state = optimizer.update(gradient, state, parameters, value=value, grad=gradient, value_fn=objective)
        return (optax.apply_updates(parameters, updates), state), (parameters, value)

    return jax.lax.scan(step, (start, optimizer.init(start)), jnp.linspace(0, 1, steps))[1]
