"""Ordinary Monte Carlo programs with exact answers: programs.py [own [NAME ...] | rival | samplers | sizes].

One holds if, within a minute from cold, it reaches 5%, lies within four errors of its answer and has no warning.
"""

import math
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from exact_programs import OWN
from jax import random
from scipy import special, stats
from timing import print_table, timed, warm_seconds

import jaxrare as rare


def row_of(name, build, exact):
    found, seconds = timed(lambda: rare.estimate(random.key(0), *build(), rel_error=0.05, max_seconds=60))
    holds = (
        abs(found.value - exact) <= 4 * found.std_error + 1e-3 * exact
        and found.rel_error <= 0.05
        and not found.warnings
    )
    verdict = "holds" if holds else f"FAILS: {'; '.join(found.warnings)[:200]}"
    return (
        name,
        f"{exact:.2e}",
        f"{found.value / exact:.3f}",
        str(found.method).partition("(")[0],
        f"{seconds:.0f}",
        verdict,
    )


def own(*names):
    def row(program):
        simulate, level, exact = program()
        return row_of(program.__name__, lambda: (rare.Simulator(simulate), rare.Final() >= level), exact)

    chosen = (each for each in OWN if not names or each.__name__ in names)
    print_table(("program", "exact", "found over exact", "method", "s", ""), map(row, chosen))


def sizes():
    def inputs():
        return rare.StaticModel(jnp.sum, [rare.Normal(0.0, 1.0)] * 20_000), rare.Final() > 5 * 20_000**0.5

    logits = -np.log(np.arange(1, 50_001)) * 2
    items = np.arange(12_000, dtype=np.float32)
    builds = {
        "a choice among 50,000 classes": lambda key: random.categorical(key, logits),
        "369 among 12,000": lambda key: random.choice(key, items, (369,), replace=False).sum(),
    }
    print_table(
        ("model", "s to build"),
        ((name, f"{timed(lambda f=f: rare.Simulator(f))[1]:.1f}") for name, f in builds.items()),
    )
    print_table(
        ("model", "exact", "found over exact", "method", "s", ""), [row_of("20,000 inputs", inputs, stats.norm.sf(5))]
    )


def samplers():
    """The rewritten function's time over the original's, with the drawing of its scores."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from processes.test_simulator import STEERED

    def row(name):
        def simulate(key):
            return jax.vmap(lambda own: jnp.sum(getattr(random, name)(own, *STEERED[name])))(
                random.split(key, 32)
            ).sum()

        model, keys = rare.Simulator(simulate), random.split(random.key(0), 4096)
        runs = {
            "original": jax.jit(jax.vmap(simulate)),
            "rewritten": jax.jit(jax.vmap(lambda key: model.function(random.normal(key, (model.layout.size,))))),
        }
        found = warm_seconds({label: lambda run=run: run(keys).block_until_ready() for label, run in runs.items()})
        return name, f"{found['rewritten'][0] / found['original'][0]:.2f}"

    print_table(("sampler", "time over the original's"), map(row, STEERED))


def _correlation(xp, x):
    one, other = (each - each.mean(-1, keepdims=True) for each in (x[..., :50], x[..., 50:]))
    return (one * other).sum(-1) / xp.sqrt((one**2).sum(-1) * (other**2).sum(-1))


def _fullest(uniforms):
    rows = (50 * uniforms).astype(int).clip(0, 49) + 50 * np.arange(len(uniforms))[:, None]
    return np.bincount(rows.ravel(), minlength=50 * len(uniforms)).reshape(-1, 50).max(1)


def _eigenvalue(xp, x):
    real, imaginary = (x[..., part : part + 100].reshape(*x.shape[:-1], 10, 10) for part in (0, 100))
    matrix = real + xp.swapaxes(real, -1, -2) + 1j * (imaginary - xp.swapaxes(imaginary, -1, -2))
    return xp.linalg.eigvalsh(matrix / 2)[..., -1]


COUNTS = np.random.default_rng(0).poisson(20, 60).astype(np.float32)
TOP = np.sort(COUNTS)[30:].sum() - 22
# The program, the same on an array of normals in NumPy, their number, and the level.
RIVALS = {
    "correlation": (
        lambda key: _correlation(jnp, random.normal(key, (100,))),
        lambda x: _correlation(np, x),
        100,
        0.75,
    ),
    "fullest bucket": (
        lambda key: jnp.bincount(random.randint(key, (100,), 0, 50), length=50).max(),
        lambda x: _fullest(special.ndtr(x)),
        100,
        16.5,
    ),
    "permutation test": (
        lambda key: random.permutation(key, COUNTS)[:30].sum(),
        lambda x: COUNTS[np.argsort(x)[:, :30]].sum(1),
        60,
        TOP - 0.5,
    ),
    "largest eigenvalue": (
        lambda key: _eigenvalue(jnp, random.normal(key, (200,))),
        lambda x: _eigenvalue(np, x),
        200,
        9.5,
    ),
}


def rival():
    """Warm seconds to 5%. OpenTURNS's are scaled from the scatter of its runs, and credited with every core."""
    from peers import subset_sampling, their_runs

    def row(name):
        simulate, in_numpy, size, level = RIVALS[name]
        model = rare.Simulator(simulate)
        _, ours = (rare.estimate(random.key(seed), model, rare.Final() > level, rel_error=0.05) for seed in (0, 1))
        values, _, seconds, _ = np.array([*their_runs(subset_sampling, lambda x: in_numpy(x) - level, size, 4)]).T
        scatter = math.sqrt(np.mean((values / ours.value - 1) ** 2))
        theirs = seconds.mean() * (scatter / 0.05) ** 2
        return (
            name,
            f"{ours.value:.2e}",
            f"{ours.seconds:.2g}",
            f"{values.mean() / ours.value:.2g}",
            f"{seconds.mean():.2g}",
            f"{theirs:.2g}",
        )

    print_table(("program", "jaxrare", "s", "OpenTURNS over jaxrare", "s a run", "s to 5%"), map(row, RIVALS))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.EstimateWarning)
    command, *names = sys.argv[1:] or ["own"]
    {"own": own, "rival": rival, "samplers": samplers, "sizes": sizes}[command](*names)
