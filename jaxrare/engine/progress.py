"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import jax

_QUIET_SECONDS = 3.0  # a shorter call shows no bar


@contextlib.contextmanager
def progress_bar(progress: bool | None, total: float | None = 1.0) -> Iterator[Callable[[float, str], None]]:
    """Without a `total` it counts rounds."""
    attended = sys.stderr.isatty() or "ipykernel" in sys.modules  # otherwise the bar would litter a log
    if not (attended if progress is None else progress) or jax.process_index():
        yield lambda share, text: None
        return
    from tqdm.auto import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}" if total else "{elapsed}, round {n}{postfix}"
    with tqdm(total=total, delay=0 if progress else _QUIET_SECONDS, leave=False, bar_format=layout, miniters=0) as bar:

        def show(share: float, text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update(max(share - bar.n, 0))

        yield show
