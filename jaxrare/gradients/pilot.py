"""A sampler of scores for a family's problem, and a first batch of its paths."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxrare.core.pytree import take
from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.driver.job import Job, prepare
from jaxrare.engine.execute import collect, paths_of
from jaxrare.engine.moments import Moments, reduce_batch
from jaxrare.engine.stopping import Stopping
from jaxrare.gradients.slopes import Hits
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws
from jaxrare.paths.scores.choice import model_of
from jaxrare.selection.scores import ByScores

_PATHS = (4096, 2**15)  # at least, and at most
_SCORES = 2**23  # of all of them together
_PATHS_A_MEMBER = 4  # that are asked for, for each member of a population that is wanted
_LABEL = 2**12  # of the seed


class FirstPaths(NamedTuple):
    job: Job
    hits: Hits | None  # none if the event was not found, or the time ran out
    moments: Moments


def first_paths(problem: Problem, seed: Seed, stopping: Stopping, progress: bool | None) -> FirstPaths:
    job = prepare(problem, seed, stopping, ByScores(), audit=False, progress=progress)
    if job.choice.stop or job.choice.tuning is None:
        return FirstPaths(job, None, Moments.empty())
    sampler = job.sampler.showing_scores()
    paths = int(np.clip(_SCORES // model_of(problem).size, *_PATHS))
    count = sampler.replications_for(paths * _PATHS_A_MEMBER) if sampler.pooled else paths

    def with_scores_alone(draws: Draws) -> Draws:
        return draws if draws.members else Draws(*draws[:2], details=Hits.of(draws.details, draws.indicator))

    draws = collect(sampler, subseed(seed, _LABEL), count, with_scores_alone)
    moments = Moments.unpack(*reduce_batch(draws, count, on_host=True), sampler.pooled)
    found = paths_of(draws)
    numbers = np.flatnonzero(found.is_hit)
    if not len(numbers):
        return FirstPaths(job, None, moments)
    # Hits are repeated up to a power of two, so that few shapes are compiled.
    padded = np.resize(numbers, 2 ** math.ceil(math.log2(len(numbers))))
    weights = np.pad(special.softmax(found.log_weight[numbers].astype(float)), (0, len(padded) - len(numbers)))
    return FirstPaths(job, take(Hits.of(found.details, found.indicator), padded)._replace(weights=weights), moments)
