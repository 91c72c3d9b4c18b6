"""Exponential tilts of laws, through any change of scale."""

from jaxrare.core.types import Number
from jaxrare.distributions.capabilities import Law, Rescaled, Tiltable


class _AffineTilt(Tiltable):
    def __init__(self, law: Rescaled, inner: Tiltable) -> None:
        self.scale = law.scale
        self.shift = law.shift
        self.inner = inner

    def tilt_range(self) -> tuple[float, float]:
        low, high = sorted(end / self.scale for end in self.inner.tilt_range())
        return float(low), float(high)

    def cgf(self, theta: Number) -> Number:
        return theta * self.shift + self.inner.cgf(theta * self.scale)

    def tilt(self, theta: Number, draw: Number) -> Number:
        return self.scale * self.inner.tilt(theta * self.scale, (draw - self.shift) / self.scale) + self.shift


def tiltable(law: Law) -> Tiltable | None:
    """The law's tilts, if it has them in closed form."""
    if isinstance(law, Rescaled):
        inner = tiltable(law.law)
        return None if inner is None else _AffineTilt(law, inner)
    return law if isinstance(law, Tiltable) else None


def tilts_of(law: Law) -> Tiltable:
    """The tilts of a law that is known to have them."""
    tilts = tiltable(law)
    assert tilts is not None
    return tilts
