"""What each of a network's many stations receives from the others, by sweeps down to a fixed point.

`vmap` would put the paths first, where a CPU does not vectorise over them, so these functions batch themselves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core.elementary import unshared
from jaxrare.core.numerics import epsilon, matmul
from jaxrare.core.types import Index

_SWEEPS = 4  # between tests for convergence, which cost more than a sweep


class Stations(NamedTuple):
    service_rates: jax.Array
    passed_on: jax.Array  # the routing, transposed
    from_work: jax.Array  # the inflows for each unit of workload, if every station empties


def _inflows(stations: Stations, workloads: jax.Array, durations: jax.Array) -> jax.Array:
    """One column a path. A path that has converged is left alone, so it does not depend on its batch."""
    capacity = stations.service_rates[:, None] * durations[None]
    workloads = jnp.minimum(capacity, workloads)  # no more can be served, and the first bound is the tighter for it

    def improve(carry: tuple[Index, jax.Array, jax.Array]) -> tuple[Index, jax.Array, jax.Array]:
        turn, inflows, moving = carry
        for _ in range(_SWEEPS):
            before = unshared(inflows, turn)
            inflows = matmul(stations.passed_on, jnp.minimum(capacity, workloads + before))
        after = unshared(inflows, turn)
        # A product, since a CPU sums slowly down the first axis.
        falls = matmul(jnp.ones((1, len(after))), jnp.maximum(before - after - 64 * epsilon() * capacity, 0))
        return turn + 1, jnp.where(moving, after, unshared(carry[1], turn)), moving & (falls > 0)

    start: tuple[Index, jax.Array, jax.Array] = (
        0,
        matmul(stations.from_work, workloads),
        jnp.ones((1, len(durations)), bool),
    )
    return jax.lax.while_loop(lambda carry: carry[2].any(), improve, start)[1]


def _inflow(stations: Stations, workloads: jax.Array, duration: jax.Array) -> jax.Array:
    return _inflows(stations, workloads[:, None], duration[None])[:, 0]


def _batched_inflow(
    paths: int, batched: Any, stations: Stations, workloads: jax.Array, duration: jax.Array
) -> tuple[jax.Array, bool]:
    if any(batched[0]):
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return jax.vmap(_inflow, axes)(stations, workloads, duration), True
    workloads = jnp.broadcast_to(workloads, (paths, len(stations.passed_on)))
    return _inflows(stations, workloads.T, jnp.broadcast_to(duration, (paths,))).T, True


def _batched_vector(paths: int, batched: Any, numbers: list[jax.Array]) -> tuple[jax.Array, bool]:
    return jnp.stack([jnp.broadcast_to(number, (paths,)) for number in numbers]).T, True


def _batched_by(
    rule: Callable[..., tuple[jax.Array, bool]], function: Callable[..., jax.Array]
) -> Callable[..., jax.Array]:
    """Derivatives go through the plain function, since `custom_vmap` has few of them."""
    batching = jax.custom_batching.custom_vmap(function)
    batching.def_vmap(rule)
    whole: Any = jax.custom_jvp(lambda *arguments: batching(*arguments))
    whole.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return whole


inflow = _batched_by(_batched_inflow, _inflow)
vector = _batched_by(_batched_vector, lambda numbers: jnp.stack(numbers))
