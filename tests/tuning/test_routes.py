"""Events with several causes: the search, the mixture over them, and what the user is shown."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from many_causes import NORMAL, random_case
from matplotlib.figure import Figure
from scipy import special, stats
from support import KEY, assert_near

import jaxrare as rare
from jaxrare.core.modes import broadcasting
from jaxrare.core.pytree import canonical
from jaxrare.methods.guided.routes import LAWS, Routes
from jaxrare.tuning.guided import learner, rounds
from jaxrare.tuning.search.evidence import _log_at_least

pytestmark = pytest.mark.slow

TAIL = stats.norm.sf


def frame(loads, drifts):
    """A moment in newton metres, 5.2 deviations out, and a sway ratio, 5.6 out."""
    return jnp.minimum(6 * 5e4 + 5.2e4 * 6**0.5 - loads.sum(), 5.6 * 3e-4 * 2 - drifts.sum())


FRAME = rare.StaticModel(frame, [stats.norm(5e4, 1e4)] * 6, [stats.norm(0, 3e-4)] * 4)


def assert_solves_a_random_problem(seed):
    case = random_case(seed, sizes=(6, 20, 60))
    assert_near(rare.estimate(jax.random.key(seed), case.process, case.event), case.probability)


@pytest.mark.parametrize("seed", range(1000, 1003))
def test_a_random_problem_with_many_causes(seed):
    assert_solves_a_random_problem(seed)


@broadcasting
@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_each_of_a_routes_laws_draws_what_its_density_says(law, tilted):
    """The mean of any function under a law is that of the function times its ratio under the nominal one."""
    one = np.ones(1)
    routes = Routes.of(np.array([[0.6, -0.8]]), 0.3 * one, 0.7 * one, 0.8 * one, np.array([[0.7, 1.2]])).tilted(tilted)
    generator, count = np.random.default_rng(law), 200_000
    normals, exponentials = generator.standard_normal((count, 2)), generator.exponential(size=count)
    arguments = canonical((routes, np.full(count, law), np.zeros(count, int), normals, exponentials))
    drawn, ratios = np.asarray(jax.jit(Routes.draw)(*arguments)), np.exp(routes.log_ratios(normals)[:, law])
    for function in (np.tanh, np.cos):
        direct, weighted = function(drawn), ratios[:, None] * function(normals)
        assert np.all(np.abs(direct.mean(0) - weighted.mean(0)) < 4 * np.hypot(stats.sem(direct), stats.sem(weighted)))


def test_the_units_of_a_margins_parts_do_not_matter(x64):
    result = rare.estimate(KEY, FRAME, rare.Final() < 0)
    assert_near(result, TAIL(5.2) + TAIL(5.6))
    assert result.cv2 < 1


def test_causes_behind_a_loop_that_has_no_gradient():
    def fails(x):
        doubled = jax.lax.while_loop(lambda pair: pair[0] < 1, lambda pair: (pair[0] + 1, 2 * pair[1]), (0, x))[1]
        return jnp.maximum(1e-6 * (doubled[:3].sum() - 10 * 3**0.5), doubled[3:].sum() + 9.6 * -(3**0.5))

    assert_near(rare.estimate(KEY, rare.StaticModel(fails, [NORMAL] * 6), rare.Final() > 0), TAIL(5) + TAIL(4.8))


def test_a_light_cause_hidden_beside_a_big_jump():
    lines = rare.Independent(rare.RandomWalk(rare.Lomax(2.0), 8), rare.RandomWalk(rare.Normal(0.0, 1e6), 8))
    limits = np.array([1e4, 5e6 * 8**0.5])
    result = rare.estimate(KEY, lines, rare.PathFunction(lambda path: (path[-1] - limits).max()) > 0)
    assert_near(result, 8 / (1e4 - 6) ** 2 + TAIL(5))


def test_the_leading_cause_changes_along_a_curve():
    model = rare.StaticModel(lambda a, b: jnp.maximum(a, 4 * (b - 3.5)), NORMAL, NORMAL)
    levels = np.array([3.0, 4.0, 5.0, 6.0])
    curve = rare.tail_curve(KEY, model, rare.Final(), levels)
    assert np.all(np.abs(curve.values - TAIL(levels) - TAIL(3.5 + levels / 4)) < 4 * curve.std_errors)
    assert np.all(curve.std_errors < 0.02 * curve.values)
    risk = rare.tail_risk(KEY, model, rare.Final(), TAIL(6) + TAIL(5))
    assert_near(risk.value_at_risk, 6.0)


def test_conditioned_points_have_each_cause_in_its_share():
    _, drifts = rare.conditioned_paths(KEY, FRAME, rare.Final() < 0, 500).inputs
    swayed = int(np.sum(drifts.sum(1) > 5.6 * 3e-4 * 2))
    assert stats.binomtest(swayed, 500, TAIL(5.6) / (TAIL(5.2) + TAIL(5.6))).pvalue > 1e-3


def test_splitting_gives_each_cause_a_population():
    found = rare.estimate(KEY, FRAME, rare.Final() < 0, method=rare.Splitting(), rel_error=0.02)
    assert_near(found, TAIL(5.2) + TAIL(5.6))
    assert found.interval[0] > TAIL(5.2)


def test_a_guide_for_one_of_two_causes_is_caught_by_the_cross_check():
    def pair(second):
        return rare.StaticModel(lambda a, b: jnp.maximum(a, b + np.array([second])[0]), NORMAL, NORMAL)

    method = rare.estimate(KEY, pair(-30.0), rare.Final() > 5).method
    with pytest.warns(rare.EstimateWarning) as caught:
        rare.estimate(KEY, pair(0.0), rare.Final() > 5, method=method, samples=8192)
    assert any("an independent run with" in str(each.message) for each in caught)


def test_a_cause_that_cannot_be_mended_is_warned_of(monkeypatch):
    monkeypatch.setattr(learner, "_MOST_MENDS", 0)
    monkeypatch.setattr(rounds, "_needs_networks", lambda learner: False)
    monkeypatch.setattr(rounds, "_bursts", lambda evidence, generator: [])
    model = rare.StaticModel(lambda x: jnp.where(x[:3].sum() > 5 * 3**0.5, 1.0, x[3] - 5), [NORMAL] * 4)
    with pytest.warns(rare.EstimateWarning) as caught:
        rare.estimate(KEY, model, rare.Final() > 0, method=rare.Guided(), samples=8192)
    assert any("all but never draws" in str(each.message) for each in caught)


def test_a_crash_and_a_rally_are_two_routes():
    """Student's common scale makes their directions alike."""

    def loss(key):
        market, own, scale = jax.random.split(key, 3)
        returns = jax.random.normal(market) + 0.3 * jax.random.normal(own, (5,))
        return jnp.sum(returns**2) / jax.random.chisquare(scale, 4.0)

    first, second = rare.analyze(KEY, rare.Simulator(loss), rare.Final() > 3000).routes
    assert first.share == pytest.approx(0.5, abs=0.05) and second.share == pytest.approx(0.5, abs=0.05)
    markets = [next(each for name, each in route.typical.items() if name != "value") for route in (first, second)]
    assert markets[0].sum() * markets[1].sum() < 0


