"""Users' simulators: `python bench/simulators.py [rival] [libraries]`.

`libraries` needs numpyro, gymnax and diffrax.
"""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from timing import print_table, timed

import jaxrare as rare

KEY = random.key(0)
BATCH = 2**14


def tasks(key):
    return random.exponential(key, (20,)).sum()


def highest(key):
    def step(x, key):
        x = 0.95 * x + 0.05 * random.normal(key)
        return x, x

    return lax.scan(step, 0.0, random.split(key, 200))[1].max()


def plain_loop(function, level):
    """The user's own loop: the share of so many runs that pass the level."""
    hits = jax.jit(lambda key: jnp.sum(jax.vmap(function)(random.split(key, BATCH)) > level))
    return lambda runs: np.mean([hits(key) for key in random.split(KEY, -(-runs // BATCH))]) / BATCH


def rival():
    """A plain loop needs 10,000 hits for 1%. Its time is extrapolated from two million runs."""

    def row(function, level):
        jax.clear_caches()
        model, building = timed(lambda: rare.Simulator(function))
        (_, first), (found, warm) = (timed(lambda: rare.estimate(KEY, model, rare.Final() > level)) for _ in range(2))
        cold = building + first
        loop = plain_loop(function, level)
        loop(BATCH)
        a_run = timed(lambda: loop(128 * BATCH))[1] / (128 * BATCH)
        theirs = a_run * 1e4 * (1 - found.value) / found.value
        even = a_run * 1e4 / cold
        return function.__name__, f"{found.value:.1e}", f"{cold:.1f}", f"{warm:.2f}", f"{theirs:.3g}", f"{even:.0e}"

    cases = [(tasks, level) for level in (26, 41, 49, 59)] + [(highest, level) for level in (0.47, 0.76, 0.9, 1.08)]
    header = "function", "probability", "jaxrare, cold", "warm", "plain loop", "even at"
    print_table(header, (row(*case) for case in cases))


def numpyro_prior():
    import numpyro
    from numpyro import distributions
    from numpyro.infer import Predictive

    def model():
        mean = numpyro.sample("mean", distributions.Normal(0, 1))
        spread = numpyro.sample("spread", distributions.Gamma(4, 4))
        with numpyro.plate("sites", 8):
            numpyro.sample("load", distributions.Normal(mean, spread))

    return lambda key: Predictive(model, num_samples=1)(key)["load"].max()


def gymnax_rollout():
    """How far a mountain car climbs from its random start, if it pushes at random."""
    import gymnax

    environment, parameters = gymnax.make("MountainCar-v0")

    def rollout(key):
        def step(state, key):
            for_action, for_step = random.split(key)
            action = environment.action_space(parameters).sample(for_action)
            seen, state, *_ = environment.step(for_step, state, action, parameters)
            return state, seen[0]

        first, rest = random.split(key)
        return lax.scan(step, environment.reset(first, parameters)[1], random.split(rest, 100))[1].max()

    return rollout


def diffrax_path():
    os.environ["EQX_ON_ERROR"] = "nan"  # its checks call back to Python
    import diffrax

    def solved(key):
        noise = diffrax.UnsafeBrownianPath((), key)
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: -y), diffrax.ControlTerm(lambda t, y, _: 1.0, noise))
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 0.02, 0.0, adjoint=diffrax.ForwardMode()).ys[0]

    return solved


def libraries():
    def row(build, common, far):
        model = rare.Simulator(function := build())
        runs = 128 * BATCH
        plain = plain_loop(function, common)(runs)
        near, rare_one = (rare.estimate(KEY, model, rare.Final() > level, max_seconds=120) for level in (common, far))
        return build.__name__, f"{plain:.3e} ± {(plain / runs) ** 0.5:.0e}", near, rare_one

    cases = (numpyro_prior, 9, 22), (gymnax_rollout, -0.2, -0.045), (diffrax_path, 2, 4)
    print_table(("simulator", "plain sampling", "jaxrare", "further out"), (row(*case) for case in cases))


if __name__ == "__main__":
    for study in (rival, libraries):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
