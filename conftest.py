import jax
import jax.numpy as jnp
import pytest

import jaxrare as rare


@pytest.fixture(autouse=True)
def _names_for_docstring_examples(doctest_namespace):
    doctest_namespace.update(rare=rare, jax=jax, jnp=jnp)
