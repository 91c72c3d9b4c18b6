"""The calls that have been made of a dear model, and what an emulator has learned from them."""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.pytree import canonical, replaced
from jaxrare.emulation.emulator import Emulator, Shape, refitted
from jaxrare.emulation.proposal import Proposal, adapted, spread_out
from jaxrare.emulation.strays import HalfSpace
from jaxrare.emulation.threads import one_thread
from jaxrare.paths.problem import Problem
from jaxrare.processes.external.model import External

_CHUNK = 64  # values that are judged at once, so that one shape is compiled
_POOL = 4096  # points that the emulator is asked about at once
_MOST_POOLS = 8  # in adapting the proposal to one emulator
_FITTING_STEPS = (100, 25)  # of a fit from nothing, and from the last
_AFRESH = 2.0  # the factor by which the calls grow between fits from nothing
_FIRST_SPREADS = (0.6, 4.0)  # of the first calls' scores
_FEWEST_FIRST = 28  # calls, beside two for each score
_FIRST_DISTANCE = 3.0  # of the event, until more is known
_WIDENED = (0.4, 0.8)  # spreads, as shares of the event's distance. A like half-space then gets one call in twenty
_SURE = 3.0  # of its own errors: an emulator that is wrong by more has been surprised
_DRAWN_IN = np.geomspace(1, 0.2, 128)  # shares of a point's distance, a hundredth apart
_PAST_THE_EDGE = 0.98  # of the distance, so that a boundary which is only a hair off gives no surprise
_TRIED_SHARE = 0.1  # of the probability: a region with less gets hardly a call in a batch


