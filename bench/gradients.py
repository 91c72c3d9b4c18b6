"""Gradients and designs against exact answers: gradients.py [times | designs | rival]."""

import math
import sys
import warnings

import jax.numpy as jnp
import numpy as np
from jax import random
from scipy import optimize, special, stats
from timing import print_table, timed

import jaxrare as rare

KEY = random.key(0)
TAIL = stats.norm.sf
NORMAL = rare.Normal(0.0, 1.0)


def times():
    """Seconds from cold for a gradient to 2% in norm, beside one estimate to 1% of a model of the same size."""

    def row(count):
        weights = np.linspace(1, 2, count) / np.linalg.norm(np.linspace(1, 2, count))

        def build(weights):
            return rare.Simulator(lambda key: random.normal(key, (count,)) @ weights), rare.Final() > 5

        alone = timed(
            lambda: rare.estimate(
                KEY, rare.Simulator(lambda key: -random.normal(key, (count,)) @ weights), rare.Final() > 5
            )
        )[1]
        found, seconds = timed(lambda: rare.sensitivity(KEY, build, {"weights": weights}).derivatives["weights"])
        exact = 5 * stats.norm.pdf(5) * weights
        off = np.linalg.norm(found.value - exact) / np.linalg.norm(exact)
        along = found.value @ exact / (exact @ exact) - 1
        return count, f"{seconds:.1f}", f"{alone:.1f}", f"{seconds / alone:.1f}", f"{off:.1%}", f"{along:+.1%}"

    print_table(
        ("parameters", "gradient, s", "estimate, s", "ratio", "off in norm", "off along itself"), map(row, (3, 30, 300))
    )


# Each problem returns its build, its exact probabilities, a start, bounds, a cost and a limit.


def oblique_modes():
    """Three modes that lie off the axes, each resisted by its own mix of two members."""
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 3)))[0].T
    mixes = np.array([[1, 0.2], [0.3, 1], [0.62, 0.62]])

    def build(x):
        return rare.Simulator(lambda key: jnp.max(directions @ random.normal(key, (8,)) - mixes @ x)), rare.Final() > 0

    return (
        build,
        lambda x: -np.expm1(stats.norm.logcdf(mixes @ x).sum()),
        [7.0, 7.0],
        (1, 10),
        lambda x: x[0] + 1.5 * x[1],
        1e-6,
    )


def buffers():
    """Four queues whose peaks are exponential."""
    means = np.array([1.0, 2.0, 0.5, 3.0])

    def build(x):
        return rare.StaticModel(
            lambda peaks: jnp.max(peaks - x), [rare.Exponential(each) for each in means]
        ), rare.Final() > 0

    return build, lambda x: -np.expm1(np.log1p(-np.exp(-x / means)).sum()), [20.0] * 4, (1, 80), lambda x: x.sum(), 1e-7


def tolerances():
    """The spreads of six parts in a stack, where a tight one is dear."""
    prices = np.arange(1.0, 7.0)

    def build(x):
        return rare.Simulator(lambda key: jnp.abs(random.normal(key, (6,)) @ x)), rare.Final() > 1

    return build, lambda x: 2 * TAIL(1 / np.linalg.norm(x)), [0.1] * 6, (0.01, 0.3), lambda x: prices @ (1 / x), 1e-6


def tail_index():
    """How light a walk's tail must be made, for its largest step to pass 1,000 seldom enough."""

    def build(x):
        return rare.RandomWalk(rare.Pareto(x), 10), rare.LargestJump() > 1000

    return build, lambda x: -np.expm1(10 * np.log1p(-(1000.0**-x))), 2.0, (1.2, 4), lambda x: x, 1e-7


def spare_capacity():
    """The rates of two streams of requests, whose total must seldom pass 60."""

    def build(x):
        return rare.Simulator(lambda key: random.poisson(key, x).sum()), rare.Final() > 60

    return build, lambda x: stats.poisson.sf(60, x.sum()), [10.0, 10.0], (1, 40), lambda x: 1 / x[0] + 4 / x[1], 1e-7


