"""What the searches spend on paths that only look like another cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.core.modes import broadcasting
from jaxrare.paths.problem import Problem
from jaxrare.paths.scores.choice import model_of
from jaxrare.tuning.causes.search import findings_of
from jaxrare.tuning.search.evidence import first_evidence, searches
from jaxrare.tuning.search.margin import margin_climbs
from jaxrare.tuning.search.scout import Scout

pytestmark = pytest.mark.slow


def three_holes(point):
    """The potential of Metzner, Schütte and Vanden-Eijnden, "Illustration of transition path theory"."""
    centres = jnp.array([[0, 1 / 3], [0, 5 / 3], [1, 0], [-1, 0]])
    bumps = jnp.exp(-((point[None] - centres) ** 2).sum(1))
    return jnp.array([3.0, -3.0, -5.0, -5.0]) @ bumps + 0.2 * ((point - centres[0]) ** 4).sum()


class Absorbed(rare.Process):
    """Most of its scores come after the end, where a ray's shift stays until they are shaken."""

    def clock(self):
        return rare.Steps([rare.Normal(0.0, 0.12)] * 2, 400)

    def initial(self):
        return jnp.array([-0.9, 0.0])

    def jump(self, point, kicks):
        moved = point - 0.05 * jax.grad(three_holes)(point) + jnp.stack(kicks)
        return jnp.where(jnp.abs(point[0]) >= 1, point, moved)

    def observe(self, point):
        return point[0]


@broadcasting
def test_a_dear_models_stray_paths_are_settled_before_climbs_are_spent_on_them():
    problem = Problem(Absorbed(), rare.Max() >= 1)
    generator = np.random.default_rng(0)
    scout = Scout(model_of(problem))
    scout.stage_steps = 1e9  # as if the paths were far longer
    first = first_evidence(scout, findings_of(problem, 0), margin_climbs(scout, generator), generator)
    *_, evidence = searches(first, generator)
    assert len(evidence.eased) <= 1
