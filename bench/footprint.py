"""Wall time and peak memory of whole Python processes: long paths, and a billion samples."""

import statistics
import subprocess
import sys
import time

from timing import print_table

PROGRAM = """
import resource, jax, jaxrare as rare
from jaxrare.cli.examples import ruin
result = rare.estimate(jax.random.key(0), {})
print(result.value, result.samples, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""
LONG = "*ruin(100_000), method=rare.BigJump(0.6, 0.05, 2), audit=False, samples="
SHORT = "rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 100, method=rare.Crude(), samples="
RUNS = {
    "n = 100,000, BigJump": (LONG + "5000", 1),
    "n = 100,000, automatic": ("*ruin(100_000), rel_error=0.05", 1),
    "5 steps, crude": (SHORT + "10**7", 1),
    "5 steps, crude, longer": (SHORT + "10**9", 1),
}


def measure(arguments):
    start = time.perf_counter()
    printed = subprocess.run([sys.executable, "-c", PROGRAM.format(arguments)], check=True, capture_output=True).stdout
    return time.perf_counter() - start, *map(float, printed.split())


def row(name, arguments, repeats):
    seconds, value, samples, megabytes = statistics.median_low(measure(arguments) for _ in range(repeats))
    return name, f"{samples:,.0f}", f"{value:.4e}", f"{seconds:.1f}", f"{megabytes:.0f}"


if __name__ == "__main__":
    print_table(("run", "samples", "estimate", "seconds", "peak MB"), (row(name, *run) for name, run in RUNS.items()))
