"""What figures are made of: runs, forecasts, intervals, and the names that pointing shows."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes

from isoflop.analyses.fit.result import Fit
from isoflop.analyses.fit.shown import FINAL_CHECK, ShownRun
from isoflop.laws.estimate import Estimate
from isoflop.messages.units import count, scientific
from isoflop.reporting.reach import measured_optima
from isoflop.reporting.style import GREY, MAIN, PALETTE, SECOND, log_axis

# Laws are drawn on to this many times the largest budget.
BEYOND = 30
COMPUTE = "Compute (FLOPs)"
RUN_COLOUR = "#8593a0"

Place = Callable[[ShownRun], tuple[float, float]]
NAMES: WeakKeyDictionary[Axes, list[tuple[float, float, str]]] = WeakKeyDictionary()


def name(axes: Axes, x: float, y: float, text: str) -> None:
    """What the page says when one points at this place."""
    NAMES.setdefault(axes, []).append((x, y, text))


def described(run: ShownRun) -> str:
    return (
        (f"{run.name}: " if run.name else "")
        + f"{count(run.params)} parameters on {count(run.tokens)} tokens, "
        + f"{scientific(run.flops)} FLOPs, loss {run.loss:.3f}"
        + (f". Left out: {run.left_out}." if run.left_out else "")
    )


def fitted(fit: Fit) -> list[ShownRun]:
    return [run for run in fit.runs if not run.left_out]


def dots(axes: Axes, runs: Sequence[ShownRun], place: Place, **style: Any) -> None:
    if runs:
        places = [place(run) for run in runs]
        style = {"color": "black", "ms": 5 if len(runs) <= 20 else 3.5} | style
        axes.plot(*zip(*places, strict=True), "o", markeredgewidth=0, **style)
        for run, (x, y) in zip(runs, places, strict=True):
            name(axes, x, y, described(run))


def run_dots(axes: Axes, fit: Fit, place: Place) -> None:
    """Faint where optima stand out from them."""
    faint = {"color": RUN_COLOUR, "ms": 3} if measured_optima(fit) else {}
    dots(axes, fitted(fit), place, label="Run", zorder=1.8 if faint else 3, **faint)


def crosses(axes: Axes, fit: Fit, place: Place) -> None:
    """The runs that are left out. They come last, and those above the scale stand at its edge."""
    if not (runs := [run for run in fit.runs if run.left_out]):
        return
    x, y = np.array([place(run) for run in runs]).T
    bottom, top = axes.get_ylim()
    y, is_check = np.minimum(y, top), np.array([run.left_out == FINAL_CHECK for run in runs])
    for own, marker, colour, label in (
        (~is_check, "x", SECOND, "Left out"),
        (is_check, "D", PALETTE[2], "Final check"),
    ):
        if own.any():
            style: Any = {"ms": 6, "zorder": 3} if own.sum() <= 20 else {"ms": 3.5, "zorder": 1.7}
            axes.plot(x[own], y[own], marker, color=colour, label=label, clip_on=False, **style)
    axes.set_ylim(bottom if y.min() > bottom else y.min() - 0.03 * abs(y.min()), top)
    for run, *spot in zip(runs, x, y, strict=True):
        name(axes, spot[0], spot[1], described(run))


def band(axes: Axes, x: Any, estimates: list[Estimate], label: str, colour: str = MAIN) -> None:
    value, low, high = np.array([(e.value, e.low, e.high) for e in estimates]).T
    axes.plot(x, value, color=colour, label=label)
    axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)


def bars(axes: Axes, x: Any, estimates: list[Estimate], marker: str = "o", **style: Any) -> None:
    if estimates:
        value, low, high = np.array([(e.value, e.low, e.high) for e in estimates]).T
        colour = style.setdefault("color", "black")
        # One broken line, which costs far less than a collection.
        ends = np.column_stack([low, high, np.full(len(low), np.nan)]).ravel()
        axes.plot(x, value, marker, zorder=3, **style)
        axes.plot(np.repeat(x, 3), ends, color=colour, linewidth=1)


def budgets(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Those that the runs cover, and those beyond them."""
    low, high = fit.flops_range
    return np.geomspace(low, high, 16), np.geomspace(high, BEYOND * high, 8)


def forecast(
    axes: Axes, fit: Fit, at: Callable[[float], Estimate], colour: str = MAIN, **style: Any
) -> None:
    """A line with its 95% band: solid where there are runs, and dashed beyond them."""
    x = np.concatenate(budgets(fit))
    value, low, high = np.array([(e.value, e.low, e.high) for e in map(at, x)]).T
    measured = len(budgets(fit)[0])
    axes.plot(x[:measured], value[:measured], color=colour, **style)
    axes.plot(x[measured:], value[measured:], "--", color=colour)
    axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)


def compute_axis(axes: Axes, fit: Fit) -> None:
    """With the budgets beyond the runs set apart."""
    top = fit.flops_range[1]
    log_axis(axes.xaxis, COMPUTE, scientific)
    axes.axvspan(top, BEYOND * top, color=GREY, alpha=0.09, linewidth=0, label="Extrapolated")
