"""A population that finds its own levels and moves.

At each level one stage looks around: it chooses the next level, and tunes the moves. Further stages then count the
states that pass. Its figure is rough, since it has chosen its own levels. `climb.py` repeats its plan without bias.

A pilot alternates `obeyed`, which runs the model, with `reviewed`, which only reads a few numbers. `piloted` does both
in one kernel. `reviewed` also runs in NumPy, which on a CPU saves seconds of compiling.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.pytree import canonical, numpy_for, select, take
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Flags, Index, Number
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.population import moves
from jaxrare.population.moves import MOVES, Menu, by_move
from jaxrare.population.particles import Lead
from jaxrare.population.step import MOVES_A_STAGE, Chains, History, Options, chain_streams, parents_by, stage

MOST_LEVELS = 384  # a probability of 1e-300 takes 365
_PASSING = 0.15  # the share of the states that a level is chosen to let pass
_MOST_STAGES = 12  # at one level, after which a population with no state above it is stuck
_ENOUGH_PASSING = 0.1  # of the chains, for the next level to start from
_ACCEPTED = 0.35  # the share of moves that sizes are tuned to
_ADAPTING = 2.5  # the change in the log of a size, for each unit of error in the share accepted
_LARGEST_SIZE = math.e  # at which every step, however it is spread, draws afresh
_EVEN_PART = 0.3  # of the shares, since what a move does for the other scores does not show in the height
_RANKS = np.array([0.5, 0.25])  # shares of the states, above which a move's effect on the height is also judged
_FIRST_SIZES = by_move({moves.redraw: 0.5, moves.random_walk_of_ease: 0.5}, 1.0)
_CLIMBING = by_move({moves.swap: 0.5, moves.swap_largest: 0.5, moves.shift: 0.0, moves.random_walk_of_ease: 0.0}, 1.0)
_EASING = by_move(
    {
        moves.crank_nicolson: 3.0,
        moves.redraw: 3.0,
        moves.window: 1.0,
        moves.scaled_crank_nicolson: 1.0,
        moves.swap_largest: 0.5,
        moves.random_walk_of_ease: 4.0,
    }
)
_SHAKING_IN_TIME = by_move(
    {
        moves.window: 6.0,
        moves.shift: 3.0,
        moves.scaled_crank_nicolson: 0.5,
        moves.swap: 0.5,
        moves.random_walk_of_ease: 0.0,
    },
    1.0,
)
_NEARLY_ALWAYS = 0.99  # a condition that nominal paths meet so often is a constraint,
_FIRMNESS = 1e6  # and is held this much more firmly
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples serve a pilot for uniform numbers


class Plan(NamedTuple):
    """One row a level. The last level is +inf, the event, and rows after it are unused."""

    levels: Array
    menus: Menu  # for the moves below each
    variances: Array  # relative, of the share that passes each, from one chain in one stage
    memories: Array  # the stages in which a chain forgets whether it had passed

    @property
    def level_count(self) -> Index | np.integer:
        return (self.levels == math.inf).argmax() + 1


class Order(NamedTuple):
    """What the next stage is to do."""

    lead: Lead
    parents: Array
    goes_up: Flags  # whether they are of the states that passed, in place of the latest
    restarts: Flags  # whether the count of passes begins again
    rejudges: Flags
    menu: Menu
    floor: Number
    target: Number  # NaN while it is being chosen
    number: Index  # of stages so far


class Report(NamedTuple):
    """What a stage saw."""

    before: Array  # each chain's height
    history: History
    passes: Array
    spreads: Array  # of each score
    margins: Array  # of each chain's conditions


class Pilot(NamedTuple):
    order: Order
    offered: Array  # how much each move is
    shaking: Index  # stages for which particles are only moved within the event; or 0, to climb
    log_least: Number  # a probability below which the climb is given up
    plan: Plan
    levels: Index  # passed so far
    waited: Index  # stages at this level
    counted: Index  # those that have counted passes
    log_probability: Number  # of being above the floor
    log_variance: Number
    log_nan: Number  # a lower bound on the chance that the model is NaN

    @classmethod
    def starting(
        cls, model: ScoreModel, lead: Lead, chains: int, shaking: Index = 0, log_least: Number = -math.inf
    ) -> "Pilot":
        xp = numpy_for(lead)
        offered = xp.where(lead.is_eased, _EASING, _CLIMBING)
        if shaking:
            offered = _SHAKING_IN_TIME if model.has_time else _CLIMBING
        menu = Menu(offered, _FIRST_SIZES, np.ones(model.size))
        rows = Plan(np.array(math.inf), menu, np.zeros(()), np.zeros(()))
        plan = jax.tree.map(lambda leaf: xp.zeros((MOST_LEVELS, *np.shape(leaf))) + leaf, rows)
        floor = math.inf if shaking else -math.inf
        order = Order(lead, np.arange(chains), False, True, False, menu, floor, math.nan, 0)
        return canonical(cls(order, offered, shaking, log_least, plan, 0, 0, 0, 0.0, 0.0, -math.inf))

    @property
    def arrived(self) -> Flags:
        return self.order.floor == math.inf

    @property
    def goes_on(self) -> Flags:
        xp = numpy_for(self)
        climbs = xp.logical_not(self.arrived) & (self.waited < _MOST_STAGES) & (self.levels < MOST_LEVELS)
        return (climbs & (self.log_probability > self.log_least)) | (self.order.number < self.shaking)


def obeyed(
    model: ScoreModel, chains: Chains, order: Order, streams: Streams, options: Options
) -> tuple[Chains, Report]:
    current = take(select(order.goes_up, chains.kept, chains.current), order.parents)
    current = current._replace(height=jnp.where(order.rejudges, jnp.nan, current.height))
    chains = Chains(current, chains.kept, jnp.where(order.restarts, 0, chains.passes))
    own = chain_streams(streams, order.number, len(order.parents))
    chains, history = stage(model, order.lead, chains, order.menu, (order.floor, order.target), own, options)
    evenly = jnp.full(len(order.parents), 1 / len(order.parents))
    scores = chains.current.scores
    spreads = jnp.sqrt(evenly @ (scores - evenly @ scores) ** 2)
    return chains, Report(current.height, history, chains.passes, spreads, model.verdicts(chains.current.values)[1])


def _next_level(ranked: Array, floor: Number) -> Array:
    """From heights in rising order. On ties it takes the side whose share is nearer, in logs. NaN if none is higher."""
    xp = numpy_for(ranked)
    level = ranked[-math.ceil(_PASSING * len(ranked))]
    higher = xp.where(ranked > level, ranked, np.inf).min()
    share, share_higher = xp.mean(ranked >= level), xp.mean(ranked > level)
    is_higher_better = (level <= floor) | (share * share_higher > _PASSING**2)
    return xp.where(is_higher_better, xp.where(share_higher > 0, higher, np.nan), level)


def _retuned(pilot: Pilot, report: Report, marks: Array) -> Menu:
    """Sizes follow the share accepted. Shares follow how often each move takes a state past one of the `marks`."""
    xp = numpy_for(report)
    history, menu, offered = report.history, pilot.order.menu, pilot.offered
    ranks = xp.sum(xp.concatenate([report.before[None], history.heights]) >= marks[:, None, None], 0)
    is_kind = history.kinds.ravel() == np.arange(len(MOVES))[:, None]
    tried = is_kind.sum(1) + 1
    rewards = (is_kind * xp.diff(ranks, axis=0).ravel() ** 2).sum(1) / tried
    rewards = offered * (rewards / (rewards.max() + 1e-30) + 1e-3)
    shares = _EVEN_PART * offered / offered.sum() + (1 - _EVEN_PART) * rewards / rewards.sum()
    accepted = ((is_kind & history.accepted.ravel()).sum(1) + _ACCEPTED) / tried
    least = by_move({moves.redraw: 0.5 / len(menu.spreads)}, 1e-6)
    is_height_blind = (pilot.shaking > 0) | pilot.order.lead.is_eased  # to what a move is worth
    return Menu(
        xp.where(is_height_blind, offered, shares),
        xp.clip(menu.sizes * xp.exp(_ADAPTING * (accepted - _ACCEPTED)), least, _LARGEST_SIZE),
        xp.where(report.spreads > 0, xp.minimum(report.spreads, 1), menu.spreads),
    )


def _memory(report: Report, target: Number) -> Array:
    """From the correlation between having passed at a stage's start and at its end."""
    xp = numpy_for(report)
    passed = xp.concatenate([report.before[None], report.history.heights]) >= target
    share = passed.mean()
    forgotten = (xp.sum(passed[0] != passed[-1]) + 1) / (2 * share * (1 - share) * passed.shape[1] + 1)
    return 1 / forgotten


