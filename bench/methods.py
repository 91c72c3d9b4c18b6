"""Warm time to 1% of each method on shared problems, and the fixed tilt that fails on a knock-in event."""

import math
import warnings

import jax
import numpy as np
from timing import print_table

import jaxrare as rare
from jaxrare.cli import examples

LIMIT = 3.0  # seconds; slower methods are extrapolated from the error that they reach
SUMS = (
    rare.AsmussenKroese(),
    rare.AsmussenBinswanger(),
    rare.HazardTwist(),
    rare.DupuisLederWang(),
    "mixture",
    rare.Crude(),
)
RUIN = (rare.PollaczekKhinchine(), rare.LyapunovMixture())


def insurer(claims, premium, capital):
    return rare.CompoundPoisson(1.0, claims, math.inf, -premium), rare.Max() > capital


PROBLEMS = {
    "10 Lomax(2) terms above 200": (rare.RandomWalk(rare.Lomax(2.0), 10), rare.Final() > 200, SUMS),
    "10 Weibull(0.5) terms above 200": (rare.RandomWalk(rare.Weibull(0.5), 10), rare.Final() > 200, SUMS),
    "ultimate ruin, lognormal claims": (*insurer(rare.LogNormal(0.0, 1.0), 3.0, 1000), RUIN),
    "ultimate ruin, exponential claims": (*insurer(rare.Exponential(1.0), 1.5, 200), (rare.ExponentialTilt(), RUIN[1])),
}


def timed(name, process, event, method):
    method = rare.tune(jax.random.key(2), process, event).method if method == "mixture" else method
    rare.estimate(jax.random.key(0), process, event, method=method, samples=100, audit=False)
    result = rare.estimate(jax.random.key(1), process, event, method=method, max_seconds=LIMIT, audit=False)
    seconds = result.seconds * max(result.rel_error / 0.01, 1) ** 2
    mark = "" if result.status == "rel_error" else " (extrapolated)"
    return name, type(method).__name__, f"{result.value:.3e}", f"{result.cv2:.3g}", f"{seconds:.2g}{mark}"


def fixed_tilt(seed, paths=200_000, steps=200, barrier=-0.25, end=0.5):
    """Follows the likeliest path by the clock: down until the time it would touch the barrier, then up."""
    generator, slope = np.random.default_rng(seed), end - 2 * barrier
    tilts = np.where(np.arange(steps) < steps * -barrier / slope, -slope, slope).astype(np.float32)
    moves = generator.standard_normal((paths, steps), np.float32) + tilts
    walk = np.cumsum(moves, axis=1)
    hits = (walk.min(1) <= steps * barrier) & (walk[:, -1] > steps * end)
    weights = hits * np.exp(steps * slope**2 / 2 - (moves @ tilts).astype(float))
    return weights.mean(), weights.std() / paths**0.5


def knock_in_rows(runs=20):
    reference = rare.estimate(jax.random.key(99), *examples.knock_in(), rel_error=0.005).value
    switching = (rare.estimate(jax.random.key(seed), *examples.knock_in(), samples=20_000) for seed in range(runs))
    contenders = {
        "fixed tilt, 200,000 paths": [fixed_tilt(seed) for seed in range(runs)],
        "Subsolution, 20,000 paths": [(each.value, each.std_error) for each in switching],
    }
    for name, results in contenders.items():
        values, errors = np.array(results).T / reference
        yield (
            name,
            f"{np.median(values):.2f}",
            f"{values.min():.2f} to {values.max():.2f}",
            f"{np.sum(np.abs(values - 1) < 1.96 * errors)} of {runs}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.EstimateWarning)  # slow methods run out of time on purpose
    rows = (
        timed(name, process, event, method)
        for name, (process, event, methods) in PROBLEMS.items()
        for method in methods
    )
    print_table(("problem", "method", "estimate", "cv²", "seconds to 1%"), rows)
    print()
    print_table(("knock-in, n = 200", "median over the answer", "range", "95% intervals that cover"), knock_in_rows())
