"""Models that are not written in JAX."""

import csv
import math
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from support import KEY, assert_near

import jaxrare as rare
from jaxrare.emulation import threads
from jaxrare.emulation.emulator import Shape, _misfit

NORMAL = rare.Normal(0.0, 1.0)
TAIL = stats.norm.sf
FAILS = rare.Final() < 0


def plane(x):
    return 4.5 - float(np.sum(x)) / 2


class Counted:
    def __init__(self, function=plane, most=math.inf):
        self.function, self.most, self.seen = function, most, []

    def __call__(self, x):
        if len(self.seen) == self.most:
            raise KeyboardInterrupt
        self.seen.append(tuple(x))
        return self.function(x)


def frugal(function, max_calls=500, inputs=4, event=FAILS, **options):
    model = rare.External(function, [NORMAL] * inputs, **options)
    return rare.estimate(KEY, model, event, rel_error=0.05, max_calls=max_calls)


def test_the_likelihoods_gradient_is_its_own():
    generator = np.random.default_rng(0)
    scores, shape = generator.standard_normal((20, 3)), Shape.first(3, generator)
    given = shape, scores, np.sin(scores).sum(1)
    numerical = optimize.approx_fprime(shape.vector, lambda vector: _misfit(vector, *given)[0], 1e-6)
    np.testing.assert_allclose(_misfit(shape.vector, *given)[1], numerical, atol=1e-3)


def test_the_threads_of_blas_are_given_back():
    before = [read() for read, _ in threads.controls()]
    with threads.one_thread():
        assert all(read() == 1 for read, _ in threads.controls())
    assert [read() for read, _ in threads.controls()] == before


@pytest.mark.slow
def test_a_vectorised_function_is_sampled_like_any_other():
    model = rare.External(lambda a, b: {"low": np.minimum(5 - a, 5.2 - b), "other": a}, NORMAL, NORMAL, vectorized=True)
    found = rare.estimate(KEY, model, rare.Final("low") < 0, rel_error=0.03)
    assert_near(found, TAIL(5) + TAIL(5.2))
    assert found.calls > found.samples


@pytest.mark.slow
def test_two_modes_within_a_budget(x64):
    solver = Counted(lambda x: min(4.5 - x[0], 100 * (4.5 + x[1])))
    found = frugal(solver, 1000, inputs=2)
    assert_near(found, 2 * TAIL(4.5))
    assert found.calls == len(solver.seen) <= 1000
    assert rare.Estimate.from_dict(found.to_dict()).calls == found.calls


@pytest.mark.filterwarnings("ignore::jaxrare.EstimateWarning")
@pytest.mark.parametrize("budget", [100, 131, 250])
def test_the_budget_is_never_passed(budget):
    solver = Counted(lambda x: -1.0 if x[1] > 3 else 4 - x[0])
    assert frugal(solver, budget).calls == len(solver.seen) == budget


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrare.EstimateWarning")
def test_a_cause_beyond_a_cliff_is_found_or_warned_of():
    """An emulator can fit the few calls beyond the cliff one by one, and so miss half of the event."""
    model = rare.External(lambda x: -1.0 if x[1] > 4 else 4 - x[0], [NORMAL] * 10)
    results = [rare.estimate(jax.random.key(k), model, FAILS, rel_error=0.05, max_calls=1000) for k in (4, 6, 11)]
    answers = [each for each in results if all("max_calls" in warning for warning in each.warnings)]
    assert answers
    for each in answers:
        assert each.rel_error < 0.15
        assert abs(each.value - 2 * TAIL(4)) < 4 * each.std_error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrare.EstimateWarning")
def test_a_steep_cause_whose_edge_the_emulator_puts_too_far_out_is_found_or_warned_of():
    signs = (-1) ** np.arange(20)
    found = frugal(lambda x: min(4 - x.sum() / 20**0.5, 10 * (4 - signs @ x / 20**0.5)), 1000, inputs=20)
    is_warned = any("far from the median" in warning for warning in found.warnings)
    assert is_warned or abs(found.value - 2 * TAIL(4)) < 4 * found.std_error < 0.6 * found.value


def test_a_slow_function_is_given_a_budget(monkeypatch):
    monkeypatch.setattr("jaxrare.calls.external._SLOW_SECONDS", 0)
    found = frugal(plane, None)
    assert_near(found, TAIL(4.5))
    assert found.calls <= 2000


def test_failed_calls_are_counted_and_never_safe():
    def diverges(x):
        if x[0] > 4.25:
            raise ArithmeticError("no convergence")
        return 4 - x[0]

    with pytest.warns(rare.EstimateWarning, match=r"calls failed .*ArithmeticError: no convergence"):
        found = frugal(diverges, 800, inputs=2)
    assert_near(found, TAIL(4) - TAIL(4.25))
    assert found.interval[1] == pytest.approx(TAIL(4), rel=0.2)


