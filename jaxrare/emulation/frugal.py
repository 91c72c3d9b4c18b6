"""A probability within a budget of calls: learn the boundary, look for what that missed, and then sample.

After Dubourg, Sudret and Deheeger, "Metamodel-based importance sampling for structural reliability analysis". The
emulator only decides where to call. Each replication is one call of the real function with its exact weight, so the
estimate has no bias however wrong the emulator is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxrare.emulation.strays import points_among
from jaxrare.emulation.study import Study
from jaxrare.engine.moments import Moments, reduce_batch
from jaxrare.engine.run import STOPS, Run, status_of
from jaxrare.engine.stopping import Stopping
from jaxrare.paths.sampler import Draws

FEWEST_CALLS = 100  # of a budget
BATCH = 32  # calls that are made side by side
_LEARNING_SHARE = 0.45  # of the budget, at most, before the first check
_RELEARNING_SHARE = 0.7  # and after surprises
_MOST_LEARNED = 1200  # calls, since the emulator's cost grows with their cube
_WIDENED_SHARE = 0.25  # of each batch while learning
_LEAST_ROUNDS = 3  # of learning
_SETTLED = 0.03  # the share of the probability that the emulator may misjudge, once it has learned enough
_CHECKS = 64  # widened calls that look for what it missed,
_CHECKS_SHARE = 0.1  # or this share of a small budget
_SHRINKINGS = np.array([0.85, 0.7, 0.55, 0.4])  # of a surprise towards the origin, to see how near it reaches
_MOST_FOLLOWED = 4  # surprises, after one check
_FAR = 3.0  # in distance: an event that is so much further out than the known one hardly adds to it
_CANDIDATES = 64  # from which each sampled call is picked
_BLIND_SHARE = 0.1  # of the sampled calls, picked with no regard to the emulator
_BLIND_SHARE_IF_FLAT = 0.5  # a smooth fit to a step can be sure of a boundary that is too far out
_LEAST_SAMPLES = 192  # so that what the emulator misjudges has had a chance to show


class Frugal(NamedTuple):
    run: Run
    with_failures: Moments  # the probability if every failed call is in the event
    doubts: tuple[str, ...]


def _learn(study: Study, room: Callable[[], int]) -> None:
    """Rounds of calls near the boundary, until the emulator is sure of it or there is no `room` for a batch."""
    for number in range(1, _MOST_LEARNED):
        study.learn()
        count = min(BATCH, room())
        if count < BATCH // 4 or (number > _LEAST_ROUNDS and study.doubt < _SETTLED):
            return
        widened = round(_WIDENED_SHARE * count)
        study.call(np.concatenate([study.doubtful_points(count - widened), study.widened_points(widened)]))


def _has_missed_a_region(study: Study, checks: int) -> bool:
    """Whether fresh calls find the event where the emulator is sure that it is not, and near enough to matter."""
    points = study.widened_points(checks)
    if len(strays := study.strays()):
        points = np.concatenate([points, study.thought_safe(points_among(strays, checks // 2, study.generator))])
    surprises = study.surprises(study.call(points))
    if not len(surprises):
        return False
    nearest = surprises[np.argsort(np.linalg.norm(surprises, axis=1))[:_MOST_FOLLOWED]]
    shrunk = study.call((_SHRINKINGS[:, None, None] * nearest).reshape(-1, study.size))
    is_unsafe = shrunk.is_unsafe.reshape(len(_SHRINKINGS), -1)
    # The region begins beyond the first safe point. Along a ray in many scores, most of the length is beside the point.
    safe = np.append(_SHRINKINGS, 0)[np.vstack([is_unsafe, np.zeros(len(nearest), bool)]).argmin(0)]
    reaches = safe * np.linalg.norm(nearest, axis=1)
    return bool(reaches.min() < study.distance + _FAR + math.sqrt(study.size - 1) * study.distance / 2)


def _sampled(study: Study, count: int) -> tuple[Moments, Moments]:
    """Each replication picks one of its own candidates, so they are independent. Also with failures as hits."""
    scores, log_weights = study.proposal.pool(count * _CANDIDATES, study.generator)
    # The root of the chance gives the least variance, if the emulator's errors are what it says they are.
    log_worths = (log_weights + study.log_chances(scores) / 2).reshape(count, _CANDIDATES)
    blind = _BLIND_SHARE_IF_FLAT if study.called.is_flat else _BLIND_SHARE
    chances = (1 - blind) * special.softmax(log_worths, 1) + blind / _CANDIDATES
    picked = np.arange(count) * _CANDIDATES + (np.log(chances) + study.generator.gumbel(size=chances.shape)).argmax(1)
    called = study.call(scores[picked])
    log_weights = log_weights[picked] - np.log(_CANDIDATES * chances.ravel()[picked])
    indicators = called.hits, called.is_unsafe
    plain, widest = (
        Moments.unpack(*reduce_batch(Draws(log_weights, each * 1.0), count, on_host=True)) for each in indicators
    )
    return plain, widest


def frugally(
    study: Study, budget: int, spent: Callable[[], int], stopping: Stopping, callback: Callable[[Moments], object]
) -> Frugal:
    """`spent` counts the calls so far, which never pass the budget."""
    total, with_failures = Moments.empty(), Moments.empty()
    history: list[Moments] = []
    checks = min(_CHECKS, int(_CHECKS_SHARE * budget))
    has_missed = False
    status = None
    try:
        with stopping.limit():
            study.call(study.first_points(budget // 4))
            share = _LEARNING_SHARE
            while True:
                _learn(study, lambda share=share: int(min(share * budget, _MOST_LEARNED)) - spent())  # type: ignore[misc]
                first_check = len(study.called.scores)
                has_missed = _has_missed_a_region(study, checks) or study.has_untried_guess()
                share = _RELEARNING_SHARE
                if not has_missed or spent() + BATCH > min(share * budget, _MOST_LEARNED):
                    break
                study.sets_strays_apart = True
            study.learn_from_checks(first_check, _SETTLED)
            while not status:
                count = min(2 * BATCH, budget - spent(), (stopping.samples or budget) - total.count)
                plain, widest = _sampled(study, count)
                total, with_failures = total + plain, with_failures + widest
                history.append(total)
                if total.count >= _LEAST_SAMPLES and stopping.rel_error:
                    status = stopping.verdict(total, float(total.rel_errors[0]), 1.0)
                status = status or ("samples" if total.count == stopping.samples else None)
                status = status or ("max_calls" if spent() >= budget else "callback" if callback(total) else None)
    except STOPS as stop:
        status = status_of(stop)
    doubt = (
        "calls far from the median found the event where the emulator was sure that it was not, so the estimate may be "
        "too low: allow more calls, or estimate each way of failing apart, with a margin that falls steadily towards it"
    )
    return Frugal(Run(total, status, history), with_failures, (doubt,) * has_missed)
