"""`jaxrare run MODEL.py`."""

import argparse
import contextlib
import json
import re
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

import jax

import jaxrare as rare


def parser() -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(
        prog="jaxrare run",
        description="Estimate the `process` and `event` that a Python file defines, with its `method` if any.",
    )
    add = found.add_argument
    add("model", type=Path, metavar="MODEL.py")
    add("--samples", type=lambda text: int(float(text)), help="stop after this many")
    add("--checkpoint", type=Path, help="a file to save the run in, and to continue it from")
    add("--json", action="store_true", help="print the estimate as `to_dict()` gives it")
    add("--coordinator", metavar="ADDRESS:PORT", help="of the first host, to share the run among several")
    add("--hosts", type=int, help="how many there are")
    add("--host", type=int, help="this one's number, from 0")
    return found


def _join(options: argparse.Namespace) -> None:
    given = [options.coordinator, options.hosts, options.host]
    if given == [None] * 3:
        return
    if None in given or not 0 <= options.host < options.hosts or not re.fullmatch(r".+:\d+", options.coordinator):
        raise ValueError("to share a run, give --coordinator ADDRESS:PORT, --hosts N, and a --host from 0 to N - 1")
    # JAX would otherwise listen on every interface.
    jax.distributed.initialize(
        options.coordinator,
        options.hosts,
        options.host,
        coordinator_bind_address=options.coordinator,
        cluster_detection_method="deactivate",
    )


def _defined_in(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file")
    sys.path.insert(0, str(path.resolve().parent))  # as Python does for a script
    try:
        with contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(str(path), run_name="model")
    except Exception as error:
        lines = [
            f", line {frame.lineno}"
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename == str(path)
        ]
        raise ValueError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from None
    if missing := [name for name in ("process", "event") if name not in names]:
        raise ValueError(f"{path} must define {' and '.join(missing)}")
    return names


def run(options: argparse.Namespace) -> None:
    _join(options)
    names = _defined_in(options.model)
    stopping = ("rel_error", "samples", "max_seconds", "checkpoint")
    result = rare.estimate(
        jax.random.key(options.seed),
        names["process"],
        names["event"],
        method=names.get("method"),
        **{name: getattr(options, name) for name in stopping},
    )
    print(json.dumps(result.to_dict()) if options.json else f"probability: {result}\nmethod:      {result.reason}")
