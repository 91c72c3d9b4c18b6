"""Random problems, each written twice: for jaxrare, and as a plain NumPy simulation that shares no code with it."""

import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from scipy import stats

import jaxrare as rare

PATHS = 250_000
RARITY = 1e-3
MOST_ARRIVALS = 24  # at a mean of 3, more has probability 1e-14


class Mapped(NamedTuple):
    law: object
    change: object

    def rvs(self, **options):
        return self.change(self.law.rvs(**options))


# Each maps a number between 0 and 1 to (law, SciPy's twin).
LAWS = {
    "normal": lambda u: (rare.Normal(u - 0.5, 1 + u), stats.norm(u - 0.5, 1 + u)),
    "exponential": lambda u: (rare.Exponential(1 + u) - 1, stats.expon(-1, 1 + u)),
    "gamma": lambda u: (rare.Gamma(0.5 + 2 * u, 1.0), stats.gamma(0.5 + 2 * u)),
    "pareto": lambda u: (rare.Pareto(2.5 + u) - 2, stats.pareto(2.5 + u, -2)),
    "lomax": lambda u: (rare.Lomax(2.5 + u), stats.lomax(2.5 + u)),
    "student": lambda u: (rare.StudentT(3 + 3 * u), stats.t(3 + 3 * u)),
    "lognormal": lambda u: (rare.LogNormal(0.0, 0.3 + u), stats.lognorm(0.3 + u)),
    "weibull": lambda u: (rare.Weibull(0.6 + u) - 1, stats.weibull_min(0.6 + u, -1)),
    "laplace": lambda u: (rare.Symmetric(rare.Exponential(1 + u)), stats.laplace(0, 1 + u)),
    "uniform": lambda u: (rare.Uniform(-1.0, 0.5 + u), stats.uniform(-1, 1.5 + u)),
    "poisson": lambda u: (rare.Poisson(0.5 + u) - 1, stats.poisson(0.5 + u, -1)),
    "scipy": lambda u: (stats.gumbel_r(-u), stats.gumbel_r(-u)),
    "layer": lambda u: (rare.Lomax(1.5).layer(9, u), Mapped(stats.lomax(1.5), lambda x: np.clip(x - u, 0, 9))),
    "falling": lambda u: (1 - rare.Exponential(1 + u), stats.weibull_max(1, 1, 1 + u)),
}


class Paths(NamedTuple):
    """Arrays by path and point; the last two also by coordinate."""

    times: np.ndarray
    values: np.ndarray
    jumps: np.ndarray


class Backlog(rare.Process):
    def __init__(self, increment, steps):
        self.increment, self.steps = increment, steps

    def clock(self):
        return rare.Steps(self.increment, self.steps)

    def initial(self):
        return 0.0

    def jump(self, backlog, size):
        return jnp.maximum(backlog + size, 0)


def stepped(noise, step):
    values = [np.zeros(noise[:, 0].shape)]
    for column in noise.swapaxes(0, 1):
        values.append(step(values[-1], column))
    values = np.stack(values, 1)
    return Paths(np.arange(values.shape[1])[None], values, np.diff(values, axis=1))


def walk(law, draw, steps, generator):
    return rare.RandomWalk(law, steps), stepped(draw(steps, 1), np.add)


def lines(law, draw, steps, generator):
    pair = rare.Independent(rare.RandomWalk(law, steps), rare.RandomWalk(rare.Normal(0.0, 1.0), steps))
    return pair, stepped(np.dstack([draw(steps, 1), generator.normal(size=(PATHS, steps, 1))]), np.add)


def normals(law, draw, steps, generator):
    mean, cov = [0.1, 0.0, -0.2], [[1, 0.5, 0], [0.5, 2, -0.3], [0, -0.3, 1]]
    noise = generator.multivariate_normal(mean, cov, (PATHS, steps))
    return rare.RandomWalk(rare.MultivariateNormal(mean, cov), steps), stepped(noise, np.add)


def pull(x):
    return -0.5 * x


def recursion(law, draw, steps, generator):
    process = rare.Recursion(pull, law, steps, 0.5, start=np.zeros(2))
    return process, stepped(draw(steps, 2), lambda x, z: x + 0.5 * (pull(x) + z))


def backlog(law, draw, steps, generator):
    return Backlog(law, steps), stepped(draw(steps, 1), lambda x, z: np.maximum(x + z, 0))


def poisson(law, draw, steps, generator):
    horizon = min(steps, 3.0)
    times = np.minimum(np.cumsum(generator.exponential(size=(PATHS, MOST_ARRIVALS)), axis=1), horizon)
    jumps = draw(MOST_ARRIVALS, 1) * (times < horizon)[..., None]
    after = np.cumsum(jumps, axis=1) - 0.3 * times[..., None]
    values = np.hstack([0 * after[:, :1], after - jumps, after])
    return rare.CompoundPoisson(1.0, law, horizon, -0.3), Paths(
        np.hstack([0 * times[:, :1], times, times]), values, jumps
    )


def compound(law, draw, steps, generator):
    counts = generator.binomial(8, 0.3, (PATHS, 1, 1))
    paths = stepped(draw(8, 1) * (np.arange(8)[:, None] < counts), np.add)
    jumps = np.hstack([paths.jumps, 0 * counts])
    return rare.Compound(stats.binom(8, 0.3), law), Paths(None, paths.values, jumps)


def limit_state(x, z):
    return x.sum() - z * x[0] / 3


