"""The command line."""

import atexit
import contextlib
import gc
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxrare.cli import capital_command, example_command, run_command

_COMMANDS = {"capital": capital_command, "run": run_command}


@contextlib.contextmanager
def _remembering_compilations(wanted: bool) -> Iterator[None]:
    """A command is a program, so it may set JAX's options. It puts them back, and leaves a user's own cache alone."""
    settings: dict[str, Any] = {}
    with contextlib.suppress(OSError, RuntimeError):  # nowhere to write
        if wanted and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxrare")
            folder.mkdir(0o700, parents=True, exist_ok=True)
            settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
    before = {name: getattr(jax.config, name) for name in settings}

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
            compilation_cache.reset_cache()

    apply(settings)
    try:
        yield
    finally:
        apply(before)


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    command: Any = _COMMANDS[words.pop(0)] if words and words[0] in _COMMANDS else example_command
    parser = command.parser()
    parser.add_argument(
        "--rel-error", type=float, default=None if command is run_command else 0.01, help="default: 0.01"
    )
    parser.add_argument("--max-seconds", type=float, help="for the estimate, or for each of the benchmark's speed runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-cache", action="store_true", help="neither keep nor reuse compilations")
    parser.error = lambda message: parser.exit(2, f"{parser.prog}: error: {message}\n")
    options = parser.parse_args(words)
    # Python's last sweep of JAX's objects takes a third of a second, and the process is ending anyway.
    atexit.register(gc.freeze)
    try:
        with _remembering_compilations(not options.no_cache and getattr(options, "example", "") != "benchmark"):
            command.run(options)
    except KeyboardInterrupt:
        parser.exit(130, "interrupted\n")
    except (ValueError, TypeError, OSError, ImportError, OverflowError) as error:
        # The library names its arguments; here they are flags.
        flags = re.sub(
            r"`(\w+)`",
            lambda name: f"--{name[1].replace('_', '-')}" if hasattr(options, name[1]) else name[0],
            str(error),
        )
        parser.error(" ".join(flags.split()))
