"""Ordinary Monte Carlo programs, for `programs.py`.

Each returns its function of a key, a level, and the exact chance that the function reaches the level.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from scipy import integrate, special, stats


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


def isolated_node():
    """Some node of a random network has no link."""

    def simulate(key):
        links = jnp.triu(random.bernoulli(key, 0.5, (24, 24)), 1)
        return -(links | links.T).sum(1).min()

    terms = ((-1) ** (k + 1) * math.comb(24, k) * 0.5 ** (k * (24 - k) + math.comb(k, 2)) for k in range(1, 25))
    return simulate, 0, sum(terms)


def hub():
    """One of 25 accounts follows 14 of the others."""
    return lambda key: random.bernoulli(key, 0.1, (25, 24)).sum(1).max(), 14, 25 * stats.binom.sf(13, 24, 0.1)


def winning_streak():
    lengths = np.eye(27)[0]
    for _ in range(200):
        lengths = np.append(lengths[:-1].sum() / 2, lengths[:-1] / 2) + np.eye(27)[-1] * lengths[-1]

    def simulate(key):
        def play(streak, won):
            streak = (streak + 1) * won
            return streak, streak

        return lax.scan(play, 0, random.bernoulli(key, 0.5, (200,)))[1].max()

    return simulate, 26, lengths[-1]


def perfect_hash():
    """Fifty keys fall in different slots of a hundred."""
    return (
        lambda key: jnp.zeros(100).at[random.randint(key, (50,), 0, 100)].set(1).sum(),
        50,
        math.perm(100, 50) / 1e100,
    )


def disk_groups():
    """One of 30 groups loses five of its eight disks within a month."""

    def simulate(key):
        return (random.weibull_min(key, 20.0, 1.5, (30, 8)) < 1).sum(1).max()

    return simulate, 5, 30 * stats.binom.sf(4, 8, -math.expm1(-(0.05**1.5)))


def kolmogorov_smirnov():
    def simulate(key):
        gaps = jnp.sort(random.uniform(key, (40,))) - jnp.arange(40) / 40
        return jnp.maximum(gaps, 1 / 40 - gaps).max()

    return simulate, 0.42, stats.kstwo.sf(0.42, 40)


def signed_ranks():
    """Wilcoxon's test, on both sides."""
    counts = np.ones(1)
    for rank in range(1, 31):
        counts = (np.pad(counts, (0, rank)) + np.pad(counts, (rank, 0))) / 2
    return lambda key: jnp.abs(random.rademacher(key, (30,)) @ jnp.arange(1, 31)), 435, 2 * counts[450:].sum()


