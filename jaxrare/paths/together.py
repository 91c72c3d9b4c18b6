"""Several samplers in one kernel, on the same random numbers."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.pytree import replaced, stacked
from jaxrare.core.streams import Streams
from jaxrare.paths.sampler import Draws, Sampler


class Together(Sampler):
    """One column a sampler. Those that differ only in their numbers are stacked and run under `vmap`."""

    def __init__(self, samplers: Sequence[Sampler]) -> None:
        groups: dict[Any, list[int]] = {}
        for index, sampler in enumerate(samplers):
            leaves, structure = jax.tree.flatten(sampler)
            groups.setdefault((structure, tuple(map(np.shape, leaves))), []).append(index)
        self.stacks = tuple(stacked(samplers[i] for i in group) for group in groups.values())
        self.sizes = tuple(map(len, groups.values()))
        self.order = np.argsort(np.concatenate(list(groups.values())))
        self._steps = float(sum(sampler.steps() for sampler in samplers))

    def _examples(self) -> list[Sampler]:
        return [jax.tree.map(lambda leaf: leaf[0], stack) for stack in self.stacks]

    def arranged(self, block: int, unroll: int) -> Sampler:
        return replaced(self, stacks=tuple(stack.arranged(block, unroll) for stack in self.stacks))

    def for_cpu(self) -> tuple[int, int]:
        return self._examples()[0].for_cpu()

    def steps(self) -> float:
        return self._steps

    def floats_held(self) -> int:
        return sum(size * example.floats_held() for size, example in zip(self.sizes, self._examples(), strict=True))

    def draw(self, streams: Streams) -> Draws:
        draws = [jax.vmap(lambda sampler: sampler.draw(streams)[:3], out_axes=1)(stack) for stack in self.stacks]
        log_weight, indicator = (jnp.hstack([each[field] for each in draws])[:, self.order] for field in (0, 1))
        cut = [jnp.zeros(each[1].shape, bool) if each[2] is None else each[2] for each in draws]
        return Draws(log_weight, indicator, jnp.hstack(cut)[:, self.order])
