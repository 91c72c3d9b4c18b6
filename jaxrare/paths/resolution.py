"""Whether the float width can hold a problem's numbers, checked before any sampling."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.compile import kernel
from jaxrare.core.doubt import wider_floats
from jaxrare.core.identity import parts_of
from jaxrare.core.modes import float_width, has_wide_range, is_float64, on_cpu
from jaxrare.core.numerics import epsilon, fits, floats, smallest
from jaxrare.core.pytree import Pytree, Static, canonical
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Index, State
from jaxrare.core.widening import widened
from jaxrare.distributions.base import Affine, Distribution
from jaxrare.distributions.capabilities import DOWN, UP, Trusting
from jaxrare.distributions.host import evaluate
from jaxrare.distributions.laws.discrete import Atoms, Discrete
from jaxrare.distributions.properties import centre_and_spread, has_atoms, is_nonnegative, without_location
from jaxrare.distributions.tails import value_at
from jaxrare.distributions.vectors.joint import laws_in
from jaxrare.distributions.vectors.multivariate import VectorLaw
from jaxrare.events.events import Condition
from jaxrare.events.trend import Retrended
from jaxrare.paths import fold
from jaxrare.paths.linear import Increments, half_space
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Unsuited
from jaxrare.processes.base import Arrivals, Process, is_redefined, jumped, sizes_for
from jaxrare.processes.models.markov_fluid import MarkovFluid
from jaxrare.processes.models.static import StaticModel
from jaxrare.processes.properties import is_plain, linear_map, typical_horizon

_PAIRS = 2  # of nominal paths: rounding is much the same on all
# Rounding by this share of a step adds a part in a thousand to its variance, and about 1% to a probability of 1e-7.
_COARSE = 0.02
_SQUARABLE = 1e15  # in float32


@kernel
def _lost_shares(process: Process, ticks: jax.Array, code: Static) -> jax.Array:
    """Runs a few nominal paths in float64: the share of each number's movement that float32 would round away."""

    def move(state: State, streams: Streams, number: Index) -> State:
        clock = process.clock()
        sizes = [value_at(law, *streams.tail(Channel.JUMPS + place, number)) for place, law in enumerate(clock.laws)]
        if isinstance(clock, Arrivals):
            arrived = streams.choice(Channel.CHOICE, floats(clock.rates), number)
            sizes = [jnp.where(arrived == place, size, 0) for place, size in enumerate(sizes)]
            state = process.flow(state, streams.exponential(Channel.CLOCK, number) / sum(clock.rates))
        return jumped(process, state, sizes_for(sizes))

    def flat(states: State) -> jax.Array:
        return jnp.hstack([floats(leaf).reshape(2 * _PAIRS, -1) for leaf in jax.tree.leaves(states)])

    def tick(number: Index, carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        before, sums = carry
        after = fold.typed_like(move_all(before, paths, number), before)
        values = flat(after)
        moves = values - flat(before)
        errors = jnp.abs(jax.lax.reduce_precision(values, 8, 23) - values)
        # What two paths' moves differ by is the noise; the moves themselves stand in where there is none.
        sizes = jnp.abs(jnp.stack([moves[:_PAIRS] - moves[_PAIRS:], moves[:_PAIRS]]))
        return after, sums + jnp.nan_to_num(jnp.stack([jnp.minimum(errors[:_PAIRS], sizes), sizes]), posinf=0).sum(2)

    numbers = np.arange(2 * _PAIRS, dtype=np.uint32)
    paths = Streams.numbered(numbers[:2], numbers, numbers)
    one = Streams(*numbers[:2])

    def first_states() -> State:
        first = fold.settled_types(process.initial(), lambda state: move(state, one, 0))
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (2 * _PAIRS, *leaf.shape)), first)

    with float_width(False):
        examples = jax.eval_shape(first_states), paths, ticks
    move_all = widened(jax.vmap(move, (0, 0, None)), *examples)
    states = widened(first_states)()
    lost, moved = jax.lax.fori_loop(np.int32(0), ticks, tick, (states, jnp.zeros((2, 2, flat(states).shape[1]))))[1]
    return jnp.nan_to_num(jnp.where(moved[0] > _COARSE * lost[1], lost[0] / moved[0], lost[1] / moved[1]))


def _loses_steps(problem: Problem) -> bool | None:
    """Whether float32 rounds away a part of the steps that matters. None if that cannot be told."""
    process = problem.process
    clock = problem.process.clock()
    if is_float64() or not (is_plain(process) or is_redefined(process)) or linear_map(process) is not None:
        return False
    ticks = typical_horizon(process) * (sum(clock.rates) if isinstance(clock, Arrivals) else 1)
    count = np.int32(min(math.ceil(ticks), checks.MAX_STEPS))
    narrow = canonical(process)
    with float_width(True), on_cpu():
        try:
            shares = _lost_shares(narrow, count, Static(problem.code))
        except Exception:  # a program that cannot be widened
            return None
    return bool(np.asarray(shares).max() > _COARSE)


