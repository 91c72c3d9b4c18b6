import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from lattice import capped_ruin, capped_ruin_outside
from scipy import integrate, stats
from support import KEY, RUIN, assert_near, drawn, ruin

import jaxrare as rare
from jaxrare.core.modes import float_width
from jaxrare.engine.execute import collect
from jaxrare.methods.mixture.sampler import MixtureSampler
from jaxrare.paths.problem import Problem
from jaxrare.tuning.mixture import pilot
from jaxrare.tuning.mixture.pool import log_density


def outside_b(gamma):
    return capped_ruin_outside(80, 2.0, 160, 96, 80 * gamma)


def exact_cv2(gamma, w):
    outside, chance = outside_b(gamma), stats.binom.sf(1, 80, (80 * gamma + 2) ** -2)
    return ((RUIN - outside) / (w + (1 - w) / chance) + outside / w) / RUIN**2 - 1


@pytest.fixture(scope="module")
def error():
    return rare.surrogate(KEY, *ruin(), jumps=2)


def test_the_reference_is_the_lattices():
    assert capped_ruin(80, 2.0, 160, 96) == pytest.approx(RUIN, rel=2e-4)


@pytest.mark.parametrize(
    ("level", "cap", "alpha", "drift"),
    [
        (160.0, 96.0, 2.0, -0.05),
        (200.0, 75.0, 1.4, -0.5),
        (100.0, 28.0, 3.0, 0.1),
        (160.0, 24.0, 2.0, -0.05),
        (60.0, 90.0, 4.5, 0.0),
    ],
)
@pytest.mark.slow
def test_ruin_matches_convolution(level, cap, alpha, drift):
    result = rare.estimate(KEY, *ruin(level, cap, alpha, drift))
    assert_near(result, capped_ruin(80, alpha, level, cap, drift))
    assert result.cv2 < 60


@pytest.mark.slow
def test_it_works_in_float64():
    with float_width(True):
        assert_near(rare.estimate(KEY, *ruin()), RUIN)


def test_a_family_of_problems_compiles_once_for_each_form_of_mixture(monkeypatch):
    rare.estimate(KEY, *ruin())
    rare.estimate(KEY, *ruin(320.0))  # this far out the mixture takes Poisson laws, which have a kernel of their own
    traces, draw = [], MixtureSampler.draw
    monkeypatch.setattr(MixtureSampler, "draw", lambda *arguments: traces.append(1) or draw(*arguments))
    assert rare.estimate(KEY, *ruin(250.0, alpha=1.7)).value > 0
    assert not traces


def test_an_event_that_is_not_rare_is_sampled_crudely():
    sure = rare.estimate(KEY, *ruin(level=-1.0, cap=1e30))
    assert sure.value == 1 and isinstance(sure.method, rare.Crude)
    assert_near(rare.estimate(KEY, *ruin(level=5.0)), capped_ruin(80, 2.0, 5, 96, spacing=0.05))


@pytest.mark.parametrize(("gamma", "w"), [(0.2, 0.3), (0.255, 0.31), (0.48, 0.05), (0.96, 0.05)])
def test_the_surrogate_is_the_exact_relative_error(error, gamma, w):
    assert float(error(gamma, w)) == pytest.approx(math.sqrt(exact_cv2(gamma, w)), rel=0.05)


def test_the_surrogates_gradient_is_that_of_differences(error):
    points = np.array([[0.35, 0.2]]) + 0.004 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    values = np.asarray(jax.jit(jax.vmap(error))(*points.T))
    np.testing.assert_allclose(
        jax.jit(jax.grad(error, (0, 1)))(0.35, 0.2), (values[::2] - values[1::2]) / 0.008, rtol=0.02
    )


@pytest.mark.parametrize(("gamma", "optimizer"), [(0.9, None), (0.1, None), (0.7, optax.adam(0.05))])
def test_tuning_finds_the_true_optimum(gamma, optimizer):
    tuned = rare.tune(KEY, *ruin(), start=rare.BigJump(gamma, 0.05, 2), optimizer=optimizer)
    assert exact_cv2(tuned.method.gamma, tuned.method.w) < 1.25 * 609
    assert tuned.history["gamma"][0] == pytest.approx(gamma) and tuned.history["cv2"][0] > 3 * tuned.cv2


def test_a_tuned_mixture_has_the_variance_it_predicts():
    tuned = rare.tune(KEY, *ruin())
    result = rare.estimate(jax.random.key(1), *ruin(), method=tuned.method, rel_error=0.003)
    assert_near(result, RUIN)
    assert result.cv2 == pytest.approx(tuned.cv2, rel=0.5) and tuned.cv2 < tuned.history["cv2"][0]


