"""Exact answers by convolution on a lattice. Nothing here uses jaxrare."""

import numpy as np
from scipy.signal import fftconvolve


def _pareto_cells(alpha, low, high, spacing, length):
    """Masses on 1, 1 + spacing, ... for a Pareto law between low and high, keeping each cell's mean."""
    nodes = 1 + spacing * np.arange(length)
    edges = np.clip(nodes, low, high)
    mass, moment = -np.diff(edges**-alpha), -np.diff(edges ** (1 - alpha)) * alpha / (alpha - 1)
    upper = (moment - nodes[:-1] * mass) / spacing
    return np.append(mass - upper, 0) + np.append(0, upper)


def _capped_ruin(steps, alpha, level, cap, drift, threshold, mark, spacing):
    mean = alpha / (alpha - 1)
    length, top = int((cap + mean) / spacing) + 2, cap + mean
    split = min(threshold + mean, top)
    kernel = _pareto_cells(alpha, 1, split, spacing, length) + mark * _pareto_cells(alpha, split, top, spacing, length)
    alive, ruined = np.ones(1), 0.0
    for step in range(1, steps + 1):
        alive = np.convolve(alive, kernel)
        heights = step * (1 - mean + drift) + spacing * np.arange(len(alive))
        over = np.clip((heights - level) / spacing + 0.5, 0, 1)
        ruined = ruined * kernel.sum() + alive @ over
        alive = (alive * (1 - over))[over < 1]
    return ruined


def capped_ruin(steps, alpha, level, cap, drift=-0.05, threshold=np.inf, mark=1.0, spacing=0.1):
    """P(max of S(k) + drift × k ≥ level, and no step above cap), for centred Pareto steps.

    Each step above `threshold` multiplies a path's weight by `mark`. The lattice's error is extrapolated away.
    """
    coarse, fine = (_capped_ruin(steps, alpha, level, cap, drift, threshold, mark, h) for h in (2 * spacing, spacing))
    return (4 * fine - coarse) / 3


def capped_ruin_outside(steps, alpha, level, cap, threshold, spacing=0.1):
    """With at most one step above `threshold`. Paths with one are the derivative in the mark."""
    none, marked = (
        capped_ruin(steps, alpha, level, cap, threshold=threshold, mark=mark, spacing=spacing) for mark in (0, 1e-7)
    )
    return none + (marked - none) / 1e-7


def sum_tail(sf, terms, level, poisson=False, cells=2**16):
    """P(sum > level) for terms that are never negative; `terms` is their number, or its Poisson mean."""
    beyond = sf((np.arange(cells) + 0.5) * level / (cells - 0.5))
    masses, law, below = -np.diff(beyond, prepend=1), np.eye(1, cells)[0], [1.0]
    for _ in range(int(terms + 12 * terms**0.5 + 12) if poisson else terms):
        law = fftconvolve(law, masses)[:cells]
        below.append(law.sum())
    weights = np.cumprod([np.exp(-terms), *(terms / np.arange(1, len(below)))])
    return weights @ (1 - np.array(below)) if poisson else 1 - below[-1]


def ultimate_ruin(ladder_sf, load, level, cells=2**14):
    """Panjer's recursion for the geometric sum, written for the tail so that nothing cancels."""
    beyond = ladder_sf((np.arange(cells) + 0.5) * level / (cells - 0.5))
    masses, tail = -np.diff(beyond, prepend=1), np.zeros(cells)
    for cell in range(cells):
        tail[cell] = load * (beyond[cell] + masses[cell:0:-1] @ tail[:cell]) / (1 - load * masses[0])
    return tail[-1]
