"""How often the automatic 95% interval covers the exact answer, and how cv² changes as n grows 30-fold.

Every run searches and tunes afresh. Usage: intervals.py [runs] [rel_error]
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # there is a process on every core
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import jax
import numpy as np
from lattice import capped_ruin
from timing import CORES, print_table

import jaxrare as rare

PROBLEMS = {2: (2.0, 1.2), 4: (4.0, 1.2), 7: (2.0, 0.3)}  # jumps: (level, cap), in units of n
SIZES = (80, 400, 2400)


def run(seed, n, level, cap, rel_error):
    walk = rare.RandomWalk(rare.Pareto(2.0).centered(), n)
    event = (rare.Max(drift=-0.05) >= n * level) & (rare.LargestJump() <= n * cap)
    result = rare.estimate(jax.random.key(seed), walk, event, rel_error=rel_error, progress=False)
    return result.value, *result.interval, result.cv2, len(result.warnings)


def row(pool, jumps, runs, rel_error):
    level, cap = PROBLEMS[jumps]
    exact = capped_ruin(80, 2.0, 80 * level, 80 * cap, spacing=0.05)
    longer = [pool.submit(run, 0, n, level, cap, rel_error) for n in SIZES[1:]]
    repeated = [pool.submit(run, seed, 80, level, cap, rel_error) for seed in range(runs)]
    values, lows, highs, cv2, warned = np.array([each.result() for each in repeated]).T
    growth = ", ".join(f"{each:.1f}" for each in (np.median(cv2), *(each.result()[3] for each in longer)))
    ratio = f"{values.mean() / exact:.4f} ± {values.std() / exact / runs**0.5:.4f}"
    return jumps, f"{exact:.4e}", f"{np.mean((lows <= exact) & (exact <= highs)):.1%}", ratio, int(warned.sum()), growth


if __name__ == "__main__":
    runs, rel_error = (float(each) for each in [*sys.argv[1:], *("300", "0.01")[len(sys.argv) - 1 :]])
    with ProcessPoolExecutor(CORES, get_context("spawn")) as pool:
        header = (
            "jumps",
            "exact",
            "covered",
            "mean over exact",
            "warnings",
            f"cv² at n = {', '.join(map(str, SIZES))}",
        )
        print_table(header, (row(pool, jumps, int(runs), rel_error) for jumps in PROBLEMS))
