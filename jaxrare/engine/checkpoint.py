"""A run's sums and its tuned method on disk, so that the same call can continue it.

Format 1 knows its problem as a stored estimate does. Format 2 adds every number to the last bit, the float width and
the method.
"""

import contextlib
import json
import math
import os
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.core.files import write_atomically
from jaxrare.core.identity import Identity, digest_of, exact_numbers, is_sure
from jaxrare.core.modes import is_float64
from jaxrare.core.pytree import replaced
from jaxrare.core.types import Seed
from jaxrare.distributions.laws.light import Normal
from jaxrare.distributions.vectors.joint import Margins
from jaxrare.engine import storage
from jaxrare.engine.hosts import from_first_host
from jaxrare.engine.moments import Moments
from jaxrare.engine.result import Estimate
from jaxrare.paths.problem import Problem
from jaxrare.processes.models.static import StaticModel
from jaxrare.processes.properties import detrended

FORMAT = 2
_KIND = "jaxrare checkpoint"
_EVERY_SECONDS = 2.0  # little is lost to a crash, and little spent on writing
_MOST_EARLIER_SCORES = 8194  # that a simulator could have
_HOLE = 2**40  # replications that several hosts skip, since an interrupted one leaves gaps among the last


class Kept(NamedTuple):
    """What a resumed run needs in place of tuning."""

    method: Any  # a `Method`, which a higher layer defines
    reason: str
    least_samples: float
    doubts: tuple[str, ...]


def _checksum(state: Mapping[str, Any]) -> str:
    return digest_of(json.dumps({name: value for name, value in state.items() if name != "checksum"}, sort_keys=True))


def _width() -> str:
    return "float64" if is_float64() else "float32"


def _width_of(state: Mapping[str, Any], stored: Estimate) -> str | None:
    """The float width of the stored run. Format 1 shows it only in a digest's basis or a warning."""
    clues = " ".join([state.get("width", ""), stored.evidence.problem.basis])
    if not clues.strip() and any("use float64" in each for each in stored.warnings):
        return "float32"
    return next((width for width in ("float32", "float64") if width in clues), None)


def _is_earlier_simulator(state: Mapping[str, Any], stored: Estimate, problem: Problem) -> bool:
    """Whether the run is of a simulator with this name and event, from a release that digested its rewritten code.

    Such a release described it by its number of scores too, which was not always today's.
    """
    then = stored.evidence.problem
    process, event = problem.asked.value
    if not isinstance(process, StaticModel) or not process.digest_basis or not then.code:
        return False
    if then.basis + process.digest_basis != problem.identity.basis:
        return False
    law = Normal(0.0, 1.0)
    for count in (sum(process.sizes), *range(1, _MOST_EARLIER_SCORES + 1)):
        parts = [replaced(process, inputs=(Margins("inputs", [law] * count),)), count, event]
        if Identity.of(parts, "").description == then.description:
            return state.get("numbers") in (None, exact_numbers(parts))
    return False


def _mismatch(state: Mapping[str, Any], stored: Estimate, problem: Problem, numbers: str) -> str | None:
    """Why the stored sums may not be this problem's."""
    then = stored.evidence.problem
    now = problem.identity
    if (width := _width_of(state, stored)) not in (None, _width()):
        return f"was made in another float width, {width}, whose rounding may have changed its sums"
    if not is_sure(problem.code):
        return "may be of another problem, since part of this model's code is hidden from JAX, as a callback's is"
    if _is_earlier_simulator(state, stored, problem):
        return None
    if then.code and now.code and then.basis != now.basis:
        return f"may be of another problem, since its model's code can be compared only under {then.basis}"
    if then.code != now.code or not then.matches(now):
        return "is of another problem"
    if state.get("numbers", numbers) != numbers:
        return "is of another problem, with slightly different numbers"
    return None


