"""Chains and other stopped paths that are sampled, against exact answers."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from chain_models import birth_and_death, learned_tandem, tandem
from scipy import stats
from support import KEY, assert_near, crude

import jaxrare as rare
from jaxrare.core.identity import Identity
from jaxrare.core.modes import broadcasting
from jaxrare.core.pytree import take
from jaxrare.methods.committor import sampler
from jaxrare.methods.committor.function import LEVELS, Committor, Table
from jaxrare.paths.problem import Problem
from jaxrare.paths.stopped.dynamics import dynamics_of
from jaxrare.tuning.committor import regression
from jaxrare.tuning.committor.equation import STATES, surroundings_of
from jaxrare.tuning.committor.lumping import lumped
from jaxrare.tuning.committor.traces import Explorer, traces_of

pytestmark = pytest.mark.slow


def test_a_learned_committor_is_reused_and_stored(tmp_path):
    exact = rare.estimate(KEY, *tandem()).value
    options = {"method": learned_tandem(), "checkpoint": tmp_path / "run.json"}
    first = rare.estimate(KEY, *tandem(), samples=8192, **options)
    longer = rare.estimate(KEY, *tandem(), samples=32_768, **options)
    assert first.cv2 < 0.3 and longer.samples == 32_768
    assert_near(longer, exact)


def two_causes():
    """The second count's margin is in other units, so it never leads, though it is the likelier cause."""
    chain = rare.MarkovChain(
        [0, 0], [[1, 0], [0, 1], [-1, 0], [0, -1]], lambda x: jnp.append(jnp.array([0.1, 0.003]), x > 0)
    )
    fails = rare.Reach(lambda x: (x[0] >= 12) | (1000.0 * x[1] >= 5000), before=lambda x: x.sum() == 0)
    return chain, fails


def test_a_cause_that_the_margin_hides_is_found_and_listed():
    chain, fails = two_causes()
    total = rare.estimate(KEY, chain, fails).value
    first = rare.Reach(lambda x: x[0] >= 12, before=lambda x: (x.sum() == 0) | (x[1] >= 5))
    by_first = rare.estimate(KEY, chain, first).value
    routes = {route.drivers[0]: route for route in rare.analyze(KEY, chain, fails).routes}
    assert 0.1 < by_first / total < 0.9
    assert_near(routes["transition 0 (x[0] +1)"].probability, by_first)
    assert_near(routes["transition 1 (x[1] +1)"].probability, total - by_first)
    assert routes["transition 1 (x[1] +1)"].typical.values[-1, 1] == 5


def test_a_cause_that_could_not_be_learned_is_warned_of(monkeypatch):
    monkeypatch.setattr(regression, "MOST_COORDINATES", 0)
    with pytest.warns(rare.EstimateWarning) as caught:
        rare.estimate(KEY, *two_causes(), method=rare.Guided(), samples=4096)
    assert any("all but never takes" in str(each.message) for each in caught)


INFINITE_SERVERS = birth_and_death(lambda size: 4.0, lambda size: size, horizon=2.0)
MEAN_BUSY = 4 * -math.expm1(-2.0)


def test_the_state_at_a_horizon_with_its_mean_and_its_paths():
    tail = stats.poisson(MEAN_BUSY)
    found = rare.expectation(KEY, INFINITE_SERVERS, rare.Final() >= 25, rare.Final())
    assert_near(found.probability, tail.sf(24))
    assert_near(found.on_event, MEAN_BUSY * tail.sf(23))


def test_conditioned_paths_end_where_the_chain_enters_the_target():
    queue = birth_and_death(lambda size: 1.0, lambda size: 3.0 * (size > 0), start=1)
    paths = rare.conditioned_paths(KEY, queue, rare.Reach(lambda n: n >= 12, before=lambda n: n == 0), 200)
    assert all(values[-1] == 12 and values.min() == 1 and values[:-1].max() == 11 for values in paths.values)
    # Given the event, the rates of the two transitions swap, but near 0.
    odds = 3.0 ** np.arange(1, 12)
    mean = sum((odds - 1) * (3.0**12 - odds) / (odds * (3.0**12 - 1))) / 2
    durations = [times[-1] for times in paths.times]
    assert abs(np.mean(durations) - mean) < 4 * stats.sem(durations)


def test_plain_paths_agree_with_the_solver_and_with_the_race_of_waiting_times(x64):
    assert_near(crude(INFINITE_SERVERS, rare.Max() >= 8), rare.estimate(KEY, INFINITE_SERVERS, rare.Max() >= 8).value)
    both = (rare.Max() >= 6) & (rare.Final() <= 3)
    plain = crude(INFINITE_SERVERS, both)
    raced = rare.estimate(KEY, INFINITE_SERVERS, both, method=rare.BigJump(1.0, 0.9, 1), samples=50_000, audit=False)
    assert_near(raced, plain.value, plain.std_error)


def spares():
    return rare.MarkovChain.from_reactions({"up": 3, "down": 2}, {"up -> down": 0.002, "down -> up": 1.0})


@pytest.mark.parametrize("call", [rare.mean_time, rare.long_run])
def test_cycles_from_a_state_that_is_not_the_start(call):
    def failed(counts):
        return counts[1] >= 5

    found = call(KEY, spares(), failed, method=rare.Guided())
    assert "[5, 0]" in found.reason
    assert_near(found, call(KEY, spares(), failed).value)


