"""Plots of results. Each draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.calls.analyze import Analysis
from jaxrare.calls.conditioned_paths import Paths, Points
from jaxrare.calls.design import Design
from jaxrare.calls.sweep import Sweep
from jaxrare.calls.tail_curve import TailCurve
from jaxrare.calls.tune import Tuned
from jaxrare.core import checks
from jaxrare.core.modes import host_call
from jaxrare.distributions.fitting.excesses import shapes_by_threshold
from jaxrare.distributions.fitting.fitted import FittedTail
from jaxrare.distributions.host import evaluate
from jaxrare.engine.moments import Z
from jaxrare.engine.result import Estimate
from jaxrare.tuning.mixture.big_jump import BigJump

if TYPE_CHECKING:
    from matplotlib.axes import Axes


__all__ = [
    "convergence",
    "design",
    "error_surface",
    "fitted_tail",
    "inputs",
    "mean_excess",
    "paths",
    "routes",
    "sweep",
    "tail_curve",
    "tail_shape",
]

_FEWEST_EXCESSES = 5  # whose mean is still worth drawing
_LABEL_WIDTH = 28  # characters
_BIG_JUMP = 0.15  # of a path's range
_UNUSUAL = 8  # times its median jump


def _axes(ax: "Axes | None", **labels: object) -> "Axes":
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("plots need matplotlib: run `pip install matplotlib`") from None
        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.set(**labels)
    return ax


def convergence(result: Estimate, ax: "Axes | None" = None) -> "Axes":
    """The estimate and its 95% band as samples came in.

    Args:
        result: What `estimate` returned.
        ax: The matplotlib axes to draw on; by default, a new figure's.

    Examples:
        >>> total = rare.RandomWalk(rare.Lomax(2.0), 5)
        >>> ax = rare.plot.convergence(rare.estimate(jax.random.key(0), total, rare.Final() > 100, samples=10**5))
    """
    evidence = checks.instance("result", result, Estimate, "what estimate returns").evidence
    history = (*evidence.history, evidence.moments)
    ax = _axes(ax, xlabel="samples", ylabel="probability", xscale="log")
    counts, values, errors = np.array([(each.count, each.values[0], each.std_error([1.0])) for each in history]).T
    ax.fill_between(counts, np.maximum(values - Z * errors, 0), values + Z * errors, alpha=0.25, label="95% band")
    ax.plot(counts, values, marker=".", label="estimate")
    ax.legend()
    return ax


def sweep(found: Sweep, ax: "Axes | None" = None) -> "Axes":
    """Each probability with its 95% interval, against its value or else its place. Those with warnings are crossed.

    Args:
        found: What `sweep` returned.
        ax: The matplotlib axes to draw on; by default, a new figure's.

    Examples:
        >>> def total(alpha):
        ...     return rare.RandomWalk(rare.Lomax(alpha), 5), rare.Final() > 100
        >>> ax = rare.plot.sweep(rare.sweep(jax.random.key(0), total, [2.0, 3.0]))
    """
    columns = checks.instance("found", found, Sweep, "what sweep returns").columns
    has_numbers = all(isinstance(value, int | float) for value in found.values)
    places = np.array(found.values) if has_numbers else np.arange(len(found))
    ax = _axes(ax, xlabel="value" if has_numbers else "place in values", ylabel="probability", yscale="log")
    ax.vlines(places, columns["low"], columns["high"], alpha=0.5)
    ax.plot(places, columns["probability"], ".")
    if (warned := columns["warnings"] != "").any():
        ax.plot(places[warned], columns["probability"][warned], "x", color="C3", label="has warnings")
        ax.legend()
    return ax


def design(found: Design, ax: "Axes | None" = None) -> "Axes":
    """A descent, step by step: each event's rough probability with its limit, and the cost on a second axis.

    For a risk measure it shows the value at risk in place of the probabilities.

    Args:
        found: What `design` returned.
        ax: The matplotlib axes to draw on; by default, a new figure's.

    Examples:
        >>> def bar(strength):
        ...     return rare.Simulator(lambda key: jax.random.normal(key) - strength), rare.Final() > 0
        >>> weight = lambda strength: strength
        >>> found = rare.design(jax.random.key(0), bar, {"strength": 6.0}, cost=weight, probability=3e-7, steps=60)
        >>> ax = rare.plot.design(found)
    """
    history = checks.instance("found", found, Design, "what design returns").history
    if "value_at_risk" in history:
        ax = _axes(ax, xlabel="step", ylabel="rough value at risk")
        ax.plot(history["value_at_risk"])
    else:
        ax = _axes(ax, xlabel="step", ylabel="rough probability, and its limit", yscale="log")
        lines = ax.plot(np.where(history["probability"] > 0, history["probability"], np.nan), linewidth=1)
        for line, limit in zip(lines, found.limits, strict=False):
            ax.axhline(limit, color=line.get_color(), linestyle="--")
    if found.cost is not None:
        _axes(ax.twinx(), ylabel="cost, in black").plot(history["cost"], color="black")  # type: ignore[arg-type]
    return ax


def tail_curve(curve: TailCurve, ax: "Axes | None" = None, *, asymptote: bool = True) -> "Axes":
    """A tail curve with its band, against the big-jump asymptote where there is one.

    Args:
        curve: What `tail_curve` returned.
        ax: The matplotlib axes to draw on; by default, a new figure's.
        asymptote: Whether to draw it.

    Examples:
        >>> insurer = rare.CompoundPoisson(1.0, rare.Lomax(1.5), float("inf"), drift=-4.0)
        >>> ax = rare.plot.tail_curve(rare.tail_curve(jax.random.key(0), insurer, rare.Max(), [10, 100, 1000]))
    """
    levels = checks.instance("curve", curve, TailCurve, "what tail_curve returns").levels
    scale = "log" if 0 < levels[0] < levels[-1] / 10 else "linear"
    ax = _axes(ax, xlabel="level", ylabel="probability of exceeding it", xscale=scale, yscale="log")
    ax.fill_between(levels, curve.lower, curve.upper, alpha=0.25, label="95% band")
    ax.plot(levels, curve.values, marker=".", label="estimate")
    if asymptote and np.isfinite(approximation := curve.asymptote()).any():
        ax.plot(levels, np.where(approximation < 1, approximation, np.nan), "--", color="0.3", label="asymptote")
    ax.legend()
    return ax


def paths(drawn: Paths, ax: "Axes | None" = None, *, coordinate: int = 0) -> "Axes":
    """One coordinate of conditioned paths. A jump is marked if it is 15% of its path's range and 8 times the median.

    Args:
        drawn: What `conditioned_paths` returned.
        ax: The matplotlib axes to draw on; by default, a new figure's.
        coordinate: Which to show, from 0.

    Examples:
        >>> walk = rare.RandomWalk(rare.Normal(0.0, 1.0), 50)
        >>> ax = rare.plot.paths(rare.conditioned_paths(jax.random.key(0), walk, rare.Final() > 40, count=5))
    """
    checks.instance("drawn", drawn, Paths, "what conditioned_paths returns")
    checks.count("coordinate", coordinate, 0, drawn.values[0][0].size - 1)
    ax = _axes(ax, xlabel="time", ylabel="value, given the event")
    marks = []
    for times, *parts in zip(drawn.times, drawn.values, drawn.jumps, strict=True):
        values, jumps = (part.reshape(len(times), -1)[:, coordinate] for part in parts)
        ax.plot(times, values, color="C0", linewidth=0.9, alpha=0.6)
        usual = np.median(np.abs(jumps[jumps != 0])) if jumps.any() else 0
        marks.append(np.stack([times, values])[:, np.abs(jumps) > max(_BIG_JUMP * np.ptp(values), _UNUSUAL * usual)])
    if np.hstack(marks).size:
        times, values = np.hstack(marks)
        ax.scatter(times, values, color="C3", s=16, zorder=3, label="big jump")
        ax.legend()
    return ax


def inputs(points: Points, ax: "Axes | None" = None, *, most: int = 12, names: Sequence[str] | None = None) -> "Axes":
    """The `most` inputs or draws that the event moves furthest, each point as a normal score.

    Each is labelled by its name or its line, and by its median in its own units. One that plays no part fills the grey
    band. `names` has one entry for every coordinate of every input.

    Args:
        points: What `conditioned_paths` returned.
        ax: The matplotlib axes to draw on; by default, a new figure's.
        most: How many inputs to show.
        names: Their labels.

    Examples:
        >>> model = rare.StaticModel(lambda a, b: a + b / 4, rare.Normal(0.0, 1.0), rare.Normal(0.0, 1.0))
        >>> ax = rare.plot.inputs(rare.conditioned_paths(jax.random.key(0), model, rare.Final() > 2, count=50))
    """
    scores = checks.instance("points", points, Points, "what conditioned_paths returns for a StaticModel").scores
    if names is not None and len(names) not in (len(points.names), scores.shape[1]):
        raise ValueError(f"names has {len(names)} entries, but the inputs have {len(points.names)} coordinates")
    scores = scores[:, : len(points.names)]
    medians = np.median(np.asarray(points.coordinates), axis=0)
    labels = [
        name + f" ≈ {median:.3g}" * bool(np.isfinite(median))
        for name, median in zip(points.names, medians, strict=True)
    ]
    variances = np.maximum(scores.var(0), 1e-3)
    shown = np.argsort(-(scores.mean(0) ** 2 + variances - np.log(variances)))[: checks.count("most", most)]
    ax = _axes(ax, xlabel="normal score of the input, given the event", ylim=(len(shown) - 0.5, -0.5))
    ax.axvspan(-Z, Z, color="0.9", label="95% of nominal draws")
    spread = np.linspace(-0.25, 0.25, len(scores))[:, None]
    ax.plot(scores[:, shown].ravel(), (np.arange(len(shown)) + spread).ravel(), ".", markersize=3, alpha=0.5)
    ax.plot(scores[:, shown].mean(0), np.arange(len(shown)), "D", color="C3", markersize=5, label="mean")
    ax.set_yticks(range(len(shown)), [(labels if names is None else names)[place] for place in shown])
    ax.legend()
    return ax


def routes(analysis: Analysis, ax: "Axes | None" = None, *, most: int = 12) -> "Axes":
    """The `most` likely ways into an event: each one's share, what drives it, and its reliability index β.

    Args:
        analysis: What `analyze` returned.
        ax: The matplotlib axes to draw on; by default, a new figure's.
        most: How many routes to show.

    Examples:
        >>> model = rare.StaticModel(lambda a, b: jnp.maximum(a, b - 0.5), rare.Normal(0.0, 1.0), rare.Normal(0.0, 1.0))
        >>> ax = rare.plot.routes(rare.analyze(jax.random.key(0), model, rare.Final() > 4))
    """
    found = checks.instance("analysis", analysis, Analysis, "what analyze returns").routes
    shown = found[: checks.count("most", most)]
    if not shown:
        raise ValueError("analysis has no routes, since no way into the event was found")
    others = f" ({len(found) - len(shown)} smaller routes are not shown)" if len(found) > len(shown) else ""
    ax = _axes(ax, xlabel=f"share of the event's probability{others}", xlim=(0, 1.5 * shown[0].share))
    bars = ax.barh(range(len(shown)), [route.share for route in shown], height=0.6)
    indices = ["" if route.reliability_index is None else f", β = {route.reliability_index:.2f}" for route in shown]
    ax.bar_label(bars, [f"{route.share:.1%}{index}" for route, index in zip(shown, indices, strict=True)], padding=4)
    ax.set_yticks(range(len(shown)), [textwrap.fill(route.label, _LABEL_WIDTH) for route in shown])
    ax.invert_yaxis()
    return ax


@host_call
def error_surface(tuned: Tuned, ax: "Axes | None" = None, *, source: int = 0) -> "Axes":
    """The surrogate's cv² over γ and w, with the tuner's route. Other sources keep their tuned γ.

    Args:
        tuned: What `tune` returned from a `BigJump`.
        ax: The matplotlib axes to draw on; by default, a new figure's.
        source: The source of jumps whose γ is varied.

    Examples:
        >>> walk = rare.RandomWalk(rare.Pareto(2.0).centered(), steps=80)
        >>> ruin = (rare.Max(drift=-0.05) >= 160) & (rare.LargestJump() <= 96)
        >>> ax = rare.plot.error_surface(rare.tune(jax.random.key(1), walk, ruin, start=rare.BigJump(0.7, 0.05, 2)))
    """
    surrogate = checks.instance("tuned", tuned, Tuned, "what tune returns").surrogate
    if surrogate is None:
        raise ValueError("tuned has no γ and w to plot: call tune with start=rare.BigJump(...)")
    assert isinstance(tuned.method, BigJump)
    best = np.array(tuned.method.gamma)
    ws = tuned.history["w"]
    route = tuned.history["gamma"].reshape(len(ws), -1)[:, checks.count("source", source, 0, best.size - 1)]
    gammas = np.geomspace(route.min() / 2, route.max() * 1.4, 48)
    grid = np.geomspace(min(ws.min() / 2, 0.01), 0.95, 32)
    varied = np.where(np.arange(best.size) == source, gammas[:, None], best).reshape(-1, *best.shape)
    log_cv2 = jax.lax.map(lambda gamma: jax.vmap(lambda w: surrogate.log_cv2(gamma, w))(grid), varied)
    ax = _axes(ax, xlabel="γ", ylabel="w", xscale="log", yscale="log")
    ax.figure.colorbar(
        ax.contourf(gammas, grid, np.asarray(log_cv2).T / np.log(10), 16, cmap="viridis_r"), ax=ax, label="log₁₀ cv²"
    )
    ax.plot(route, ws, color="C3", linewidth=1.2, marker="o", markevery=[0], label="route")
    ax.plot(best.ravel()[source], tuned.method.w, "*", color="black", markersize=12, label="tuned")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "235" else "")
    ax.legend()
    return ax


def fitted_tail(law: FittedTail, ax: "Axes | None" = None, *, lower: bool = False) -> "Axes":
    """A fitted tail against its data. With `lower`, the lower tail, as sizes of losses.

    Args:
        law: What `fit_tail` returned.
        ax: The matplotlib axes to draw on; by default, a new figure's.
        lower: Whether to show the lower tail.

    Examples:
        >>> ax = rare.plot.fitted_tail(rare.fit_tail(rare.Pareto(2.0).sample(jax.random.key(0), 2000), threshold=3.0))
    """
    checks.instance("law", law, FittedTail, "what fit_tail returns")
    if lower and law.lower is None:
        raise ValueError("law has no lower tail: fit one with fit_tail(data, threshold, lower=...)")
    sign, threshold = (-1, -law.lower) if lower and law.lower is not None else (1, law.threshold)
    data = np.sort(sign * law.data)[::-1]
    shown = data >= min(np.median(data[data > 0]) if threshold > 0 else np.median(data), threshold)
    xlabel = "size of a fall" if lower else "value"
    ax = _axes(
        ax,
        xlabel=xlabel,
        ylabel="probability of exceeding it",
        xscale="log" if threshold > 0 else "linear",
        yscale="log",
    )
    ax.plot(data[shown], (np.arange(len(data))[shown] + 0.5) / len(data), ".", markersize=4, label="data")
    sizes = threshold + (data[0] - threshold) * np.linspace(0, 1.2, 200) ** 3
    ax.plot(sizes, evaluate(law, "cdf" if lower else "sf", sign * sizes), label="fitted tail")
    ax.axvline(threshold, color="0.5", linestyle=":", label="threshold")
    ax.legend()
    return ax


def mean_excess(data: FittedTail | ArrayLike, ax: "Axes | None" = None) -> "Axes":
    """The mean excess over each threshold, with its 95% band. It is straight where a generalised Pareto tail holds.

    `data` is a fitted law, whose threshold is then marked, or its data.

    Args:
        data: What `fit_tail` returned, or the values.
        ax: The matplotlib axes to draw on; by default, a new figure's.

    Examples:
        >>> ax = rare.plot.mean_excess(rare.Pareto(3.0).sample(jax.random.key(0), 2000))
    """
    ranked = _ranked(data)
    counts = np.unique(np.geomspace(_FEWEST_EXCESSES, len(ranked) - 1, 400).astype(int))
    means, squares = (
        np.cumsum(each)[counts - 1] / counts for each in (ranked - ranked[-1], (ranked - ranked[-1]) ** 2)
    )
    excesses = means + ranked[-1] - ranked[counts]
    errors = np.sqrt(np.maximum(squares - means**2, 0) / counts)
    return _banded(_axes(ax, xlabel="threshold", ylabel="mean excess"), data, ranked[counts], excesses, errors)


def tail_shape(data: FittedTail | ArrayLike, ax: "Axes | None" = None) -> "Axes":
    """The fitted shape at each threshold, with its 95% band. It is level where a generalised Pareto tail holds.

    Args:
        data: What `fit_tail` returned, or the values.
        ax: The matplotlib axes to draw on; by default, a new figure's.

    Examples:
        >>> ax = rare.plot.tail_shape(rare.fit_tail(rare.Pareto(3.0).sample(jax.random.key(0), 2000)))
    """
    limit = data.limit if isinstance(data, FittedTail) else np.inf
    thresholds, shapes, errors, _ = shapes_by_threshold(_ranked(data), limit, 0.5, 30)
    ax = _axes(ax, xlabel="threshold", ylabel="fitted shape", xscale="log" if thresholds[0] > 0 else "linear")
    if thresholds[0] > 0:  # within a decade or two, powers of ten run into each other
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    return _banded(ax, data, thresholds, shapes, errors)


def _ranked(data: FittedTail | ArrayLike) -> np.ndarray:
    values = data.data if isinstance(data, FittedTail) else checks.array("data", data, 1)
    if len(values) <= 2 * _FEWEST_EXCESSES:
        raise ValueError(f"data has {len(values)} values, and this plot needs more than {2 * _FEWEST_EXCESSES}")
    return np.sort(values)[::-1]


def _banded(
    ax: "Axes", data: FittedTail | ArrayLike, thresholds: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> "Axes":
    ax.fill_between(thresholds, values - Z * errors, values + Z * errors, alpha=0.25, label="95% band")
    ax.plot(thresholds, values, label="estimate")
    if isinstance(data, FittedTail):
        ax.axvline(data.threshold, color="0.5", linestyle=":", label="threshold")
    ax.legend()
    return ax
