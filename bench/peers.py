"""jaxrare beside OpenTURNS, warm: `paths` for three processes, and `static` for reliability and credit problems.

OpenTURNS works on standard normals through a vectorised NumPy function, its fastest form from Python. Its runs are
independent, so it is credited with a perfect use of every core. Errors are against exact values where there are any.
"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import openturns as ot
from scipy import integrate, stats
from timing import CORES, print_table

import jaxrare as rare

NORMAL = rare.Normal(0.0, 1.0)
BLOCK, BLOCKS = 1000, 10  # a level: in one block, OpenTURNS's subset sampling has several times the error
MOST_CALLS = 10**6  # cross entropy has no limit of its own
TARGET = 0.01
PATH_RUNS, STATIC_RUNS = 4, 10


def event_of(margin, size):
    """With a list that grows by the size of each batch of calls."""
    batches = []

    def counted(normals):
        batches.append(len(normals))
        if sum(batches) > MOST_CALLS:
            raise RuntimeError("it is getting no nearer to the event")
        return margin(np.asarray(normals))[:, None]

    output = ot.CompositeRandomVector(ot.PythonFunction(size, 1, func_sample=counted), ot.RandomVector(ot.Normal(size)))
    return batches, ot.ThresholdEvent(output, ot.Greater(), 0.0)


def subset_sampling(event):
    return ot.SubsetSampling(event), BLOCKS


def cross_entropy(event):
    return ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.2), BLOCKS


def form_then_sampling(event):
    solver = ot.Cobyla()
    solver.setStartingPoint([0.1] * event.getFunction().getInputDimension())
    solver.setMaximumCallsNumber(5000)
    form = ot.FORM(solver, event)
    form.run()
    return ot.PostAnalyticalImportanceSampling(form.getResult()), 4 * BLOCKS


def their_runs(method, margin, size, runs):
    """Rows of an estimate, its standard error, the seconds and the calls."""
    for seed in range(runs):
        ot.RandomGenerator.SetSeed(seed)
        (batches, event), start = event_of(margin, size), time.perf_counter()
        algorithm, blocks = method(event)
        algorithm.setBlockSize(BLOCK)
        algorithm.setMaximumOuterSampling(blocks)
        algorithm.setMaximumCoefficientOfVariation(0.0)
        algorithm.run()
        found = algorithm.getResult()
        yield (
            found.getProbabilityEstimate(),
            found.getStandardDeviation(),
            (time.perf_counter() - start) / CORES,
            sum(batches),
        )


def our_runs(process, event, runs):
    return [rare.estimate(jax.random.key(seed), process, event) for seed in range(runs + 1)][1:]


def followed(step, normals):
    state, path = np.zeros(len(normals)), []
    for column in normals.T:
        path.append(state := step(state, column))
    return np.array(path)


def reverting():
    process = rare.Recursion(lambda x: -0.05 * x, rare.Normal(0.0, 0.05), 200, 1.0)
    return process, rare.Max() > 1, lambda z: followed(lambda x, z: 0.95 * x + 0.05 * z, z).max(0) - 1, 200


def double_well():
    process = rare.Recursion(lambda x: x - x**3, rare.Normal(0.0, 0.8), 400, 0.05, start=-1.0)
    return (
        process,
        rare.Max() > 0.8,
        lambda z: followed(lambda y, z: y + 0.05 * (y - 1) * (1 - (y - 1) ** 2) + 0.04 * z, z).max(0) - 1.8,
        400,
    )


def asian_option():
    average = rare.PathFunction(lambda path: jnp.exp(path[1:]).mean())
    return (
        rare.RandomWalk(rare.Normal(0.0, 0.03), 52),
        average > 2.2,
        lambda z: np.exp(0.03 * z.cumsum(1)).mean(1) - 2.2,
        52,
    )


def path_row(build):
    process, event, margin, size = build()
    ours = our_runs(process, event, 3)
    seconds, theirs = (
        np.median([each.seconds for each in ours]),
        np.array(list(their_runs(subset_sampling, margin, size, PATH_RUNS))),
    )
    error = np.mean((theirs[:, 0] / rare.merge(*ours).value - 1) ** 2) ** 0.5
    needed = theirs[:, 2].mean() * (error / TARGET) ** 2
    return (
        build.__name__.replace("_", " "),
        f"{seconds:.1f}",
        f"{needed:.0f} ({error:.0%} a run)",
        f"{needed / seconds:.0f}",
    )


def averaged(chance):
    return integrate.quad(lambda z: stats.norm.pdf(z) * chance(z), -9, 9, epsabs=0, limit=200, points=[0, 4, 5])[0]


# Each is a margin of standard normals along the last axis, their number, and the exact probability.
STATIC = {
    "a plane": (lambda x: x.sum(-1) / 10**0.5 - 5, 10, stats.norm.sf(5)),
    "a parabola": (
        lambda x: x[..., 0] - 4.5 - 0.5 * x[..., 1] ** 2,
        2,
        averaged(lambda z: stats.norm.sf(4.5 + 0.5 * z**2)),
    ),
    "two regions": (lambda x: x[..., 0] * x[..., 1] - 12, 2, averaged(lambda z: stats.norm.sf(12 / max(abs(z), 1e-9)))),
    "credit, 50 obligors": (
        lambda x: (0.5 * x[..., :1] + 0.75**0.5 * x[..., 1:] > 2.5).sum(-1) - 24.5,
        51,
        averaged(lambda z: stats.binom.sf(24, 50, stats.norm.sf((2.5 - 0.5 * z) / 0.75**0.5))),
    ),
}


def our_calls(margin, size):
    calls = [0]

    def tally(first):
        calls[0] += first.size
        return np.zeros_like(first)

    def counted(x):
        return margin(x) + jax.pure_callback(tally, x[0], x[0], vmap_method="expand_dims")

    rare.estimate(jax.random.key(1), rare.StaticModel(counted, [NORMAL] * size), rare.Final() > 0)
    return calls[0]


def static_rows(name):
    margin, size, exact = STATIC[name]
    calls, ours = (
        our_calls(margin, size),
        our_runs(rare.StaticModel(margin, [NORMAL] * size), rare.Final() > 0, STATIC_RUNS),
    )
    found = {"jaxrare": np.array([(each.value, each.std_error, each.seconds, calls) for each in ours])}
    for method in (subset_sampling, cross_entropy, form_then_sampling):
        try:
            found[method.__name__.replace("_", " ")] = np.array(list(their_runs(method, margin, size, STATIC_RUNS)))
        except (RuntimeError, TypeError):
            yield name, method.__name__.replace("_", " "), "fails", "", "", ""
    allowed = found["jaxrare"][:, 2].mean()
    for method, (values, errors, seconds, calls) in ((method, rows.T) for method, rows in found.items()):
        # More time averages the scatter away, but not a bias that the runs show clearly.
        ratios = values / exact - 1
        bias = ratios.mean() if abs(ratios.mean()) > 3 * stats.sem(ratios) else 0
        error = np.sqrt(bias**2 + np.mean((ratios - bias) ** 2) * seconds.mean() / allowed)
        covered = f"{np.sum(np.abs(values - exact) <= 1.96 * errors)} of {len(values)}"
        yield (
            name,
            method,
            f"{error:.1%}",
            f"{seconds.mean():.2g}",
            f"{calls.mean():.2g} for {np.mean(ratios**2) ** 0.5:.1%}",
            covered,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.EstimateWarning)
    ot.Log.Show(ot.Log.NONE)
    if "paths" in (sys.argv[1:] or ["paths"]):
        print_table(
            ("model", "jaxrare, s to 1%", "subset sampling, s to 1%", "ratio"),
            map(path_row, (reverting, double_well, asian_option)),
        )
    if "static" in (sys.argv[1:] or ["static"]):
        header = ("problem", "method", "error in jaxrare's time", "s a run", "calls a run", "covered")
        print_table(header, (row for name in STATIC for row in static_rows(name)))
