"""Events with several causes.

routes.py random FIRST LAST   one line for each random problem with a known answer, and their tally
routes.py growth              the search's time against the number of inputs
routes.py peers               beside OpenTURNS, warm
"""

import sys
import time
import warnings
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import jax
import jax.numpy as jnp
import numpy as np
from many_causes import NORMAL, random_case
from scipy import linalg, stats
from timing import CORES, print_table

import jaxrare as rare
from jaxrare.tuning.search.inquiry import Inquiry

TARGET = 0.01
RUNS = 5


def random_problems(first, last):
    rows = []
    for seed in range(int(first), int(last)):
        case = random_case(seed)
        result = rare.estimate(jax.random.key(seed), case.process, case.event, max_seconds=60)
        errors = (result.value - case.probability) / (result.std_error or np.nan)
        covered = result.interval[0] <= case.probability <= result.interval[1]
        rows.append((covered, bool(result.warnings), not abs(errors) < 5 and not result.warnings))
        found = f"{errors:+.1f} errors, covered {covered}, cv² {result.cv2:.2g}, {result.seconds:.0f} s"
        print(f"{seed}: {case.label}: {found}", *result.warnings, flush=True)
        if seed % 8 == 7:
            jax.clear_caches()
    print("of {}: {} covered, {} warned, {} five errors off unwarned".format(len(rows), *np.sum(rows, axis=0)))


def frame(xp, size=18):
    """It fails by a moment, in newton metres, or by sway, a ratio."""
    loads = 2 * size // 3

    def margin(x):
        moment = 1e4 * (x[..., :loads].sum(-1) - 5.2 * loads**0.5)
        return xp.maximum(moment, 3e-4 * (x[..., loads:].sum(-1) - 5.6 * (size - loads) ** 0.5))

    return margin, size, stats.norm.sf(5.2) + stats.norm.sf(5.6)


def any_of_twenty(xp):
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 20)))[0]
    return lambda x: (x @ directions).max(-1) - 5.5, 40, 20 * stats.norm.sf(5.5)


def word_error(xp):
    """A first-order Reed-Muller word of 32 bits at 9 dB, decoded by its 32 independent correlations."""
    signal, codes = (12 * 10**0.9) ** 0.5, linalg.hadamard(32, float) / 32**0.5
    own = np.linspace(0, 20, 4001)
    beaten = -np.expm1(31 * np.log1p(-np.minimum(2 * stats.norm.sf(own), 1 - 1e-16)))

    def margin(noise):
        matches = noise @ codes
        return xp.abs(matches[..., 1:]).max(-1) - matches[..., 0] - signal

    return margin, 32, np.trapezoid(stats.norm.pdf(own - signal) * beaten, own)


def growth():
    def seconds(size):
        margin, _, _ = frame(jnp, size)
        spent = []

        def timed(*arguments, searched=Inquiry.searched):
            start = time.perf_counter()
            found = searched(*arguments)
            spent.append(time.perf_counter() - start)
            return found

        with mock.patch.object(Inquiry, "searched", timed):
            runs = [
                rare.estimate(jax.random.key(seed), rare.StaticModel(margin, [NORMAL] * size), rare.Final() > 0)
                for seed in range(4)
            ]
        return size, f"{np.median(spent[1:]):.2f}", f"{np.median([run.seconds for run in runs[1:]]):.2f}"

    print_table(("inputs", "search, s", "whole call, s"), map(seconds, (200, 600, 2000)))


def multi_form(event):
    """Importance sampling from unit normals at the design points that OpenTURNS's MultiFORM finds."""
    import openturns as ot

    size = event.getFunction().getInputDimension()
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.1] * size)
    search = ot.MultiFORM(solver, event)
    search.setMaximumDesignPointsNumber(64)
    search.run()
    points = search.getResult().getFORMResultCollection()
    laws = [ot.Normal(each.getStandardSpaceDesignPoint(), ot.Point(size, 1.0)) for each in points]
    mixture = ot.Mixture(laws, [each.getEventProbability() for each in points])
    return ot.ProbabilitySimulationAlgorithm(ot.StandardEvent(event), ot.ImportanceSamplingExperiment(mixture)), 40


def peer_rows(build):
    from peers import our_runs, subset_sampling, their_runs

    margin, size, exact = build(jnp)
    ours = our_runs(rare.StaticModel(margin, [NORMAL] * size), rare.Final() > 0, RUNS)
    name = build.__name__.replace("_", " ")
    ratios = np.array([each.value for each in ours]) / exact
    yield (
        name,
        "jaxrare",
        f"{ratios.mean():.3f}",
        f"{ratios.std(ddof=1):.1%}",
        f"{np.median([each.seconds for each in ours]):.2g}",
    )
    for label, method in (("subset sampling", subset_sampling), ("MultiFORM, then sampling", multi_form)):
        try:
            values, _, seconds, _ = np.array(list(their_runs(method, build(np)[0], size, RUNS))).T
        except (RuntimeError, TypeError) as error:
            yield name, label, f"fails: {str(error)[:60]}", "", ""
            continue
        ratios = values / exact
        scatter = ratios.std(ddof=1)
        wrong = abs(ratios.mean() - 1) > 4 * stats.sem(ratios) + TARGET
        needed = "never" if wrong else f"{seconds.mean() * max(scatter / TARGET, 1) ** 2:.2g}"
        yield name, label, f"{ratios.mean():.3f}", f"{scatter:.1%}", needed


def peers():
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    rows = (row for build in (frame, any_of_twenty, word_error) for row in peer_rows(build))
    print_table(("problem", "method", "mean over exact", "scatter of a run", f"s to 1% on {CORES} cores"), rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.EstimateWarning)
    {"random": random_problems, "growth": growth, "peers": peers}[sys.argv[1]](*sys.argv[2:])
