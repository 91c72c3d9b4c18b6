"""Chains that are listed and solved."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from chain_models import birth_and_death
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from support import KEY, assert_near, crude

import jaxrare as rare
from jaxrare.core.absorption import collected, collected_from_first
from jaxrare.core.margins import margin_of
from jaxrare.core.modes import broadcasting
from jaxrare.methods.exact import Exact
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Unsuited


def exactly(value):
    return pytest.approx(value, rel=1e-5, abs=0)


@given(st.integers(0, 10**6), st.integers(1, 9))
def test_elimination_keeps_its_digits_however_far_apart_the_rates(seed, size):
    generator = np.random.default_rng(seed)
    rates = 10 ** generator.uniform(-20, 0, (size, size)) * (1 - np.eye(size))
    exits, rewards = 10 ** generator.uniform(-60, -30, (2, size))
    with mpmath.workdps(150):
        matrix = -mpmath.matrix(rates)
        for row in range(size):
            matrix[row, row] = mpmath.fsum([*rates[row], exits[row]])
        exact = [float(each) for each in mpmath.lu_solve(matrix, mpmath.matrix(rewards))]
    np.testing.assert_allclose(collected(rates, exits, rewards[:, None])[:, 0], exact, rtol=1e-12)


def test_sparse_elimination_agrees_with_dense():
    generator = np.random.default_rng(0)
    rates = sparse.diags_array([generator.random(600 - abs(k)) for k in (-20, -1, 1, 20)], offsets=(-20, -1, 1, 20))
    exits, rewards = 1e-40 * generator.random(600), generator.random((600, 2))
    found = collected_from_first(rates.tocsr(), exits, rewards)
    np.testing.assert_allclose(found, collected(rates.toarray(), exits, rewards)[0], rtol=1e-11)


def test_a_start_that_meets_before_ends_only_a_path_that_returns(x64):
    queue = birth_and_death(lambda size: 1.0, lambda size: 3.0 * (size > 0), start=10**6)
    race = rare.Reach(lambda size: size >= 10**6 + 80, before=lambda size: size <= 10**6)
    result = rare.estimate(KEY, queue, race)
    assert (result.value, result.status) == (exactly(0.25 * 2 / (3.0**80 - 1)), "exact")


def test_a_horizon_with_max_and_with_final():
    arrivals = birth_and_death(lambda size: 2.0, lambda size: 0.0, horizon=3.0)
    assert rare.estimate(KEY, arrivals, rare.Max() >= 60).value == exactly(stats.poisson.sf(59, 6))
    decay = birth_and_death(lambda size: 0.0, lambda size: size, start=50, horizon=2.0)
    assert rare.estimate(KEY, decay, rare.Final() > 44).value == exactly(stats.binom.sf(44, 50, math.exp(-2)))


def test_a_target_that_is_met_at_once_or_never():
    decay = birth_and_death(lambda size: 0.0, lambda size: size, start=5)
    assert rare.estimate(KEY, decay, rare.Reach(lambda size: size == 5)).value == 1
    assert rare.estimate(KEY, decay, rare.Reach(lambda size: size > 5)).value == 0
    assert rare.mean_time(KEY, decay, lambda size: size == 5).value == 0
    assert rare.mean_time(KEY, decay, lambda size: size > 5).value == math.inf
    assert rare.mean_time(KEY, decay, lambda size: size == 0).value == exactly(sum(1 / np.arange(1, 6)))


def test_the_long_run_of_two_wells_that_each_hold_for_ages():
    """Detailed balance gives the shares. A solver that subtracts loses them: a well is left once in 1e28 steps."""
    chain = birth_and_death(
        lambda n: jnp.where(n < 40, 1.0, 5.0) * (n < 70), lambda n: jnp.where(n <= 40, 5.0, 1.0) * (n > 0)
    )
    weights = 5.0 ** np.abs(np.arange(71) - 40)
    assert rare.long_run(KEY, chain, lambda n: n > 40).value == exactly(weights[41:].sum() / weights.sum())


def test_the_long_run_averages_over_where_the_chain_can_end():
    """From 0 it stops at -1, or passes to 1 and then flips between 1 and 2."""
    chain = birth_and_death(lambda n: 1.0 * (n == 0) + 1.0 * (n == 1), lambda n: 3.0 * (n == 0) + 4.0 * (n == 2))
    assert rare.long_run(KEY, chain, lambda n: n == 2).value == exactly(0.25 * 0.2)


def test_a_sweep_and_a_slope_of_solved_chains():
    def build(rate):
        chain = rare.MarkovChain.from_reactions({"A": 1}, {"A -> 2 A": rate, "A ->": 1.0})
        return chain, rare.Max(weights=[1.0]) >= 30

    def exact(rate):
        return (1 / rate - 1) / (rate**-30 - 1)

    assert [each.value for each in rare.sweep(KEY, build, [0.2, 0.5])] == exactly([exact(0.2), exact(0.5)])
    slope = rare.sensitivity(KEY, build, {"rate": 0.5}).derivatives["rate"]
    assert slope.value == pytest.approx((exact(0.5001) - exact(0.4999)) / 0.0002, rel=1e-3, abs=0)


@broadcasting
def test_a_chain_past_the_limits_is_not_solved():
    queue = birth_and_death(lambda size: 1.0, lambda size: 3.0 * (size > 0))
    with pytest.raises(Unsuited):
        Exact().sampler(Problem(queue, rare.Max() >= 10**6))


@broadcasting
@pytest.mark.parametrize(
    ("predicate", "margin"),
    [
        (lambda x: x.sum() >= 10, -3),
        (lambda x: jnp.any(x >= 6), -1),
        (lambda x: jnp.all(x > 6), -4),
        (lambda x: (x[0] < 0) | (x[1] == 9), -2),
        (lambda x: ~(x[0] <= 8) & jax.jit(lambda y: y[1] > 0)(x), -6),
        (lambda x: jnp.array([False, True, False])[x[0]], 0),
    ],
)
def test_a_margin_is_read_from_comparisons(predicate, margin):
    assert margin_of(predicate, np.array([2, 5])) == margin


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rare.MarkovChain([0.5], [[1]], jnp.ones_like), "start must hold whole numbers"),
        (lambda: rare.MarkovChain([0, 0], [1, -1], jnp.ones_like), "changes must have a row"),
        (lambda: rare.MarkovChain([0], [[1], [0]], jnp.ones_like), "row 1 of changes"),
        (lambda: rare.MarkovChain([0], [[1], [-1]], jnp.ones_like), "one rate for each of the 2"),
        (lambda: birth_and_death(lambda n: 1.0, lambda n: n - 1.0), "gives -1 for transition 1.*state 0"),
        (lambda: rare.MarkovChain.from_reactions({"A": 1}, {"A + B -> A": 1.0}), "has 'B'"),
        (lambda: rare.MarkovChain.from_reactions({"A": 1}, {"A <-> 2 A": 1.0}), "one arrow"),
        (lambda: rare.Reach(5), "target must be a function"),
        (lambda: rare.estimate(KEY, rare.RandomWalk(rare.Normal(0.0, 1.0), 5), rare.Reach(lambda x: x)), "one truth"),
        (lambda: rare.mean_time(KEY, rare.RandomWalk(rare.Normal(0.0, 1.0), 5), lambda x: x > 1), "chain must be"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("method", [None, rare.Crude(), rare.Guided()])
def test_a_faulty_rate_on_the_way_names_its_transition_and_state(method):
    chain = birth_and_death(lambda n: jnp.sqrt(2.5 - n), lambda n: n, horizon=5.0)
    with pytest.raises(ValueError, match="gives nan for transition 0, whose change is 1, in the state 3"):
        rare.estimate(KEY, chain, rare.Max() >= 9, method=method)


def erlang_loss(load, lines):
    return birth_and_death(lambda busy: load * (busy < lines), lambda busy: busy)


@pytest.mark.parametrize(("load", "lines"), [(900.0, 1100), (9500.0, 10_000)])
def test_a_deep_chain_whose_start_is_too_rare_for_a_float(load, lines):
    blocking = rare.long_run(KEY, erlang_loss(load, lines), lambda busy: busy == lines)
    exact = stats.poisson.pmf(lines, load) / stats.poisson.cdf(lines, load)
    assert (blocking.value, blocking.status) == (exactly(exact), "exact")


def test_an_unbounded_count_is_cut_where_that_loses_nothing():
    queue = birth_and_death(lambda size: 1.0, lambda size: 3.0 * (size > 0))
    found = rare.long_run(KEY, queue, lambda size: size >= 30)
    assert found.value == exactly(3.0**-30) and "nearest" in found.reason


@broadcasting
def test_a_cut_that_the_chain_reaches_is_not_taken():
    """The second count runs away, so every path meets the edge while the first has yet to decide the event."""
    chain = rare.MarkovChain([0, 0], [[1, 0], [0, 1]], lambda counts: jnp.array([1e-6, 1.0]), horizon=1e6)
    with pytest.raises(Unsuited):
        Exact().sampler(Problem(chain, rare.Reach(lambda counts: counts[0] >= 1)))


def test_a_stiff_chain_over_a_long_time():
    def rates(state):
        worn, phase = state
        return jnp.array([(14 - worn) * 1e-7, 5.0 * (phase < 9), 5.0 * (phase == 9)])

    chain = rare.MarkovChain([0, 0], [[1, 0], [0, 1], [0, -9]], rates, horizon=1e5)
    found = rare.estimate(KEY, chain, rare.Reach(lambda state: state[0] >= 8))
    assert (found.value, found.status) == (exactly(stats.binom.sf(7, 14, -math.expm1(-0.01))), "exact")


def test_a_rate_of_minus_zero_never_fires():
    chain = rare.MarkovChain(4, [-2], lambda count: jnp.array([0.5 * count * (count - 1)]), horizon=5.0)
    with pytest.warns(rare.EstimateWarning, match="none of"):
        assert rare.estimate(KEY, chain, rare.Final() < 0, method=rare.Crude(), samples=2000).value == 0


def test_a_product_of_rates_is_kept_and_a_flushed_constant_is_told():
    def race(rate):
        chain = rare.MarkovChain(0, [1, 2], lambda state: (state == 0) * jnp.array([0.5, rate(state)]))
        return rare.estimate(KEY, chain, rare.Reach(lambda state: state == 2)).value

    assert race(lambda state: (1e-25 * (state + 1)) ** 2) == exactly(2e-50)
    with pytest.warns(rare.EstimateWarning, match="float64"):
        race(lambda state: 5e-55)


def test_changes_that_depend_on_the_state():
    def changes(size):
        return jnp.array([1, -size])

    chain = rare.MarkovChain(0, changes, lambda size: jnp.array([1.0 * (size < 60), 1.0]), horizon=3.0)
    assert rare.long_run(KEY, chain, lambda size: size >= 40).value == exactly(0.5**40)
    assert_near(crude(chain, rare.Final() >= 3, 20_000), rare.estimate(KEY, chain, rare.Final() >= 3).value)


def random_rates(seed, size):
    """Sparse, over twenty decades, and with a ring through every state."""
    generator = np.random.default_rng(seed)
    links = (generator.random((size, size)) < 0.3) | np.roll(np.eye(size, dtype=bool), 1, 1)
    return 10 ** generator.uniform(-20, 0, (size, size)) * links * (1 - np.eye(size)) / size


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([3, 10**9]))
def test_a_random_matrix_against_mpmath(seed, is_stepped, horizon):
    size = 6
    rates = random_rates(seed, size)
    matrix = rates + np.diag(is_stepped - rates.sum(1))
    chain = rare.MarkovChain.from_matrix(1, sparse.csr_array(matrix) if seed % 2 else matrix, horizon)
    with mpmath.workdps(300):
        generator = mpmath.matrix(rates) - mpmath.diag([mpmath.fsum(row) for row in rates])
        later = (mpmath.eye(size) + generator) ** horizon if is_stepped else mpmath.expm(generator * horizon)
        mean_time = mpmath.lu_solve(-generator[:-1, :-1], mpmath.ones(size - 1, 1))[1]
        balance = generator.T
        balance[0, :] = mpmath.ones(1, size)
        share = mpmath.lu_solve(balance, mpmath.eye(size)[:, 0])[size - 1]
    assert rare.estimate(KEY, chain, rare.Final() >= size - 1).value == exactly(float(later[1, size - 1]))
    assert rare.mean_time(KEY, chain, is_last).value == exactly(float(mean_time))
    assert rare.long_run(KEY, chain, is_last).value == exactly(float(share))


def is_last(state):
    return state == 5


@pytest.mark.parametrize("method", [rare.Crude(), pytest.param(rare.Guided(), marks=pytest.mark.slow)])
@pytest.mark.slow
def test_sampled_paths_in_discrete_time_count_steps(method):
    steps = np.array([[0.6, 0.4, 0, 0], [0.5, 0.2, 0.3, 0], [0, 0, 0, 1], [0, 0, 0, 1]])
    chain = rare.MarkovChain.from_matrix(0, steps, horizon=3)
    assert_near(rare.estimate(KEY, chain, rare.Max() >= 3, method=method, rel_error=0.02), 0.4 * 0.3)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.4], [0, 1]], "row 0 of matrix adds to 0.9"),
        ([[1, -1], [0, 0]], "only its diagonal"),
        ([[1, 0]], "square"),
    ],
)
def test_a_bad_matrix_is_named(matrix, message):
    with pytest.raises(ValueError, match=message):
        rare.MarkovChain.from_matrix(0, matrix)
