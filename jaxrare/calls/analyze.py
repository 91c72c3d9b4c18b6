"""The large-deviations analysis: which big jumps cause an event."""

import math
from dataclasses import dataclass

import jax
import numpy as np

from jaxrare.core.modes import host_call
from jaxrare.distributions.host import tail_index
from jaxrare.driver.job import host_seed
from jaxrare.engine.result import html_table
from jaxrare.events.events import Event
from jaxrare.paths.fluid import FluidPaths
from jaxrare.paths.problem import Problem
from jaxrare.paths.skeleton.layout import finite_clock
from jaxrare.processes.base import Process
from jaxrare.processes.capabilities import Pathless
from jaxrare.tuning.asymptote import log_measure
from jaxrare.tuning.search import Search, Vector


@dataclass(frozen=True, repr=False)
class Analysis:
    """Counts are tuples with one entry for each of `sources`.

    `jumps` is the cheapest count, or None if no few jumps cause the event. `cheapest` lists it with its ties, and
    `causes` adds the dearer minimal counts: it is the `jumps` to give `BigJump`. With levels that grow like the
    horizon n, the probability falls like n^-`exponent`, and is close to `approximation` for large n. The
    approximation is an integral found by sampling, to a relative error of `approximation_error`.
    """

    sources: tuple[str, ...]
    jumps: Vector | None
    cheapest: list[Vector]
    causes: list[Vector]
    exponent: float
    approximation: float
    approximation_error: float
    summary: str

    def __repr__(self) -> str:
        return self.summary

    def _repr_html_(self) -> str:
        return html_table({"finding": self.summary, "sources": ", ".join(self.sources), "causes": self.causes})


@host_call
def analyze(key: jax.Array, process: Process, event: Event) -> Analysis:
    """Searches paths of a few big jumps, with every other jump at its mean, for those that cause the event.

    These are l* and Results 1 to 3 of Chen, Blanchet, Rhee and Zwart, with the laws' own tails in place of their
    power-law limits. The approximation can be far off at moderate n, most of all with many jumps.

    >>> walk = rare.RandomWalk(rare.Pareto(2.0).centered(), steps=80)
    >>> found = rare.analyze(jax.random.key(0), walk, (rare.Max(drift=-0.05) >= 160) & (rare.LargestJump() <= 96))
    >>> found.jumps, found.exponent
    ((2,), 2.0)
    """
    generator, problem = np.random.default_rng(host_seed(key, process, event)), Problem(process, event)
    if isinstance(process, Pathless):
        summary = "A StaticModel has no jumps: `conditioned_paths` and `plot.inputs` show which inputs cause the event."
        return Analysis((), None, [], [], math.nan, math.nan, math.nan, summary)
    several = len(finite_clock(problem.process).laws) > 1
    fluid = FluidPaths(problem)
    sources = tuple(f"law {source.stream} {source.side}" if several else source.side for source in fluid.sources)
    causes = sorted(Search(fluid, generator).causes(), key=lambda cause: round(cause.cost, 6))
    if not causes:
        summary = (
            "No few big jumps were found to cause the event: it takes many small ones, or cannot happen. "
            "`estimate` learns a guide for such events, and `conditioned_paths` shows how they happen."
        )
        return Analysis(sources, None, [], [], math.nan, math.nan, math.nan, summary)
    counts, jumps = [cause.counts for cause in causes], causes[0].counts
    if not any(jumps):
        return Analysis(sources, jumps, counts, counts, 0.0, 1.0, 0.0, "The mean path is in the event: it is not rare.")
    cheapest = [cause for cause in causes if math.isclose(cause.cost, causes[0].cost, abs_tol=1e-6)]
    log_terms, errors = np.array([log_measure(fluid, cause, generator) for cause in cheapest]).T
    terms = np.exp(log_terms)
    approximation = float(terms.sum())
    error = math.hypot(*terms / approximation * np.minimum(errors, 1)) if approximation else math.inf
    exponent = sum(
        count * (tail_index(source.law, source.side) - 1)
        for count, source in zip(jumps, fluid.sources, strict=True)
        if count
    )
    ways = (
        " and ".join(f"{count} {name}" for count, name in zip(cause.counts, sources, strict=True) if count)
        for cause in cheapest
    )
    decay = f"like n^-{exponent:.4g}" if exponent < math.inf else "faster than any power of n"
    summary = (
        f"Big jumps cause the event: {', or '.join(ways)}. "
        f"Its probability falls {decay}; the asymptote gives {approximation:.3g}."
    )
    return Analysis(sources, jumps, counts[: len(cheapest)], counts, float(exponent), approximation, error, summary)
