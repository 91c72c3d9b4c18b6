"""Retunes a job for the mean of an amount, in place of a probability."""

import dataclasses
import math

import numpy as np

from jaxrare.core.doubt import percent, wider_floats
from jaxrare.core.numerics import smallest
from jaxrare.driver.job import Job
from jaxrare.engine.stopping import DEFAULT_REL_ERROR
from jaxrare.paths.columns import Readout, amounts_of
from jaxrare.paths.sampler import Draws

_INFINITE_MEAN = 0.999  # a growth of 1, but for rounding
_INFINITE_VARIANCE = 0.5
INFINITE_MEAN = "the mean is infinite, because one jump can raise the amount without bound and its tail is too heavy"


def for_amount(job: Job, readout: Readout) -> tuple[Job, float | None]:
    """Retunes a job for an amount. It also gives the mean itself, where a jump's tail makes that +inf, -inf or NaN.

    An amount that grows like rarity^-g has infinite variance once g ≥ 1/2, unless the largest jump is drawn with a
    density like rarity^-g too. The tuner is told g, so that it can bound the weighted amount.
    """
    tuning = job.choice.tuning
    hits = job.hits
    if tuning is None or hits is None:
        return job, None
    growths, signs = tuning.growth(readout)
    if growths.max() > _INFINITE_MEAN:
        signs = np.unique(signs[growths > _INFINITE_MEAN])
        return job, signs[0] * math.inf if len(signs) == 1 else math.nan

    def sizes(hits: Draws) -> np.ndarray:
        return np.nan_to_num(np.abs(amounts_of(readout, hits.values)), posinf=0)

    typical = np.exp(hits.log_weight - tuning.log_probability) @ sizes(hits) or 1.0
    job = job.aimed(lambda hits: np.log1p(sizes(hits) / typical), growths)
    lost = math.exp(min((math.log(smallest()) + 5 - tuning.log_probability) * (1 - growths.max()), 0))
    if growths.max() <= _INFINITE_VARIANCE or lost <= (job.request.stopping.rel_error or DEFAULT_REL_ERROR) / 3:
        return job, None
    doubt = (
        f"the tail is so heavy that about {percent(lost)} of the mean comes from jumps beyond this float width, "
        f"and is left out: {wider_floats('cap the amount')}"
    )
    return dataclasses.replace(job, warnings=(*job.warnings, doubt)), None
