"""`jaxrare EXAMPLE` and `jaxrare benchmark`."""

import argparse

import jax

import jaxrare as rare
from jaxrare.cli import benchmark
from jaxrare.cli.examples import EXAMPLES
from jaxrare.processes.properties import is_endless, shape_of

_CRUDE_TRIAL = 2**15  # paths, timed to price plain sampling
_UNITS = (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60))


def _duration(seconds: float) -> str:
    name, size = next((unit for unit in _UNITS if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{seconds / size:.3g} {name}"


def _crude_cost(process: rare.Process, result: rare.Estimate) -> str:
    if not result.value:
        return "unknown"
    paths = (1 - result.value) / result.value / result.rel_error**2
    if is_endless(process):
        return f"{paths:.2g} paths, and on an infinite horizon nearly all of them never end"
    everything = rare.Final(None if not shape_of(process) else [0] * shape_of(process)[0]) > -1e30
    for _ in range(2):  # the first run compiles
        trial = rare.estimate(jax.random.key(0), process, everything, method=rare.Crude(), samples=_CRUDE_TRIAL)
    return f"{paths:.2g} paths, or about {_duration(paths * trial.seconds / trial.samples)} on this machine"


def parser() -> argparse.ArgumentParser:
    listed = "\n".join(f"  {name:10} {build.__doc__}" for name, build in EXAMPLES.items())
    found = argparse.ArgumentParser(
        prog="jaxrare",
        description="Estimate a built-in rare event, beside what crude sampling would cost.",
        epilog=f"examples:\n{listed}\n\ncommands:\n"
        "  capital FILE   from a file of claims to a value at risk\n"
        "  run MODEL.py   estimates the `process` and `event` that a file defines\n"
        "  benchmark      checks the answers of this machine's CPU, GPU or TPU, and measures its speed",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    found.add_argument(
        "example", nargs="?", default="ruin", choices=[*EXAMPLES, "benchmark"], metavar="example", help="default: ruin"
    )
    return found


def run(options: argparse.Namespace) -> None:
    if options.example == "benchmark":
        for line in benchmark.report(options.max_seconds or 5.0):
            print(line, flush=True)
        return
    build = EXAMPLES[options.example]
    process, event = build()
    key = jax.random.key(options.seed)
    result = rare.estimate(key, process, event, rel_error=options.rel_error, max_seconds=options.max_seconds)
    print(f"event:       {build.__doc__}\nprobability: {result}\nmethod:      {result.reason}", flush=True)
    print(f"crude sampling, for the same error: {_crude_cost(process, result)}")