def test_the_analysis_lists_a_static_models_routes():
    found = rare.analyze(KEY, FRAME, rare.Final() < 0)
    moment, sway = found.routes
    for route, index, name, count in ((moment, 5.2, "loads", 6), (sway, 5.6, "drifts", 4)):
        assert_near(route.probability, TAIL(index))
        assert route.reliability_index == pytest.approx(index, abs=1e-3)
        assert all(driver.startswith(name) for driver in route.drivers)
        assert route.importance_factors[f"{name}[1]"] == pytest.approx(1 / count, abs=1e-3)
        assert frame(**route.typical) < 0
    np.testing.assert_allclose(moment.design_point["loads"], 5e4 + 5.2e4 / 6**0.5, rtol=1e-4)
    assert found.reliability_index == pytest.approx(-special.ndtri(TAIL(5.2) + TAIL(5.6)), abs=0.01)
    labels = rare.plot.routes(found, Figure().subplots()).get_yticklabels()
    assert [label.get_text()[:5] for label in labels] == ["loads", "drift"] and "by loads" in repr(found)


def test_the_analysis_takes_a_level_passed_at_any_time_as_one_route():
    process = rare.Recursion(lambda x: -0.3 * x, NORMAL, 30, 1.0)
    up, down = rare.analyze(KEY, process, (rare.Max() > 7) | (rare.Min() < -7.3)).routes
    assert (up.drivers, down.drivers) == (("noise up",), ("noise down",))
    assert up.typical.values.max() > 7 and down.typical.values.min() < -7.3
    assert up.reliability_index == pytest.approx(7 * math.sqrt(0.51), abs=1e-2) and 1 <= up.times[0] < up.times[1] <= 30


