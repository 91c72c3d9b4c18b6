"""A model is what its code computes now, both for compiling and for merging."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY, assert_near, compilations, stored_file

import jaxrare as rare
from jaxrare.core import jaxprs
from jaxrare.core.modes import float_width

NORMAL = rare.Normal(0.0, 1.0)


class Shifted(rare.Process):
    def __init__(self, settings):
        self.settings = settings

    def clock(self):
        return rare.Steps(NORMAL, 1)

    def initial(self):
        return 0.0

    def jump(self, total, size):
        return total + size + self.settings["shift"]


def models(settings):
    """Each is a standard normal plus settings["shift"], by another way of reading it."""

    class Law(rare.Distribution):
        tails = ("down", "up")

        def sf(self, x):
            return NORMAL.sf(x - settings["shift"])

        def cdf(self, x):
            return NORMAL.cdf(x - settings["shift"])

    class Last(rare.Final):
        def finish(self, state, point):
            return point.value + settings["shift"]

    def drift(x):
        held = jnp.full(3, settings["shift"], float)
        return jax.jit(lambda x: 0 * x + held.mean())(x)

    def mean(time):
        return 0 * time + settings["shift"]

    return {
        "settings": (Shifted(settings), rare.Final()),
        "law": (rare.RandomWalk(Law(), 1), rare.Final()),
        "statistic": (rare.RandomWalk(NORMAL, 1), Last()),
        "inner jit": (rare.Recursion(drift, NORMAL, 1, 1.0), rare.Final()),
        "gaussian": (rare.GaussianProcess(np.minimum, mean, 1), rare.Final()),
    }


def run_above_one(process, statistic, seed=0):
    return rare.estimate(jax.random.key(seed), process, statistic > 1, method=rare.Crude(), samples=20_000)


@pytest.mark.parametrize("name", models({"shift": 0}))
def test_an_edit_is_a_new_model_and_no_edit_compiles_nothing(name):
    settings = {"shift": 0}
    model = models(settings)[name]
    before = run_above_one(*model)
    with compilations() as compiled:
        again = run_above_one(*model, seed=1)
    assert not compiled
    assert_near(rare.merge(json.loads(json.dumps(before.to_dict())), again), stats.norm.sf(1))
    settings["shift"] = 1
    after = run_above_one(*model, seed=2)
    assert_near(after, 0.5)
    with pytest.raises(ValueError, match="different"):
        rare.merge(before.to_dict(), after)


def test_a_changed_key_in_a_drift_is_a_new_model():
    keys = [jax.random.key(0)]
    process = rare.Recursion(lambda x: jax.random.normal(keys[0]), NORMAL, 1, 1.0)
    for keys[0] in map(jax.random.key, (0, 1)):
        assert_near(run_above_one(process, rare.Final()), stats.norm.sf(1 - float(jax.random.normal(keys[0]))))


def test_a_function_is_known_by_its_code_and_not_its_name():
    def pull(x):
        return -x

    runs = [
        run_above_one(rare.Recursion(f, NORMAL, 1, 1.0), rare.Final(), seed)
        for seed, f in enumerate([pull, lambda y: -y])
    ]
    assert rare.merge(*runs).samples == 40_000


def test_format_1_of_a_users_function_merges_and_a_disagreement_is_told():
    def run(slope):
        return run_above_one(rare.Recursion(lambda x: slope - x, NORMAL, 1, 1.0), rare.Final(), seed=1)

    stored = stored_file("estimate_format_1_function.json")
    assert rare.Estimate.from_dict(stored).to_dict() == stored
    assert_near(rare.merge(stored, run(0.0)), stats.norm.sf(1))
    with pytest.warns(rare.EstimateWarning, match="differ by far more"):
        rare.merge(stored, run(1.0))


def test_format_2_opens_whole():
    stored = stored_file("estimate_format_2.json")
    assert stored["format"] == 2 and rare.Estimate.from_dict(stored).to_dict() == stored


@pytest.mark.slow
def test_a_method_tuned_for_another_event_is_checked():
    walk = rare.RandomWalk(rare.Symmetric(rare.Pareto(2.0)), 50)
    either = (rare.Max() > 1e5) | (rare.Min() < -1e5)
    method = rare.tune(KEY, walk, (rare.Max() > 1e5) | (rare.Min() < -1e15)).method
    with pytest.warns(rare.EstimateWarning, match="misses part"):
        rare.estimate(KEY, walk, either, method=method)


@pytest.mark.parametrize("broken", [None, lambda part: iter(())], ids=["fails", "is blind"])
def test_an_edit_is_seen_when_a_later_jax_defeats_the_reader(monkeypatch, broken):
    monkeypatch.setattr(jaxprs, "constants_in", broken)
    monkeypatch.setattr(jaxprs, "_sees_constants", jaxprs._sees_constants.__wrapped__)
    shift = np.zeros(2, np.float32)
    model = rare.StaticModel(lambda x: x + jnp.mean(shift), NORMAL)
    assert_near(run_above_one(model, rare.Final()), stats.norm.sf(1))
    shift = np.ones(2, np.float32)
    assert_near(run_above_one(model, rare.Final()), 0.5)


@pytest.mark.parametrize("kind", [np.float64, np.float16, np.int64])
def test_numpy_constants_of_any_width_in_either_width(kind):
    ones = np.ones(2, kind)

    @jax.jit
    def moved(state, size):
        scaled = jax.lax.cond(size > 0, lambda: ones * size, lambda: size * ones)
        return jax.lax.fori_loop(0, 2, lambda place, state: state.at[place].add(scaled[place]), ones * state)

    class Pair(Shifted):
        def initial(self):
            return jnp.zeros(2)

        def jump(self, state, size):
            return moved(state, size)

    for wide in (False, True, False):
        with float_width(wide):
            assert_near(run_above_one(Pair({}), rare.Final([1.0, 0.0])), stats.norm.sf(1))
