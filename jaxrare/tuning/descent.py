"""The optax loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxrare.core.compile import kernel


@functools.cache
def default_optimizer(steps: int, learning_rate: float) -> Any:
    """Cached, so that the compiled loop is found again."""
    import optax  # slow to import, and a given method needs none of it

    return optax.adam(optax.cosine_decay_schedule(learning_rate, steps, alpha=0.02), b2=0.9)


@functools.partial(kernel, static_argnums=(0, 1, 2))
def descend(loss: Callable[..., jax.Array], optimizer: Any, steps: int, start: Any, data: Any) -> tuple[Any, jax.Array]:
    """The parameters before each step of minimising loss(parameters, progress, data), and the loss at each."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: Any, progress: jax.Array) -> Any:
        parameters, state = carry

        def objective(parameters: Any) -> jax.Array:
            return loss(parameters, progress, data)

        value, gradient = jax.value_and_grad(objective)(parameters)
        gradient = jax.tree.map(jnp.nan_to_num, gradient)
        updates, state = optimizer.update(gradient, state, parameters, value=value, grad=gradient, value_fn=objective)
        return (optax.apply_updates(parameters, updates), state), (parameters, value)

    return jax.lax.scan(step, (start, optimizer.init(start)), jnp.linspace(0, 1, steps))[1]
