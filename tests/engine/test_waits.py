"""Long sessions and long runs."""

import math

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import KEY, ruin

import jaxrare as rare
from jaxrare.core import compile
from jaxrare.engine import progress, stopping

WALK = rare.RandomWalk(rare.Normal(0.0, 1.0), 4)


def test_only_so_many_programs_are_kept(monkeypatch):
    monkeypatch.setattr(compile, "_PROGRAMS", {})
    monkeypatch.setattr(compile, "_MOST_PROGRAMS", 3)
    total = compile.kernel(jnp.sum)
    assert [float(total(np.ones(size))) for size in (1, 2, 3, 4, 1)] == [1, 2, 3, 4, 1]
    assert len(compile._PROGRAMS) == 3


def test_a_run_with_no_end_of_time_still_gives_up(monkeypatch):
    monkeypatch.setattr(stopping, "_PATIENCE_SAMPLES", 1e5)
    with pytest.warns(rare.EstimateWarning, match="none of"):
        found = rare.estimate(KEY, WALK, rare.Final() > 50, method=rare.Crude(), max_seconds=math.inf, audit=False)
    assert found.status == "no_hits"


def test_a_run_that_will_take_hours_says_so(monkeypatch):
    times = iter([0.0, 20.0])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"perf_counter": lambda: next(times)}))
    forecast = progress.Forecast(math.inf)
    forecast.update(100, 1e6)
    with pytest.warns(RuntimeWarning, match="about 2 days more"):
        forecast.update(200, 1e6)


def test_a_run_with_no_estimate_does_not_print_as_zero():
    with pytest.warns(rare.EstimateWarning, match="raise max_seconds"):
        assert repr(rare.estimate(KEY, *ruin(), max_seconds=1e-9)).startswith("no estimate")


@pytest.mark.slow
def test_tuning_takes_a_lookahead_optimiser():
    tuned = rare.tune(
        KEY, *ruin(), start=rare.BigJump(0.7, 0.05, 2), optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5)
    )
    assert 0.15 < tuned.method.gamma < 0.35