@pytest.mark.parametrize("gamma", [0.48, 0.72, 0.96])
def test_the_audit_catches_a_large_gamma(gamma):
    with pytest.warns(rare.EstimateWarning, match="too few jumps above gamma"):
        result = rare.estimate(KEY, *ruin(), method=rare.BigJump(gamma, 0.05, 2))
    assert result.value + 4 * result.std_error < RUIN < result.interval[1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_audit_of_a_long_run_finds_a_small_part_outside(seed):
    with pytest.warns(rare.EstimateWarning):
        result = rare.estimate(jax.random.key(seed), *ruin(), method=rare.BigJump(0.33, 0.01, 2), samples=2**23)
    stated = re.search(r"about ([\d.]+)% of the event has too few jumps", " ".join(result.warnings))
    assert float(stated[1]) / 100 == pytest.approx(outside_b(0.33) / RUIN, rel=0.25)


def test_the_audit_passes_a_sound_gamma():
    assert not rare.estimate(KEY, *ruin(), method=rare.BigJump(0.22, 0.16, 2), rel_error=0.03).warnings


def test_the_asymptote_is_the_two_jump_integral():
    def sf(x):
        return (x + 2) ** -2.0

    def both(later):
        """Each jump is below the cap, and the two pass the level together."""
        need = 160 + 0.05 * later
        return integrate.quad(lambda x: 2 * (x + 2) ** -3 * (sf(need - x) - sf(96)), need - 96, 96)[0]

    found = rare.analyze(KEY, *ruin())
    assert (found.jumps, found.causes, found.exponent) == ((2,), [(2,)], 2)
    exact = sum((later - 1) * both(later - 0.0) for later in range(2, 81))
    # The two jumps replace steps at their mean of zero, so the level needs no correction.
    assert (
        found.approximation == pytest.approx(exact, rel=4 * found.approximation_error)
        and found.approximation_error < 0.03
    )


def test_the_analysis_finds_ties_and_dearer_causes_of_any_function():
    def found(left):
        walk = rare.RandomWalk(rare.TwoSidedPareto(left, 2.0).centered(), 40)
        return rare.analyze(KEY, walk, rare.PathFunction(clipped_swing) > 150)

    def clipped_swing(path):
        return jnp.abs(jnp.clip(jnp.diff(path), -200, 80).sum())

    assert (set(found(3.0).cheapest), found(3.0).exponent) == ({(1, 0), (0, 2)}, 2)
    assert (found(3.5).jumps, found(3.5).causes) == ((0, 2), [(0, 2), (1, 0)])


@pytest.mark.slow
def test_a_mixture_that_fits_poorly_says_so():
    elsewhere = rare.estimate(KEY, *ruin(level=250.0)).method
    with pytest.warns(rare.EstimateWarning):
        result = rare.estimate(KEY, *ruin(level=120.0, cap=45.0), method=elsewhere, samples=1_000_000)
    assert any("fits this event poorly" in each for each in result.warnings)


@pytest.mark.parametrize(("level", "poisson_laws"), [(160.0, 0), (320.0, 3)])
def test_the_host_weighs_paths_as_the_kernel_does(level, poisson_laws):
    problem = ruin(level)
    mixture = rare.estimate(KEY, *problem, rel_error=0.05).method
    draws = drawn(*problem, mixture, 5000)
    on_host = log_density(mixture.sampler(Problem(*problem)), draws.details.footprint)
    assert len(mixture.shares.intensities) == poisson_laws
    assert np.quantile(np.abs(on_host + draws.log_weight), 0.999) < 2e-3


def test_dear_paths_are_tuned_in_short_rounds(monkeypatch):
    sizes = []
    monkeypatch.setattr(
        pilot, "collect", lambda sampler, seed, size: sizes.append(size) or collect(sampler, seed, size)
    )
    monkeypatch.setattr(pilot, "_DEAR", 0)
    assert_near(rare.estimate(KEY, *ruin()), RUIN)
    assert sizes[0] == 4096 and max(sizes) <= pilot.ROUND


def test_the_audit_keeps_its_full_rounds_on_dear_paths(monkeypatch):
    def interval():
        with pytest.warns(rare.EstimateWarning):
            return rare.estimate(KEY, *ruin(), method=rare.BigJump(0.72, 0.05, 2), samples=100_000).interval

    usual = interval()  # its upper end has what the pilot found outside B
    monkeypatch.setattr(pilot, "_DEAR", 0)
    assert interval() == usual
