"""Random problems against plain NumPy simulation: the long run of tests/differential.py.

Usage: random_problems.py [shapes] [seed]. Each shape of problem is run with three sets of numbers.
"""

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import hypothesis
import jax
import numpy as np
from differential import cases, compare, errors_apart

VARIANTS = 3
WRONG = 4.5  # standard errors


def distinct_cases(count, seed):
    found = {}

    @hypothesis.seed(seed)
    @hypothesis.settings(max_examples=20 * count, database=None, phases=[hypothesis.Phase.generate])
    @hypothesis.given(cases)
    def collect(case):
        found[repr(case)] = case

    collect()
    listed = list(found.values())
    return [listed[place] for place in np.random.default_rng(seed).permutation(len(listed))[:count]]


def verdict(case, seed):
    try:
        doubts, numbers = compare(case, seed)
    except (ValueError, TypeError) as error:
        return "refused", error
    worst = np.max([errors_apart(*found) for _, *found in numbers])
    return "warned" if doubts else "right" if worst < WRONG else "WRONG", (f"{worst:.1f} errors", numbers, doubts)


if __name__ == "__main__":
    shapes, first = (int(each) for each in [*sys.argv[1:], *("100", "0")[len(sys.argv) - 1 :]])
    verdicts = []
    for number, case in enumerate(distinct_cases(shapes, first)):
        for seed in 1000 * first + VARIANTS * number + np.arange(VARIANTS):
            start = time.perf_counter()
            word, seen = verdict(case, int(seed))
            verdicts.append(word)
            print(word, f"{time.perf_counter() - start:.0f} s", case, seed, "" if word == "right" else seen, flush=True)
        jax.clear_caches()
    print({str(word): int(count) for word, count in zip(*np.unique(verdicts, return_counts=True), strict=True)})
