"""Fits the mixture's components to weighted paths, on the host, by expectation-maximisation.

Most of a skeleton's coordinates do not matter to the event. Noise in their fit would multiply into the variance, so
whatever does not differ significantly from the nominal law is put back to it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxrare.core.numerics import product
from jaxrare.core.types import Array
from jaxrare.methods.mixture.proposals import Gaussians, Intensities, spans
from jaxrare.methods.mixture.sampler import Background, Footprint
from jaxrare.paths.skeleton.small_jumps import log_twist_ratio
from jaxrare.processes.base import Arrivals, Steps
from jaxrare.tuning.weights import effective_size

_ITERATIONS = 6  # each round refits, so one fit need not converge
_LEAST_SCALE = 0.02  # narrower, a component would fit single hits
# The intensities' bins: narrow in the tails, where the rate changes most.
_QUANTILES = np.array([0.003, 0.02, 0.07, 0.15, 0.25, 0.37, 0.5, 0.63, 0.75, 0.85, 0.93, 0.98, 0.997])
_TWIST_RANGE = (-0.8, 4.0)  # at -1 the twisted law has infinite mass; past 4, its powers underflow


class Gaussian(NamedTuple):
    """A normal law, by its principal axes."""

    mean: np.ndarray
    axes: np.ndarray
    scales: np.ndarray


def _clusters(scores: Array, weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """First memberships, one row a cluster: k-means on the coordinates that the event disturbs."""
    mean = weights @ scores
    variance = np.maximum(weights @ (scores - mean) ** 2, _LEAST_SCALE**2)
    divergence = mean**2 + variance - 1 - np.log(variance)
    points = (scores - mean) * np.sqrt(np.minimum(divergence, 1) / np.minimum(variance, 1))
    centres = points[[generator.choice(len(points), p=weights)]]
    for turn in range(count + 4):
        distances = np.maximum(
            (points**2).sum(1) - product(2 * centres, points.T) + (centres**2).sum(1)[:, None], 1e-12
        )
        members = (distances.argmin(0) == np.arange(len(centres))[:, None]) + 1e-6
        if turn < count - 1:
            far = weights * distances.min(0)
            centres = np.vstack([centres, points[generator.choice(len(points), p=far / far.sum())]])
        else:
            centres = product(members * weights, points) / (members @ weights)[:, None]
    return members


def fit_gaussian(scores: Array, weights: np.ndarray, least_scale: float = _LEAST_SCALE) -> Gaussian:
    size = effective_size(weights)
    weights = weights / weights.sum()
    mean = weights @ scores
    covariance = product(scores.T * weights, scores) - np.outer(mean, mean)
    spread = np.diag(covariance)
    mean *= np.maximum(1 - 4 * spread / np.maximum(size * mean**2, 1e-12), 0)
    prior = min(len(mean) / size, 1) ** 2
    variances, axes = np.linalg.eigh((1 - prior) * covariance + prior * np.diag((spread * size + 2) / (size + 2)))
    # Marchenko and Pastur's band: where the variances of nominal coordinates fall by chance alone.
    noise = math.sqrt(min(len(mean) / size, 0.2))
    nominal = (variances > (1 - noise) ** 2) & (variances < (1 + noise) ** 2)
    return Gaussian(mean, axes, np.where(nominal, 1, np.sqrt(np.maximum(variances, least_scale**2))))


def with_twins(fits: Sequence[Gaussian]) -> Gaussians:
    means, axes, scales = (np.array(part) for part in zip(*fits, strict=True))
    return Gaussians(means, axes, np.stack([scales, np.where(scales < 1, np.minimum(2 * scales, 1), scales**1.3)]))


def _log_normal(scores: Array, mean: np.ndarray, axes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    standard = product((axes / scales).T, scores.T)
    standard -= (mean @ axes / scales)[:, None]
    return -np.einsum("ij,ij->j", standard, standard) / 2 - np.log(scales).sum()


def fit_gaussians(
    scores: Array, weights: np.ndarray, count: int, generator: np.random.Generator
) -> tuple[list[Gaussian], np.ndarray]:
    """The fits, and each one's share of every path's weight."""
    members = _clusters(scores, weights, count, generator) * weights
    for _ in range(_ITERATIONS):
        fits = [fit_gaussian(scores, own) for own in members]
        log_densities = np.array([_log_normal(scores, *each) for each in fits])
        members = (softmax(log_densities + np.log(members.sum(1))[:, None], axis=0) + 1e-9) * weights
    return fits, members


def fit_intensities(
    depths: Sequence[int],
    coordinates: np.ndarray,
    scores: Array,
    weights: np.ndarray,
    count: int,
    generator: np.random.Generator,
) -> tuple[Intensities, np.ndarray]:
    starts, ends = spans(depths, coordinates.T)
    resampled = ends[:, generator.choice(len(weights), 2048, p=weights)]
    edges = np.quantile(resampled, _QUANTILES, axis=1).T * (1 + 1e-3) ** np.arange(len(_QUANTILES))
    edges = np.hstack([np.zeros((len(ends), 1)), edges]).astype(np.float32).astype(float)
    widths = Intensities(edges, np.zeros(0)).widths()
    # In units of each bin's width, so that float32, which halves the time here, does not underflow.
    low, high = (
        np.clip((each[:, None] - edges[..., None]) / widths[..., None], 0, 1).astype(np.float32)
        for each in (starts, ends)
    )
    exposure = (high - low).reshape(-1, len(weights))
    events = ((high > 0) & (high < 1)).astype(np.float32).reshape(-1, len(weights))
    members = _clusters(scores, weights, count, generator) * weights
    for _ in range(_ITERATIONS):
        counted = (members * np.array([effective_size(own) / own.sum() for own in members])[:, None]).astype(np.float32)
        seen, exposed = (
            product(counted, table.T).reshape(count, *edges.shape).astype(float) for table in (events, exposure)
        )
        exposed *= widths
        rates = (seen + 0.5) / (exposed + 0.5 * np.minimum(1, 10 * widths))
        rates[..., :-1] = np.minimum(rates[..., :-1], 8 / widths[:, :-1])
        # Past the last edge nothing was seen, so the rate must leave room for paths well beyond it.
        rates[..., -1] = np.minimum(rates[..., -1], np.maximum(4 / edges[:, -1], 1))
        deviance = 2 * (seen * np.log(rates) - (rates - 1) * exposed).sum(2, keepdims=True)
        rates **= np.clip(1 - (1.5 * edges.shape[1] / np.maximum(deviance, 1e-9)) ** 2, 0, 1)
        gains, losses = (table.reshape(count, -1).astype(np.float32) for table in (np.log(rates), rates * widths))
        members = (
            softmax(product(gains, events) - product(losses, exposure) + np.log(members.sum(1))[:, None], axis=0) + 1e-9
        ) * weights
    return Intensities(edges, rates), members


def fit_background(
    clock: Steps | Arrivals,
    depths: Sequence[int],
    footprint: Footprint,
    weights: np.ndarray,
    generator: np.random.Generator,
) -> Background:
    """The likeliest twist of each source's small jumps, by Newton's method, and shift of the process's normals."""
    weights = weights / weights.sum()
    sources = len(depths)
    some = generator.choice(len(weights), 64, p=weights)
    low = footprint.low[some].T.astype(float)
    high = footprint.high[some].T.astype(float)
    hazards = np.repeat((weights @ footprint.hazards)[:, None], len(some), axis=1)
    twists = np.zeros(sources)
    step = 1e-3
    for _ in range(4):
        trials = twists + step * np.vstack([np.zeros(sources), np.eye(sources), -np.eye(sources)])
        values = log_twist_ratio(clock, depths, low, high, hazards, trials).mean(1)
        above, below = values[1:].reshape(2, sources)
        curvature = np.maximum((2 * values[0] - above - below) / step**2, 1.0)
        twists = np.clip(twists + np.clip((above - below) / (2 * step) / curvature, -0.3, 0.5), *_TWIST_RANGE)
    return Background(twists, weights @ footprint.normals)