def few_runs():
    """A shuffle of 20 red and 20 black cards changes colour at most four times."""
    orders = sum(2 * math.comb(19, changes // 2) * math.comb(19, (changes - 1) // 2) for changes in range(1, 5))
    return lambda key: -jnp.abs(jnp.diff(random.permutation(key, 40) // 20)).sum(), -4, orders / math.comb(40, 20)


def reordered_packets():
    """Sixteen or more of twenty packets follow a later one."""
    orders = sum((-1) ** j * math.comb(21, j) * (k + 1 - j) ** 20 for k in range(4) for j in range(k + 1))
    return lambda key: (jnp.diff(random.permutation(key, 20)) < 0).sum(), 16, orders / math.factorial(20)


def cycles():
    """Of a random permutation."""
    counts = np.ones(1)
    for size in range(1, 21):
        counts = np.convolve(counts, [1 - 1 / size, 1 / size])

    def simulate(key):
        ahead, least = random.permutation(key, 20), jnp.arange(20)
        for _ in range(5):
            least, ahead = jnp.minimum(least, least[ahead]), ahead[ahead]
        return (least == jnp.arange(20)).sum()

    return simulate, 12, counts[12:].sum()


def generalised_variance():
    """Twelve points in the plane lie nearly on a line."""

    def simulate(key):
        x = random.normal(key, (12, 2))
        return -jnp.linalg.det(x.T @ x)

    return simulate, -2.25, stats.chi2.cdf(3, 22)


def gamblers_fortune():
    def simulate(key):
        def bet(state):
            fortune, best, key = state
            key, own = random.split(key)
            fortune += jnp.where(random.bernoulli(own, 0.35), 1, -1)
            return fortune, jnp.maximum(best, fortune), key

        return lax.while_loop(lambda state: (state[0] > 0) & (state[0] < 25), bet, (3, 3, key))[1]

    odds = 0.65 / 0.35
    return simulate, 25, (odds**3 - 1) / (odds**25 - 1)


def retransmissions():
    return lambda key: random.geometric(key, 0.7, (10,)).sum(), 35, stats.nbinom.sf(24, 10, 0.7)


def control_chart_range():
    """Any two of ten measurements lie far apart."""
    lowest = np.linspace(-12, 4, 4001)
    above, beyond = stats.norm.sf(lowest), stats.norm.sf(lowest + 8.5)
    density = 10 * stats.norm.pdf(lowest) * above**9 * -np.expm1(9 * np.log1p(-beyond / above))
    return lambda key: jnp.ptp(random.normal(key, (10,))), 8.5, integrate.trapezoid(density, lowest)


def one_semicircle():
    """Twenty-five birds all fly off towards one half of the horizon."""

    def simulate(key):
        bearings = jnp.sort(jnp.arctan2(*random.normal(key, (2, 25))))
        return jnp.diff(bearings, append=bearings[0] + 2 * jnp.pi).max()

    return simulate, math.pi, 25 / 2**24


def binding_site():
    """A motif of 13 bases, which cannot overlap itself, lies somewhere among 200."""
    motif = np.array([0, 1, 2, 3, 3, 1, 2, 2, 1, 3, 1, 1, 2])
    windows = np.arange(188)[:, None] + np.arange(13)
    return lambda key: (random.randint(key, (200,), 0, 4)[windows] == motif).sum(1).max(), 13, 188 / 4**13


def stationary_wait():
    """Lindley's recursion for 30 customers, from the stationary law."""

    def simulate(key):
        busy, first, rest = random.split(key, 3)
        services, gaps = random.exponential(rest, (2, 30))
        start = random.bernoulli(busy, 0.5) * 2 * random.exponential(first)
        return lax.scan(lambda wait, net: (jnp.maximum(wait + net, 0), None), start, services - 2 * gaps)[0]

    return simulate, 30.0, 0.5 * math.exp(-15)


def keno():
    """All ten chosen numbers are among the twenty drawn."""
    return (
        lambda key: (random.choice(key, 80, (20,), replace=False) % 8 == 3).sum(),
        10,
        stats.hypergeom.pmf(10, 80, 10, 20),
    )


def monthly_rain():
    def simulate(key):
        count, depth = random.split(key)
        storms = random.poisson(count, 6.0)
        return jnp.where(storms > 0, random.gamma(depth, 0.8 * jnp.maximum(storms, 1)), 0)

    storms = np.arange(1, 200)
    return simulate, 35.0, stats.poisson.pmf(storms, 6) @ stats.gamma.sf(35, 0.8 * storms)


def bloom_filter():
    """Eight hashes all land on set bits."""
    bits = jnp.asarray(np.random.default_rng(0).permutation(1000) < 150)
    return lambda key: bits[random.randint(key, (8,), 0, 1000)].sum(), 8, 0.15**8


OWN = [
    *(coupon_collector, fixed_points, kendalls_tau, records, hotelling, anova, fishers_periodogram, rayleigh_outage),
    *(smallest_singular_value, largest_gap, one_share, polya_urn, branching, wright_fisher, median_of_clocks),
    *(cosine_similarity, near_miss, dice_pool, hidden_markov_errors, product_of_returns),
    *(isolated_node, hub, winning_streak, perfect_hash, disk_groups, kolmogorov_smirnov, signed_ranks, few_runs),
    *(reordered_packets, cycles, generalised_variance, gamblers_fortune, retransmissions, control_chart_range),
    *(one_semicircle, binding_site, stationary_wait, keno, monthly_rain, bloom_filter),
]