def column():
    """The side in mm of a square column that may buckle. Its modulus, breadth and depth are lognormal."""
    needed = 12 * 3000**2 * 1.4622e6 / math.pi**2

    def margins(x, z, xp=np):
        return [1e4 * x**4 * xp.exp(0.15 * z[0] + 0.05 * z[1] + 0.15 * z[2]) / needed - 1]

    def build(x):
        return rare.StaticModel(lambda z: margins(x, z, jnp)[0], [NORMAL] * 3), rare.Final() < 0

    def exact(x):
        return TAIL(np.log(1e4 * x**4 / needed) / math.hypot(0.15, 0.05, 0.15))

    return (build, exact, 400.0, (100, 600), lambda x: x**2, 1e-9), margins, 3


def youn_and_choi():
    def margins(x, z):
        a, b = x[0] + 0.3 * z[0], x[1] + 0.3 * z[1]
        return [a**2 * b / 20 - 1, (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1, 80 / (a**2 + 8 * b + 5) - 1]

    def build(x):
        return [(rare.StaticModel(lambda z, k=k: margins(x, z)[k], [NORMAL] * 2), rare.Final() < 0) for k in range(3)]

    def exact(x):
        z = np.linspace(-7, 7, 2801)
        masses = stats.norm.pdf(z) * (z[1] - z[0])
        return np.array([masses @ (each < 0) @ masses for each in margins(x, (z[:, None], z))])

    return (build, exact, [5.0, 5.0], (2, 8), lambda x: x.sum(), 1e-6), margins, 2


def least(probabilities, start, bounds, cost, limit):
    shape, unit = np.shape(start), cost(np.array(start))
    within = {
        "type": "ineq",
        "fun": lambda x: math.log(limit) - np.log(np.atleast_1d(probabilities(x.reshape(shape))) + 1e-300),
    }
    options = {
        "method": "SLSQP",
        "bounds": [bounds] * np.size(start),
        "constraints": within,
        "options": {"maxiter": 300, "ftol": 1e-9, "eps": 1e-4},
    }
    return optimize.minimize(lambda x: cost(x.reshape(shape)) / unit, np.ravel(start), **options).x.reshape(shape)


def designed(build, start, bounds, cost, limit):
    found = rare.design(KEY, build, {"x": np.array(start)}, cost=cost, probability=limit, bounds={"x": bounds})
    return np.array(found.parameters["x"]), found


def designs(*names):
    def row(problem):
        build, exact, *rest = problem()
        (x, found), (cost, limit) = designed(build, *rest), rest[-2:]
        excess = cost(x) / cost(least(exact, *rest)) - 1
        holds = exact(x) <= 1.1 * limit and excess <= 0.01 and not found.warnings
        return (
            problem.__name__,
            f"{exact(x) / limit:.2f}",
            f"{excess:+.2%}",
            f"{found.seconds:.0f}",
            "holds" if holds else f"FAILS {found.warnings}",
        )

    problems = [
        each
        for each in (oblique_modes, buffers, tolerances, tail_index, spare_capacity)
        if not names or each.__name__ in names
    ]
    print_table(("problem", "true probability over the limit", "cost over the least", "s", ""), map(row, problems))


def by_form(margins, size):
    """Each mode's probability by OpenTURNS's FORM, as a function of the design."""
    import openturns as ot

    def probability(x, mode):
        function = ot.PythonFunction(size, 1, lambda z: [float(margins(x, z)[mode])])
        event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(size))), ot.Less(), 0.0)
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint([0.0] * size)
        solver.setMaximumIterationNumber(1000)
        solver.setMaximumCallsNumber(100_000)
        form = ot.FORM(solver, event)
        form.run()
        return special.ndtr(-form.getResult().getGeneralisedReliabilityIndex())

    return lambda x: np.array([probability(x, mode) for mode in range(len(margins(x, np.zeros(size))))])


def rival():
    def rows(problem):
        (build, exact, *rest), margins, size = problem()
        cost, limit = rest[-2:]
        runs = {
            "jaxrare": lambda: designed(build, *rest)[0],
            "SLSQP around FORM": lambda: least(by_form(margins, size), *rest),
        }
        for name, run in runs.items():
            x, seconds = timed(run)
            yield problem.__name__, name, f"{cost(x):.5g}", f"{np.max(exact(x)) / limit:.2f}", f"{seconds:.2g}"

    header = "problem", "method", "cost", "true probability over the limit", "s"
    print_table(header, (row for problem in (column, youn_and_choi) for row in rows(problem)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.EstimateWarning)
    command, *names = sys.argv[1:] or ["times"]
    {"times": times, "designs": designs, "rival": rival}[command](*names)
