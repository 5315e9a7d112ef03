"""The figures of a fit's laws, with the runs behind them."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from isoflop.accounting.shapes import FLOPS_PER_PARAM_TOKEN
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.fit.shown import ShownRun
from isoflop.laws.estimate import Estimate
from isoflop.laws.published import HOFFMANN, KAPLAN
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.units import count, scientific
from isoflop.reporting import marks
from isoflop.reporting.reach import advised_model, measured_optima, own_ratio
from isoflop.reporting.style import GREY, SECOND, key, log_axis, loss_label, shades

SURFACE_LINES = 6


def _near_the_best(axes: Axes, low: float, high: float) -> None:
    """Runs far above the best losses would flatten the part that matters."""
    top = min(axes.get_ylim()[1], high + 0.4 * (high - low) + 0.03 * high)
    axes.set_ylim(low - 0.06 * (high - low) - 0.01, top)


def isoflop_curves(axes: Axes, fit: Fit) -> None:
    of_size = defaultdict(list)
    for run in fit.runs:
        of_size[run.params].append(run)
    for optimum, colour in zip(fit.optima, shades(len(fit.optima)), strict=True):
        curve, budget = optimum.curve, f"{scientific(optimum.flops)} FLOPs"
        line = "o-" if optimum.used else "o:"
        style = {"color": colour, "markersize": 2.5, "linewidth": 1.1, "gid": "keyed"}
        axes.plot(curve.params, curve.loss, line, label=budget, **style)
        for params, tokens, loss in zip(curve.params, curve.tokens, curve.loss, strict=True):
            point = ShownRun("", params, tokens, optimum.flops, loss)
            run = min(of_size[params], key=lambda r: abs(np.log(r.tokens / tokens)), default=point)
            marks.name(axes, params, loss, marks.described(replace(point, name=run.name)))
    if used := fit.used_optima:
        sizes, losses = zip(*((o.params.value, o.loss.value) for o in used), strict=True)
        axes.plot(sizes, losses, "*", color="black", markersize=7, label="Minimum")
        _near_the_best(axes, min(*losses, axes.dataLim.y0), max(losses))
    log_axis(axes.xaxis, "Parameters", count)
    axes.set_ylabel(loss_label(fit.loss_unit))
    marks.crosses(axes, fit, lambda run: (run.params, run.loss))
    key(axes, most=4)


def loss_surface(axes: Axes, fit: Fit) -> None:
    """Each run has the colour of the nearest size that has a line."""
    law, runs = fit.forecaster, marks.fitted(fit)
    sizes = np.unique([run.params for run in runs])
    sizes = sizes[np.unique(np.linspace(0, len(sizes) - 1, SURFACE_LINES).round().astype(int))]
    nearest = np.abs(np.log([[run.params] for run in runs]) - np.log(sizes)).argmin(axis=1)

    def place(run: ShownRun) -> tuple[float, float]:
        return run.tokens, run.loss

    for number, (size, colour) in enumerate(zip(sizes, shades(len(sizes)), strict=True)):
        own = [run for run, line in zip(runs, nearest, strict=True) if line == number]
        first, last = min(run.tokens for run in own), max(run.tokens for run in own)
        for ends, style in (
            ((first, last), {"label": f"{count(size)} parameters", "gid": "keyed"}),
            ((last, 3 * last), {"linestyle": "--"}),
        ):
            tokens = np.geomspace(*ends, 12)
            loss = [law.trend(size, length)[0] for length in tokens]
            axes.plot(tokens, loss, color=colour, linewidth=1.1, **style)  # type: ignore[arg-type]
        marks.dots(axes, own, place, color=colour, ms=4.5 if len(runs) <= 100 else 3)
    log_axis(axes.xaxis, "Tokens", count)
    axes.set_ylabel(loss_label(fit.loss_unit))
    marks.crosses(axes, fit, place)
    key(axes)


def _optimal(axes: Axes, fit: Fit, label: str, of_size: Callable[[float, float], float]) -> None:
    """`of_size` gives the quantity from the product of size and tokens, and the size."""
    law, used, budgets = fit.forecaster.under(), fit.used_optima, np.concatenate(marks.budgets(fit))

    def of(law: ScalingLaw, flops: float, size: float) -> float:
        return of_size(size * law.cost.tokens(flops, size), size)

    def at(flops: float) -> Estimate:
        flops = min(flops, law.most_useful_flops)
        return Estimate.of_log_draws(law.log_best_sizes(flops)).map(partial(of, law, flops))

    def place(run: ShownRun) -> tuple[float, float]:
        return run.flops, of_size(run.params * run.tokens, run.params)

    marks.forecast(axes, fit, at, label=f"Forecast, a = {fit.forecaster.exponent.value:.3f}")
    if law.is_coupled and not fit.law.is_coupled:
        sizes = [of(fit.law, c, fit.law.best_size(c)) for c in budgets]
        through = f"Through the optima, {fit.exponent.value:.3f}"
        axes.plot(budgets, sizes, color=SECOND, linewidth=1, label=through)
    marks.run_dots(axes, fit, place)
    measured = [o.params.map(partial(of_size, o.flops / o.flops_per_param_token)) for o in used]
    marks.bars(axes, [optimum.flops for optimum in used], measured, label="Measured optimum")
    for optimum, estimate in zip(used, measured, strict=True):
        text = f"The optimum at {scientific(optimum.flops)} FLOPs: {estimate.text(count)}"
        marks.name(axes, optimum.flops, estimate.value, text)
    marks.compute_axis(axes, fit)
    log_axis(axes.yaxis, label, count)
    low, high = axes.get_ylim()
    for other, dashes in ((HOFFMANN, "-."), (KAPLAN, ":")):
        values = [of_size(flops / FLOPS_PER_PARAM_TOKEN, other.at(flops)) for flops in budgets]
        if max(values) > low and min(values) < high:
            axes.plot(budgets, values, dashes, color=GREY, linewidth=1.2, label=other.label)
    # A published law may lie decades away; the data keeps the room.
    axes.set_ylim(low, high)
    marks.crosses(axes, fit, place)
    key(axes)


def optimal_params(axes: Axes, fit: Fit) -> None:
    _optimal(axes, fit, "Parameters", lambda product, size: size)


def optimal_tokens(axes: Axes, fit: Fit) -> None:
    _optimal(axes, fit, "Tokens", lambda product, size: product / size)


def tokens_per_param(axes: Axes, fit: Fit) -> None:
    _optimal(axes, fit, "Tokens per parameter", lambda product, size: product / size**2)


def loss_at(fit: Fit, ratio: float | None, flops: float) -> Estimate:
    law = fit.forecaster.under()
    if ratio:
        return Estimate.of_draws(law.loss_of(*advised_model(fit, flops, ratio)))
    return Estimate.of_draws(law.best_loss(min(flops, law.most_useful_flops)))


def loss_law(axes: Axes, fit: Fit) -> None:
    used, ratio = measured_optima(fit), own_ratio(fit)

    def place(run: ShownRun) -> tuple[float, float]:
        return run.flops, run.loss

    label = f"At {count(ratio)} tokens a parameter" if ratio else "Forecast for the best size"
    if not fit.forecaster.surface:
        floor, power = fit.loss_law.irreducible.value, fit.loss_law.exponent.value
        label = f"Forecast, {floor:.2f} + L₀·C^−{power:.3f}"
    marks.forecast(axes, fit, partial(loss_at, fit, ratio), label=label)
    low, high = axes.dataLim.intervaly
    marks.run_dots(axes, fit, place)
    marks.bars(axes, [o.flops for o in used], [o.loss for o in used], label="Measured optimum")
    marks.compute_axis(axes, fit)
    axes.set_ylabel(loss_label(fit.loss_unit))
    _near_the_best(axes, min(low, axes.dataLim.y0), high)
    marks.crosses(axes, fit, place)
    key(axes)
