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
from jax import lax, random
from scipy import special, stats
from timing import print_table, timed, warm_seconds

import jaxrare as rare

# Each program returns its function of a key, a level, and the chance that the function reaches the level.


def coupon_collector():
    """All 12 coupons among the first 12 boxes."""
    return (
        lambda key: (jnp.bincount(random.randint(key, (12,), 0, 12), length=12) > 0).sum(),
        12,
        math.factorial(12) / 12**12,
    )


def fixed_points():
    """A shuffle leaves 11 or more of 30 cards in place."""
    exact = sum(sum((-1) ** j / math.factorial(j) for j in range(31 - k)) / math.factorial(k) for k in range(11, 31))
    return lambda key: (random.permutation(key, 30) == jnp.arange(30)).sum(), 11, exact


def kendalls_tau():
    counts = np.ones(1)
    for size in range(1, 26):
        counts = np.convolve(counts, np.ones(size) / size)

    def inversions(key):
        x = random.uniform(key, (25,))
        return jnp.triu(x[:, None] > x).sum()

    return inversions, 260, counts[260:].sum()


def records():
    """Record years in a century with no trend."""
    counts = np.ones(1)
    for year in range(1, 101):
        counts = np.convolve(counts, [1 - 1 / year, 1 / year])

    def simulate(key):
        x = random.gumbel(key, (100,))
        return (x >= lax.cummax(x)).sum()

    return simulate, 19, counts[19:].sum()


def hotelling():
    def simulate(key):
        x = random.normal(key, (15, 3))
        return 15 * x.mean(0) @ jnp.linalg.solve(jnp.cov(x.T), x.mean(0))

    return simulate, 200.0, stats.f.sf(200 * 12 / (3 * 14), 3, 12)


def anova():
    def simulate(key):
        x = random.normal(key, (5, 8))
        return 8 * x.mean(1).var(ddof=1) / x.var(1, ddof=1).mean()

    return simulate, 20.0, stats.f.sf(20, 4, 35)


def fishers_periodogram():
    def simulate(key):
        power = jnp.abs(jnp.fft.rfft(random.normal(key, (65,)))[1:]) ** 2
        return power.max() / power.sum()

    return simulate, 0.55, 32 * 0.45**31


def rayleigh_outage():
    """Six antennas, combined, fade together."""
    return lambda key: -jnp.sum(jnp.abs(random.normal(key, (6,), jnp.complex64)) ** 2), -0.15, special.gammainc(6, 0.15)


def smallest_singular_value():
    """Of a complex Gaussian channel, whose square is exponential."""

    def simulate(key):
        real, imaginary = random.normal(key, (2, 4, 4)) / math.sqrt(2)
        return jnp.linalg.svd(real + 1j * imaginary, compute_uv=False)[-1] ** 2

    return simulate, 4.0, math.exp(-16)


def largest_gap():
    """Sensors on a line leave a hole."""

    def simulate(key):
        return jnp.diff(jnp.sort(random.uniform(key, (30,))), prepend=0, append=1).max()

    return simulate, 0.52, 31 * 0.48**30


def one_share():
    """One of eight Dirichlet shares."""
    return lambda key: random.dirichlet(key, jnp.full(8, 2.0)).max(), 0.8, 8 * stats.beta.sf(0.8, 2, 14)


def polya_urn():
    def simulate(key):
        def draw(red, given):
            return red + random.bernoulli(given[0], red / given[1]), None

        return lax.scan(draw, 5.0, (random.split(key, 60), 25.0 + jnp.arange(60)))[0] - 5

    return simulate, 50, stats.betabinom.sf(49, 60, 5, 20)


def branching():
    """A subcritical epidemic's sixth generation."""
    sizes = np.arange(400)
    chances = np.eye(400)[1] @ np.linalg.matrix_power(stats.poisson.pmf(sizes, 0.6 * sizes[:, None]), 6)

    def simulate(key):
        return lax.scan(lambda size, key: (random.poisson(key, 0.6 * size), None), jnp.int32(1), random.split(key, 6))[
            0
        ]

    return simulate, 25, chances[25:].sum()


def wright_fisher():
    """Drift takes a rare allele to a majority in ten generations."""
    sizes = np.arange(101)
    chances = np.eye(101)[2] @ np.linalg.matrix_power(stats.binom.pmf(sizes, 100, sizes[:, None] / 100), 10)

    def simulate(key):
        return lax.scan(lambda count, key: (random.binomial(key, 100, count / 100), None), 2.0, random.split(key, 10))[
            0
        ]

    return simulate, 70, chances[70:].sum()


def median_of_clocks():
    """The median of 15 Cauchy errors."""
    return lambda key: jnp.median(random.cauchy(key, (15,))), 8.0, stats.binom.sf(7, 15, stats.cauchy.sf(8))


def cosine_similarity():
    """Of a random embedding with any of 16 orthogonal ones."""

    def simulate(key):
        x = random.normal(key, (64,))
        return x[:16].max() / jnp.linalg.norm(x)

    return simulate, 0.72, 8 * stats.beta.sf(0.72**2, 0.5, 31.5)


def near_miss():
    """Two aircraft pass within a small distance."""

    def simulate(key):
        one, other = random.normal(key, (2, 3))
        return -jnp.linalg.norm(one - other - jnp.array([5.0, 0, 0]))

    return simulate, -0.1, stats.ncx2.cdf(0.1**2 / 2, 3, 12.5)


def dice_pool():
    counts = np.ones(1)
    for _ in range(20):
        counts = np.convolve(counts, np.append(0, np.ones(6) / 6))
    return lambda key: random.randint(key, (20,), 1, 7).sum(), 110, counts[110:].sum()


def hidden_markov_errors():
    """Lost packets in a Gilbert channel."""
    moves, chances = np.array([[0.98, 0.02], [0.4, 0.6]]), np.zeros((2, 81))
    chances[0, 0] = 1
    for _ in range(80):
        chances = moves.T @ chances
        chances[1] = np.roll(chances[1], 1)

    def simulate(key):
        def step(state, key):
            state = random.categorical(key, jnp.log(moves)[state])
            return state, state

        return lax.scan(step, 0, random.split(key, 80))[1].sum()

    return simulate, 50, chances[:, 50:].sum()


def product_of_returns():
    """A product of 12 uniform shares that are kept."""
    return lambda key: random.uniform(key, (12,)).prod(), 0.3, special.gammainc(12, -math.log(0.3))


OWN = [
    *(coupon_collector, fixed_points, kendalls_tau, records, hotelling, anova, fishers_periodogram, rayleigh_outage),
    *(smallest_singular_value, largest_gap, one_share, polya_urn, branching, wright_fisher, median_of_clocks),
    *(cosine_similarity, near_miss, dice_pool, hidden_markov_errors, product_of_returns),
]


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
