"""A chain's transitions, from a generator or a transition matrix."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.pytree import Pytree
from jaxrare.core.types import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

_ROUNDING = 1e-6  # of a row's sizes, by which its sum may be off: a matrix may have been written in float32
_MOST_CELLS = 2**26  # of a table with a row for each state, as wide as the fullest row: half a gigabyte


class ByState(Pytree):
    """A function of the state that reads its row of a table."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows

    def __call__(self, state: Array) -> jax.Array:
        return jnp.take(jnp.asarray(self.rows), state, 0, mode="clip")


def transitions_in(matrix: "ArrayLike | sparray") -> tuple["csr_array", bool]:
    """The entries off the diagonal, and whether they are the chances of one step."""
    from scipy import sparse  # slow to import

    whole = sparse.csr_array(matrix if sparse.issparse(matrix) else checks.array("matrix", matrix, 2), dtype=float)
    if whole.shape[0] != whole.shape[1] or not np.isfinite(whole.data).all():
        raise ValueError(f"matrix must be square and finite, with a row for each state; got shape {whole.shape}")
    transitions = (sparse.triu(whole, 1) + sparse.tril(whole, -1)).tocsr()
    transitions.eliminate_zeros()
    if (transitions.data < 0).any():
        row, column = (each[0] for each in (transitions < 0).nonzero())
        raise ValueError(f"matrix has {whole[row, column]:g} in row {row}: only its diagonal may be negative")
    sums = whole.sum(1)
    slack = _ROUNDING * abs(whole).sum(1)
    is_stepped = bool(whole.diagonal().min() >= -_ROUNDING and np.median(sums) > 0.5)
    if (is_off := np.abs(sums - is_stepped) > slack).any():
        raise ValueError(
            f"row {is_off.argmax()} of matrix adds to {sums[is_off.argmax()]:.9g}: every row must add to 0, for rates, "
            "or every row to 1, for the chances of a step. If its columns do, transpose it"
        )
    return transitions, is_stepped


def rows_of(transitions: "csr_array") -> tuple[ByState, ByState]:
    """The changes and the rates at each state, padded with zeros."""
    counts = np.diff(transitions.indptr)
    shape = len(counts), max(counts.max(), 1)
    if shape[0] * shape[1] > _MOST_CELLS:
        raise ValueError(
            f"matrix has {shape[0]:,} rows, of which one has {shape[1]:,} entries, and their product may be at most "
            f"{_MOST_CELLS:,}: give the chain by its changes and rates"
        )
    rows = np.repeat(np.arange(len(counts)), counts)
    cells = rows, np.arange(len(rows)) - transitions.indptr[rows]
    changes, rates = np.zeros(shape, np.int32), np.zeros(shape)
    changes[cells] = transitions.indices - rows
    rates[cells] = transitions.data
    return ByState(changes), ByState(rates)
