"""Holds the OpenBLAS of NumPy and that of SciPy to one thread, while an emulator works.

Its matrices are small. Threads that spin between them make it twice as slow on an idle machine, and forty times as slow
beside a user's own workers. Any other BLAS is left alone.
"""

import contextlib
import ctypes
import functools
import importlib
import itertools
from collections.abc import Callable, Iterator

_LINKED_MODULES = ("numpy.linalg._umath_linalg", "scipy.linalg.cython_blas")
_SPELLINGS = ("scipy_openblas_{}_num_threads64_", "scipy_openblas_{}_num_threads", "openblas_{}_num_threads")


@functools.cache
def controls() -> list[tuple[Callable[[], int], Callable[[int], object]]]:
    """For each library that is found: what reads its number of threads, and what sets it."""
    found = []
    for module, name in itertools.product(_LINKED_MODULES, _SPELLINGS):
        with contextlib.suppress(ImportError, OSError, AttributeError):
            library = ctypes.CDLL(importlib.import_module(module).__file__)
            found.append((getattr(library, name.format("get")), getattr(library, name.format("set"))))
    return found


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    before = [(write, read()) for read, write in controls()]
    try:
        for write, _ in before:
            write(1)
        yield
    finally:
        for write, count in before:
            write(count)
