import gc
import os
import signal
import tempfile

# Tests run one process a core, where BLAS's own threads would only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    # Most of the time goes on compiling, so one run's workers and subprocesses share what they compile.
    _cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")

import jax
import jax.numpy as jnp
import pytest
from hypothesis import settings

import jaxrare as rare
from jaxrare.core.modes import float_width

# Python's sweeps of JAX's many objects free almost none.
gc.freeze()
gc.set_threshold(100_000, 50, 100)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit it ignored
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A docstring's example cannot carry a mark of its own.
SLOW_EXAMPLES = {
    "jaxrare.calls.analyze.analyze",
    "jaxrare.calls.design.design",
    "jaxrare.calls.objective.objective",
    "jaxrare.events.reach.Reach",
    "jaxrare.processes.simulator.model.Simulator",
}


def pytest_configure(config):
    # Named in pyproject.toml, this class would import JAX before the environment above is set.
    config.addinivalue_line("filterwarnings", "error::jaxrare.EstimateWarning")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.name in SLOW_EXAMPLES:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _names_for_docstring_examples(doctest_namespace):
    doctest_namespace.update(rare=rare, jax=jax, jnp=jnp)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def x64(request):
    with float_width(request.param):
        yield request.param
