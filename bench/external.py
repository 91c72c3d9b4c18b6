"""Dear models: external.py coverage [KEYS] | rival FILE | own.

`rival` counts calls to 10% beside OpenTURNS. FILE defines PROBLEMS: for each name, (SciPy laws, g, the published
probability, a recomputed one, its error), where failure is g(x) < 0, as in Baudin and others' otbenchmark collection.
"""

import math
import runpy
import sys
import warnings

import jax
import numpy as np
from scipy import special, stats
from timing import print_table, timed

import jaxrare as rare

TAIL = stats.norm.sf
FAILS = rare.Final() < 0
RUNS = 3  # of each method on each problem
OWN = {
    "a plane in six inputs": ([stats.norm()] * 6, lambda x: 5 - x.sum() / 6**0.5, TAIL(5)),
    "two modes in other units": (
        [stats.norm()] * 3,
        lambda x: min(4.5 - x[0], 50 * (4.7 + x[1])),
        TAIL(4.5) + TAIL(4.7),
    ),
    "a sum of five exponentials": ([stats.expon()] * 5, lambda x: 22 - x.sum(), special.gammaincc(5, 22)),
    "outside a sphere": ([stats.norm()] * 3, lambda x: 28 - x @ x, stats.chi2.sf(28, 3)),
    "a product of lognormals": ([stats.lognorm(0.3)] * 8, lambda x: 60 - x.prod(), TAIL(math.log(60) / 0.3 / 8**0.5)),
    "two that must both fail": ([stats.norm()] * 4, lambda x: max(3 - x[0], 3 - x[1]), TAIL(3) ** 2),
    "the weakest of six links": ([stats.weibull_min(8)] * 6, lambda x: x.min() - 0.2, -math.expm1(-6 * 0.2**8)),
    "a heavy load": ([stats.pareto(2.5), stats.norm()], lambda x: 200 - x[0], 200**-2.5),
}


def ours(laws, margin, seed, rel_error=0.05):
    model = rare.External(lambda x: float(margin(x)), laws)
    return rare.estimate(jax.random.key(seed), model, FAILS, rel_error=rel_error, max_calls=1000)


def own():
    def row(name):
        laws, margin, exact = OWN[name]
        found = ours(laws, margin, 0)
        return (
            name,
            f"{found.value / exact:.3f} ± {found.rel_error:.3f}",
            found.calls,
            f"{found.seconds:.1f}",
            "; ".join(found.warnings)[:90],
        )

    print_table(("problem", "found over exact", "calls", "s", "warnings"), map(row, OWN))


def coverage(keys=50):
    def row(name):
        laws, margin, exact = OWN[name]
        runs = [ours(laws, margin, seed) for seed in range(int(keys))]
        covered = np.mean([each.interval[0] <= exact <= each.interval[1] for each in runs])
        mean, calls = np.mean([each.value for each in runs]) / exact, np.median([each.calls for each in runs])
        return name, f"{covered:.0%}", f"{mean:.3f}", f"{calls:.0f}", sum(bool(each.warnings) for each in runs)

    print_table(("problem", "covered", "mean over exact", "calls", "warned"), map(row, list(OWN)[:3]))


def theirs(laws, margin, by_form, seed):
    """A run of OpenTURNS: its value, its own error, and its calls, scaled to an error of 10%."""
    import openturns as ot

    calls = 0
    batched = jax.jit(jax.vmap(margin))

    def counted(normals):
        nonlocal calls
        z = np.array(normals)
        calls += len(z)
        x = np.column_stack(
            [np.where(own > 0, law.isf(TAIL(own)), law.ppf(TAIL(-own))) for law, own in zip(laws, z.T, strict=True)]
        )
        return np.asarray(batched(x))[:, None]

    ot.RandomGenerator.SetSeed(seed)
    size = len(laws)
    function = ot.PythonFunction(size, 1, func_sample=counted)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(size))), ot.Less(), 0.0)
    if by_form:
        solver = ot.Cobyla()
        solver.setStartingPoint([0.1] * size)
        solver.setMaximumCallsNumber(5000)
        form = ot.FORM(solver, event)
        form.run()
        method = ot.PostAnalyticalImportanceSampling(form.getResult())
        method.setMaximumCoefficientOfVariation(0.1)
    else:
        method = ot.SubsetSampling(event)
    method.setBlockSize(100 if by_form else 1000)
    method.setMaximumOuterSampling(500 if by_form else 10)
    method.run()
    found = method.getResult()
    error = found.getCoefficientOfVariation()
    return found.getProbabilityEstimate(), error, calls if by_form else calls * (error / 0.1) ** 2


def rival(file):
    jax.config.update("jax_enable_x64", True)
    problems = runpy.run_path(file)["PROBLEMS"]

    def jaxrare(laws, margin, seed):
        found, seconds = timed(lambda: ours(laws, margin, seed, 0.1))
        longest.append(seconds)
        return (found.value, found.rel_error, found.calls) if not found.warnings else None

    def guarded(by_form):
        def run(laws, margin, seed):
            try:
                return theirs(laws, margin, by_form, seed)
            except (RuntimeError, TypeError):  # as OpenTURNS reports a search that failed
                return None

        return run

    def row(name, method):
        calls, wrong, lost = [], 0, 0
        for laws, margin, _, exact, _ in problems.values():
            runs = [each for seed in range(RUNS) if (each := method(laws, margin, seed))]
            lost += RUNS - len(runs)
            wrong += sum(abs(value - exact) > 4 * error * value for value, error, _ in runs)
            calls += [np.median([each[2] for each in runs])] if runs else []
        return name, f"{np.median(calls):,.0f}", f"{min(calls):,.0f} to {max(calls):,.0f}", wrong, lost

    longest = []
    methods = {"jaxrare": jaxrare, "subset sampling": guarded(False), "FORM, then sampling": guarded(True)}
    print_table(
        ("method", "median calls to 10%", "range", "wrong, unwarned", "warned or failed"),
        (row(*each) for each in methods.items()),
    )
    print(f"of {RUNS * len(problems)} runs each; jaxrare's longest took {max(longest):.0f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.EstimateWarning)
    command, *rest = sys.argv[1:] or ["own"]
    {"coverage": coverage, "rival": rival, "own": own}[command](*rest)
