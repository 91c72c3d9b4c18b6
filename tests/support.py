"""What several test files share. Problems of one shape share a compilation, which keeps the suite short."""

import contextlib
import json
import math
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxrare as rare
from jaxrare.core.modes import broadcasting
from jaxrare.engine.execute import collect
from jaxrare.paths.problem import Problem

KEY = jax.random.key(0)
RUIN = 3.8661e-5  # of `ruin()`, by lattice convolution; test_automatic.py recomputes it


def ruin(level=160.0, cap=96.0, alpha=2.0, drift=-0.05):
    walk = rare.RandomWalk(rare.Pareto(alpha).centered(), 80)
    return walk, (rare.Max(drift=drift) >= level) & (rare.LargestJump() <= cap)


def assert_near(result, reference, reference_error=0.0, errors=4):
    allowed = errors * math.hypot(result.std_error, reference_error)
    assert allowed < 0.3 * abs(reference), f"{result} is too rough to test"
    assert abs(result.value - reference) <= allowed, f"{result} against {reference:.6g}"


def assert_near_frequency(result, hits):
    assert_near(result, np.mean(hits), np.std(hits) / math.sqrt(len(hits)))


def assert_slopes(found, exact, most_error=0.03):
    assert found.rel_error <= most_error
    assert np.all(np.abs(found.value - exact) <= 4 * found.std_error + 1e-3 * np.linalg.norm(exact))


def assert_mean(values, mean, most_error):
    """The error is capped, so that one exploding value cannot widen its own tolerance."""
    error = stats.sem(np.asarray(values, float))
    assert error <= most_error and abs(np.mean(np.asarray(values, float)) - mean) <= 4 * error + 1e-5 * abs(mean)


def assert_same_mean(first, second):
    error = math.sqrt(np.var(first) / len(first) + np.var(second) / len(second))
    assert abs(np.mean(first) - np.mean(second)) <= 4 * error


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen, listening = [], [True]

    def note(event, seconds, **details):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        listening.clear()


def crude(process, event, samples=100_000):
    return rare.estimate(KEY, process, event, method=rare.Crude(), samples=samples)


@broadcasting
def drawn(process, event, method, count, extras=()):
    sampler = method.sampler(Problem(process, event, extras))
    return collect(sampler, np.array([1, 2], np.uint32), count)


def stored_file(name):
    return json.loads((Path(__file__).parent / "stored" / name).read_text())


def _pulled_back(x):
    return -0.1 * x


def autoregression(deviations=5.0):
    """With the exact probability that it ends so many deviations out, and that deviation."""
    deviation = math.sqrt(sum(0.81**k for k in range(40)))
    process = rare.Recursion(_pulled_back, rare.Normal(0.0, 1.0), 40, 1.0)
    return process, rare.Final() > deviations * deviation, stats.norm.sf(deviations), deviation
