"""How well the audit measures the part of the event outside B, on capped ruin with two jumps: audit.py [KEYS]."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import numpy as np
from lattice import capped_ruin, capped_ruin_outside
from timing import print_table

import jaxrare as rare
from jaxrare.engine.stopping import Stopping
from jaxrare.methods.request import Request
from jaxrare.paths.problem import Problem
from jaxrare.tuning.mixture.audit import Audit

CASES = ((80, 0.3), (80, 0.48), (1000, 0.5), (1000, 0.6))  # n and γ
LONG_RUN = 2**22


def row(n, gamma, keys):
    ruin, spacing = (n, 2.0, 2 * n, 1.2 * n), n / 800
    exact = capped_ruin_outside(*ruin, gamma * n, spacing) / capped_ruin(*ruin, spacing=spacing)
    event = (rare.Max(drift=-0.05) >= 2 * n) & (rare.LargestJump() <= 1.2 * n)
    problem, shares = Problem(rare.RandomWalk(rare.Pareto(2.0).centered(), n), event), []
    for key in range(keys):
        request = Request(problem, np.array([0, key], np.uint32), Stopping(), progress=False)
        audit = Audit(request, rare.BigJump(gamma, 0.05, 2).sampler(problem))
        at_first = audit.share_outside
        audit.look_closer(LONG_RUN)
        shares.append((at_first, audit.share_outside))
    ranges = np.quantile(shares, [0.1, 0.9], axis=0).T
    return n, gamma, f"{exact:.2%}", *(f"{low:.2%} to {high:.2%}" for low, high in ranges)


if __name__ == "__main__":
    keys = int(sys.argv[1]) if sys.argv[1:] else 40
    print_table(("n", "γ", "outside B", "found in a short run", "in a long one"), (row(*case, keys) for case in CASES))
