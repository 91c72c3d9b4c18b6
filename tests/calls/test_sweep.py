"""Many problems at once."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import KEY, assert_mean, assert_near, compilations, ruin

import jaxrare as rare
from jaxrare.core.modes import broadcasting
from jaxrare.driver import sharing


def tail(level):
    return rare.RandomWalk(rare.Normal(0.0, 1.0), 4), rare.Final() > 2 * level


def test_a_sweep_is_a_list_a_table_and_a_plot():
    found = rare.sweep(KEY, tail, [4.0, 5.0])
    assert isinstance(found, list) and len(found) == 2
    np.testing.assert_allclose(found.columns["probability"], stats.norm.sf([4, 5]), rtol=0.04)
    assert found.to_frame().loc[5.0, "samples"] == found[1].samples
    assert repr(found).splitlines()[2].split()[0] == "5" and found._repr_html_().count("<tr>") == 3
    assert rare.plot.sweep(found, Figure().subplots()).lines[0].get_xdata().tolist() == [4, 5]
    assert rare.sweep(KEY, tail, []) == []


def test_a_warning_names_its_value():
    with pytest.warns(rare.EstimateWarning, match=r"none of .* \(at 9\)"):
        found = rare.sweep(KEY, lambda level: (*tail(level), rare.Crude()), [1.0, 9.0], samples=5000, audit=False)
    assert not found[0].warnings and found[1].warnings


@pytest.mark.slow
def test_problems_side_by_side_get_the_same_answers(monkeypatch):
    monkeypatch.setattr(sharing, "platform", lambda: "gpu")
    for level, found in zip([3, 4, 5], rare.sweep(KEY, tail, [3.0, 4.0, 5.0]), strict=True):
        assert_near(found, stats.norm.sf(level))


def test_an_interrupted_sweep_has_like_errors_everywhere(monkeypatch):
    turns, take_turn = [], sharing._take_turn

    def counted(*arguments):
        turns.append(1)
        return take_turn(*arguments) if len(turns) <= 24 else "interrupted"

    monkeypatch.setattr(sharing, "_take_turn", counted)
    found = rare.sweep(KEY, lambda level: (*tail(level), rare.Crude()), [0.0, 1.0, 2.0], rel_error=1e-5, audit=False)
    errors = found.columns["rel_error"]
    assert errors.max() < 2 * errors.min() and found[2].samples > 10 * found[0].samples
    assert set(found.columns["status"]) == {"interrupted"}


def test_a_sweep_that_runs_out_of_time_in_tuning_says_so():
    with pytest.warns(rare.EstimateWarning, match="before its first batch"):
        found = rare.sweep(KEY, tail, [4.0, 5.0], max_seconds=1e-9)
    assert [(each.samples, each.status) for each in found] == [(0, "max_seconds")] * 2


def test_a_cheap_problem_is_finished_before_a_dear_one_has_begun(monkeypatch):
    take_turn = sharing._take_turn

    def until_a_dear_turn(members, *arguments):
        return take_turn(members, *arguments) if members[0].job.request.problem.process.steps == 4 else "interrupted"

    def walk(steps):
        return rare.RandomWalk(rare.Normal(0.0, 1.0), steps), rare.Final() > 3 * steps**0.5, rare.Crude()

    monkeypatch.setattr(sharing, "_take_turn", until_a_dear_turn)
    with pytest.warns(rare.EstimateWarning, match="before its first batch"):
        dear, cheap = rare.sweep(KEY, walk, [10_000, 4], rel_error=0.1, audit=False)
    assert (dear.samples, cheap.status) == (0, "rel_error")
    assert abs(cheap.value - stats.norm.sf(3)) < 4 * cheap.std_error


@pytest.mark.slow
def test_many_data_sets_compile_once():
    def along(weights):
        return rare.Simulator(lambda key: jax.random.normal(key, (3,)) @ weights), rare.Final() > 5

    data = np.random.default_rng(0).normal(size=(2, 17, 3)).astype(np.float32)
    data /= np.linalg.norm(data, axis=2, keepdims=True)
    rare.sweep(KEY, along, list(data[0]), rel_error=0.07)
    with compilations() as compiled:
        found = rare.sweep(KEY, along, list(data[1]), rel_error=0.07)
    assert not compiled
    assert_mean(found.columns["probability"], stats.norm.sf(5), most_error=0.03 * stats.norm.sf(5))


@pytest.mark.slow
def test_a_tuned_mixture_follows_a_traced_tail_index():
    method = rare.estimate(KEY, *ruin()).method
    draws = jax.jit(jax.vmap(lambda key, alpha: rare.sample(key, *ruin(alpha=alpha), method), (0, None)))
    assert_mean(draws(jax.random.split(KEY, 20_000), 2.4), 1.1496e-6, most_error=0.05 * 1.1496e-6)


@pytest.mark.slow
@broadcasting
def test_one_vmap_tunes_a_batch_of_surrogates():
    walks = [ruin(alpha=alpha)[0] for alpha in (1.8, 2.2)]
    batch = rare.surrogate(KEY, walks, ruin()[1], 2)
    optimizer = optax.adam(0.05)

    def tuned(surrogate):
        def step(state, _):
            log_gamma, moments = state
            update, moments = optimizer.update(
                jax.grad(lambda x: surrogate.log_cv2(jnp.exp(x), 0.1))(log_gamma), moments
            )
            return (log_gamma + update, moments), None

        return jnp.exp(jax.lax.scan(step, (jnp.log(0.4), optimizer.init(jnp.log(0.4))), length=100)[0][0])

    gammas = jax.jit(jax.vmap(tuned))(batch)
    assert float(gammas[1]) == pytest.approx(
        float(jax.jit(tuned)(rare.surrogate(KEY, walks[1], ruin()[1], 2))), rel=1e-3
    )
    assert np.all((gammas > 0.1) & (gammas < 0.35))