def static(law, draw, steps, generator):
    x, z = draw(steps, 1), generator.normal(size=(PATHS, 1))
    values = (x.sum(1) - z * x[:, 0] / 3)[:, None]
    return rare.StaticModel(limit_state, [law] * steps, rare.Normal(0.0, 1.0)), Paths(None, values, None)


def dependent(law, draw, steps, generator):
    """Marshall and Olkin's Clayton copula, on exponential margins."""
    uniforms = (
        1 + generator.exponential(size=(PATHS, steps, 2)) / generator.gamma(0.5, size=(PATHS, steps, 1))
    ) ** -0.5
    pair = rare.Joint([rare.Exponential(1.0) - 1] * 2, rare.ClaytonCopula(2.0))
    return rare.RandomWalk(pair, steps), stepped(-np.log1p(-uniforms) - 1, np.add)


PROCESSES = {
    build.__name__: build for build in (walk, lines, normals, recursion, backlog, poisson, compound, static, dependent)
}


def average(path):
    return jnp.mean(path)


def statistic_of(name, paths, generator):
    """The statistic, and its value on each of the paths."""
    size = paths.values.shape[2]
    weights, drift = generator.normal(size=size), generator.uniform(-0.3, 0.3)
    line, weights = (paths.values @ weights, weights) if size > 1 else (paths.values[..., 0], None)
    if name == "max" and paths.times is not None:
        return rare.Max(drift, weights), (line + drift * paths.times).max(1)
    if name == "min" and paths.times is not None:
        return rare.Min(drift, weights), (line + drift * paths.times).min(1)
    if name == "jump" and paths.jumps is not None:
        return rare.LargestJump(), paths.jumps.max((1, 2))
    if name == "function" and paths.times is not None and len(paths.times) == 1:
        return rare.PathFunction(average), paths.values.mean((1, 2))
    return rare.Final(weights), line[:, -1]


class Case(NamedTuple):
    law: str
    process: str
    steps: int
    conditions: list  # of (statistic, whether above)
    union: bool
    call: str


cases = st.builds(
    Case,
    st.sampled_from(list(LAWS)),
    st.sampled_from(list(PROCESSES)),
    st.sampled_from([1, 2, 3, 8, 20]),
    st.lists(
        st.tuples(st.sampled_from(["final", "max", "min", "jump", "function"]), st.booleans()), min_size=1, max_size=2
    ),
    st.booleans(),
    st.sampled_from(["estimate", "tail_risk", "expectation"]),
)


def condition_at(values, above, share):
    """The condition that about this share of the values meet. Its level avoids atoms, where rounding would decide."""
    signed = np.sort(values if above else -values)
    gaps = np.flatnonzero(np.diff(signed) > 1e-9 * (1 + np.abs(signed[1:])))
    place = gaps[np.abs(gaps - (1 - share) * len(signed)).argmin()] if len(gaps) else 0
    level = (signed[place] + signed[place + 1]) / 2 if len(gaps) else signed[0] - 1
    return lambda statistic_values: statistic_values > level if above else statistic_values < -level


def event_of(case, paths, generator):
    (first, values), *rest = [statistic_of(name, paths, generator) for name, _ in case.conditions]
    share = RARITY if case.union or not rest else math.sqrt(RARITY)
    meets = condition_at(values, case.conditions[0][1], share)
    event, hits = meets(first), meets(values)
    for (other, others), (_, above) in zip(rest, case.conditions[1:], strict=True):
        meets = condition_at(others if case.union else others[hits], above, share)
        event, hits = (
            (event | meets(other), hits | meets(others)) if case.union else (event & meets(other), hits & meets(others))
        )
    return event, hits, first, values


def bounded(value):
    return 2 + jnp.arctan(value)


def mean_and_error(values):
    return values.mean(), values.std() / math.sqrt(len(values))


def compare(case, seed):
    """The warnings, and for each number: its name, jaxrare's result, and the simulation's value and error."""
    generator, key = np.random.default_rng(seed), jax.random.key(seed)
    law, twin = LAWS[case.law](generator.random())
    process, paths = PROCESSES[case.process](
        law, lambda *shape: twin.rvs(size=(PATHS, *shape), random_state=generator), case.steps, generator
    )
    event, hits, statistic, values = event_of(case, paths, generator)
    options = {"rel_error": 0.02, "max_seconds": 60}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rare.EstimateWarning)
        if case.call == "estimate":
            result = rare.estimate(key, process, event, **options)
            return result.warnings, [("probability", result, *mean_and_error(hits))]
        if case.call == "expectation":
            result = rare.expectation(key, process, event, statistic, payoff=bounded, **options)
            return result.warnings, [("mean", result.on_event, *mean_and_error((2 + np.arctan(values)) * hits))]
        result = rare.tail_risk(key, process, statistic, RARITY, **options)
    low, level, high = np.quantile(values, 1 - RARITY * (1 + np.array([2, 0, -2]) / math.sqrt(RARITY * PATHS)))
    shortfall = mean_and_error(level + np.maximum(values - level, 0) / RARITY)
    return result.warnings, [
        ("value at risk", result.value_at_risk, level, (high - low) / 4),
        ("shortfall", result.expected_shortfall, *shortfall),
    ]


def errors_apart(result, value, error):
    return abs(result.value - value) / math.hypot(result.std_error, error, 1e-5 * abs(value), 1e-9)
