"""A mixture drawn from two scores: one picks the component, and the other its value.

Between two modes, the quantiles of one score lie closer together than floats do. A component's own tail has no such
limit.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats, normal_score, pick
from jaxrare.core.types import Array
from jaxrare.distributions.laws.discrete import Discrete
from jaxrare.distributions.scipy_laws.tabulated import Tabulated
from jaxrare.distributions.tails import at_score
from jaxrare.distributions.vectors.multivariate import Increment, Normals, VectorLaw


class ByComponent(VectorLaw):
    """A mixture as a law of two scores. Its draw is one number, not a vector of one."""

    def __init__(self, mixture: Tabulated) -> None:
        weights, self.components = zip(*mixture.components, strict=True)
        self.choice = Discrete(np.arange(len(weights)), weights)
        self.mixture = mixture

    @property
    def normals(self) -> int:
        return 2

    def of_normals(self, normals: Normals) -> jax.Array:
        return floats(pick(at_score(self.choice, normals[0]), [at_score(law, normals[1]) for law in self.components]))

    def margin_scores(self, normals: jax.Array) -> Array:
        return jnp.atleast_1d(normal_score(-self.mixture.logsf(self.of_normals(normals))))


def by_component(law: Increment) -> Increment:
    """A mixture as it is drawn. Any other law is left as it is."""
    return ByComponent(law) if isinstance(law, Tabulated) and law.components else law
