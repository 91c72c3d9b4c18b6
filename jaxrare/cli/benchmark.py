"""The benchmark that users run on their own hardware."""

import os
import platform
from collections.abc import Iterator

import jax

import jaxrare as rare
from jaxrare.cli import examples
from jaxrare.cli.verification import TRIALS, verdicts
from jaxrare.methods.base import Method

_STEPS = 1000  # long enough for the steps to outweigh a path's fixed cost


def _steps_a_second(method: Method, seconds: float) -> float:
    problem = jax.random.key(0), *examples.ruin(_STEPS)
    rare.estimate(*problem, method=method, samples=2**16, audit=False, progress=False)
    result = rare.estimate(*problem, method=method, samples=2**50, max_seconds=seconds, audit=False, progress=False)
    return result.samples * _STEPS / result.seconds


def report(seconds: float) -> Iterator[str]:
    """The lines of the report, as each is measured. `seconds` is the length of each run for speed.

    It exits with an error if the device gets a known answer wrong.
    """
    devices = jax.devices()
    width = jax.dtypes.canonicalize_dtype(float)
    yield f"devices: {len(devices)} × {devices[0].device_kind} ({devices[0].platform})"
    yield f"host: {platform.machine()}, {os.cpu_count()} cores"
    yield f"software: jax {jax.__version__}, {width}"
    wrong = 0
    for is_right, line in verdicts(TRIALS):
        wrong += not is_right
        yield line
    if wrong:
        raise SystemExit(f"{wrong} of {len(TRIALS)} answers are wrong on this device: do not trust it, and use the CPU")
    tuned = rare.tune(jax.random.key(1), *examples.ruin(_STEPS)).method
    for name, method in (("BigJump", rare.BigJump(0.5, 0.05, 2)), ("the tuned mixture", tuned)):
        yield f"steps a second, ruin at n = {_STEPS}, {name}: {_steps_a_second(method, seconds):.3g}"
    for name, capital in (("two", 2.0), ("four", 4.0)):
        first, warm = (
            rare.estimate(jax.random.key(seed), *examples.ruin(80, capital), progress=False) for seed in (0, 1)
        )
        yield f"time to 1%, {name} jumps: {warm.seconds:.2f} s with tuning; the first call {first.seconds:.2f} s"