@kernel
def _verdicts(problem: Problem, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(problem.judge_static)(values)


class Called(NamedTuple):
    scores: np.ndarray
    margins: np.ndarray  # NaN where a call failed
    hits: np.ndarray

    @property
    def is_unsafe(self) -> np.ndarray:
        """Whether each call is in the event, or failed."""
        return self.hits | np.isnan(self.margins)

    @property
    def is_flat(self) -> bool:
        """Whether most margins tie, as those of a yes or no do, and so say little of where the boundary is."""
        return 2 * len(np.unique(self.margins)) < len(self.margins)


def judged(problem: Problem, scores: np.ndarray, values: np.ndarray) -> Called:
    shape = problem.process.value_shape  # type: ignore[attr-defined]
    chunks = np.resize(values, (-(-len(values) // _CHUNK), _CHUNK, *shape))
    parts = [_verdicts(*canonical((replaced(problem, process=None), chunk))) for chunk in chunks]
    hits, margins = (np.concatenate(each)[: len(values)] for each in zip(*parts, strict=True))
    has_failed = np.isnan(values).any(1) | np.isnan(margins)
    return Called(scores, np.where(has_failed, np.nan, margins.astype(float)), (hits > 0) & ~has_failed)


def heights_of(margins: np.ndarray, first: int) -> np.ndarray:
    """Margins on a scale that grows slowly, so that far calls do not swamp the near ones. The `first` set its unit.

    A failed call is taken to lie just inside the event, so that failures are sampled as well as hits are.
    """
    sizes = np.abs(margins[np.isfinite(margins) & (margins != 0)])
    unit, most = (np.median(sizes[:first]), sizes.max()) if len(sizes) else (1.0, 1.0)
    return np.arcsinh(np.nan_to_num(margins, nan=unit / 8, posinf=most, neginf=-most) / unit)


class Study:
    def __init__(self, problem: Problem, model: External, generator: np.random.Generator) -> None:
        self.problem = problem
        self.model = model
        self.generator = generator
        self.size = sum(model.sizes)
        self.called = Called(np.zeros((0, self.size)), np.zeros(0), np.zeros(0, bool))
        self.proposal = Proposal(self.size)
        self._first_shape = Shape.first(self.size, generator)
        self.emulator: Emulator | None = None
        self.log_probability = -math.inf  # by the emulator
        self.doubt = math.inf  # the probability of the points that it may misjudge, as a share of that
        self._doubtful = np.zeros((0, self.size)), np.zeros(0)
        self._fits: dict[
            bool, tuple[Shape, int]
        ] = {}  # with hits and without: the last shape, and the calls it began at
        self.sets_strays_apart = False  # if so, the emulator is fitted without hits, and a half-space stands for strays
        self._beyond: HalfSpace | None = None

    def call(self, scores: np.ndarray) -> Called:
        scores = scores.astype(np.float32).astype(float)
        latest = judged(self.problem, scores, self.model.values_at(scores))
        self.called = Called(*map(np.concatenate, zip(self.called, latest, strict=True)))
        return latest

    @property
    def distance(self) -> float:
        """Of the half-space that has the emulator's probability."""
        if self.log_probability == -math.inf:
            return _FIRST_DISTANCE
        return float(np.clip(-special.ndtri_exp(min(self.log_probability, -1)), 2, 12))

    def first_points(self, most: int) -> np.ndarray:
        count = min(2 * self.size + _FEWEST_FIRST, most)
        return self.generator.standard_normal((count, self.size)) * np.geomspace(*_FIRST_SPREADS, count)[:, None]

    def widened_points(self, count: int) -> np.ndarray:
        spreads = np.maximum(self.distance * self.generator.uniform(*_WIDENED, (count, 1)), 1)
        return self.generator.standard_normal((count, self.size)) * spreads

    def doubtful_points(self, count: int) -> np.ndarray:
        """Likely points that the emulator may misjudge, far from each other."""
        scores, weights = self._doubtful
        rows = spread_out(scores, weights, count, self.generator)
        return np.concatenate([scores[rows], self.widened_points(count - len(rows))])

    def sureties(self, scores: np.ndarray) -> np.ndarray:
        """By how many errors each point is thought to lie inside the event."""
        assert self.emulator is not None
        own = self.emulator.sureties(scores)
        return own if self._beyond is None else np.maximum(own, self._beyond.sureties(scores))

    def log_chances(self, scores: np.ndarray) -> np.ndarray:
        """That each point is in the event."""
        return special.log_ndtr(self.sureties(scores))

    def thought_safe(self, scores: np.ndarray) -> np.ndarray:
        """Each point, drawn in towards the median until it is just past where the emulator is sure of its safety.

        Only there can a call show that a region begins nearer than is thought.
        """
        rays = _DRAWN_IN[:, None, None] * scores
        is_safe = (self.sureties(rays.reshape(-1, self.size)) < -_SURE).reshape(rays.shape[:2])
        first_safe = is_safe.argmax(0)
        return np.where(first_safe > 0, _PAST_THE_EDGE * _DRAWN_IN[first_safe], 1)[:, None] * scores

    def surprises(self, latest: Called) -> np.ndarray:
        """Those of these calls that are in the event or failed, where they were thought surely safe."""
        return latest.scores[latest.is_unsafe & (self.sureties(latest.scores) < -_SURE)]

    @one_thread()
    def fit(self, *, with_hits: bool = True) -> Emulator:
        is_fitted = with_hits | ~self.called.hits
        scores = self.called.scores[is_fitted]
        heights = heights_of(self.called.margins, 2 * self.size + _FEWEST_FIRST)[is_fitted]
        shape, fitted_afresh = self._fits.get(with_hits, (self._first_shape, 0))
        starts = [(shape, _FITTING_STEPS[1])]
        if len(scores) >= _AFRESH * fitted_afresh:
            fitted_afresh = len(scores)
            starts.append((Shape.first(self.size, self.generator), _FITTING_STEPS[0]))
        shape, _ = min((refitted(start, scores, heights, steps) for start, steps in starts), key=lambda pair: pair[1])
        self._fits[with_hits] = shape, fitted_afresh
        return Emulator(shape, scores, heights)

    def strays(self) -> np.ndarray:
        """The calls in the event that the other calls' margins give no sign of."""
        hits = self.called.scores[self.called.hits]
        if not len(hits) or np.sum(~self.called.hits) < _FEWEST_FIRST:
            return hits[:0]
        judge = self.emulator if self.sets_strays_apart and self.emulator else self.fit(with_hits=False)
        return hits[judge.sureties(hits) < -_SURE]

    def has_untried_guess(self) -> bool:
        """Whether the strays' half-space seems too slight to draw calls. It may then face the wrong way, unseen."""
        if self._beyond is None or not len(self.strays()):
            return False
        return bool(special.log_ndtr(-self._beyond.distance) < self.log_probability + math.log(_TRIED_SHARE))

    @one_thread()
    def learn(self) -> None:
        """Fits the emulator to all the calls, and the proposal to the emulator."""
        check_deadline()
        self.emulator = self.fit(with_hits=not self.sets_strays_apart)
        if self.sets_strays_apart and len(strays := self.strays()):
            self._beyond = HalfSpace.around(strays, self.called.scores[self.called.margins < 0])
        self.proposal = adapted(self.proposal, self.log_chances, (_POOL, _MOST_POOLS), self.generator)
        scores, log_weights = self.proposal.pool(_POOL, self.generator)
        sureties = self.sureties(scores)
        log_total = float(logsumexp(log_weights + special.log_ndtr(sureties)))
        log_doubts = log_weights + special.log_ndtr(-np.abs(sureties))
        self.log_probability = log_total - math.log(_POOL)
        self.doubt = math.exp(min(logsumexp(log_doubts) - log_total, 0))
        self._doubtful = scores, special.softmax(log_doubts)

    def learn_from_checks(self, first: int, tolerable_doubt: float) -> None:
        """Learns from the calls from `first` on, unless that only spoils an emulator which judged them all rightly.

        Far calls can draw a fit to a shape that is vaguer at the boundary, and no calls are left to sharpen it.
        """
        was_right = np.array_equal(self.sureties(self.called.scores[first:]) > 0, self.called.is_unsafe[first:])
        checked = self.emulator, self._beyond, self.proposal, self.log_probability, self.doubt
        tolerable_doubt = max(tolerable_doubt, self.doubt)
        self.learn()
        if was_right and self.doubt > tolerable_doubt:
            self.emulator, self._beyond, self.proposal, self.log_probability, self.doubt = checked
