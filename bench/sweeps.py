"""The time and peak memory of a sweep of permutation tests to 10%, from cold: sweeps.py [COUNT ...] | loop COUNT.

`loop` times `estimate` on each in turn. Run it on an earlier commit to compare with that.
"""

import resource
import subprocess
import sys
import warnings

import numpy as np
from jax import random
from timing import print_table, timed

import jaxrare as rare


def genes(count):
    """Counts for 60 samples, with a level for the first 30 that is 0.5 to 5.5 deviations out."""
    generator = np.random.default_rng(0)
    data = generator.poisson(20, (count, 60)).astype(np.float32)
    levels = 30 * data.mean(1) + np.linspace(0.5, 5.5, count) * data.std(1, ddof=1) * 15**0.5
    return list(zip(data, levels.round().astype(np.float32), strict=True))


def permutation_test(gene):
    counts, level = gene
    return rare.Simulator(lambda key: random.permutation(key, counts)[:30].sum()), rare.Final() >= level


def measured(how, count):
    def run():
        if how == "sweep":
            return rare.sweep(random.key(0), permutation_test, genes(count), rel_error=0.1)
        return [
            rare.estimate(random.key(0), *permutation_test(each), rel_error=0.1, max_seconds=60)
            for each in genes(count)
        ]

    found, seconds = timed(run)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        count,
        f"{seconds:.0f}",
        f"{seconds / count:.2f}",
        f"{megabytes:.0f}",
        sum(bool(each.warnings) for each in found),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.EstimateWarning)
    if sys.argv[1:2] in (["sweep"], ["loop"]):
        measured(sys.argv[1], int(sys.argv[2]))
    else:
        commands = ([sys.executable, __file__, "sweep", count] for count in sys.argv[1:] or ("10", "100", "1000"))
        rows = (subprocess.check_output(each, text=True).split() for each in commands)
        print_table(("problems", "s", "s each", "peak MB", "warned"), rows)
