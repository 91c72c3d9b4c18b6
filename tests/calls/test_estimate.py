import json
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY, RUIN, assert_near, ruin, stored_file

import jaxrare as rare
from jaxrare.core.modes import broadcasting
from jaxrare.engine import execute
from jaxrare.engine.moments import Moments
from jaxrare.engine.plan import Hardware
from jaxrare.engine.run import _ranges
from jaxrare.methods.big_jump import BigJumpSampler
from jaxrare.paths.problem import Problem
from jaxrare.tuning.mixture import audit

METHOD = rare.BigJump(0.22, 0.16, 2)


def run(key=KEY, **options):
    return rare.estimate(key, *ruin(), method=METHOD, audit=False, **options)


def test_each_way_of_stopping_says_so():
    precise, counted = run(rel_error=0.05), run(samples=100_001)
    assert precise.status == "rel_error" and precise.rel_error <= 0.05
    assert (counted.status, counted.samples) == ("samples", 100_001)
    assert run(callback=lambda so_far: so_far.samples > 100_000).status == "callback"
    with pytest.warns(rare.EstimateWarning):
        assert run(rel_error=1e-5, max_seconds=0.2).status == "max_seconds"


def test_a_handful_of_hits_never_stops_a_run():
    result = run(rel_error=0.9)
    assert result.rel_error < 0.11


def test_ctrl_c_returns_the_estimate_so_far():
    result = run(
        rel_error=1e-5, callback=lambda so_far: so_far.samples > 500_000 and signal.raise_signal(signal.SIGINT)
    )
    assert result.status == "interrupted"
    assert_near(result, RUIN)


def test_one_key_gives_one_answer_in_either_style_and_any_batch():
    first = run(samples=100_000)
    assert run(jax.random.PRNGKey(0), samples=100_000).value == first.value
    assert run(jax.random.key(1), samples=100_000).value != first.value
    other = run(samples=100_000, batch_size=3000, block_size=7)
    assert (other.hits, other.value) == (first.hits, pytest.approx(first.value, rel=1e-5))


def test_batches_drawn_during_the_audit_are_the_runs_own(monkeypatch):
    drawn, begun, program, pilot_for = [], threading.Event(), execute.Batches._program, audit.pilot_for

    def noted(batches, first):
        call = program(batches, first)
        return (lambda: drawn.append(first) or begun.set() or call()) if batches.size == 1000 else call

    def waiting(*arguments):
        assert begun.wait(60)
        return pilot_for(*arguments)

    expected = run(samples=100_000, batch_size=1000)
    monkeypatch.setattr(execute, "hardware_of", lambda devices: Hardware("cpu", cores=2))
    monkeypatch.setattr(execute.Batches, "_program", noted)
    monkeypatch.setattr(audit, "pilot_for", waiting)
    found = rare.estimate(KEY, *ruin(), method=METHOD, samples=100_000, batch_size=1000)
    assert (found.value, found.std_error) == (expected.value, expected.std_error)
    assert sorted(drawn) == list(range(0, 100_000, 1000))


def test_ctrl_c_in_the_audit_drops_the_batches_that_it_has_not_checked(monkeypatch):
    monkeypatch.setattr(audit, "pilot_for", lambda *arguments: signal.raise_signal(signal.SIGINT))
    with pytest.warns(rare.EstimateWarning):
        found = rare.estimate(KEY, *ruin(), method=METHOD, samples=100_000)
    assert (found.status, found.samples) == ("interrupted", 0)


def test_no_hits_give_zero_a_warning_and_a_valid_bound():
    with pytest.warns(rare.EstimateWarning, match="none of 1,000 samples"):
        result = rare.estimate(KEY, *ruin(cap=1.0), method=METHOD, samples=1000, audit=False)
    assert result.value == 0
    assert result.interval == pytest.approx((0, (1 - 0.025 ** (1 / 1000)) / 0.16))


def test_paths_that_are_not_numbers_are_reported():
    process = rare.Recursion(lambda x: jnp.sqrt(x), rare.Normal(0.0, 1.0), 4, 1.0)
    with pytest.warns(rare.EstimateWarning, match="NaN"):
        rare.estimate(KEY, process, rare.Max() > 1, method=rare.Crude(), samples=5000)


def test_new_numbers_compile_nothing(monkeypatch):
    run(samples=100_000)
    traces, draw = [], BigJumpSampler.draw
    monkeypatch.setattr(BigJumpSampler, "draw", lambda *arguments: traces.append(1) or draw(*arguments))
    rare.estimate(KEY, *ruin(150, np.float32(90), 1.8), method=rare.BigJump(0.3, 0.4, 2), samples=100_000, audit=False)
    assert not traces
    run(samples=100_000, batch_size=5000)
    assert traces