def _underflows(law: Distribution) -> bool:
    """Whether a thousandth of a law without atoms lies too near zero to be told from it."""
    lowest, _, _ = evaluate(law, "isf", [0.999, 0.5, 0.25])  # of the shape that is already compiled
    return abs(lowest) < smallest() and not has_atoms(law) and is_nonnegative(law)


def _narrow(centre: float, spread: float) -> bool:
    """Whether rounding distorts a law.

    Many laws go through an exponential, which multiplies the rounding by the log of the value.
    """
    return epsilon() * abs(centre) * (1 + abs(math.log(abs(centre) or 1))) > _COARSE * spread > 0


def _hides_an_atom(law: Distribution) -> bool:
    """Whether an atom is too rare beside its neighbours to be drawn.

    At either end of a law, an atom of any rarity keeps its probability.
    """
    if not isinstance(law, Discrete):
        return False
    masses = np.exp(law.atoms()[1])
    return bool(
        np.any(masses < 64 * epsilon() * np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1]))
        and len(masses) < 1e4
    )


def laws_of(process: Process) -> list[Distribution]:
    """Its scalar laws, including those that its clock draws through normals."""
    clock = process.clock()
    held = [each for part in parts_of(process) if isinstance(part, Process) for each in vars(part).values()]
    hidden = [
        each
        for each in jax.tree.leaves(held, lambda each: isinstance(each, Pytree))
        if isinstance(each, VectorLaw | Atoms)
    ]
    inputs = process.inputs if isinstance(process, StaticModel) else getattr(clock, "vectors", None) or ()
    return laws_in([*clock.laws, *inputs, *hidden])


def _typical_ticks(process: Process) -> float:
    clock = process.clock()
    if isinstance(clock, Arrivals):
        return typical_horizon(process) * sum(clock.rates)
    return clock.steps or typical_horizon(process)


def guess_doubts(problem: Problem, value: float, error: float) -> tuple[str, ...]:
    """Warns if paths with a draw from beyond where a table can be trusted could matter beside the error."""
    if not any(isinstance(part, Trusting) for part in parts_of(problem.process)):
        return ()
    sides = [DOWN, UP]
    draws = _typical_ticks(problem.process)
    with contextlib.suppress(Unsuited):
        # A sum's far side can only lose paths from the event, and so matters in proportion to it.
        along = (
            Increments(problem).single_law(half_space(problem.event)) if isinstance(problem.event, Condition) else None
        )
        if isinstance(along, Affine) and isinstance(along.law, Trusting):
            sides = [DOWN if along.flipped else UP]
    return tuple(
        dict.fromkeys(
            f"SciPy's values for {law} can be trusted only down to a tail probability of "
            f"{math.exp(law.log_trusted(side)):.1g}, "
            "and the estimate may lean on what lies beyond: subclass rare.Distribution with a formula for that tail"
            for law in parts_of(laws_of(problem.process))
            for side in sides
            if isinstance(law, Trusting)
            and value
            and draws * math.exp(law.log_trusted(side)) > max(error, 1e-3 * value) / 2
        )
    )


def resolution_doubts(problem: Problem) -> tuple[str, ...]:
    if isinstance(problem.process, MarkovFluid):
        return ()
    conditions = problem.event.conditions()
    laws = laws_of(problem.process)
    distinct = [law for law in laws if not isinstance(law, Atoms)]
    shapes = [centre_and_spread(each) for law in distinct for each in {law, without_location(law)[0]}]
    spread = min((spread for _, spread in shapes if spread), default=1.0)
    trends = [
        np.abs(each.statistic.slope).max() * typical_horizon(problem.process)
        for each in conditions
        if isinstance(each.statistic, Retrended)
    ]
    width = jax.dtypes.canonicalize_dtype(float)
    cure = wider_floats("restate the model")
    loses_steps = _loses_steps(problem)
    # A user's code may take a logarithm or a small power, and so tell tiny numbers from zero as a level there does.
    sees_tiny = bool(problem.code) or any(abs(each.level) < 1 / _SQUARABLE for each in conditions)
    faults = {
        f"many of a law's values are so near zero that they underflow in {width}": sees_tiny
        and any(map(_underflows, distinct)),
        f"whether {width} rounding distorts this model's steps could not be checked": loses_steps is None,
        f"an atom is too rare beside those on each side of it for {width} to draw": any(map(_hides_an_atom, laws)),
        f"a law is so narrow beside its size that {width} rounding distorts it": any(_narrow(*each) for each in shapes),
        f"the model's numbers are so large or small that {width} may over- or underflow": not has_wide_range()
        and not (
            fits([each.level for each in conditions])
            and all(1 / _SQUARABLE < (spread or abs(centre) or 1) < _SQUARABLE for centre, spread in shapes)
        ),
        f"the steps are so small beside the state that {width} rounding distorts them": (
            epsilon() * max(trends, default=0) > _COARSE * spread or loses_steps
        ),
    }
    return tuple(
        f"{fault}, so the estimate may be off: measure in units and from an origin near the values, or {cure}"
        for fault, found in faults.items()
        if found
    )
