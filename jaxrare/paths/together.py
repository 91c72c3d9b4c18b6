"""Several samplers in one kernel, on the same random numbers."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.pytree import form_of, replaced, stacked
from jaxrare.core.streams import Streams
from jaxrare.paths.sampler import Draws, Sampler


class Together(Sampler):
    """One column a sampler. Those that differ only in their numbers are stacked and run under `vmap`."""

    def __init__(self, samplers: Sequence[Sampler]) -> None:
        groups: dict[object, list[int]] = {}
        for index, sampler in enumerate(samplers):
            groups.setdefault(form_of(sampler), []).append(index)
        self.stacks = tuple(stacked(samplers[i] for i in group) for group in groups.values())
        self.sizes = tuple(map(len, groups.values()))
        self.order = np.argsort(np.concatenate(list(groups.values())))
        self._steps = float(sum(sampler.steps() for sampler in samplers))
        self.pooled = all(sampler.pooled for sampler in samplers)
        self.paths = max(sampler.paths for sampler in samplers)

    def _examples(self) -> list[Sampler]:
        return [jax.tree.map(lambda leaf: leaf[0], stack) for stack in self.stacks]

    def arranged(self, block: int, unroll: int, fixes_loops: bool = False) -> Sampler:
        return replaced(self, stacks=tuple(stack.arranged(block, unroll, fixes_loops) for stack in self.stacks))

    def for_cpu(self) -> tuple[int, int]:
        return self._examples()[0].for_cpu()

    def steps(self) -> float:
        return self._steps

    def floats_held(self) -> int:
        return sum(size * example.floats_held() for size, example in zip(self.sizes, self._examples(), strict=True))

    def draw(self, streams: Streams) -> Draws:
        def one(sampler: Sampler) -> Draws:
            draws = sampler.draw(streams)
            flags = draws.unfinished, draws.met_nan
            unfinished, met_nan = (jnp.zeros(streams.lanes, bool) if each is None else each for each in flags)
            return Draws(draws.log_weight, draws.indicator, unfinished, met_nan=met_nan)

        by_stack = [jax.vmap(one, out_axes=1)(stack) for stack in self.stacks]
        return jax.tree.map(lambda *columns: jnp.hstack(columns)[:, self.order], *by_stack)
