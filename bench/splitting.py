"""Coverage of `Splitting`'s 95% interval, with a search and a pilot for each key: splitting.py [KEYS]."""

import math
import sys
import warnings

import jax.numpy as jnp
import numpy as np
from exact_programs import fixed_points
from jax import random
from scipy import stats
from timing import print_table

import jaxrare as rare


def correlation():
    return (
        lambda key: jnp.corrcoef(random.normal(key, (2, 12)))[0, 1],
        0.95,
        stats.t.sf(0.95 * math.sqrt(10 / (1 - 0.95**2)), 10),
    )


def any_of_twenty():
    return lambda key: random.normal(key, (20,)).max(), 5.5, 20 * stats.norm.sf(5.5)


def row(name, program, keys):
    simulate, level, exact = program()
    model, event = rare.Simulator(simulate), rare.Final() >= level
    runs = [
        rare.estimate(random.key(seed), model, event, method=rare.Splitting(), rel_error=0.1) for seed in range(keys)
    ]
    ratios = np.array([each.value for each in runs]) / exact
    covered = np.mean([each.interval[0] <= exact <= each.interval[1] for each in runs])
    populations, warned = np.median([each.samples for each in runs]), sum(bool(each.warnings) for each in runs)
    return name, f"{covered:.0%}", f"{ratios.mean():.3f} ± {stats.sem(ratios):.3f}", f"{populations:.0f}", warned


if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.EstimateWarning)
    programs = {
        "a correlation": correlation,
        "cards in place, with ties": fixed_points,
        "any of twenty modes": any_of_twenty,
    }
    rows = (row(*each, int(sys.argv[1]) if sys.argv[1:] else 100) for each in programs.items())
    print_table(("program", "covered", "mean over exact", "populations", "warned"), rows)
