"""The methods on normal scores, and the calls that are built on them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY, assert_mean, assert_near, autoregression, compilations, drawn

import jaxrare as rare
from jaxrare.core.modes import broadcasting
from jaxrare.core.pytree import replaced
from jaxrare.core.streams import Streams
from jaxrare.driver.job import host_seed, prepare
from jaxrare.engine.result import Rough
from jaxrare.engine.run import Settings
from jaxrare.engine.stopping import Stopping
from jaxrare.paths.problem import Problem
from jaxrare.paths.scores.choice import model_of
from jaxrare.tuning.guided import rounds
from jaxrare.tuning.search import evidence

PROCESS, EVENT, EXACT, DEVIATION = autoregression()


@pytest.fixture(scope="module")
def tuned():
    return rare.tune(KEY, PROCESS, EVENT)


def test_a_guide_is_learned_with_its_history_and_used_again(tuned):
    assert isinstance(tuned.method, rare.Guided) and tuned.cv2 == tuned.history["cv2"][-2:].min() < 3
    assert_near(rare.estimate(jax.random.key(1), PROCESS, EVENT, method=tuned.method), EXACT)


def test_another_level_compiles_nothing(tuned):
    rare.estimate(KEY, PROCESS, EVENT)
    process, event, exact, _ = autoregression(6.0)
    with compilations() as compiled:
        assert_near(rare.estimate(KEY, process, event), exact)
    assert not compiled


def test_a_guides_weights_average_one():
    process, event, _, _ = autoregression(1.0)
    method = rare.estimate(KEY, process, event, method=rare.Guided()).method
    weights = np.exp(drawn(process, event, method, 100_000).log_weight.astype(float))
    assert_mean(weights, 1, most_error=0.02)


def test_a_guide_runs_under_a_users_jit_and_vmap(tuned):
    values = jax.jit(jax.vmap(lambda key: rare.sample(key, PROCESS, EVENT, tuned.method)))(
        jax.random.split(KEY, 20_000)
    )
    assert_mean(values, EXACT, most_error=0.02 * EXACT)
    with pytest.raises(ValueError, match="yet to be tuned"):
        rare.sample(KEY, PROCESS, EVENT, rare.Guided())


def test_splitting_is_right_within_its_error():
    result = rare.estimate(KEY, PROCESS, EVENT, method=rare.Splitting(), rel_error=0.05)
    assert_near(result, EXACT)
    assert isinstance(result.method, rare.Splitting) and result.samples < 4096


@pytest.mark.slow
def test_the_shortfall_of_a_guided_model(x64):
    risk, score = rare.tail_risk(KEY, PROCESS, rare.Final(), 1e-7), stats.norm.isf(1e-7)
    assert_near(risk.value_at_risk, DEVIATION * score)
    assert_near(risk.expected_shortfall, DEVIATION * stats.norm.pdf(score) / 1e-7)


@pytest.mark.slow
def test_guided_paths_have_the_conditional_law():
    ends = np.array(rare.conditioned_paths(KEY, PROCESS, EVENT, 300).values)[:, -1] / DEVIATION
    assert stats.kstest(ends, stats.truncnorm(5, np.inf).cdf).pvalue > 1e-3


def test_ctrl_c_while_tuning_keeps_the_guide_so_far(monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(rounds, "refitted", interrupted)
    with pytest.warns(rare.EstimateWarning, match="stopped before|rough figure"):
        stopped = rare.estimate(KEY, PROCESS, EVENT)
    assert stopped.status == "interrupted" and stopped.interval[0] < EXACT < stopped.interval[1]
    assert any("stopped before" in each for each in stopped.warnings)
    assert_near(rare.estimate(KEY, PROCESS, EVENT, method=stopped.method, rel_error=0.03), EXACT)


def test_an_estimate_far_from_splittings_says_so(monkeypatch):
    monkeypatch.setattr(evidence.Evidence, "rough", Rough(math.log(EXACT) + 5, 0.3))
    with pytest.warns(rare.EstimateWarning) as caught:
        found = rare.estimate(KEY, PROCESS, EVENT, method=rare.Guided(), rel_error=0.1)
    assert any("the search puts the probability near" in str(each.message) for each in caught)
    assert found.interval[0] > 10 * EXACT  # a guide that is known to be poor gives neither the value nor the interval


@pytest.mark.slow
def test_a_route_that_splitting_never_climbs_is_found():
    def two_ways(x):
        return jnp.where(x[0] > 5.2, 10.0, x[1:].sum() / 3)

    result = rare.estimate(KEY, rare.StaticModel(two_ways, [rare.Normal(0.0, 1.0)] * 10), rare.Final() > 5)
    assert_near(result, stats.norm.sf(5.2) + stats.norm.sf(5))


def test_a_path_that_outlasts_its_array_of_scores_is_not_cut_short():
    problem = Problem(rare.CompoundPoisson(30.0, rare.Discrete([1.0]), 1.0), rare.Final() > 0)
    runner, numbers = replaced(model_of(problem), ticks=4), np.arange(4000, dtype=np.uint32)
    scores = np.random.default_rng(0).standard_normal((4000, 4 * 2), np.float32)
    counts = broadcasting(
        jax.jit(lambda: runner.outcome(scores, Streams.numbered(numbers, numbers, numbers)).values[0])
    )()
    assert np.mean(counts) == pytest.approx(30, abs=4 * math.sqrt(30 / 4000))


def test_a_guided_curve_does_not_doubt_levels_for_being_rarer_than_its_first():
    (process, _, _, deviation), scores = autoregression(), np.array([5.0, 5.7])
    curve = rare.tail_curve(KEY, process, rare.Final(), deviation * scores)
    assert not curve.warnings
    assert np.all(np.abs(curve.values - stats.norm.sf(scores)) < 4 * curve.std_errors)
    assert np.all(curve.std_errors < 0.02 * stats.norm.sf(scores))


def test_a_lucky_hit_of_the_search_raises_no_alarm(monkeypatch):
    """One forced jump alone can put the probability a hundred times too high."""
    found_by = evidence.by_jumps

    def lucky(*arguments):
        return [each._replace(log_probability=math.log(EXACT) + 5) for each in found_by(*arguments)]

    monkeypatch.setattr(evidence, "by_jumps", lucky)
    process, event, exact, _ = autoregression()
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        job = prepare(Problem(process, event), host_seed(KEY), Stopping())
        found = job.estimate(job.run(Settings()))
    assert job.choice.tuning.evidence.log_probability > found.log_value + 4 and not found.warnings
    assert_near(found, exact)