def test_a_function_that_reads_a_changed_variable_is_compiled_again():
    shift, walk = [0.0], rare.RandomWalk(rare.Normal(0.0, 1.0), 2)
    event = rare.PathFunction(lambda path: path[-1] + shift[0]) > 0
    assert_near(rare.estimate(KEY, walk, event, method=rare.Crude()), 0.5)
    shift[0] = 100.0
    assert rare.estimate(KEY, walk, event, method=rare.Crude()).value == 1


def test_the_bar_shows_when_asked_and_the_result_is_one_line(capsys):
    result = run(samples=200_000, progress=True)
    assert "%|" in capsys.readouterr().err
    assert "\n" not in str(result) and "200,000 samples" in str(result)


@broadcasting
def test_counters_pass_two_to_the_32():
    sampler = METHOD.sampler(Problem(*ruin()))
    batches = execute.Batches(sampler, np.array([1, 2], np.uint32))

    def maxima(first):
        return next(batches.stream([(first, 8)], lambda draws, wanted: draws.values[0]))[0][:8]

    np.testing.assert_array_equal(maxima(2**32 - 4)[4:], maxima(2**32)[:4])
    assert not np.any(maxima(2**32) == maxima(0))
    assert list(_ranges(2**32, 2**33 + 5))[-1] == (2**33, 5)
    half = Moments.unpack(2**40, [0, 0, 2**39, 0, 0.5, 2**38])
    assert (half + half).std_error([1]) == pytest.approx(0.5 / 2**20.5)


def test_runs_merge_and_survive_json():
    first, second = run(samples=100_000), run(jax.random.key(1), samples=300_000)
    stored = json.loads(json.dumps(first.to_dict(), allow_nan=False))
    assert rare.Estimate.from_dict(stored).to_dict() == stored
    merged = rare.merge(stored, second)
    assert merged.value == pytest.approx((first.value + 3 * second.value) / 4)
    assert merged.std_error == pytest.approx(np.hypot(first.std_error, 3 * second.std_error) / 4, rel=1e-3)
    with pytest.raises(ValueError, match="same key"):
        rare.merge(first, stored)
    shorter = rare.estimate(KEY, rare.RandomWalk(rare.Lomax(2.0), 4), rare.Final() > 100)
    with pytest.raises(ValueError, match="different"):
        rare.merge(shorter, rare.estimate(jax.random.key(1), rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 100))
    with pytest.raises(ValueError, match="different"):
        rare.merge(second, rare.estimate(KEY, *ruin(150.0), method=METHOD, samples=100_000, audit=False))


def test_an_estimate_stored_in_format_1_opens_whole_and_can_be_continued():
    stored = stored_file("estimate_format_1.json")
    opened = rare.Estimate.from_dict(stored)
    assert [getattr(opened, name) for name in ("value", "std_error", "samples")] == pytest.approx(
        [stored[name] for name in ("value", "std_error", "samples")]
    )
    assert rare.merge(stored, run(samples=100_000)).samples == stored["samples"] + 100_000


def test_a_table_escapes_users_text():
    stored = run(samples=100_000).to_dict() | {"method": "<script>"}
    assert "&lt;script&gt;" in rare.Estimate.from_dict(stored)._repr_html_()


@pytest.mark.filterwarnings("ignore:one weight makes")
def test_a_sweep_shares_the_compilation_and_the_answers_of_single_runs(monkeypatch):
    singles = [
        rare.estimate(KEY, *ruin(level), method=METHOD, samples=100_000, audit=False) for level in (120.0, 160.0)
    ]
    traces, draw = [], BigJumpSampler.draw
    monkeypatch.setattr(BigJumpSampler, "draw", lambda *arguments: traces.append(1) or draw(*arguments))
    swept = rare.sweep(
        KEY, lambda level: (*ruin(level), METHOD), np.linspace(120, 160, 19), samples=100_000, audit=False
    )
    assert not traces
    assert [swept[0].value, swept[-1].value] == pytest.approx([each.value for each in singles], rel=1e-4)


def test_plain_sampling_of_one_step_of_many_laws():
    walk = rare.RandomWalk(rare.MultivariateNormal(np.zeros(5), np.eye(5)), 1)
    result = rare.estimate(KEY, walk, rare.PathFunction(lambda path: path[-1].sum()) < -4, method=rare.Crude())
    assert_near(result, stats.norm.sf(4 / 5**0.5))
