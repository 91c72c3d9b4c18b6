"""How doubt reaches the user."""

import sys
import warnings
from collections.abc import Iterable

from jaxrare.core.modes import is_float64, platform


class EstimateWarning(UserWarning):
    """An estimate may be wrong by more than its error bar says.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", rare.EstimateWarning)  # make doubt an exception
    """


def users_line() -> int:
    """The `stacklevel` at which the caller's warning points at the user's own code."""
    level = 0
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jaxrare.", "contextlib")):
        level = level + 1
        frame = frame.f_back
    return level


def announce(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, EstimateWarning, stacklevel=users_line())


def percent(share: float) -> str:
    """Writes a share with at least two digits that count, so that a small share never reads as zero."""
    return f"{share:.2%}" if not 0 < share < 1e-3 else f"{100 * share:.2g}%"


def wider_floats(otherwise: str) -> str:
    """The cure for what the float width causes; `otherwise` where that can be no wider."""
    return otherwise if is_float64() or platform() == "tpu" else "use float64, with JAX_ENABLE_X64=1"
