"""Warm time to 1% on capped ruin at n = 80, beside OpenTURNS, crude sampling and the paper's sampler at its best γ.

Only jaxrare's automatic time is run to the end. The others are scaled from their measured error and speed.
"""

import time
import warnings

import jax
import numpy as np
import openturns as ot
from scipy.special import ndtr
from timing import CORES, print_table

import jaxrare as rare
from jaxrare.cli import examples

STEPS, TARGET = 80, 0.01
REPEATS, PER_LEVEL = 20, 10_000


def subset_sampling(capital, seed):
    """In standard normal space, with a vectorised margin, which is OpenTURNS's fastest form from Python."""

    def margin(normals):
        jumps = ndtr(-np.asarray(normals)) ** -0.5 - 2
        return np.minimum(np.cumsum(jumps - 0.05, axis=1).max(1) - capital * STEPS, 1.2 * STEPS - jumps.max(1))[:, None]

    ot.RandomGenerator.SetSeed(seed)
    vector = ot.CompositeRandomVector(
        ot.PythonFunction(STEPS, 1, func_sample=margin), ot.RandomVector(ot.Normal(STEPS))
    )
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(vector, ot.GreaterOrEqual(), 0.0))
    algorithm.setBlockSize(PER_LEVEL // 10)  # in one block it has several times the error
    algorithm.setMaximumOuterSampling(10)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def seconds_a_path(problem, method):
    runs = [rare.estimate(jax.random.key(0), *problem, method=method, samples=size, audit=False) for size in (1, 2**22)]
    return runs[1].seconds / runs[1].samples


def row(jumps):
    problem = examples.ruin(STEPS, float(jumps))
    automatic = [rare.estimate(jax.random.key(seed), *problem) for seed in range(6)][1:]
    ours, value = np.median([each.seconds for each in automatic]), rare.merge(*automatic).value
    tuned = rare.tune(jax.random.key(0), *problem, start=rare.BigJump(0.5, 0.1, jumps))
    paper = tuned.cv2 / TARGET**2 * seconds_a_path(problem, tuned.method)
    crude = 1 / value / TARGET**2 * seconds_a_path(problem, rare.Crude())
    start = time.perf_counter()
    errors = np.array([subset_sampling(jumps, seed) for seed in range(REPEATS)]) / value - 1
    # Its repeats are independent, so it is credited with a perfect use of every core.
    subset = (time.perf_counter() - start) / REPEATS * np.mean(errors**2) / TARGET**2 / CORES
    return (
        jumps,
        f"{ours:.2g}",
        f"{paper:.2g}",
        f"{crude:.2g}",
        f"{subset:.2g} ({np.mean(errors**2) ** 0.5:.0%} a run)",
        f"{subset / ours:.0f}",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.EstimateWarning)  # runs for speed alone have few hits
    header = ("jumps", "jaxrare, with tuning", "BigJump at its best γ", "crude", "OpenTURNS", "OpenTURNS over jaxrare")
    print_table(header, map(row, (2, 4)))
