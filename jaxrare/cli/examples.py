"""The built-in examples of the command line. Each returns (process, event), and its docstring describes it."""

import math
from collections.abc import Callable

import numpy as np

import jaxrare as rare
from jaxrare.events.events import Event

Example = tuple[rare.Process, Event]


def ruin(steps: int = 80, capital: float = 2.0) -> Example:
    """ruin of an insurer whose largest claims are reinsured, which takes two big claims"""
    walk = rare.RandomWalk(rare.Pareto(2.0).centered(), steps)
    return walk, (rare.Max(drift=-0.05) >= capital * steps) & (rare.LargestJump() <= 1.2 * steps)


def barrier() -> Example:
    """a down-and-in option pays out: a crash, and then a greater rally"""
    return rare.RandomWalk(rare.TwoSidedPareto(2.0, 1.5).centered(), 250), (rare.Min() <= -500) & (rare.Final() >= 375)


def sgd() -> Example:
    """clipped stochastic gradient descent leaves its basin"""
    descent = rare.Recursion(lambda x: -x, rare.Symmetric(rare.Lomax(1.5, 0.1)), 200, 1 / 200, clip=0.5)
    return descent, (rare.Max() >= 0.9) | (rare.Min() <= -1.3)


def queue() -> Example:
    """a long line at three servers, two of them blocked by huge jobs"""
    return rare.MultiServerQueue(3, rare.Exponential(0.625), rare.Pareto(2.2, 1.2 / 2.2), 500.0), rare.Final() > 150


def network() -> Example:
    """two overloaded stations of a fluid network flood a third"""
    jobs = [rare.Pareto(2.5, 0.3), rare.Pareto(2.5, 0.3), rare.Pareto(4.5, 3.5 / 4.5)]
    routing = [[0, 0.1, 0.8], [0.1, 0, 0.8], [0.0, 0, 0]]
    return rare.FluidNetwork(jobs, [1.0, 1.0, 2.3], routing, 600.0), rare.Final([0, 0, 1]) >= 144


def ultimate() -> Example:
    """ruin on an infinite horizon, with lognormal claims"""
    return rare.CompoundPoisson(1.0, rare.LogNormal(0.0, 1.0), math.inf, drift=-3.0), rare.Max() > 1000


def knock_in() -> Example:
    """a Gaussian walk dips below a barrier and ends high"""
    return rare.RandomWalk(rare.Normal(0.0, 1.0), 200), (rare.Min() <= -50) & (rare.Final() > 100)


def fluid() -> Example:
    """two opposed Markov-modulated fluids are both high at once"""
    generator = np.ones((4, 4)) - 4 * np.eye(4)
    return rare.MarkovFluid(generator, [[-8, -6, 8, 2], [3, 9, -5, -9]]), rare.JointMax() > 250


def gaussian() -> Example:
    """a buffer fed by 1,000 fractional Brownian sources overflows"""
    return rare.FractionalBrownian(0.8, -0.1, sources=1000), rare.Max() > 300


EXAMPLES: dict[str, Callable[[], Example]] = {
    "ruin": ruin,
    "barrier": barrier,
    "sgd": sgd,
    "queue": queue,
    "network": network,
    "ultimate": ultimate,
    "knock-in": knock_in,
    "fluid": fluid,
    "gaussian": gaussian,
}
