"""Plain samplers of each system in Numba or NumPy, as a careful user would write them.

Each takes a generator and a number of paths, and returns its estimate.
"""

import math

import numba
import numpy as np
from scipy import special

compiled = numba.njit(nogil=True, fastmath=True)


@compiled
def pareto(generator, alpha, scale):
    return scale * np.float32(1 - generator.random()) ** np.float32(-1 / alpha)


@compiled
def two_lines(generator, paths, steps, level):
    hits = 0
    for _ in range(paths):
        first = second = 0.0
        for _ in range(steps):
            first += pareto(generator, 2.5, 1.0) - 1
            second += pareto(generator, 1.5, 1.0) - 1
        hits += first + second > level
    return hits / paths


@compiled
def sgd(generator, paths, steps, level):
    hits = 0
    for _ in range(paths):
        x = high = 0.0
        for _ in range(steps):
            uniform = 2 * generator.random() - 1
            noise = math.copysign(np.float32(abs(uniform) + 1e-18) ** np.float32(-1 / 1.8) - 1, uniform)
            x += min(max(0.01 * (noise - x), -0.4), 0.4)
            high = max(high, x)
        hits += high >= level
    return hits / paths


@compiled
def queue(generator, paths, horizon, level):
    hits, free_at = 0, np.zeros(3)
    for _ in range(paths):
        free_at[:], waiting, now = 0, 0, 0.625 * generator.standard_exponential()
        while now <= horizon:
            start = max(now, free_at[0])
            waiting += start > horizon
            done = start + pareto(generator, 2.2, 1.2 / 2.2)
            free_at[0] = min(done, free_at[1])
            free_at[1], free_at[2] = min(max(done, free_at[1]), free_at[2]), max(done, free_at[2])
            now += 0.625 * generator.standard_exponential()
        hits += waiting > level
    return hits / paths


@compiled
def network(generator, paths, horizon, level, scales, rates, routing):
    """Between arrivals, the amounts served are found by Gauss-Seidel sweeps."""
    hits, stations = 0, len(rates)
    work, served, inflow = np.zeros(stations), np.zeros(stations), np.zeros(stations)
    for _ in range(paths):
        work[:], left = 0, horizon
        while left > 0:
            gap = min(generator.standard_exponential() / stations, left)
            for i in range(stations):
                served[i] = rates[i] * gap
            change = gap
            while change > 1e-5 * gap:
                change = 0.0
                for i in range(stations):
                    inflow[i] = 0
                    for j in range(stations):
                        inflow[i] += routing[j, i] * served[j]
                    less = min(served[i], work[i] + inflow[i])
                    change, served[i] = max(change, served[i] - less), less
            for i in range(stations):
                work[i] += inflow[i] - served[i]
            left -= gap
            if left > 0:
                station = int(generator.random() * stations)
                work[station] += pareto(generator, 2.5, scales[station])
        hits += work[-1] > level
    return hits / paths


@compiled
def jump_diffusion(generator, paths, horizon, level):
    hits = 0
    for _ in range(paths):
        x, high, left = 0.0, 0.0, horizon
        while left > 0:
            gap = min(generator.standard_exponential(), left)
            rise = -2 * gap + math.sqrt(gap) * generator.standard_normal()
            high = max(high, x + (rise + math.sqrt(rise**2 + 2 * gap * generator.standard_exponential())) / 2)
            left -= gap
            x += rise + (pareto(generator, 2.0, 1.0) if left > 0 else 0.0)
            high = max(high, x)
        hits += high > level
    return hits / paths


