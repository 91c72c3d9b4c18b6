"""Steps per second of a whole warm `estimate`, beside four plain samplers of the same paths, on every core.

The problem is capped ruin with two big jumps and n = 1000, in float32. The C loop needs gcc and AVX2.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numba
import numpy as np
from timing import on_every_core, print_table, warm_seconds

import jaxrare as rare

STEPS, ALPHA, DRIFT = 1000, 2.0, -0.05
LEVEL, CAP = 2.0 * STEPS, 1.2 * STEPS
PATHS = 2**18


@jax.jit
def _cumsum_batch(key, alpha, level):
    def one(key):
        jumps = jax.random.pareto(key, alpha, (STEPS,)) - alpha / (alpha - 1)
        return (jnp.cumsum(jumps + DRIFT).max() >= level) & (jumps.max() <= CAP)

    return jax.vmap(one)(jax.random.split(key, 512)).mean()


def plain_jax(seed, paths, level):
    return np.mean([_cumsum_batch(key, ALPHA, level) for key in jax.random.split(jax.random.key(seed), paths // 512)])


def plain_numpy(seed, paths, level):
    generator, hits = np.random.default_rng(seed), 0
    for _ in range(paths // 128):
        jumps = (1 - generator.random((128, STEPS), np.float32)) ** np.float32(-1 / ALPHA) - ALPHA / (ALPHA - 1)
        hits += np.sum((np.cumsum(jumps + DRIFT, axis=1).max(1) >= level) & (jumps.max(1) <= CAP))
    return hits / paths


@numba.njit(nogil=True, fastmath=True)
def _numba_loop(generator, paths, alpha, level):
    hits, power, mean = 0, np.float32(-1 / alpha), np.float32(alpha / (alpha - 1))
    for _ in range(paths):
        total = high = largest = np.float32(0)
        for _ in range(STEPS):
            jump = np.float32(1 - generator.random()) ** power - mean
            total += jump + np.float32(DRIFT)
            high, largest = max(high, total), max(largest, jump)
        hits += high >= level and largest <= CAP
    return hits / paths


def plain_numba(seed, paths, level):
    return _numba_loop(np.random.Generator(np.random.SFC64(seed)), paths, ALPHA, level)


def compiled_c():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("ruin.c"), Path(folder, "ruin.so")
        subprocess.run(["gcc", "-O3", "-mavx2", "-mfma", "-shared", "-fPIC", source, "-o", library], check=True)
        ruin = ctypes.CDLL(library).ruin
    ruin.restype = ctypes.c_double
    ruin.argtypes = [ctypes.c_uint64, ctypes.c_long, ctypes.c_int, *[ctypes.c_float] * 4]
    return lambda seed, paths, level: ruin(seed, paths, STEPS, ALPHA, DRIFT, level, CAP)


def main():
    walk = rare.RandomWalk(rare.Pareto(ALPHA).centered(), STEPS)

    def ours(level, method, paths):
        ruin = (rare.Max(drift=DRIFT) >= level) & (rare.LargestJump() <= CAP)
        return rare.estimate(jax.random.key(0), walk, ruin, method=method, samples=paths, progress=False).value

    def theirs(sampler, level, paths):
        return on_every_core(lambda seed, share: sampler(seed, share, level), paths)

    plain = {"vmap + cumsum": plain_jax, "NumPy": plain_numpy, "Numba": plain_numba, "C with AVX2": compiled_c()}
    common = ours(100.0, rare.Crude(), 2**15)
    for name, sampler in plain.items():
        assert abs(theirs(sampler, 100.0, 2**15) - common) < 0.01, f"{name} samples another problem"

    paths = dict.fromkeys(plain, PATHS) | {"jaxrare, BigJump": 16 * PATHS, "jaxrare, automatic": 16 * PATHS}
    contenders = {name: lambda sampler=sampler: theirs(sampler, LEVEL, PATHS) for name, sampler in plain.items()}
    contenders["jaxrare, BigJump"] = lambda: ours(LEVEL, rare.BigJump(0.5, 0.05, 2), 16 * PATHS)
    paths["jaxrare, BigJump, a short run"] = PATHS  # of which the audit is a large part
    contenders["jaxrare, BigJump, a short run"] = lambda: ours(LEVEL, rare.BigJump(0.5, 0.05, 2), PATHS)
    contenders["jaxrare, automatic"] = lambda: ours(LEVEL, None, 16 * PATHS)
    cost = {name: seconds / paths[name] / STEPS * 1e9 for name, (seconds, _) in warm_seconds(contenders, 7).items()}
    rows = [(name, f"{ns:.2f}", f"{1e3 / ns:.0f}", f"{ns / cost['jaxrare, BigJump']:.2f}") for name, ns in cost.items()]
    print_table(("sampler", "ns a step", "million steps a second", "time over BigJump's"), rows)


if __name__ == "__main__":
    main()
