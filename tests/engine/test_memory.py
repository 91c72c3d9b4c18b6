import subprocess
import sys

import pytest

# The limit is set after a first run, once JAX has made its threads. The batch needs 512 MB for its paths alone.
PROGRAM = """
import resource, jax, jax.numpy as jnp, jaxrare as rare

def hits(samples, batch_size):
    walk, event = rare.RandomWalk(rare.Normal(0.0, 1.0), 255), rare.PathFunction(jnp.max) > 16
    return rare.estimate(jax.random.key(0), walk, event, method=rare.Crude(), samples=samples,
    batch_size=batch_size).hits

expected = hits(4096, 4096)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.RLIM_INFINITY))
try:
    jnp.ones(2**30).block_until_ready()
except Exception:
    print(expected, hits(4096, 2**19))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space as Linux does")
@pytest.mark.slow
def test_a_batch_that_really_runs_out_of_memory_is_halved():
    expected, found = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, check=True).stdout.split()
    assert int(expected) == int(found) > 0