class Checkpoint:
    """A run's file.

    `stored` is the estimate so far, if the file had one, and `first` the number of the next replication.

    `kept` is its method, if this version of jaxrare wrote it. `doubts` are for whatever builds on the stored sums.
    Among several hosts only the first reads and writes the file.
    """

    def __init__(self, path: str | os.PathLike[str], problem: Problem, seed: Seed, method: str) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}")
        self.path = Path(path)
        self.stored: Estimate | None = None
        self.kept: Kept | None = None
        self.doubts: tuple[str, ...] = ()
        self.first = 0
        self._about = {"method": method, "numbers": problem.exact_numbers, "width": _width()}
        self._written = -math.inf
        self._has_failed = False
        if content := from_first_host(b"" if jax.process_index() else self._content()):
            self._read(content, problem, seed)
        self.earlier = self.stored.evidence.moments if self.stored else Moments.empty()

    def _content(self) -> bytes:
        """The file's bytes, which are empty only if there is no file."""
        if self.path.exists():
            with contextlib.suppress(OSError):
                return self.path.read_bytes() + b"\n"
            return b"\n"
        if not os.access(self.path.parent, os.W_OK):
            raise ValueError(f"checkpoint {self.path} cannot be written: give a path in a folder that exists")
        return b""

    def _read(self, content: bytes, problem: Problem, seed: Seed) -> None:
        def refuse(cause: str) -> ValueError:
            return ValueError(f"checkpoint {self.path} {cause}, and was left as it is: give another path, or delete it")

        try:
            state = json.loads(content)
            ours = state["kind"] == _KIND
            version = state["format"]
        except (ValueError, KeyError, TypeError):
            raise refuse("is damaged, or is not a checkpoint") from None
        if ours and version not in range(1, FORMAT + 1):
            raise refuse(f"has format {version!r}, which needs a later jaxrare")
        if not ours or state.get("checksum") != _checksum(state):
            raise refuse("is damaged, or is not a checkpoint")
        stored = Estimate.from_dict(state["estimate"])
        if cause := _mismatch(state, stored, problem, self._about["numbers"]):
            raise refuse(cause)
        if stored.evidence.seeds != (seed.tobytes().hex(),) or state["method"] != self._about["method"]:
            raise refuse("was made with another key or method")
        self.stored = stored
        self.first = state["next"]
        if state.get("source") == storage.source_digest():
            self.kept = storage.decoded(state["tuned"])
        if stored.evidence.problem.basis not in ("", problem.identity.basis):
            self.doubts = (
                f"checkpoint {self.path} is from an earlier jaxrare, and knows this simulator only by its name and "
                "event: if its code has changed, the stored sums are of another problem, so delete the file",
            )
        if version == 1 and np.any(detrended(problem.asked.value[0])[1]):
            self.doubts = (
                f"checkpoint {self.path} has format 1, which knows numbers only to float32's precision, and this model "
                "depends on finer ones: if any has changed, the stored sums are of another problem, so delete the file",
            )

    def due(self) -> bool:
        return time.perf_counter() - self._written >= _EVERY_SECONDS

    def write(self, estimate: Estimate, kept: Kept) -> None:
        """Saves the run. A failure is told once, and stops nothing."""
        self._written = time.perf_counter()
        if jax.process_index() or estimate.samples <= self.earlier.count:
            return
        upcoming = self.first + estimate.samples - self.earlier.count + (_HOLE if jax.process_count() > 1 else 0)
        state = {"kind": _KIND, "format": FORMAT, **self._about, "next": upcoming, "estimate": estimate.to_dict()}
        with contextlib.suppress(TypeError):  # a method that holds a user's code was given, and needs no storing
            state |= {"tuned": storage.encoded(kept), "source": storage.source_digest()}
        try:
            write_atomically(self.path, json.dumps(state | {"checksum": _checksum(state)}, indent=1).encode())
        except OSError as error:
            if not self._has_failed:
                message = f"checkpoint {self.path} could not be written ({error}): the run goes on, and will try again"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._has_failed = True
