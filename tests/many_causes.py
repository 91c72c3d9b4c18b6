"""Random events with two to twenty causes and a known probability, for the tests and for bench/routes.py.

Each cause reads orthonormal directions of its own among the inputs, so the causes are independent.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxrare as rare
from jaxrare.core.pytree import Pytree

NORMAL = rare.Normal(0.0, 1.0)
SIZES = (2, 6, 20, 60, 200, 500)
MOST_CAUSES = 20
MOST_BOOLEAN_INPUTS = 60  # past this, a cause with no gradient at all is beyond the search
SHAPES = ("straight", "flat outside", "flat far off", "exponential", "boolean")
NEVER = 1e6  # the index and the unit of a cause that only fills a row
NODES = np.linspace(-12, 12, 961)


class Case(NamedTuple):
    process: object
    event: object
    probability: float
    label: str


def chance(index, curvature):
    """Of u > index + curvature × v² / 2, for independent standard normals."""
    return special.softmax(-(NODES**2) / 2) @ special.ndtr(-index - curvature * NODES**2 / 2)


def bent(excess, shape):
    """Positive where `excess` is, whatever the shape."""
    options = [
        excess,
        jnp.maximum(excess, 0),
        jnp.maximum(excess, -1),
        jnp.expm1(3 * jnp.minimum(excess, 20)),
        excess > 0,
    ]
    return jnp.select([shape == number for number in range(len(SHAPES))], [each.astype(float) for each in options])


class Worst(Pytree):
    """The largest of the causes' margins. Its numbers are JAX's arguments, so problems of one size compile alike."""

    def __init__(self, along, across, indices, curvatures, units, shapes, on_a_path):
        self.along, self.across, self.indices, self.curvatures = along, across, indices, curvatures
        self.units, self.shapes, self.on_a_path = units, shapes, bool(on_a_path)

    def __call__(self, inputs):
        inputs = jnp.diff(inputs) if self.on_a_path else inputs
        excess = self.along @ inputs - self.indices - self.curvatures * (self.across @ inputs) ** 2 / 2
        return jnp.max(self.units * bent(excess, self.shapes))


def random_case(seed, sizes=SIZES):
    generator = np.random.default_rng(seed)
    size = int(generator.choice(sizes))
    on_a_path = size >= 6 and generator.random() < 0.35
    count = int(generator.integers(2, min(size, MOST_CAUSES) + 1))
    curved = np.arange(count) < min(size - count, generator.integers(count + 1))
    basis = np.linalg.qr(generator.normal(size=(size, count + curved.sum())))[0].T
    along, across = basis[:count], np.vstack([basis[count:], np.zeros((count - curved.sum(), size))])

    total = 10 ** -generator.uniform(4, 15)
    shares = special.softmax(generator.uniform(0, 5, count))
    curvatures = curved * generator.uniform(-0.08, 0.3, count)
    indices = np.array(
        [
            optimize.brentq(lambda index, own=own, bend=bend: np.log(chance(index, bend) / own), 1, 12)
            for own, bend in zip(total * shares, curvatures, strict=True)
        ]
    )
    units = 10 ** generator.uniform(-5, 5, count)
    shapes = generator.integers(len(SHAPES) - (size > MOST_BOOLEAN_INPUTS), size=count)
    if generator.random() < 0.5:
        shapes[shapes == SHAPES.index("boolean")] = 0

    spare = min(size, MOST_CAUSES) - count

    def padded(values, fill):
        return np.concatenate([values, np.full((spare, *values.shape[1:]), fill)])

    worst = Worst(
        padded(along, 0.0),
        padded(across, 0.0),
        padded(indices, NEVER),
        padded(curvatures, 0.0),
        padded(units, NEVER),
        padded(shapes, 0),
        on_a_path,
    )
    probability = -np.expm1(np.log1p(-total * shares).sum())
    kinds = f"{curved.sum()} curved, {np.sum(shapes == SHAPES.index('boolean'))} boolean"
    label = f"{count} causes ({kinds}), {size} {'steps' if on_a_path else 'inputs'}, {probability:.1e}"
    if on_a_path:
        return Case(rare.RandomWalk(NORMAL, size), rare.PathFunction(worst) > 0, probability, label)
    return Case(rare.StaticModel(worst, [NORMAL] * size), rare.Final() > 0, probability, label)
