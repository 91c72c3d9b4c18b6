import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.engine.stopping import Stopping
from jaxrare.methods.request import Request
from jaxrare.paths.problem import Problem
from jaxrare.selection.general import _few_jumps_suffice, general_method
from jaxrare.tuning.causes.search import findings_of
from jaxrare.tuning.mixture.choice import by_mixture, fitting_cv2

SEED = np.array([0, 1], np.uint32)


@pytest.fixture(autouse=True)
def _promotion_as_within_a_call():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_a_first_sampler_is_made_even_when_most_of_the_time_has_gone():
    problem = Problem(rare.StaticModel(jnp.max, [rare.Normal(0.0, 1.0)] * 2), rare.Final() > 6)
    choice = general_method(Request(problem, SEED, Stopping(0.01, None, 10_000.0, time.perf_counter() - 8000)))
    assert isinstance(choice.method, rare.Guided | rare.Splitting) and choice.method.ready
    assert choice.hurried and not choice.tuning.samples


def test_a_dominant_jump_among_heavier_streams_goes_to_the_mixture():
    lines = rare.Independent(*(rare.RandomWalk(rare.Pareto(index).centered(), 400) for index in (2.5, 4.5)))
    assert _few_jumps_suffice(findings_of(Problem(lines, rare.Final([0, 1]) > 150), SEED))


def test_a_mixture_whose_large_weights_are_rare_is_not_taken_to_fit():
    # Several middling jobs can cause this backlog too. Long runs show a cv² of 40 to 600, and the descent promises 7.
    queue = rare.MultiServerQueue(3, rare.Exponential(0.625), rare.Pareto(2.2, 1.2 / 2.2), horizon=100.0)
    problem = Problem(queue, rare.Final() > 40)
    findings = findings_of(problem, SEED)
    for offset in range(3):
        choice = by_mixture(Request(problem, SEED + offset, Stopping(0.02)), findings)
        assert choice.tuning.cv2 > fitting_cv2(findings)
