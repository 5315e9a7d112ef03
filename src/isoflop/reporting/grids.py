"""Figures that set several experiments side by side."""

import textwrap
from collections.abc import Callable, Sequence
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from isoflop.analyses.fit.result import Fit
from isoflop.analyses.fit.shown import ShownRun
from isoflop.messages.units import count, scientific
from isoflop.reporting import marks
from isoflop.reporting.figures import plot
from isoflop.reporting.plots import loss_at
from isoflop.reporting.reach import advised_model, measured_optima, own_ratio
from isoflop.reporting.style import PALETTE, key, log_axis, loss_label, panels, styled


def side_by_side(fits: dict[str, Fit], figures: Sequence[str], per_row: int = 3) -> Figure:
    """A panel for each experiment on shared scales; with several `figures`, a row for each."""
    with styled():
        figure, axes = panels(
            len(fits) * len(figures), len(figures) if len(figures) > 1 else per_row
        )
        for column, name in enumerate(figures):
            own = axes[column :: len(figures)]
            for panel, (label, fit) in zip(own, fits.items(), strict=True):
                plot(fit, name, panel)
                panel.set_title(textwrap.fill(label, 44), loc="left", fontweight="bold")
            if name in ("params", "tokens", "tokens-per-param", "warmup"):
                lows, highs = zip(*(panel.get_ylim() for panel in own), strict=True)
                for panel in own:
                    panel.set_ylim(min(lows), max(highs))
    return figure


def _together(
    axes: Axes,
    fits: dict[str, Fit],
    measured: Callable[[ShownRun], float],
    law: Callable[[Fit, float | None, float], float],
) -> None:
    """Each experiment's law through its measured optima or, without any, through its runs."""
    for (label, fit), colour, marker in zip(fits.items(), cycle(PALETTE), cycle("osD^vP")):
        ratio = own_ratio(fit)
        for budgets, line in zip(marks.budgets(fit), ("-", "--"), strict=True):
            values = [law(fit, ratio, flops) for flops in budgets]
            axes.plot(budgets, values, line, color=colour, linewidth=1)
        points = [
            ShownRun("the optimum", o.params.value, o.tokens.value, o.flops, o.loss.value)
            for o in measured_optima(fit)
        ] or marks.fitted(fit)
        x, y = [point.flops for point in points], [measured(point) for point in points]
        axes.plot(x, y, marker, color=colour, label=label, gid="keyed")
        for point, *place in zip(points, x, y, strict=True):
            marks.name(axes, place[0], place[1], f"{label}, {marks.described(point)}")
    log_axis(axes.xaxis, marks.COMPUTE, scientific)
    key(axes, most=20)


def losses_together(fits: dict[str, Fit]) -> Figure:
    with styled():
        figure, (axes,) = panels()
        _together(axes, fits, lambda run: run.loss, lambda *question: loss_at(*question).value)
        units = {fit.loss_unit for fit in fits.values()}
        axes.set_ylabel(loss_label(*units) if len(units) == 1 else "Loss, in each group's unit")
    return figure


def sizes_together(fits: dict[str, Fit]) -> Figure:
    with styled():
        figure, (axes,) = panels()
        _together(
            axes,
            fits,
            lambda run: run.params,
            lambda fit, ratio, c: advised_model(fit, c, ratio)[0],
        )
        log_axis(axes.yaxis, "Parameters", count)
    return figure
