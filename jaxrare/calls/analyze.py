"""How an event happens: which big jumps cause it, and the routes into it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from scipy import special

from jaxrare.calls.external import emulated
from jaxrare.calls.routes import Route, routes_into
from jaxrare.core.modes import host_call
from jaxrare.core.types import Seed
from jaxrare.distributions.host import tail_index
from jaxrare.driver.job import host_seed
from jaxrare.engine.quantity import RunResult
from jaxrare.engine.stopping import Stopping
from jaxrare.events.events import Event
from jaxrare.paths.fluid import FluidPaths
from jaxrare.paths.problem import Problem
from jaxrare.paths.skeleton.layout import finite_clock
from jaxrare.paths.stopped.dynamics import runs_until_decided
from jaxrare.processes.base import Process
from jaxrare.processes.capabilities import Pathless
from jaxrare.processes.external.model import External
from jaxrare.processes.models.chain import MarkovChain
from jaxrare.tuning.causes.asymptote import log_measure
from jaxrare.tuning.causes.search import Search, Vector

_SHOWN_ROUTES = 6  # in the summary, which should fit on a screen


@dataclass(frozen=True, repr=False)
class Analysis(RunResult):
    """How an event happens.

    `routes` lists the ways into the event, the likeliest first, and `reliability_index` is the whole event's.

    Counts of big jumps are tuples with one entry for each of `sources`.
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
    _find_routes: Callable[[], list[Route]] = dataclasses.field(default=list, compare=False)
    samples: int = dataclasses.field(default=0, kw_only=True, compare=False)
    status: str = dataclasses.field(default="analysed", kw_only=True, compare=False)
    seconds: float = dataclasses.field(default=0.0, kw_only=True, compare=False)
    warnings: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)

    @property
    def routes(self) -> list[Route]:
        """The ways into the event. Where big jumps cause the event, they are searched for only when first asked for."""
        return self._find_routes()

    @property
    def reliability_index(self) -> float:
        """The normal score whose tail has the probability of all the routes together."""
        return float(-special.ndtri(min(sum(route.probability.value for route in self.routes), 1)))

    def __getstate__(self) -> dict[str, object]:
        """The search holds the model, which may not pickle, so its routes go in its place."""
        return self.__dict__ | {"_find_routes": functools.partial(list, self.routes)}

    def __repr__(self) -> str:
        return self.summary

    def _rows(self) -> dict[str, object]:
        if self.jumps is None:
            finding, *routes = self.summary.splitlines()
            return {"finding": finding} | {f"route {number}": line for number, line in enumerate(routes, 1)}
        return {"finding": self.summary, "sources": ", ".join(self.sources), "causes": self.causes}


@host_call
def analyze(key: jax.Array, process: Process, event: Event) -> Analysis:
    """Finds the ways into an event: each one's share, what drives it, and a typical failure.

    With heavy tails it first searches paths of a few big jumps, with every other jump at its mean. These are l* and
    Results 1 to 3 of Chen, Blanchet, Rhee and Zwart, with the laws' own tails in place of their power-law limits. Their
    approximation can be far off at moderate n, most of all with many jumps.

    For an `External` whose calls an `estimate` with `max_calls` or a log has kept, it makes no more. It analyses an
    emulator that is fitted to them, and says so.

    Args:
        key: A JAX PRNG key.
        process: The model.
        event: Its event, such as `Max() > level`.

    Examples:
        >>> walk = rare.RandomWalk(rare.Pareto(2.0).centered(), steps=80)
        >>> found = rare.analyze(jax.random.key(0), walk, (rare.Max(drift=-0.05) >= 160) & (rare.LargestJump() <= 96))
        >>> found.jumps, found.exponent
        ((2,), 2.0)
        >>> def frame(load, wind):
        ...     return jnp.minimum(5e5 - 1e5 * load, 0.0055 - 0.001 * wind)
        >>> model = rare.StaticModel(frame, rare.Normal(0.0, 1.0), rare.Normal(0.0, 1.0))
        >>> found = rare.analyze(jax.random.key(0), model, rare.Final() < 0)
        >>> [(route.drivers, round(route.reliability_index, 1)) for route in found.routes]
        [(('load',), 5.0), (('wind',), 5.5)]
    """
    seed = host_seed(key, process, event)
    stopping = Stopping()
    source = ""
    if isinstance(process, External) and (stand_in := emulated(process, event, seed)):
        process, event, calls = stand_in
        source = f"These are an emulator's figures, from {calls:,} calls, and not the function's own. "
    searched = functools.cache(host_call(lambda: routes_into(seed, process, event)))
    found = dataclasses.replace(big_jumps(seed, process, event), _find_routes=lambda: searched().routes)
    found = dataclasses.replace(found, summary=source + found.summary, status="emulated" if source else "analysed")
    if found.jumps is not None:
        return dataclasses.replace(found, seconds=stopping.seconds)
    _, samples, warnings = searched()
    found = dataclasses.replace(found, samples=samples, warnings=warnings, seconds=stopping.seconds)
    if not found.routes:
        return dataclasses.replace(found, summary=f"{found.summary}No way into the event was found: it may not happen.")
    finding = f"{found.summary}Its reliability index is {found.reliability_index:.3g}, by {len(found.routes)} route(s)."
    lines = [finding, *map(repr, found.routes[:_SHOWN_ROUTES])]
    if len(found.routes) > _SHOWN_ROUTES:
        lines.append(f"{sum(route.share for route in found.routes[_SHOWN_ROUTES:]):.0%} by the others, in `routes`")
    return dataclasses.replace(found, summary="\n  ".join(lines))


@host_call
def big_jumps(seed: Seed, process: Process, event: Event) -> Analysis:
    """The analysis without its routes."""
    generator = np.random.default_rng(seed)
    problem = Problem(process, event)
    if isinstance(process, Pathless | MarkovChain) or runs_until_decided(problem):
        return Analysis((), None, [], [], math.nan, math.nan, math.nan, "")
    several = len(finite_clock(problem.process).laws) > 1
    fluid = FluidPaths(problem)
    sources = tuple(f"law {source.stream} {source.side}" if several else source.side for source in fluid.sources)
    causes = sorted(Search(fluid, generator).causes(), key=lambda cause: round(cause.cost, 6))
    if not causes:
        summary = "No few big jumps were found to cause the event. "
        return Analysis(sources, None, [], [], math.nan, math.nan, math.nan, summary)
    counts = [cause.counts for cause in causes]
    jumps = causes[0].counts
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
