"""The figure of a fit's metrics against compute."""

from dataclasses import astuple

import numpy as np
from matplotlib.axes import Axes

from isoflop.analyses.fit.result import Fit
from isoflop.analyses.scores.metric import Metric
from isoflop.laws.estimate import Estimate
from isoflop.messages.units import scientific
from isoflop.reporting import marks
from isoflop.reporting.reach import advised_model, own_ratio
from isoflop.reporting.style import PALETTE, key

CAPTION = (
    f"Dots are runs, for up to {len(PALETTE)} metrics. Lines and 95% bands are for the model that "
    "is advised at each budget. A task at chance or too noisy has only its interval, dotted."
)


def scores(axes: Axes, fit: Fit) -> None:
    """Scores if there are any, those in doubt last; or else the metrics that share a unit."""
    first = next((metric for metric in fit.metrics if metric.is_score), fit.metrics[0])
    alike = [m for m in fit.metrics if (m.is_score if first.is_score else m.kind == first.kind)]
    shown = sorted(alike, key=lambda metric: bool(metric.doubt))[: len(PALETTE)]
    for metric, colour in zip(shown, PALETTE, strict=False):
        _draw(axes, fit, metric, colour)
    marks.compute_axis(axes, fit)
    axes.set_ylabel("Score (%)" if first.is_score else first.kind.capitalize())
    key(axes)


def _draw(axes: Axes, fit: Fit, metric: Metric, colour: str) -> None:
    unit, ratio = 100 / metric.full_marks if metric.is_score else 1, own_ratio(fit)

    def at(flops: float) -> Estimate:
        estimate = metric.at(fit.forecaster.under(), *advised_model(fit, flops, ratio))
        return estimate.map(lambda value: unit * value)

    axes.plot(metric.flops, unit * np.array(metric.values), "o", color=colour, markersize=2.5)
    runs = {run.flops: run for run in marks.fitted(fit)}
    is_unique = len(set(metric.flops)) == len(metric.flops)
    for flops, value in zip(metric.flops, metric.values, strict=True):
        known = is_unique and flops in runs
        run = marks.described(runs[flops]) if known else f"A run of {scientific(flops)} FLOPs"
        marks.name(axes, flops, unit * value, f"{run}, {metric.name} {metric.number(value)}")
    if metric.doubt:
        budgets = np.concatenate(marks.budgets(fit))
        _, low, high = np.transpose([astuple(at(flops)) for flops in budgets])
        axes.plot(budgets, low, ":", color=colour, linewidth=1, label=metric.name, gid="keyed")
        axes.plot(budgets, high, ":", color=colour, linewidth=1)
    else:
        marks.forecast(axes, fit, at, colour, label=metric.name, gid="keyed")