def test_a_function_that_fails_from_the_start_raises_its_own_error():
    solver = Counted(lambda x: {}["licence"])
    with pytest.raises(KeyError, match="licence"):
        frugal(solver)
    assert len(solver.seen) == 3


@pytest.mark.parametrize("torn", [0, 1, 30])
@pytest.mark.slow
def test_a_killed_run_resumes_with_no_call_repeated(tmp_path, torn):
    log, first, second = tmp_path / "calls.csv", Counted(most=70), Counted()
    with pytest.warns(rare.EstimateWarning, match="stopped before"):
        assert frugal(first, log=log).status == "interrupted"
    log.write_bytes(log.read_bytes()[: -torn or None])
    resumed = frugal(second, log=log)
    assert len(set(first.seen) & set(second.seen)) == (torn > 2)
    assert resumed.value == frugal(plane).value
    heading, *rows = csv.reader(log.read_text("utf-8-sig").splitlines())
    assert heading[:2] == ["call (jaxrare log format 1)", "input x[0]"] and len(rows) == frugal(plane).calls
    assert [int(row[0]) for row in rows] == list(range(1, len(rows) + 1))


@pytest.mark.parametrize("ending", [b"\r\n", b"\n", b"\r"])
def test_a_log_of_format_1_opens(tmp_path, request, ending):
    stored = (request.path.parents[1] / "stored" / "log_format_1.csv").read_bytes()
    (log := tmp_path / "calls.csv").write_bytes(stored.replace(b"\r\n", ending))
    model = rare.External(Counted(most=0), [stats.expon()] * 2, log=log)
    (row, *_, failed) = model.caller.remembered.values()
    assert model.values_at(row.scores[None]).tolist() == [row.values.tolist()] and model.value_names == ("=sum", "2024")
    assert failed.failure == "ValueError: too large" and np.isnan(failed.values).all()


@pytest.mark.parametrize(
    ("inputs", "message"), [([NORMAL] * 3, "other inputs"), ([NORMAL * 1.01] * 4, "other laws"), (None, "not a log")]
)
def test_a_log_from_other_inputs_is_refused_and_left(tmp_path, inputs, message):
    log = tmp_path / "calls.csv"
    frugal(plane, log=log) if inputs else log.write_text("claim,amount\n1,2")
    before = log.read_bytes()
    with pytest.raises(ValueError, match=message):
        rare.External(Counted().__call__, inputs or [NORMAL], log=log)
    assert log.read_bytes() == before


def test_threads_give_the_same_answer():
    with ThreadPoolExecutor(4) as pool:
        assert frugal(plane, executor=pool).value == frugal(plane).value


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_answer():
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, worker_dashboard_address="127.0.0.1:0", **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = frugal(lambda x: 4.5 - float(x.sum()) / 2, executor=client.get_executor())
    assert found.value == frugal(plane).value


@pytest.mark.slow
def test_an_analysis_makes_no_more_calls_and_says_whose_figures_they_are():
    solver = Counted()
    model = rare.External(solver, [NORMAL] * 4)
    calls = rare.estimate(KEY, model, FAILS, rel_error=0.05, max_calls=500).calls
    found = rare.analyze(KEY, model, FAILS)
    assert len(solver.seen) == calls and "an emulator's figures" in repr(found)
    assert found.routes[0].reliability_index == pytest.approx(4.5, abs=0.02)
    assert found.routes[0].importance_factors["x[2]"] == pytest.approx(0.25, abs=0.02)


def test_errors_name_their_cures():
    with pytest.raises(TypeError, match=r"rare\.External"):
        rare.StaticModel(lambda x: math.sqrt(x), NORMAL)
    with pytest.raises(ValueError, match="max_calls counts the calls"):
        rare.estimate(KEY, rare.RandomWalk(NORMAL, 2), FAILS, max_calls=500)
    with pytest.raises(ValueError, match="max_calls"):
        frugal(plane, 10)
    with pytest.raises(TypeError, match="executor must be"):
        rare.External(plane, NORMAL, executor=4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:max_calls ran out:jaxrare.EstimateWarning")
def test_a_bare_yes_or_no_is_sampled_where_the_emulator_is_wrongly_sure():
    """With this key the emulator settles on a boundary that leaves out a tenth of the event."""
    model = rare.External(lambda x: np.sign(4 - x.sum() / 5**0.5), [stats.norm()] * 5)
    found = rare.estimate(jax.random.key(57), model, FAILS, rel_error=0.05, max_calls=1000)
    assert found.rel_error < 0.15
    assert abs(found.value - TAIL(4)) < 4 * found.std_error
