"""A run's sums on disk, so that the same call can continue it."""

import dataclasses
import json
import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare.core.files import write_atomically
from jaxrare.core.identity import Identity, digest_of
from jaxrare.engine.hosts import exchange
from jaxrare.engine.moments import Moments
from jaxrare.engine.result import Estimate

FORMAT = 1
_KIND = "jaxrare checkpoint"
_EVERY_SECONDS = 2.0


def _checksum(state: Mapping[str, Any]) -> str:
    return digest_of(json.dumps({name: value for name, value in state.items() if name != "checksum"}, sort_keys=True))


class Checkpoint:
    """`stored` is the estimate so far, if the file had one, and `first` the number of the next replication.

    Among several hosts only the first reads and writes the file.
    """

    def __init__(self, path: Any, identity: Identity, seed: np.ndarray, method: str) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}")
        self.path, self.method, self._written = Path(path), method, -math.inf
        self.stored: Estimate | None = None
        self.first = 0
        if not jax.process_index() and self.path.exists():
            self._read(identity, seed)
        elif not jax.process_index() and not os.access(self.path.parent, os.W_OK):
            raise ValueError(f"checkpoint {self.path} cannot be written: give a path in a folder that exists")
        nothing = Moments.empty()
        self.earlier = exchange(self.stored.evidence.moments if self.stored else nothing, None)[0]
        self.first = exchange(dataclasses.replace(nothing, count=self.first), None)[0].count

    def _read(self, identity: Identity, seed: np.ndarray) -> None:
        def refuse(cause: str) -> ValueError:
            return ValueError(f"checkpoint {self.path} {cause}, and was left as it is: give another path, or delete it")

        try:
            state = json.loads(self.path.read_bytes())
            ours, version = state["kind"] == _KIND, state["format"]
        except (OSError, ValueError, KeyError, TypeError):
            raise refuse("is damaged, or is not a checkpoint") from None
        if ours and version != FORMAT:
            raise refuse(f"has format {version!r}, which needs a later jaxrare")
        if not ours or state.get("checksum") != _checksum(state):
            raise refuse("is damaged, or is not a checkpoint")
        stored = Estimate.from_dict(state["estimate"])
        if not stored.evidence.problem.matches(identity):
            raise refuse("is of another problem")
        if stored.evidence.seeds != (seed.tobytes().hex(),) or state["method"] != self.method:
            raise refuse("was made with another key or method")
        self.stored, self.first = stored, state["next"]

    def due(self) -> bool:
        return time.perf_counter() - self._written >= _EVERY_SECONDS

    def write(self, estimate: Estimate) -> None:
        self._written = time.perf_counter()
        if jax.process_index() or estimate.samples <= self.earlier.count:
            return
        # An interrupted host leaves a hole among the last numbers, so several hosts continue well past them.
        upcoming = self.first + estimate.samples - self.earlier.count + (jax.process_count() > 1) * 2**40
        state = {
            "kind": _KIND,
            "format": FORMAT,
            "method": self.method,
            "next": upcoming,
            "estimate": estimate.to_dict(),
        }
        write_atomically(self.path, json.dumps(state | {"checksum": _checksum(state)}, indent=1).encode())
