"""A user's function of a key: its law is kept, its draws are steered, and what cannot be is named."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax, random
from scipy import stats
from support import KEY, assert_near, compilations

import jaxrare as rare
from jaxrare.core.modes import broadcasting, float_width
from jaxrare.processes.simulator import inversion, rules, running
from jaxrare.processes.simulator.checks import traced
from jaxrare.processes.simulator.layout import SEED_SCORES
from jaxrare.processes.simulator.rewriting import rewritten

# Each sampler's arguments after its key.
STEERED = {
    "ball": (2,),
    "bernoulli": (0.3,),
    "beta": (2.0, 3.0),
    "binomial": (20, 0.3),
    "categorical": (np.arange(3.0),),
    "cauchy": (),
    "chisquare": (3.0,),
    "choice": (5,),
    "dirichlet": (np.array([1.0, 2.0]),),
    "double_sided_maxwell": (0.0, 1.0),
    "exponential": (),
    "f": (3.0, 4.0),
    "gamma": (0.5,),
    "generalized_normal": (3.0,),
    "geometric": (0.2,),
    "gumbel": (),
    "laplace": (),
    "loggamma": (2.0,),
    "logistic": (),
    "lognormal": (),
    "maxwell": (),
    "multinomial": (5, np.array([0.5, 0.5])),
    "multivariate_normal": (np.zeros(2), np.eye(2)),
    "normal": (),
    "orthogonal": (2,),
    "pareto": (2.0,),
    "permutation": (4,),
    "poisson": (3.0,),
    "rademacher": (),
    "randint": ((2,), -2, 5),
    "rayleigh": (1.0,),
    "t": (3.0,),
    "triangular": (0.0, 1.0, 3.0),
    "truncated_normal": (0.0, 2.0),
    "uniform": (),
    "wald": (1.0,),
    "weibull_min": (1.0, 2.0),
}
UNSTEERED = {"bits": ()}
NO_SAMPLERS = {"clone", "fold_in", "split", "random_gamma_p"}


def takes_a_key(function):
    return inspect.isfunction(function) and list(inspect.signature(function).parameters)[:1] == ["key"]


def test_every_sampler_that_jax_exports_is_known():
    assert {name for name, each in vars(random).items() if takes_a_key(each)} <= {*STEERED, *UNSTEERED, *NO_SAMPLERS}


def one_of_each(table):
    def simulate(key):
        draws = (
            getattr(random, name)(own, *table[name])
            for name, own in zip(table, random.split(key, len(table)), strict=True)
        )
        return jnp.stack([jnp.ravel(each)[0].astype(float) for each in draws])

    return simulate


def doubts_of(function, **options):
    return rare.Simulator(function, **options).model_doubts("steered")


@broadcasting
def assert_same_law(function, count):
    """In the body by Kolmogorov and Smirnov's test, and in each tail by counts beyond the original's 0.2% points."""
    simulator = rare.Simulator(function, while_turns=8)
    scores = np.random.default_rng(0).standard_normal((count, simulator.layout.size), np.float32)
    ours = np.asarray(jax.jit(jax.vmap(simulator.function))(scores)).reshape(count, -1).round(4)
    theirs = np.asarray(jax.jit(jax.vmap(function))(random.split(KEY, count)), np.float32).reshape(count, -1).round(4)
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > 1e-5
    for side in (1, -1):
        edges = np.quantile(side * theirs, 0.998, axis=0, method="lower")
        one, other = ((side * each > edges).sum(0) for each in (ours, theirs))
        assert np.all(np.abs(one - other) <= 4.5 * np.sqrt(one + other))
    return simulator


def test_a_small_shift_in_a_rule_would_show(monkeypatch):
    monkeypatch.setitem(rules.RULES, "normal", lambda scores: scores + 0.05)
    with pytest.raises(AssertionError):
        assert_same_law(lambda key: random.normal(key) * 1.25, 60_000)


def test_a_wrong_rule_is_caught(monkeypatch):
    monkeypatch.setitem(rules.RULES, "normal", lambda scores: scores + 0.3)
    with pytest.raises(ValueError, match="another law"):
        rare.Simulator(random.normal)


@pytest.mark.slow
def test_raw_bits_keep_their_law_and_are_named():
    simulator = rare.Simulator(lambda key: random.normal(key) + random.bits(random.fold_in(key, 1)) % 2)
    with pytest.warns(rare.EstimateWarning, match=r"the draw at test_simulator.py:\d+ has its right law"):
        found = rare.estimate(KEY, simulator, rare.Final() > 5)
    assert abs(found.value - stats.norm.sf([4, 5]).mean()) < 4 * found.std_error


@pytest.mark.parametrize(
    ("rule", "law", "sign"),
    [
        (rules.exponential, stats.expon, 1),
        (rules.gumbel, stats.gumbel_r, 1),
        (rules.logistic, stats.logistic, 1),
        (rules.laplace, stats.laplace, -1),
        (rules.cauchy, stats.cauchy, 1),
        (lambda scores: rules.gamma(scores, np.array(2.5)), stats.gamma(2.5), 1),
    ],
)
def test_rules_reach_both_far_tails(rule, law, sign):
    tail = stats.norm.sf(9)
    found = broadcasting(rule)(sign * jnp.array([-9.0, 9.0]))
    np.testing.assert_allclose(found, [law.ppf(tail), law.isf(tail)], rtol=2e-4)


def test_a_truncated_normal_reaches_its_far_tail_on_either_side():
    far = stats.norm.isf(stats.norm.sf(9) * stats.norm.sf(3))
    found = rules.truncated_normal(jnp.array([9.0, -9.0]), np.array([3, -np.inf]), np.array([np.inf, -3]))
    np.testing.assert_allclose(found, [far, -far], rtol=1e-5)


SCORES = np.linspace(-7.9, 7.9, 41)


def at_scores(law):
    return np.where(SCORES < 0, law.ppf(stats.norm.cdf(SCORES)), law.isf(stats.norm.sf(SCORES)))


@pytest.mark.parametrize("shape", [0.3, 1.0, 7.0, 99.0, 101.0, 1e4])
def test_a_gamma_draw_whose_shape_is_drawn_reaches_both_tails(shape):
    ours = jax.jit(inversion.log_gamma_at)(SCORES, shape)
    np.testing.assert_allclose(ours, np.log(at_scores(stats.gamma(shape))), atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize(
    "parameters", [(0.01,), (3.0,), (390.0,), (5e3,), (1, 0.5), (40, 1e-3), (900, 0.8), (10**4, 0.3)]
)
def test_a_count_whose_parameters_are_drawn_reaches_both_tails(parameters):
    rule, law = (inversion.poisson_at, stats.poisson) if len(parameters) == 1 else (inversion.binomial_at, stats.binom)
    counts, law = np.asarray(broadcasting(jax.jit(rule))(SCORES, *parameters), float), law(*parameters)
    # Each score lies in its count's cell, to a five-hundredth of a standard deviation.
    low, high = (
        np.where(SCORES < 0, stats.norm.ppf(law.cdf(k)), stats.norm.isf(law.sf(k))) for k in (counts - 1, counts)
    )
    assert np.all((low - 2e-3 <= SCORES) & (high + 2e-3 >= SCORES))


def storm_or_calm(key):
    weather, size = random.split(key)
    storm = random.bernoulli(weather, 1e-9)
    return lax.cond(storm, lambda: random.normal(size) + random.normal(size), lambda: 0.0)


@pytest.mark.slow
def test_a_rare_branch_with_a_key_used_twice_is_steered_and_named():
    analysis = rare.analyze(KEY, rare.Simulator(storm_or_calm), rare.Final() > 8)
    assert f"test_simulator.py:{storm_or_calm.__code__.co_firstlineno + 2}" in analysis.routes[0].drivers
    assert analysis.routes[0].typical["value"] > 8
    assert_near(rare.estimate(KEY, rare.Simulator(storm_or_calm), rare.Final() > 8), 1e-9 * stats.norm.sf(4))


def tries(key):
    def again(carried):
        key, own = random.split(carried[0])
        return key, carried[1] + 1, random.bernoulli(own, 0.3)

    return lax.while_loop(lambda carried: ~carried[2], again, (key, 0, False))[1]


@pytest.mark.slow
def test_a_while_loop_runs_past_its_steered_turns_and_says_when_that_matters():
    simulator = rare.Simulator(tries, while_turns=3)
    assert_near(rare.estimate(KEY, simulator, rare.Final() > 6, method=rare.Crude(), samples=4096), 0.7**6)
    with pytest.warns(rare.EstimateWarning):
        found = rare.estimate(KEY, simulator, rare.Final() > 22, method=rare.Guided(), rel_error=0.2)
    assert any("raise while_turns" in warning for warning in found.warnings)


def test_a_key_that_depends_on_a_draw_is_named():
    def simulate(key):
        return random.normal(random.fold_in(key, random.randint(key, (), 0, 1000))) + random.normal(
            random.fold_in(key, 7)
        )

    assert any("depends on earlier draws" in each for each in doubts_of(simulate))


@broadcasting
def test_draws_past_the_limit_are_named():
    plan = rewritten(traced(lambda key: random.normal(key, (5,))), 8, 3 + SEED_SCORES).plan
    assert plan.layout.size == 3 + SEED_SCORES and "first 3" in plan.unsteered[0]


def test_one_key_for_two_counts_is_named():
    assert "uses one key twice" in doubts_of(lambda key: random.poisson(key, 3.0) + 1e-3 * random.poisson(key, 3.5))[0]


@pytest.mark.parametrize(
    ("function", "level", "exact"),
    [
        (lambda key: -jnp.log(1 - random.uniform(key, (2,))[0]), 25.0, np.exp(-25)),
        (lambda key: random.bernoulli(key, 1e-9, mode="high") * 1.0, 0.5, 1e-9),
    ],
    ids=["one less an entry", "a precise coin"],
)
@pytest.mark.slow
def test_a_far_tail_that_float32_would_round_away(function, level, exact):
    assert_near(rare.estimate(KEY, rare.Simulator(function), rare.Final() > level, rel_error=0.03), exact)


@pytest.mark.slow
def test_new_data_of_one_shape_compiles_nothing():
    def run(weights):
        model = rare.Simulator(lambda key: random.normal(key, (2,)) @ weights)
        return rare.estimate(KEY, model, rare.Final() > 5)

    run(np.array([0.6, 0.8], np.float32))
    with compilations() as compiled:
        assert_near(run(np.array([1.0, 0.0], np.float32)), stats.norm.sf(5))
    assert not compiled


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda key: random.normal(key) + random.normal(random.key(1)), "does not come from its argument"),
        (lambda key: random.normal(key) + np.random.default_rng().normal(), "NumPy's or Python's generators"),
        (lambda key: jax.pure_callback(np.sin, jnp.zeros(()), random.normal(key)), "calls back to Python at test_sim"),
        (lambda key: random.normal(key) + key[1] % 7, "another law"),
        (lambda key: 1.0, "draws nothing"),
        (lambda key: random.normal(key) * 1j, "complex number"),
        (lambda key: (random.normal(key), random.normal(key, (2,))), "a number, a vector"),
    ],
)
def test_what_cannot_be_rewritten_is_refused(function, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rare.Simulator(function)


def test_a_long_loops_common_event_is_sampled_plainly():
    def total(key):
        return lax.scan(lambda total, key: (total + random.normal(key), None), 0.0, random.split(key, 225))[0]

    found = rare.estimate(KEY, rare.Simulator(total), rare.Final() > 15)
    assert_near(found, stats.norm.sf(1))
    assert isinstance(found.method, rare.Crude)


def test_a_function_that_has_changed_is_refused():
    loads = {"mean": 0.0}
    simulator = rare.Simulator(lambda key: loads["mean"] + random.normal(key))
    loads["mean"] = 1.0
    with pytest.raises(ValueError, match="build a new Simulator"):
        rare.estimate(KEY, simulator, rare.Final() > 4)


def test_one_simulator_serves_both_widths():
    weights = np.array([0.6, 0.8])
    simulator = rare.Simulator(lambda key: random.normal(key, (2,)) @ weights)
    for x64 in (True, False):
        with float_width(x64):
            assert_near(rare.estimate(KEY, simulator, rare.Final() > 1, method=rare.Crude()), stats.norm.sf(1))


def combined(parts):
    def scanned(part):
        return lambda key: lax.scan(lambda x, own: (x / 2 + part(own), x), 0.0, random.split(key, 3))[1].sum()

    def repeated(part):
        def again(carried):
            key, own = random.split(carried[0])
            return key, carried[1] + 0.5 + jnp.abs(part(own))

        return lambda key: lax.while_loop(lambda carried: carried[1] < 2, again, (key, 0.0))[1]

    def with_a_derivative(part):
        custom = jax.custom_jvp(lambda key, x: x * part(key))
        custom.defjvp(lambda primals, tangents: (custom(*primals), tangents[1]))
        return lambda key: custom(key, 2.0)

    def branched(one, other):
        return lambda key: lax.cond(random.normal(random.fold_in(key, 1)) > 0, one, other, key)

    return st.one_of(
        parts.map(jax.jit),
        parts.map(jax.checkpoint),
        parts.map(scanned),
        parts.map(repeated),
        parts.map(with_a_derivative),
        parts.map(lambda part: lambda key: jax.vmap(part)(random.split(key, 2)).max()),
        st.builds(branched, parts, parts),
        st.builds(lambda one, other: lambda key: one(key) - 2 * other(key), parts, parts),
    )


LEAVES = st.sampled_from([random.normal, random.exponential, random.laplace, random.uniform, random.gumbel])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(combined(combined(LEAVES)))
@pytest.mark.slow
def test_a_random_program_gives_its_own_value_at_its_own_scores(program):
    """Path by path, which is stricter than comparing laws."""
    simulator = rare.Simulator(program, while_turns=8)
    of_scores = simulator.rewritten
    root = random.key(running.ROOT)

    def keys_of(step, inputs, outputs, is_live):
        return random.key_data(inputs[0]) if step in of_scores.plan.layout.places else None

    words = broadcasting(jax.jit(lambda scores: of_scores.noted(scores, keys_of)[1]))(np.zeros(simulator.layout.size))
    scores = np.zeros(simulator.layout.size)
    for draw, places in simulator.layout.places.items():
        keys = random.wrap_key_data(words[draw.outputs[0]].reshape(-1, 2))
        scores[places.ravel()] = jax.scipy.special.ndtri(jax.vmap(random.uniform)(keys))
    np.testing.assert_allclose(broadcasting(jax.jit(of_scores))(scores), jax.jit(program)(root), atol=2e-3)


def with_a_picked_key(key):
    coin, *choices = random.split(key, 3)
    return random.normal(lax.cond(random.bernoulli(coin, 0.1), lambda: choices[0], lambda: choices[1]))


def with_a_key_from_a_loop(key):
    last = lax.while_loop(
        lambda pair: pair[1] < 1,
        lambda pair: (random.split(pair[0])[0], pair[1] + random.uniform(random.split(pair[0])[1])),
        (key, 0.0),
    )[0]
    return random.exponential(last)


AWKWARD = st.sampled_from(
    [
        lambda key: random.bernoulli(key, 0.01, mode="high") * 1.0,
        lambda key: random.normal(key, dtype=jnp.bfloat16).astype(float),
        lambda key: random.uniform(key, dtype=jnp.float16).astype(float),
        lambda key: -jnp.log(1 - random.uniform(key, (2,))[0]),
        lambda key: random.poisson(key, 2.0) * 1.0,
        lambda key: random.permutation(key, 5)[0] * 1.0,
        with_a_picked_key,
        with_a_key_from_a_loop,
    ]
)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(combined(AWKWARD))
@pytest.mark.slow
def test_a_random_program_of_awkward_draws_keeps_its_body_and_its_tails_or_says_so(program):
    with jax.numpy_dtype_promotion("standard"):
        try:
            is_doubted = rare.Simulator(program, while_turns=8).model_doubts("plain")
        except ValueError as refusal:
            is_doubted = "another law" in str(refusal)
            assert is_doubted
        if not is_doubted:
            assert_same_law(program, 40_000)


def test_draws_that_sliding_windows_reread_are_made_once_and_keep_their_slopes():
    def window_sums(width):
        windows = np.arange(0, 12 - width + 1)[:, None] + np.arange(width)
        return rare.Simulator(lambda key: random.normal(key, (12,))[windows].sum(1).max())

    model = window_sums(3)
    scores = np.append(np.arange(12.0), np.zeros(SEED_SCORES))
    value, slopes = jax.value_and_grad(lambda scores: model.function(scores).sum())(scores)
    assert value == 30 and slopes[:12].tolist() == [0] * 9 + [1] * 3
    assert "optimization_barrier" in jax.jit(model.function).lower(scores).as_text()
    assert "optimization_barrier" not in jax.jit(window_sums(12).function).lower(scores).as_text()
