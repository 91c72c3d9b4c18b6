"""Fits the committor's network to the one-step equation, by Levenberg and Marquardt's method."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.network import Network
from jaxrare.core.pytree import canonical
from jaxrare.core.types import Array, Number
from jaxrare.methods.committor.function import Committor, Layers, Scaling, Table, raw_features, standardised
from jaxrare.tuning.committor.equation import STATES, Surroundings, residuals

MOST_COORDINATES = 48  # of a state. A step's work grows with the square of the network's size
_FIRST_SPREAD = 1.5  # of the first weights: a committor bends more sharply than a guide
_ITERATIONS = 20  # in one round: the next has better states to fit at
_FIRST_DAMPING = 1e-2  # of the mean curvature
_LEAST_DAMPING = 1e-9  # below which float32's slopes are noise
_TRIES = 8  # of ever more damping, for one step
_SHRINKAGE = 0.7 / STATES  # the log loss that a unit of squared weights costs: wild weights give wild values elsewhere
_STALLED = 0.005  # a step that takes less off the log loss is the last


class Anchors(NamedTuple):
    """At states of paths that hit, the log of the weight that the rest of the path had. Elsewhere `weights` are 0.

    With the true committor that is its value. It rules out the equation's other solution, which is nearly constant.
    """

    log_values: Array
    weights: Array


class Lesson(NamedTuple):
    """What the loss reads. States lie along the last axis."""

    features: Array  # (features, surroundings, states)
    from_table: Array
    around: Surroundings
    weights: Array  # of each state's residual
    anchors: Anchors
    log_negligible: Number


@kernel
def _raw_features(table: Table, scaling: Scaling, around: Surroundings) -> jax.Array:
    return raw_features(table, scaling, around.flat_view, around.log_left.ravel())


def _features_at(table: Table, scaling: Scaling, around: Surroundings) -> np.ndarray:
    unscaled = scaling._replace(centres=np.zeros(0), factors=np.zeros(0))  # so that one shape is compiled
    return np.asarray(_raw_features(*canonical((table, unscaled, around))))


def scaling_for(table: Table, around: Surroundings) -> Scaling:
    """Centres and scales the features over these states."""
    states = np.asarray(around.view.state, float)
    moves = np.abs(states[:, 1:-1] - states[:, :1])
    chances = np.where(moves > 0, around.chances[:-1], 0)
    units = np.nansum(moves * chances, (1, 2)) / (chances.sum((1, 2)) + 1e-300)
    unscaled = Scaling(states[:, 0].min(1), np.where(units > 0, units, 1), np.zeros(0), np.zeros(0))
    features = _features_at(table, unscaled, around)[:, :STATES].astype(float)
    # A feature that is seldom off one value must not be clipped where it is.
    spreads = np.maximum(features.std(1), np.ptp(features, axis=1) / 6)
    return unscaled._replace(centres=features.mean(1), factors=(spreads > 0) / np.where(spreads > 0, spreads, 1))


def first_layers(count: int, generator: np.random.Generator) -> Layers:
    """A network of so many features that changes nothing yet."""
    return Layers(Network.untrained(count, np.zeros((1, 1)), generator, _FIRST_SPREAD), np.zeros((1, count)))


def _weighted_residuals(layers: Layers, lesson: Lesson) -> jax.Array:
    """Of the equation, and then of the anchors."""
    corrections = layers(lesson.features.reshape(len(lesson.features), -1)).reshape(lesson.from_table.shape)
    log_values = corrections + lesson.from_table
    of_equation = residuals(log_values, lesson.around, lesson.log_negligible)
    return jnp.stack(
        [lesson.weights * of_equation, lesson.anchors.weights * (log_values[0] - lesson.anchors.log_values)]
    )


_errors = kernel(_weighted_residuals)


@kernel
def _slopes(layers: Layers, lesson: Lesson) -> jax.Array:
    """Of each residual in each weight: (2, states, weights)."""

    def one(lesson: Lesson) -> jax.Array:
        of_equation = jax.grad(lambda layers: _weighted_residuals(layers, lesson)[0])(layers)
        of_value = jax.grad(lambda layers: layers(lesson.features[:, :1])[0])(layers)
        return jnp.stack([ravel_pytree(of_equation)[0], lesson.anchors.weights * ravel_pytree(of_value)[0]])

    return jax.vmap(one, (jax.tree.map(lambda leaf: -1 if leaf.ndim else None, lesson),), 1)(lesson)


def fitted(
    committor: Committor, around: Surroundings, weights: np.ndarray, anchors: Anchors, log_negligible: float
) -> Layers:
    """Trains the committor's layers on."""
    from scipy.linalg import cho_factor, cho_solve  # slow to import

    assert committor.scaling is not None
    raw = _features_at(committor.table, committor.scaling, around)
    features = np.nan_to_num(standardised(committor.scaling, raw)).reshape(len(raw), -1, STATES)
    from_table = raw[0].reshape(-1, STATES)
    bare = around._replace(view=around.view._replace(state=around.view.margin))  # the features stand for the state
    lesson = jax.device_put(canonical(Lesson(features, from_table, bare, weights, anchors, log_negligible)))
    assert committor.layers is not None
    leaves, structure = jax.tree.flatten(committor.layers)
    shapes = [each.shape for each in leaves]
    cuts = np.cumsum([math.prod(shape) for shape in shapes])[:-1]

    def layers_of(flat: np.ndarray) -> Layers:
        return canonical(jax.tree.unflatten(structure, map(np.reshape, np.split(flat, cuts), shapes)))

    def errors_and_loss(flat: np.ndarray) -> tuple[np.ndarray, float]:
        errors = np.asarray(_errors(layers_of(flat), lesson), float).ravel()
        return errors, math.log(errors @ errors + 1e-30) + _SHRINKAGE * flat @ flat

    flat = np.concatenate([np.ravel(each) for each in leaves]).astype(float)
    errors, loss = errors_and_loss(flat)
    counted = np.append(weights, anchors.weights) > 0
    damping = _FIRST_DAMPING
    for _ in range(_ITERATIONS):
        check_deadline()
        slopes = np.nan_to_num(np.asarray(_slopes(layers_of(flat), lesson), float)).reshape(len(errors), -1)
        slopes = slopes[counted]
        curvature = slopes.T @ slopes
        ridge = _SHRINKAGE * errors @ errors
        gradient = errors[counted] @ slopes + ridge * flat
        for _ in range(_TRIES):
            added = ridge + damping * np.trace(curvature) / len(flat)
            trial = flat - cho_solve(cho_factor(curvature + added * np.eye(len(flat))), gradient)
            trial_errors, trial_loss = errors_and_loss(trial)
            if trial_loss < loss:
                break
            damping *= 5
        else:
            break
        has_stalled = loss - trial_loss < _STALLED and damping < _FIRST_DAMPING / 100
        flat, errors, loss = trial, trial_errors, trial_loss
        damping = max(damping / 4, _LEAST_DAMPING)
        if has_stalled:
            break
    return layers_of(flat)


@kernel
def _all_residuals(committor: Committor, around: Surroundings, log_negligible: Number) -> Array:
    log_values = committor.log_values(around.flat_view, around.log_left.ravel()).reshape(-1, STATES)
    return residuals(log_values, around, log_negligible)


def residuals_of(committor: Committor, around: Surroundings, log_negligible: float) -> np.ndarray:
    return np.asarray(_all_residuals(*canonical((committor, around, log_negligible))), float)
