"""One small problem with a known answer for each family of methods, to show whether a device can be trusted."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from scipy import special

import jaxrare as rare
from jaxrare.events.events import Event
from jaxrare.methods.base import Method

_REL_ERROR = 0.02
_ERRORS_APART = 4.5  # a sound device fails one of them once in ten thousand runs
_SUM_OF_FIVE = 5.3415e-4  # five Lomax(2) terms pass 100, by convolution on a lattice


class Trial(NamedTuple):
    process: rare.Process
    event: Event
    method: Method | None
    answer: float


def _heavy_sum(method: Method | None) -> Trial:
    return Trial(rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 100, method, _SUM_OF_FIVE)


def _largest_jump() -> Trial:
    return Trial(rare.RandomWalk(rare.Pareto(2.0), 50), rare.LargestJump() > 1e4, None, 1 - (1 - 1e-8) ** 50)


def _normal_walk(deviations: float, method: Method) -> Trial:
    walk = rare.RandomWalk(rare.Normal(0.0, 1.0), 100)
    return Trial(walk, rare.Final() > 10 * deviations, method, special.ndtr(-deviations))


def _simulator(method: Method) -> Trial:
    model = rare.Simulator(lambda key: jax.random.exponential(key, (5,)) @ jnp.ones(5))
    return Trial(model, rare.Final() > 30, method, special.gammaincc(5, 30))


def _gamblers_ruin() -> Trial:
    chain = rare.MarkovChain(1, [1, -1], lambda fortune: jnp.array([1.0, 2.0]))
    wins = rare.Reach(lambda fortune: fortune >= 25, before=lambda fortune: fortune <= 0)
    return Trial(chain, wins, rare.Guided(), 1 / (2**25 - 1))


def _fluid() -> Trial:
    return Trial(rare.MarkovFluid([[-1, 1], [1, -1]], [[1, -2]]), rare.JointMax() > 30, None, 0.75 * math.exp(-15))


TRIALS: dict[str, Callable[[], Trial]] = {
    "plain sampling": lambda: _normal_walk(1.5, rare.Crude()),
    "BigJump": lambda: _heavy_sum(rare.BigJump(12.0, 0.1, 1)),
    "the tuned mixture": _largest_jump,
    "conditioning on a sum": lambda: _heavy_sum(rare.AsmussenKroese()),
    "exponential tilting": lambda: _normal_walk(7.0, rare.ExponentialTilt()),
    "a Markov fluid's tilt": _fluid,
    "a guide": lambda: _simulator(rare.Guided()),
    "populations": lambda: _simulator(rare.Splitting()),
    "a committor": _gamblers_ruin,
}


def verdicts(trials: dict[str, Callable[[], Trial]]) -> Iterator[tuple[bool, str]]:
    """For each trial in turn: whether its answer is right and has no warning, and a line that says so."""
    for name, build in trials.items():
        process, event, method, answer = build()
        with warnings.catch_warnings(action="ignore", category=rare.EstimateWarning):
            found = rare.estimate(
                jax.random.key(0), process, event, method=method, rel_error=_REL_ERROR, audit=False, progress=False
            )
        is_right = abs(found.value - answer) <= _ERRORS_APART * found.std_error + 1e-3 * answer and not found.warnings
        line = f"{name:22} off by {found.value / answer - 1:+6.1%} ± {found.rel_error:.1%} in {found.seconds:4.1f} s"
        yield is_right, f"{line}  {'ok' if is_right else 'WRONG'} {'; '.join(found.warnings)}".rstrip()
