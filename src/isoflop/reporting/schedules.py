"""The figure of what the schedule does to the loss."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from isoflop.analyses.fit.result import Fit
from isoflop.analyses.fit.shown import as_frame
from isoflop.laws.estimate import Draws, Estimate, Floats
from isoflop.laws.terms.schedule import SCHEDULE
from isoflop.messages.units import count
from isoflop.reporting import marks
from isoflop.reporting.style import GREY, PALETTE, key, log_axis, loss_label, shortened
from isoflop.runs.schedule import Schedule

CAPTION = (
    "Dots are losses of the largest size, and lines the law. The dashed line is where a run of "
    "each length would end after a cooldown, with its 95% interval."
)


def has_schedules(fit: Fit) -> bool:
    amounts = getattr(fit.forecaster, "amounts", {}).get(SCHEDULE.name, (0, 0))
    return bool(fit._curves or (fit.runs and amounts[1] > SCHEDULE.least))


def schedules(axes: Axes, fit: Fit) -> None:
    params = _logged(axes, fit) if fit._curves else _stated(axes, fit)
    log_axis(axes.xaxis, f"Tokens, at {count(params)} parameters", count)
    axes.set_ylabel(loss_label(fit.loss_unit))
    key(axes)


def _stated(axes: Axes, fit: Fit) -> float:
    """By the term, at the largest size that has several runs."""
    runs = as_frame(marks.fitted(fit))
    counts = runs["params"].value_counts()
    params = float(counts.index[counts >= min(3, counts.max())].max())
    runs = runs[runs["params"] == params]
    lengths = np.geomspace(runs["tokens"].min() / 1.2, 2 * runs["tokens"].max(), 16)
    held, cooled = (fit.forecaster.under(last_rate=rate) for rate in (1.0, 0.0))
    line = [held.central.trend(params, tokens)[0] for tokens in lengths]
    axes.plot(lengths, line, color=PALETTE[0], linewidth=1, label="Constant rate")
    for run, rate in zip(runs.itertuples(), SCHEDULE.read(runs)["last_rate"], strict=True):
        x, y = float(run.tokens), float(run.loss)
        axes.plot(x, y, "o", color=PALETTE[0] if rate else GREY, markersize=3.5)
        marks.name(axes, x, y, f"{run.run or 'A run'} after {count(x)} tokens: loss {y:.3f}")
    _cooled(axes, lengths, lambda tokens: cooled.loss_of(params, tokens))
    return params


def _logged(axes: Axes, fit: Fit) -> float:
    law = fit._curves.nearest(fit._curves.sizes[-1])
    for curve, colour in zip(law.curves, PALETTE, strict=False):
        tokens = np.linspace(curve.tokens[0], curve.tokens[-1], 120)
        line = np.exp(law.trend(curve.rates, tokens)[0])
        axes.plot(tokens, line, color=colour, linewidth=1, label=shortened(curve.run))
        axes.plot(curve.tokens, curve.loss, "o", color=colour, markersize=2)
        for x, y in zip(curve.tokens, curve.loss, strict=True):
            marks.name(axes, x, y, f"{curve.run} after {count(x)} tokens: loss {y:.3f}")

    def cooled(tokens: float) -> Draws:
        return np.exp(law.log_loss(Schedule("cooldown").rates(tokens, law.peak, law.warmup)))

    _cooled(axes, np.geomspace(2 * law.first_tokens, 2 * law.longest, 16), cooled)
    return law.params


def _cooled(axes: Axes, lengths: Floats, loss: Callable[[float], Draws]) -> None:
    ends = (Estimate.of_draws(loss(tokens)) for tokens in lengths)
    value, low, high = np.transpose([(end.value, end.low, end.high) for end in ends])
    axes.fill_between(lengths, low, high, color=GREY, alpha=0.15, linewidth=0)
    axes.plot(lengths, value, "--", color=GREY, linewidth=1.2, label="Cooled down")
