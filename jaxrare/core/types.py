"""The kinds of value that pass between the packages, each named once.

In a kernel, paths lie along the last axis of an array. In what a sampler returns, and on the host, they lie along the
first. `Any` is kept for what a user defines: a process's state, a statistic's, and the values of their functions.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray  # in a kernel, or on the host
Number: TypeAlias = float | Array
Index: TypeAlias = int | Array  # a tick's number, a counter or a count: for all the paths, or one for each
Flags: TypeAlias = bool | np.bool_ | Array  # for all the paths, or one for each
Shape: TypeAlias = tuple[int, ...]

Seed: TypeAlias = np.ndarray  # (2,) of uint32: a PRNG key on the host
Scores: TypeAlias = Array  # standard normals: (ticks, width, paths) in a kernel, and (paths, ticks × width) on the host
LogWeights: TypeAlias = Array  # (paths,): the log of the nominal density over the sampler's
Values: TypeAlias = Sequence[Array]  # one (paths, ...) for each of a problem's statistics

# Arrays in any nesting, for code that passes them on without looking inside.
Tree: TypeAlias = Number | Flags | Sequence["Tree"] | Mapping[str, "Tree"] | None
State: TypeAlias = Tree  # a process's
Tally: TypeAlias = Sequence[Tree]  # the state of each of a problem's statistics
Carry: TypeAlias = tuple[State, Tally]  # all that a path keeps from one tick to the next
Sizes: TypeAlias = Number | tuple[Number, ...]  # a tick's draw from its one law, or from each of several
