"""The law of a year's claims, and of their total on a lattice by the fast Fourier transform.

Each claim is split between the two lattice points beside it, so that its mean is kept. The transform is damped, after
Grübel and Hermesmeier, "Computation of compound distributions I: aliasing errors and exponential tilting". An amount
below zero counts as zero here.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxrare.distributions.fitting.fitted import FittedTail
from jaxrare.engine.quantity import Quantity
from jaxrare.insurance.tower import Payment

SMALLEST_CHANCE = 1e-8  # that a lattice resolves: rounding and aliasing come to about 1e-10
_PADDING = 4  # times the cells that are read, in the transform
# What wraps round is shrunk by this, and rounding grows by a quarter of it.
_DAMPING = 24.0  # across the whole transform, in logs
_CELLS_A_CLAIM = 16  # in a coarse lattice, at which splitting the claims adds next to no variance
_FEWEST_CELLS = 2**11
_MOST_CELLS = 2**16
_FINER = 16  # times the cells of a coarse lattice, in a fine one
_ON_A_POINT = 1e-6  # of a cell: a level so near a lattice point is on it


class Lattice(NamedTuple):
    """A total's chance of passing each multiple of `cell`, from 0."""

    cell: float
    tails: np.ndarray

    def chance_above(self, level: float) -> float:
        return float(self.tails[min(math.floor(level / self.cell + _ON_A_POINT), len(self.tails) - 1)])

    def chance_of_reaching(self, level: float) -> float:
        return self.chance_above(level - 2 * _ON_A_POINT * self.cell) if level > 0 else 1.0

    def level_passed(self, chance: float) -> float:
        return self.cell * float(np.sum(self.tails > chance))

    def limited_mean(self, level: float) -> float:
        """The mean of the lesser of the total and `level`."""
        return float(self.tails @ np.clip(level - self.cell * np.arange(len(self.tails)), 0, self.cell))


class Year(NamedTuple):
    """`rate` claims on average, with the variance rate + contagion · rate². Each is `scale` times one from `law`."""

    rate: float
    contagion: float
    law: FittedTail
    payment: Payment
    scale: float = 1.0

    def _log_generating(self, less_one: np.ndarray) -> np.ndarray:
        """The log of the count's generating function, at one plus this."""
        if not self.contagion:
            return self.rate * less_one
        return -special.log1p(-self.contagion * self.rate * less_one) / self.contagion

    def _hazard(self, excesses: np.ndarray) -> np.ndarray:
        """Minus the log of the fitted tail's chance of passing these excesses."""
        ratios = excesses / self.law.scale
        with np.errstate(divide="ignore"):
            return np.log1p(np.maximum(self.law.shape * ratios, -1)) / self.law.shape if self.law.shape else ratios

    def _limited_claim(self, caps: np.ndarray) -> np.ndarray:
        """The mean of the lesser of a claim and each cap."""
        law = self.law
        caps = caps / self.scale
        body = np.maximum(law.data[: len(law.data) - law.excesses], 0)
        below = np.searchsorted(body, caps)
        of_body = np.append(0, np.cumsum(body))[below] + np.minimum(caps, body.max(initial=0)) * (len(body) - below)
        hazard = self._hazard(np.maximum(caps - law.threshold, 0))
        of_excess = law.scale * (np.expm1((law.shape - 1) * hazard) / (law.shape - 1) if law.shape != 1 else hazard)
        return self.scale * (of_body + law.excesses * (np.minimum(caps, law.threshold) + of_excess)) / len(law.data)

    def _limited_payment(self, caps: np.ndarray) -> np.ndarray:
        """The mean of the lesser of a claim's payment and each cap."""
        total = np.zeros(len(caps))
        for low, high, share in zip(*self.payment, strict=True):
            claims = np.clip(low + (caps - self.payment.on(low)) / share, low, high)
            total += share * (self._limited_claim(claims) - self._limited_claim(np.array(low)))
        return total

    def mean(self) -> float:
        return self.rate * float(self._limited_payment(np.array([math.inf]))[0])

    def largest_payment(self, chance: float) -> float:
        """What the year's largest claim passes with this chance."""
        log_none = math.log1p(-chance)
        passing = math.expm1(-self.contagion * log_none) / self.contagion if self.contagion else -log_none
        law = self.law
        rank = len(law.data) * passing / self.rate  # among the data, from the largest
        if rank >= law.excesses:
            claim = law.data[-1 - int(rank)] if rank < len(law.data) else 0.0
        else:
            claim = law.passed_in_tail(rank / law.excesses)
        return float(self.payment.on(self.scale * claim))

    def chance_of_a_claim_above(self, level: float) -> float:
        """In the year, and before any terms."""
        law = self.law
        level /= self.scale
        passing = law.excesses * np.exp(-self._hazard(np.array(max(level - law.threshold, 0))))
        passing += np.sum((law.data > level) & (law.data <= law.threshold))
        return float(-np.expm1(self._log_generating(-passing / len(law.data))))

    def lattice(self, top: float, *, fine: bool = False) -> Lattice:
        """The total's law, up to at least `top`."""
        cells = min(max(2 ** math.ceil(math.log2(_CELLS_A_CLAIM * self.rate)), _FEWEST_CELLS), _MOST_CELLS)
        cells *= _FINER if fine else 1
        cell = top / (cells - 1)
        if cell <= (most := float(self.payment.on(math.inf))) < math.inf:
            cell = most / math.floor(most / cell)  # so that each count of total losses lies on a point
        # Larger payments are left out, since a year that has one passes every level that is read.
        passing = np.diff(self._limited_payment(cell * np.arange(cells + 1))) / cell
        size = _PADDING * cells
        damping = np.exp(-_DAMPING / size * np.arange(cells))
        less_one = np.fft.rfft(-np.diff(passing, prepend=0) * damping, size)
        masses = np.fft.irfft(np.exp(self._log_generating(less_one)), size)[:cells] / damping
        return Lattice(cell, np.clip(1 - np.cumsum(masses), 0, 1))

    def lattice_to(self, chance: float, *, fine: bool = False) -> Lattice:
        """A lattice that reaches a little past the level that is passed with this chance."""
        top = self.largest_payment(chance) or self.scale * self.law.scale
        top += self.rate * float(self._limited_payment(np.array([top]))[0])
        while (found := self.lattice(top)).tails[-2] > chance:
            top *= 2
        return self.lattice(1.1 * (found.level_passed(chance) + found.cell), fine=True) if fine else found

    def risk(self, chance: float, *, fine: bool = False) -> tuple[float, float]:
        """The value at risk and the expected shortfall."""
        if not (largest := self.largest_payment(chance)):
            return 0.0, self.mean() / chance
        lattice = self.lattice_to(chance, fine=fine)
        level = max(lattice.level_passed(chance), largest)  # which rounding to the lattice could undercut
        return level, level + max(self.mean() - lattice.limited_mean(level), 0) / chance

    def risk_with_errors(self, chance: float) -> tuple[Quantity, Quantity]:
        """Each error is how far a coarser lattice differs, and at least half of a fine one's cell."""
        fine = self.risk(chance, fine=True)
        half_cell = fine[0] / (_FINER * _FEWEST_CELLS)
        level, shortfall = (
            Quantity(value, max(abs(value - coarse), half_cell) if value < math.inf else math.nan)
            for value, coarse in zip(fine, self.risk(chance), strict=True)
        )
        return level, shortfall
