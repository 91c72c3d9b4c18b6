"""What the commands keep from one start to the next. A command is a program, so it may set JAX's options."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxrare.cli.programs import Programs
from jaxrare.core.compile import KEEPER


@contextlib.contextmanager
def _cache_options(**settings: Any) -> Iterator[None]:
    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    before = {name: getattr(jax.config, name) for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)


def _compiled_afresh(lowered: Any) -> Any:
    """jaxlib leaves out the machine code when it serialises a program that came from JAX's cache."""
    with _cache_options(jax_enable_compilation_cache=False):
        return lowered.compile()


def _folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxrare")
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # nowhere to write
        return None
    return folder


@contextlib.contextmanager
def remembering_compilations(wanted: bool) -> Iterator[None]:
    """It puts the options back, and leaves a user's own cache alone."""
    with contextlib.ExitStack() as stack:
        if wanted and not jax.config.jax_compilation_cache_dir and (folder := _folder()):  # type: ignore[attr-defined]
            stack.enter_context(
                _cache_options(jax_compilation_cache_dir=str(folder), jax_persistent_cache_min_compile_time_secs=0.0)
            )
            stack.callback(KEEPER.reset, KEEPER.set(Programs(folder, _compiled_afresh).find))
        yield