def test_cycles_from_a_set_where_no_state_recurs():
    """Five independent counts, each Poisson(10) in the long run. A common condition needs no steering."""
    moves = np.vstack([np.eye(5), -np.eye(5)])
    chain = rare.MarkovChain([0] * 5, moves, lambda x: jnp.append(jnp.full(5, 10.0), x))
    found = rare.long_run(KEY, chain, lambda x: x.sum() >= 58)
    assert "margin" in found.reason
    assert_near(found, stats.poisson.sf(57, 50))


def test_a_duration_that_is_cut_short_says_so():
    with pytest.warns(rare.EstimateWarning, match="stopped before"):
        found = rare.mean_time(KEY, spares(), lambda counts: counts[1] >= 5, max_seconds=1e-9)
    assert found.status == "max_seconds" and found.interval == (0, math.inf)


def test_a_race_between_two_levels_in_continuous_time():
    """The path creeps down to 0 or jumps past 30, with an exponential overshoot."""
    reserve = rare.CompoundPoisson(1.0, rare.Exponential(1.0), math.inf, drift=-2.0)
    result = rare.estimate(KEY, reserve, rare.Reach(lambda x: x > 30, before=lambda x: x <= -3))
    assert_near(result, -math.expm1(-1.5) / (2 * math.exp(15) - math.exp(-1.5)))


def test_reach_on_a_finite_horizon_is_tested_after_each_step():
    walk = rare.RandomWalk(rare.Discrete([-1.0, 1.0]), 4)
    assert_near(crude(walk, rare.Reach(lambda x: x >= 2, before=lambda x: x <= 0)), 1 / 4)
    assert_near(crude(walk, rare.Reach(lambda x: x >= 2)), 3 / 8)


def test_paths_that_never_stop_are_reported():
    away = rare.RandomWalk(rare.Discrete([-1.0, 1.0], [0.7, 0.3]), math.inf)
    with pytest.warns(rare.EstimateWarning, match="met the cap"):
        rare.estimate(KEY, away, rare.Reach(lambda x: x >= 2), method=rare.Crude(), samples=256, batch_size=256)


def test_stopping_faded_paths_at_random_is_unbiased(monkeypatch):
    """A flat table lets many paths fade."""
    queue = birth_and_death(lambda size: 1.0, lambda size: 1.5, start=1)
    race = rare.Reach(lambda n: n >= 8, before=lambda n: n == 0)
    committor = Committor(Table(-8.0, 1.0, np.full((LEVELS, 1), -1.0)), None, None, 2.0)
    monkeypatch.setattr(sampler, "_FADED", 1.0)
    method = rare.Guided().with_guide(committor, Identity())
    result = rare.estimate(KEY, queue, race, method=method, samples=200_000, audit=False)
    assert result.hits < 0.5 * result.samples  # none is lost otherwise
    assert_near(result, 0.5 / (1.5**8 - 1))


def test_max_and_min_that_can_only_have_meant_reach():
    walk = rare.RandomWalk(rare.Discrete([-1.0, 1.0], [0.7, 0.3]), math.inf)
    with pytest.warns(rare.EstimateWarning, match="rare.Reach"):
        assert rare.estimate(KEY, walk, (rare.Max() >= 39) & (rare.Min() > -1)).value == 0
    with pytest.raises(ValueError, match=r"rare\.Reach"):
        rare.estimate(KEY, birth_and_death(lambda n: 1.0, lambda n: n), (rare.Max() >= 39) & (rare.Min() > -1))


@broadcasting
def test_a_gap_in_the_sampled_margins_is_no_wall():
    """Otherwise the levels below an unseen one get no chance, and the paths through them are lost in silence."""
    chain = birth_and_death(lambda size: 1.0, lambda size: 1.0 * (size > 0), horizon=50.0)
    dynamics = dynamics_of(Problem(chain, rare.Reach(lambda size: size >= 8)), steered=True)
    sizes = np.resize([0, 1, 2, 4, 5, 6, 7], STATES)
    visits = traces_of(Explorer(dynamics, np.random.default_rng(0)), np.zeros(2, np.uint32), 64).visits
    visits = take(visits, np.zeros(STATES, int))
    visits = visits._replace(place=sizes.reshape(visits.place.shape).astype(visits.place.dtype))
    table = lumped(dynamics, surroundings_of(dynamics, visits, np.zeros(2, np.uint32)), np.zeros(STATES))
    assert table.log_values[0, -1] > math.log(0.3)


def test_a_sampled_long_run_of_two_closed_classes_says_so():
    def rates(state):
        regime, waiting = state
        arrivals = jnp.where(regime == 1, 0.3, 0.6) * (regime > 0)
        return jnp.array([1.0 * (regime == 0), 1.0 * (regime == 0), arrivals, 1.0 * (waiting > 0)])

    chain = rare.MarkovChain([0, 0], [[1, 0], [2, 0], [0, 1], [0, -1]], rates)
    assert rare.long_run(KEY, chain, lambda state: state[1] >= 3).value == pytest.approx((0.3**3 + 0.6**3) / 2)
    with pytest.warns(rare.EstimateWarning, match="closed classes"):
        rare.long_run(KEY, chain, lambda state: state[1] >= 3, method=rare.Guided(), rel_error=0.05)
