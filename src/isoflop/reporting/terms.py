"""What repeats and experts do to the loss: each run against a plain one of its size and length."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from isoflop.analyses.fit.result import Fit
from isoflop.analyses.fit.shown import ShownRun, as_frame
from isoflop.laws.estimate import Estimate
from isoflop.laws.terms import columns_of
from isoflop.laws.terms.experts import EXPERTS
from isoflop.laws.terms.repeats import REPEATS
from isoflop.laws.terms.term import TableTerm
from isoflop.messages.units import count, number
from isoflop.reporting import marks
from isoflop.reporting.diagnostics import percent_axis
from isoflop.reporting.style import GREY, key, log_axis, shades

CAPTION = (
    "Each dot is a run, against the law for a plain run of its size and length. The band is the "
    "95% interval for the best plain model of the largest budget."
)
_SIZES, _LEAST_REACH, _MOST_RISE = 4, 64, 0.5


def has_repeats(fit: Fit) -> bool:
    """In the runs, or in the forecasts that the other figures show."""
    law, flops = fit.forecaster, marks.BEYOND * fit.flops_range[1]
    log_unique = law.under().columns.get("log_unique", np.inf)
    repeats = np.log(law.cost.tokens(flops, law.best_size(flops))) - log_unique > REPEATS.least
    return bool(fit.runs) and (REPEATS.name in law.fitted_terms or repeats)


def has_experts(fit: Fit) -> bool:
    return bool(fit.runs) and EXPERTS.name in fit.forecaster.fitted_terms


def repeats(axes: Axes, fit: Fit) -> None:
    _draw(
        axes,
        fit,
        REPEATS,
        "Loss against fresh data",
        lambda tokens, x: {"log_unique": np.log(tokens / x)},
    )
    log_axis(axes.xaxis, "Epochs", number)


def experts(axes: Axes, fit: Fit) -> None:
    _draw(
        axes,
        fit,
        EXPERTS,
        "Loss against a dense model",
        lambda tokens, x: {"log_sparsity": np.log(x)},
    )
    log_axis(axes.xaxis, "Total over active parameters", number)


def _draw(
    axes: Axes,
    fit: Fit,
    term: TableTerm,
    label: str,
    columns: Callable[[float, float], dict[str, float]],
) -> None:
    """`columns` are the term's, for a model of so many tokens at a place on the axis."""
    law, runs = fit.forecaster, marks.fitted(fit)
    frame, plain = as_frame(runs), law.under(**term.columns)
    params, tokens = (frame[[role]].to_numpy(float) for role in ("params", "tokens"))
    expected = law.like(frame.drop(columns=term.role, errors="ignore")).under(**term.columns)
    rise = frame["loss"].to_numpy() / expected.central.trend(params, tokens)[:, 0] - 1
    times = np.exp(term.amount(columns_of(frame)))
    places: dict[ShownRun, tuple[float, float]] = dict(
        zip(runs, zip(times, rise.clip(max=_MOST_RISE), strict=True), strict=True)
    )

    size = plain.best_size(top := fit.flops_range[1])
    model = size, law.cost.tokens(top, size)
    x = np.geomspace(1, max(times.max(), _LEAST_REACH), 14)
    ratios = (
        law.under(**columns(model[1], each)).trend(*model) / plain.trend(*model) for each in x
    )
    name = f"{count(model[0])} on {count(model[1])} tokens"
    marks.band(axes, x, [Estimate.of_draws(ratio - 1) for ratio in ratios], name)
    axes.axhline(0, color=GREY, linewidth=0.8)
    groups = np.array_split(np.unique(params), min(_SIZES, len(np.unique(params))))
    for sizes, colour in zip(groups, shades(len(groups)), strict=True):
        ends = " to ".join(dict.fromkeys(map(count, sizes[[0, -1]])))
        own = [run for run in runs if sizes[0] <= run.params <= sizes[-1]]
        marks.dots(axes, own, places.__getitem__, color=colour, label=ends, ms=3.5, clip_on=False)
    bottom, top = axes.dataLim.y0, min(axes.dataLim.y1, _MOST_RISE)
    axes.set_ylim(bottom - 0.04 * (top - bottom), min(top + 0.04 * (top - bottom), _MOST_RISE))
    percent_axis(axes, label)
    key(axes)
