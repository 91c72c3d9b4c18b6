"""Whole processes, from starting Python, beside an earlier commit: waiting.py [COMMIT] [ROW ...]."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import print_table

ROOT = Path(__file__).parents[1]
PREAMBLE = """
import jax, numpy as np, jaxrare as rare
key = jax.random.key(0)
def ruin(n):
    event = (rare.Max(drift=-0.05) >= 2 * n) & (rare.LargestJump() <= 1.2 * n)
    return rare.RandomWalk(rare.Pareto(2.0).centered(), n), event
"""
# Each program, and how many times it is run.
ROWS = {
    "readme": ("rare.estimate(key, *ruin(80))", 11),
    # A portfolio with the size and the tail of the Danish fire losses, which the project may not carry.
    "year": (
        """
claims = 1 + 2.2 * ((np.arange(0.5, 2167) / 2167) ** -0.5 - 1)
rare.tail_risk(key, rare.CompoundPoisson(197.0, rare.fit_tail(claims, 10.0), 1.0), rare.Final(), 0.005)""",
        3,
    ),
    "long": ("rare.estimate(key, *ruin(100_000), rel_error=0.05)", 1),
    "network": (
        """
jobs = [rare.Pareto(1.5, 0.8 / 3), rare.Pareto(1.5, 0.8 / 3), rare.Pareto(2.2, 1.2 / 2.2)]
network = rare.FluidNetwork(jobs, [1, 1, 2.5], [[0, 0.1, 0.8], [0.1, 0, 0.8], [0, 0, 0]], 1200)
rare.estimate(key, network, rare.Final([0, 0, 1]) >= 60, rel_error=0.02)""",
        3,
    ),
    "stations": (
        """
routing = np.random.default_rng(0).dirichlet(np.ones(20), 20) * 0.5
rates = np.linalg.solve(np.eye(20) - routing.T, np.ones(20)) / 0.8
network = rare.FluidNetwork([rare.Pareto(2.5, 0.6)] * 20, rates, routing, 50.0)
rare.estimate(key, network, rare.Final(np.eye(20)[-1]) > 500)""",
        1,
    ),
}
RESTARTS = 7


def seconds(folder, *arguments, **environment):
    start, clean = time.perf_counter(), {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = clean | {"PYTHONPATH": str(folder)} | environment
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def rows(earlier, names):
    for name in (name for name in ROWS if name in names):
        program, repeats = ROWS[name]
        pairs = [[seconds(folder, "-c", PREAMBLE + program) for folder in (earlier, ROOT)] for _ in range(repeats)]
        yield summary(name, pairs)
    if "restart" in names:
        claims = earlier / "claims.csv"
        claims.write_text(
            "\n".join(["loss", *(f"{1 + 2.2 * (((i + 0.5) / 2167) ** -0.5 - 1):.4f}" for i in range(2167))])
        )
        yield restarted("jaxrare", earlier)
        (model := earlier / "model.py").write_text(PREAMBLE + "process, event = ruin(80)")
        yield restarted("jaxrare run", earlier, "run", str(model))
        yield restarted("jaxrare capital", earlier, "capital", str(claims), "--years", "11")


def restarted(name, folder, *words):
    caches = [tempfile.mkdtemp(dir=folder) for _ in range(RESTARTS)]
    pairs = [[seconds(ROOT, "-m", "jaxrare", *words, XDG_CACHE_HOME=cache) for _ in range(2)] for cache in caches]
    return summary(f"`{name}`, first and second start", pairs)


def summary(name, pairs):
    """Medians. The ratio is taken pair by pair, since a shared machine's speed drifts."""
    ratio = statistics.median(second / first for first, second in pairs)
    return name, *(f"{statistics.median(times):.1f}" for times in zip(*pairs, strict=True)), f"{ratio:.2f}"


if __name__ == "__main__":
    commit, *names = sys.argv[1:] or ["cf81403"]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit, "jaxrare"], check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        seconds(folder, "-c", PREAMBLE)  # so that both have their bytecode
        print_table(("run", f"{commit}, s", "now, s", "ratio"), rows(Path(folder), names or [*ROWS, "restart"]))
