"""Rewrites the table in docs/papers.md: the papers' printed values beside ours and independent ones."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import jax
from lattice import capped_ruin, sum_tail
from scipy import stats

import jaxrare as rare


def ruin(n, beta, a, b, printed):
    walk = rare.RandomWalk(rare.Pareto(beta).centered(), n)
    event = (rare.Max(drift=-0.05) >= n * a) & (rare.LargestJump() <= n * b)
    exact = capped_ruin(n, beta, n * a, n * b, spacing=0.2 if n * b > 100 else 0.05)
    return f"Table 1: ruin, n={n}, β={beta}, a={a}, b={b}", walk, event, printed, f"{exact:.4e}"


def barrier(n, alpha, beta, printed, simulated):
    walk = rare.RandomWalk(rare.TwoSidedPareto(alpha, beta).centered(), n)
    event = (rare.Final() >= 1.5 * n) & (rare.Min() <= -2 * n)
    return f"Table 2: barrier, n={n}, α={alpha}, β={beta}", walk, event, printed, f"{simulated:.3e} ± 0.3% (†)"


def total(n, printed):
    exact = sum_tail(stats.lomax(2).sf, n, 20 * n, cells=2**18)
    return (
        f"Table 3: sum, n={n}, b=20",
        rare.RandomWalk(rare.Lomax(2.0), n),
        rare.Final() > 20 * n,
        printed,
        f"{exact:.4e}",
    )


def rows():
    yield ruin(80, 2, 2, 1.2, 3.904e-5)
    yield ruin(80, 2, 4, 1.2, 3.778e-10)
    yield ruin(80, 2, 2, 0.3, 1.147e-12)
    yield ruin(200, 1.5, 2, 1.2, 6.316e-4)
    yield ruin(200, 1.5, 4, 1.2, 1.326e-7)
    yield ruin(200, 2, 2, 0.3, 6.775e-15)
    yield barrier(250, 2.0, 1.5, 3.913e-7, 4.342e-7)
    yield barrier(250, 1.8, 1.7, 3.322e-7, 3.392e-7)
    yield barrier(1000, 2.7, 1.8, 2.079e-11, 2.140e-11)
    yield total(5, 5.286e-4)
    yield total(200, 1.384e-5)


def line(seed, name, process, event, printed, independent):
    result = rare.estimate(jax.random.key(seed), process, event, rel_error=0.005)
    ours = f"{result.value:.3e} ± {result.rel_error:.1%}"
    return f"| {name} | {printed:.3e} | {ours} | {independent} | {printed / result.value:.2f} |\n"


if __name__ == "__main__":
    page = ROOT / "docs" / "papers.md"
    table = "| problem | printed | jaxrare | independent | printed over jaxrare |\n" + "| --- " * 5 + "|\n"
    table += "".join(line(seed, *row) for seed, row in enumerate(rows()))
    page.write_text(re.sub(r"\| problem \|.*\n(\|.*\n)*", lambda _: table, page.read_text(), count=1))
    print(table)
