"""Each system's warm `estimate` beside a plain version of the same sampler, on every core. Names pick rows.

The heavy-tailed systems run at levels that are not rare, so that the two answers can be compared, and again on a
horizon four times as long.
"""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the NumPy rival already runs a thread on every core

import jax
import numpy as np
import rivals
from timing import on_every_core, print_table, warm_seconds

import jaxrare as rare
from jaxrare.cli import examples

HORIZON = 500


def two_lines(n):
    lines = rare.Independent(rare.RandomWalk(rare.Lomax(2.5), n), rare.RandomWalk(rare.Lomax(1.5), n))
    return lines, rare.Final([1, 1]) > 2.7 * n, (rivals.two_lines, n, 2.7 * n)


def sgd(n):
    descent = rare.Recursion(lambda x: -x, rare.Symmetric(rare.Lomax(1.8)), n, 0.01, clip=0.4)
    return descent, rare.Max() >= 0.5, (rivals.sgd, n, 0.5)


def queue(n):
    servers = rare.MultiServerQueue(3, rare.Exponential(0.625), rare.Pareto(2.2, 1.2 / 2.2), n)
    return servers, rare.Final() > 0, (rivals.queue, float(n), 0)


def _network(n, loads, rates, routing):
    scales, last = 0.6 * np.array(loads), np.eye(len(loads))[-1]
    network = rare.FluidNetwork([rare.Pareto(2.5, scale) for scale in scales], rates, routing, n)
    return network, rare.Final(last) > 1, (rivals.network, float(n), 1.0, scales, np.array(rates), np.array(routing))


def network(n):
    return _network(n, [0.8, 0.8, 1.0], [1.0, 1.0, 2.5], [[0, 0.1, 0.8], [0.1, 0, 0.8], [0, 0, 0]])


def network_of_20(n):
    routing = np.random.default_rng(0).dirichlet(np.ones(20), 20) * 0.5
    return _network(n / 50, np.ones(20), np.linalg.solve(np.eye(20) - routing.T, np.ones(20)) / 0.8, routing)


def _levy(n, noise, rival):
    process = rare.Levy(rare.CompoundPoisson(1.0, rare.Pareto(2.0), n).compensated(), noise)
    return process, rare.Max() > 3 * n**0.5, (rival, float(n), 3 * n**0.5)


def jump_diffusion(n):
    return _levy(n, rare.Brownian(1.0), rivals.jump_diffusion)


def variance_gamma(n):
    return _levy(n / 5, rare.VarianceGamma(1.0, 0.5), rivals.variance_gamma)


def markov_fluid():
    fluid, event = examples.fluid()
    return fluid, event, (rivals.markov_fluid, fluid, fluid.optimal_tilt(), event.level)


def gaussian_448():
    return rare.FractionalBrownian(0.7, -1.0, steps=448), rare.Max() > 40, (rivals.target_bridge, 0.7, -1.0, 40.0, 448)


def gaussian_3072():
    return (
        rare.FractionalBrownian(0.5, -0.1, steps=3072),
        rare.Max() > 30,
        (rivals.target_bridge, 0.5, -0.1, 30.0, 3072),
    )


HEAVY = {
    two_lines: 2**16,
    sgd: 2**17,
    queue: 2**16,
    network: 2**14,
    network_of_20: 2**12,
    jump_diffusion: 2**16,
    variance_gamma: 2**15,
}
OTHERS = {markov_fluid: 2**18, gaussian_448: 2**15, gaussian_3072: 2**12}


def row(build, paths):
    def ours(process, event, paths):
        method = rare.BigJump(0.05, 0.9, 1) if build in HEAVY else None
        return lambda: rare.estimate(jax.random.key(0), process, event, method=method, samples=paths, audit=False)

    process, event, (rival, *arguments) = build(HORIZON) if build in HEAVY else build()

    def theirs(seed, share):
        return rival(np.random.Generator(np.random.SFC64(seed)), share, *arguments)

    contenders = {"ours": ours(process, event, paths), "theirs": lambda: on_every_core(theirs, paths)}
    if build in HEAVY:
        contenders["longer"] = ours(*build(4 * HORIZON)[:2], paths)
    timed = warm_seconds(contenders)
    (seconds, result), (their_seconds, their_value) = timed["ours"], timed["theirs"]
    assert abs(result.value - their_value) < 6 * result.std_error, f"{build.__name__}: {result} against {their_value}"
    growth = f"{timed['longer'][0] / seconds:.1f}" if build in HEAVY else ""
    times = (f"{each / paths * 1e6:.1f}" for each in (seconds, their_seconds))
    return build.__name__.replace("_", " "), *times, f"{their_seconds / seconds:.2f}", growth


if __name__ == "__main__":
    chosen = {
        build: paths
        for build, paths in (HEAVY | OTHERS).items()
        if build.__name__ in (sys.argv[1:] or [build.__name__])
    }
    header = ("system", "jaxrare, µs a path", "rival, µs a path", "speed-up", "time at 4× the horizon")
    print_table(header, (row(build, paths) for build, paths in chosen.items()))
