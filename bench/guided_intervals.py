"""How often the 95% intervals of the methods on normal scores cover the exact answer, tuning included.

Usage: guided_intervals.py [STUDY[:KEYS] ...]. There is a process on each core.
"""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import jax
import jax.numpy as jnp
import numpy as np
from lattice import sum_tail
from scipy import optimize, stats
from timing import CORES, print_table

import jaxrare as rare

NORMAL, STEPS, KEEP = rare.Normal(0.0, 1.0), 12, 0.9
DEVIATION = sum(KEEP ** (2 * k) for k in range(STEPS)) ** 0.5


def pull(x):
    return (KEEP - 1) * x


def reverting(steps=STEPS):
    return rare.Recursion(pull, NORMAL, steps, 1.0)


def leaves(low, high, steps):
    """The chance that the reverting process leaves a band, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    points, weights = low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2
    alive, gone = stats.norm.pdf(points) * weights, stats.norm.sf(high) + stats.norm.cdf(low)
    exits, moves = (
        stats.norm.sf(high - KEEP * points) + stats.norm.cdf(low - KEEP * points),
        stats.norm.pdf(points[:, None] - KEEP * points),
    )
    for _ in range(steps - 1):
        alive, gone = weights * (moves @ alive), gone + alive @ exits
    return gone


def rows_of(result, *pairs):
    return [
        (name, found.value, found.std_error, *found.interval, exact, bool(result.warnings))
        for name, found, exact in pairs
    ]


def probability(name, key, process, event, exact, **options):
    result = rare.estimate(key, process, event, progress=False, **options)
    return rows_of(result, (name, result, exact))


def exit_(key):
    return probability(
        "a mean-reverting process passes a level", key, reverting(30), rare.Max() > 12, leaves(-25, 12, 30)
    )


def two_routes(key):
    event = (rare.Max() > 12) | (rare.Min() < -12.8)
    return probability(
        "it leaves a band, on one side ten times as often", key, reverting(30), event, leaves(-12.8, 12, 30)
    )


def durations(key):
    means = np.array([5.0, 4.0, 3.0, 2.0, 1.0])
    exact = sum(np.exp(-120 / own) / np.prod(1 - means[means != own] / own) for own in means)
    model = rare.StaticModel(jnp.sum, [rare.Exponential(mean) for mean in means])
    return probability("five unequal exponential tasks overrun", key, model, rare.Final() > 120, exact)


def splitting(key):
    options = {"method": rare.Splitting(), "rel_error": 0.05, "audit": False}
    return probability("Splitting, to 5%", key, reverting(), rare.Max() > 11, leaves(-25, 11, STEPS), **options)


def tail_risk(key):
    risk, score = rare.tail_risk(key, reverting(), rare.Final(), 1e-6), stats.norm.isf(1e-6)
    shortfall = DEVIATION * stats.norm.pdf(score) / 1e-6
    return rows_of(
        risk,
        ("value at risk", risk.value_at_risk, DEVIATION * score),
        ("shortfall", risk.expected_shortfall, shortfall),
    )


def tail_curve(key):
    scores = np.array([4.5, 4.8, 5.1])
    curve = rare.tail_curve(key, reverting(), rare.Final(), DEVIATION * scores)
    parts = zip(curve.values, curve.std_errors, curve.lower, curve.upper, stats.norm.sf(scores), strict=True)
    return [("tail_curve, three levels", *each, bool(curve.warnings)) for each in parts]


def beyond(score):
    return reverting(), rare.Final() > DEVIATION * score


def expectation(key):
    found, mean = rare.expectation(key, *beyond(5.0), rare.Final()), DEVIATION * stats.norm.pdf(5)
    return rows_of(
        found,
        ("expectation, on the event", found.on_event, mean),
        ("expectation, given it", found.given_event, mean / stats.norm.sf(5)),
    )


def sensitivity(key):
    found = rare.sensitivity(key, beyond, {"score": 5.0})
    return rows_of(found, ("sensitivity", found.derivatives["score"], -stats.norm.pdf(5)))


def sweep(key):
    results = rare.sweep(key, beyond, [5.0, 6.0])
    return [
        row
        for result, score in zip(results, (5, 6), strict=True)
        for row in rows_of(result, ("sweep, two members", result, stats.norm.sf(score)))
    ]


def conditioned_paths(key):
    """It reports no interval, so this is the usual one for the mean of its paths' ends."""
    paths = rare.conditioned_paths(key, *beyond(5.0), 200)
    ends, exact = np.array(paths.values)[:, -1], DEVIATION * stats.norm.pdf(5) / stats.norm.sf(5)
    return [
        (
            "conditioned_paths",
            ends.mean(),
            stats.sem(ends),
            *stats.norm.interval(0.95, ends.mean(), stats.sem(ends)),
            exact,
            bool(paths.warnings),
        )
    ]


def fit(key):
    """Portfolios of 2,000 Lomax claims over 200 years: the 1-in-200 year, with a chosen threshold."""
    exact = optimize.brentq(
        lambda level: sum_tail(stats.lomax(2).sf, 10.0, level, True, 2**11) - 0.005, 20, 200, xtol=1e-3
    )
    law = rare.fit_tail(rare.Lomax(2.0).sample(key, 2000))
    found = rare.fit_uncertainty(
        key, lambda claim: (rare.Compound(rare.Poisson(10.0), claim), rare.Final()), law, 0.005, rel_error=0.02
    )
    return [("fit_uncertainty", found.estimate.value, np.inf, *found.parameter_interval, exact, bool(found.warnings))]


STUDIES = dict.fromkeys((exit_, two_routes, durations), 200)
STUDIES |= dict.fromkeys(
    (splitting, tail_risk, tail_curve, expectation, sensitivity, sweep, conditioned_paths, fit), 100
)


def run(study, seed):
    warnings.simplefilter("ignore", rare.EstimateWarning)
    return study(jax.random.key(seed))


def summary(pool, study, keys):
    found = [row for rows in pool.map(run, [study] * keys, range(keys)) for row in rows]
    for name in dict.fromkeys(row[0] for row in found):
        values, errors, lows, highs, exact, warned = np.array([row[1:] for row in found if row[0] == name], float).T
        off = np.abs(values - exact) / errors
        covered, ratios = np.mean((lows <= exact) & (exact <= highs)), values / exact
        yield (
            name,
            keys,
            f"{covered:.1%}",
            f"{ratios.mean():.4f} ± {stats.sem(ratios):.4f}",
            int(warned.sum()),
            f"{off[warned == 0].max():.1f}",
        )


if __name__ == "__main__":
    named = {study.__name__.rstrip("_"): (study, keys) for study, keys in STUDIES.items()}
    asked = [word.partition(":") for word in sys.argv[1:] or named]
    with ProcessPoolExecutor(CORES, get_context("spawn")) as pool:
        rows = (row for name, _, keys in asked for row in summary(pool, named[name][0], int(keys or named[name][1])))
        print_table(("study", "keys", "covered", "mean over exact", "warned", "most errors off, unwarned"), rows)
