"""Prints a few estimates as JSON, on the devices and hosts that test_devices.py sets up."""

import functools
import json
import math
import sys

import jax

import jaxrare as rare
from jaxrare.cli.examples import ruin

LEVELS = [3.0, 3.5, 4.0]


def join(address, host):
    from jaxlib import _jax

    # JAX has no setting for where its CPU collectives listen, and they would take the host's own address.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address, 2, host, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


def estimates():
    key = jax.random.key(0)
    given = {"method": rare.BigJump(0.22, 0.16, 2), "audit": False}
    insurer = rare.CompoundPoisson(1.0, rare.Exponential(1.0), math.inf, -1.5)
    results = [
        rare.estimate(key, *ruin(), samples=100_001, **given),
        rare.estimate(key, insurer, rare.Max() > 600, samples=10_001),
        rare.estimate(key, *ruin(), samples=20_000),
        # Only the last host asks to stop.
        rare.estimate(
            key,
            *ruin(),
            rel_error=1e-6,
            callback=lambda so_far: so_far.samples > 2e5 and jax.process_index() == jax.process_count() - 1,
            **given,
        ),
    ]
    return [{name: getattr(each, name) for name in ("value", "std_error", "samples", "status")} for each in results]


def sweep():
    """Of the chance that the least of two normals passes a level."""

    def least(level):
        return rare.Simulator(lambda key: jax.random.normal(key, (2,)).min()), rare.Final() > level

    return [(each.value, each.std_error) for each in rare.sweep(jax.random.key(0), least, LEVELS, rel_error=0.03)]


if __name__ == "__main__":
    if sys.argv[1:]:
        join(sys.argv[1], int(sys.argv[2]))
    swept = [] if sys.argv[1:] else sweep()
    print(json.dumps({"devices": jax.device_count(), "estimates": estimates(), "sweep": swept}))
