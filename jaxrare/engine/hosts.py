"""What hosts exchange under `jax.distributed`: sums, whether to stop, and a checkpoint."""

import jax
import numpy as np

from jaxrare.core.identity import digest_of
from jaxrare.core.pytree import key_words
from jaxrare.engine.moments import Moments

_REASONS = (None, "max_seconds", "callback", "interrupted")


def exchange(moments: Moments, reason: str | None) -> tuple[Moments, str | None]:
    """Every host's moments added in one order, and any host's reason to stop."""
    if jax.process_count() == 1:
        return moments, reason
    from jax.experimental import multihost_utils

    message = np.concatenate([[_REASONS.index(reason), moments.pooled, moments.count], moments.pack()])
    # Sent as words, because JAX would narrow float64.
    messages = np.array(multihost_utils.process_allgather(message.view(np.uint32))).view(np.float64)
    total = sum(
        (Moments.unpack(int(row[2]), row[3:], bool(row[1])) for row in messages), Moments.empty(len(moments.mean))
    )
    return total, _REASONS[int(messages[:, 0].max())]


def from_first_host(message: bytes) -> bytes:
    """The first host's message, on every host."""
    if jax.process_count() == 1:
        return message
    from jax.experimental import multihost_utils

    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(message))))
    padded = np.frombuffer(message.ljust(length + 1)[: length + 1], np.uint8)
    return np.asarray(multihost_utils.broadcast_one_to_all(padded), np.uint8).tobytes()[:length]


def are_alike(tree: object) -> bool:
    """Whether every host holds the same numbers in this tree. All hosts get the same answer."""
    if jax.process_count() == 1:
        return True
    from jax.experimental import multihost_utils

    digest = digest_of(*(np.asarray(key_words(leaf)).tobytes() for leaf in jax.tree.leaves(tree)))
    digests = np.asarray(multihost_utils.process_allgather(np.frombuffer(digest.encode(), np.uint8)))
    return bool((digests == digests[0]).all())
