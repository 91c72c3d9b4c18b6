"""Timing shared by the benchmarks."""

import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def on_every_core(function, paths):
    """The mean of `function(seed, paths)` over one thread a core. It must release the GIL."""
    with ThreadPoolExecutor(CORES) as pool:
        return statistics.fmean(pool.map(lambda seed: function(seed, paths // CORES), range(CORES)))


def timed(function):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def warm_seconds(contenders, repeats=3):
    """Each contender's median time and last result. They take turns, so that a busy machine slows them alike."""
    results = {name: run() for name, run in contenders.items()}
    times = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, run in contenders.items():
            start = time.perf_counter()
            results[name] = run()
            times[name].append(time.perf_counter() - start)
    return {name: (statistics.median(times[name]), results[name]) for name in contenders}


def print_table(header, rows):
    print("| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