def _factors(margins: Array) -> Array:
    """What puts the conditions' margins on one scale, from those of nominal paths."""
    xp = numpy_for(margins)
    is_finite = xp.isfinite(margins)
    ranked = xp.sort(xp.where(is_finite, margins, np.inf), 0)
    places = (np.array([[0.0], [0.1], [0.9], [1.0]]) * xp.maximum(is_finite.sum(0) - 1, 0)).astype(np.int32)
    least, low, high, most = xp.take_along_axis(ranked, places, 0)
    spread = xp.where(high > low, high - low, xp.where(most > least, most - least, 1))
    return xp.where(xp.mean(margins >= 0, 0) >= _NEARLY_ALWAYS, _FIRMNESS, 1) / spread


def _with_row(plan: Plan, number: Index, row: Plan) -> Plan:
    def written(rows: Array, own: Array) -> Array:
        if isinstance(rows, jax.Array):
            return rows.at[number].set(own)
        rows[number] = own
        return rows

    return jax.tree.map(written, plan, row)


@np.errstate(all="ignore")
def reviewed(pilot: Pilot, report: Report) -> Pilot:
    """The pilot after a stage, with its next order."""
    xp = numpy_for(report)
    order, passes = pilot.order, report.passes
    shakes = pilot.shaking > 0
    was_counting = xp.logical_not(xp.isnan(order.target))
    ranked = xp.sort(report.history.heights[1::2].ravel())
    # With several conditions, the first stage only finds their scales.
    rescales = xp.logical_and(order.number == 0, ~shakes) & (len(order.lead.factors) > 1)
    target = xp.where(was_counting | rescales, order.target, _next_level(ranked, order.floor))
    menu = _retuned(pilot, report, xp.append(ranked[-np.ceil(_RANKS * len(ranked)).astype(int)], target))
    lead = order.lead._replace(factors=xp.where(rescales, _factors(report.margins), order.lead.factors))

    counted = xp.where(was_counting, pilot.counted + 1, 0)
    memory = _memory(report, target)
    is_enough = (xp.mean(passes > 0) >= _ENOUGH_PASSING) & (counted >= memory / 2)
    goes_up = was_counting & (is_enough | ((pilot.waited + 1 >= _MOST_STAGES) & xp.any(passes > 0))) & ~shakes
    variance = passes.var() / passes.mean() ** 2 * counted
    variance *= xp.maximum(2 * memory - 1, counted) / counted
    parents = parents_by(xp.where(goes_up, passes, 1), order.number * _GOLDEN % 1)
    floor, next_target = xp.where(goes_up, target, order.floor), xp.where(goes_up | shakes, np.nan, target)
    after = Pilot(
        Order(
            lead,
            parents,
            goes_up,
            xp.logical_or(goes_up, ~was_counting),
            rescales,
            menu,
            floor,
            next_target,
            order.number + 1,
        ),
        pilot.offered,
        pilot.shaking,
        pilot.log_least,
        _with_row(pilot.plan, pilot.levels, Plan(target, menu, variance, memory)),
        pilot.levels + goes_up,
        xp.where(goes_up, 0, pilot.waited + 1),
        counted,
        pilot.log_probability + xp.where(goes_up, xp.log(passes.mean() / (counted * MOVES_A_STAGE)), 0),
        pilot.log_variance + xp.where(goes_up, variance / (len(passes) * counted), 0),
        xp.maximum(pilot.log_nan, pilot.log_probability + xp.log(report.history.is_nan.mean())),
    )
    return jax.tree.map(lambda new, old: xp.asarray(new, old.dtype), after, pilot)


def piloted(
    model: ScoreModel, chains: Chains, pilot: Pilot, streams: Streams, options: Options
) -> tuple[Chains, Pilot]:
    """Climbs in one kernel until it can go no higher, or the chains' `kept` states are in the event."""

    def advance(state: tuple[Chains, Pilot]) -> tuple[Chains, Pilot]:
        chains, report = obeyed(model, state[0], state[1].order, streams, options)
        return chains, reviewed(state[1], report)

    return jax.lax.while_loop(lambda state: state[1].goes_on, advance, (chains, pilot))