@compiled
def variance_gamma(generator, paths, horizon, level):
    """Stick-breaking with the same number of sticks and the same debiasing as jaxrare."""
    total, highs, rises, rests = 0.0, np.zeros(3), np.zeros(3), np.zeros(3)
    for _ in range(paths):
        extra = generator.geometric(0.4)
        counts, highs[:], x, left = (4, 3 + extra, 4 + extra), 0, 0.0, horizon
        while left > 0:
            gap = min(generator.standard_exponential(), left)
            rises[:], rests[:], length, change = 0, 0, gap, 0.0
            for stick in range(counts[2] + 1):
                broken = length * generator.random() if stick < counts[2] else length
                rise = -2 * broken + math.sqrt(0.5 * generator.standard_gamma(2 * broken)) * generator.standard_normal()
                length, change = length - broken, change + rise
                for depth in range(3):
                    rises[depth] += max(rise, 0) if stick < counts[depth] else 0
                    rests[depth] += 0 if stick < counts[depth] else rise
            left -= gap
            after = x + change + (pareto(generator, 2.0, 1.0) if left > 0 else 0.0)
            for depth in range(3):
                highs[depth] = max(highs[depth], x + rises[depth] + max(rests[depth], 0), after)
            x = after
        total += (highs[0] > level) + (int(highs[2] > level) - int(highs[1] > level)) / (0.4 * 0.6 ** (extra - 1))
    return total / paths


@compiled
def _tilted_fluid(generator, paths, level, rates, theta, vector, starts, totals):
    total = 0.0
    for _ in range(paths):
        state, first, second = np.searchsorted(starts, generator.random()), level, level
        while True:
            stay = generator.standard_exponential() / totals[state, -1]
            enters, leaves = 0.0, stay
            for gap, rate in ((first, rates[0, state]), (second, rates[1, state])):
                if rate > 0:
                    enters = max(enters, gap / rate)
                else:
                    leaves = min(leaves, gap / rate)
            spent = min(enters, stay) if enters < leaves else stay
            first, second = first - rates[0, state] * spent, second - rates[1, state] * spent
            if enters < leaves:
                break
            target, row, state = generator.random() * totals[state, -1], state, 0
            while totals[row, state] <= target:
                state += 1
        total += math.exp(theta[0] * (first - level) + theta[1] * (second - level)) / vector[state]
    return total / paths


def markov_fluid(generator, paths, fluid, theta, level):
    values, vectors = np.linalg.eig(fluid.generator + np.diag(theta @ fluid.rates))
    vector = np.abs(vectors[:, values.real.argmax()])
    totals = np.cumsum(np.maximum(fluid.generator, 0) * vector / vector[:, None], axis=1)
    starts = np.cumsum(fluid.stationary * vector)
    return starts[-1] * _tilted_fluid(generator, paths, level, fluid.rates, theta, vector, starts / starts[-1], totals)


def target_bridge(generator, paths, hurst, drift, level, steps):
    """In float32, with BLAS for the products."""
    times = np.arange(1.0, steps + 1)
    variances, barriers = times ** (2 * hurst), (level - drift * times) / times**hurst
    covariance = (variances + variances[:, None] - np.abs(times - times[:, None]) ** (2 * hurst)) / 2
    factor = (np.linalg.cholesky(covariance) / times[:, None] ** hurst).astype(np.float32)
    later = np.sqrt(np.maximum(1 - np.cumsum(factor**2, axis=1), 1e-12)).T.copy()
    chances, barriers, total = special.ndtr(-barriers), barriers.astype(np.float32), 0.0
    for _ in range(paths // 256):
        target = generator.choice(steps, 256, p=chances / chances.sum())
        height = -special.ndtri(chances[target] * (1 - generator.random(256))).astype(np.float32)
        normals, direction = generator.standard_normal((256, steps), np.float32), factor[target]
        normals += direction * (height - np.einsum("ij,ij->i", direction, normals))[:, None]
        first = np.argmax((normals @ factor.T > barriers) | (np.arange(steps) == target[:, None]), axis=1)
        future = np.arange(steps) > first[:, None]
        expected = np.where(future, 0, normals) @ factor.T
        total += np.sum(
            chances.sum() / (1 + np.sum(special.ndtr((expected - barriers) / later[first]) * future, axis=1))
        )
    return total / paths
