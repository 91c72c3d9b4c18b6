"""The command line."""

import atexit
import gc
import sys
from collections.abc import Sequence
from types import ModuleType

from jaxrare.cli import capital_command, example_command, run_command
from jaxrare.cli.cache import remembering_compilations
from jaxrare.cli.flags import with_flags

_COMMANDS = {"capital": capital_command, "run": run_command}


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    command: ModuleType = _COMMANDS[words.pop(0)] if words and words[0] in _COMMANDS else example_command
    parser = command.parser()
    parser.add_argument(
        "--rel-error", type=float, default=None if command is run_command else 0.01, help="default: 0.01"
    )
    parser.add_argument("--max-seconds", type=float, help="for the estimate, or for each of the benchmark's speed runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-cache", action="store_true", help="neither keep nor reuse compilations")
    parser.error = lambda message: parser.exit(2, f"{parser.prog}: error: {message}\n")
    options = parser.parse_args(words)
    # Each of Python's full sweeps of JAX's objects takes a tenth of a second or more, and frees none.
    gc.freeze()
    atexit.register(gc.freeze)
    try:
        with remembering_compilations(not options.no_cache and getattr(options, "example", "") != "benchmark"):
            command.run(options)
    except KeyboardInterrupt:
        parser.exit(130, "interrupted\n")
    except (ValueError, TypeError, OSError, ImportError, OverflowError) as error:
        parser.error(" ".join(with_flags(str(error), options).split()))
