"""What the commands keep from one start to the next. A command is a program, so it may set JAX's options."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.<>-]+)'"  # as JAX warns of it


@contextlib.contextmanager
def _cache_options(**settings: object) -> Iterator[None]:
    def apply(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    before = {name: getattr(jax.config, name) for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def _replacing_damaged_entries(folder: Path) -> Iterator[None]:
    """Deletes entries that cannot be read.

    JAX warns of an entry that it cannot read and compiles again, but never writes over a file that exists.
    """
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        unreadable = re.match(_UNREADABLE, str(message))
        if not unreadable:
            show(message, *details, **more)
            return
        # The warning names only the kernel, so all its entries go.
        for entry in folder.glob(f"{unreadable[1]}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = remove_or_show
        yield


def _folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxrare")
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # nowhere to write
        return None
    return folder


@contextlib.contextmanager
def remembering_compilations(wanted: bool) -> Iterator[None]:
    """Turns on JAX's cache for a block. It puts the options back, and leaves a user's own cache alone."""
    with contextlib.ExitStack() as stack:
        if wanted and not jax.config.jax_compilation_cache_dir and (folder := _folder()):  # type: ignore[attr-defined]
            stack.enter_context(
                _cache_options(jax_compilation_cache_dir=str(folder), jax_persistent_cache_min_compile_time_secs=0.0)
            )
            stack.enter_context(_replacing_damaged_entries(folder))
        yield
