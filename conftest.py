import os

# Tests run one process a core, where BLAS's own threads would only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")

import jax
import jax.numpy as jnp
import pytest
from hypothesis import settings

import jaxrare as rare
from jaxrare.core.modes import float_width

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _names_for_docstring_examples(doctest_namespace):
    doctest_namespace.update(rare=rare, jax=jax, jnp=jnp)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def x64(request):
    with float_width(request.param):
        yield request.param