def test_a_tiny_route_beside_a_large_one_stays_in_its_own_region():
    model = rare.StaticModel(lambda a, b: jnp.where(a > 3.7, 10.0, 0.0) + b, NORMAL, NORMAL)
    tuned = rare.tune(KEY, model, rare.Final() > 6)
    assert tuned.method._guide.routes.directions[:, 1].max() > 0.99
    assert_near(rare.estimate(KEY, model, rare.Final() > 6, method=tuned.method), TAIL(3.7) + TAIL(6))


def either(onset=3.5):
    """At a level of 5, the second input is the likelier cause, though the first leads the margin nearly everywhere."""
    return rare.StaticModel(lambda a, b: jnp.maximum(a, 4 * (b - onset)), NORMAL, NORMAL)


def test_a_sweep_an_expectation_and_a_slope_count_both_causes():
    levels = [4.0, 6.0]
    for level, result in zip(levels, rare.sweep(KEY, lambda x: (either(), rare.Final() > x), levels), strict=True):
        assert_near(result, TAIL(level) + TAIL(3.5 + level / 4))
    density = stats.norm.pdf
    mean = rare.expectation(KEY, either(), rare.Final() > 5, rare.Final()).on_event
    assert_near(mean, density(5) + 4 * (density(4.75) - 3.5 * TAIL(4.75)))
    slopes = rare.sensitivity(KEY, lambda level: (either(), rare.Final() > level), {"level": 5.0}).derivatives
    assert_near(slopes["level"], -density(5) - density(4.75) / 4)


class Spares(rare.Process):
    """Units fail and are repaired, one change a step, until all work again or five are down."""

    def clock(self):
        return rare.Steps(rare.Uniform(0.0, 1.0), 24)

    def initial(self):
        return 1.0

    def jump(self, down, draw):
        moved = down + jnp.where(draw < 0.008, 1, -1)
        return jnp.where((down == 0) | (down == 5), down, moved)


def test_a_failure_with_a_repair_in_between_is_not_missed():
    """Such paths are 2.4% of the event, and are no small change of the scores of any other."""
    odds = 0.992 / 0.008
    assert_near(rare.estimate(KEY, Spares(), rare.Max() >= 5, rel_error=0.003), (odds - 1) / (odds**5 - 1))


def test_a_lucky_pilot_does_not_overrule_routes_that_draw_its_paths():
    """With this key the pilot meets the steep cause early, and puts the probability five times too high."""

    def loss(factors):
        return 100 * ndtr(0.5 * factors[0] - 2) + 100 * ndtr(4 * (factors[1:].sum() / 2 - 5))

    gradual = np.linspace(-9, 12, 20_001)
    needed = special.ndtri(np.clip(0.8 - special.ndtr(0.5 * gradual - 2), 0, 1)) / 4 + 5
    exact = np.trapezoid(stats.norm.pdf(gradual) * TAIL(needed), gradual)
    assert_near(rare.estimate(jax.random.key(21), rare.StaticModel(loss, [NORMAL] * 5), rare.Final() > 80), exact)


def test_a_few_lucky_hits_beyond_the_design_points_bound_nothing():
    assert _log_at_least(np.zeros(0)) == _log_at_least(np.zeros(4)) == -math.inf
    assert math.exp(_log_at_least(np.zeros(900))) == pytest.approx(900 - 3 * 30)
