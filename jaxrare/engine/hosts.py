"""The one exchange between hosts under `jax.distributed`: sums, and whether to stop."""

import jax
import numpy as np

from jaxrare.engine.moments import Moments

_REASONS = (None, "max_seconds", "callback", "interrupted")


def exchange(moments: Moments, reason: str | None) -> tuple[Moments, str | None]:
    """Every host's moments added in one order, and any host's reason to stop."""
    if jax.process_count() == 1:
        return moments, reason
    from jax.experimental import multihost_utils

    message = np.concatenate([[_REASONS.index(reason), moments.count], moments.pack()])
    # Sent as words, because JAX would narrow float64.
    messages = np.array(multihost_utils.process_allgather(message.view(np.uint32))).view(np.float64)
    total = sum((Moments.unpack(int(row[1]), row[2:]) for row in messages), Moments.empty(len(moments.mean)))
    return total, _REASONS[int(messages[:, 0].max())]
