"""Chains that several test files share."""

import functools

import jax.numpy as jnp
from support import KEY

import jaxrare as rare


def _tandem_rates(queued):
    return jnp.array([1.0, 4.0 * (queued[0] > 0), 5.0 * (queued[1] > 0)])


@functools.cache
def tandem():
    chain = rare.MarkovChain([1, 0], [[1, 0], [-1, 1], [0, -1]], _tandem_rates)
    return chain, rare.Reach(lambda queued: queued.sum() >= 20, before=lambda queued: queued.sum() == 0)


@functools.cache
def learned_tandem():
    return rare.tune(KEY, *tandem(), start=rare.Guided()).method


def birth_and_death(births, deaths, start=0, horizon=float("inf")):
    return rare.MarkovChain(start, [1, -1], lambda size: jnp.array([births(size), deaths(size)]), horizon)
