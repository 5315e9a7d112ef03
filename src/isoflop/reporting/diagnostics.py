"""The figures that test a fit: its residuals, its backtest, and how the study was run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from isoflop.analyses.backtest import Backtest, Forecast
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.fit.shown import ShownRun, as_frame, fitted_losses
from isoflop.laws.estimate import Estimate
from isoflop.messages.units import count, scientific
from isoflop.points.curves import smoothed
from isoflop.points.noise import Noise
from isoflop.reporting import marks
from isoflop.reporting.style import GREY, MAIN, SECOND, key, log_axis, loss_label, shades
from isoflop.runs.table import RunTable, curves, loss_unit

MAX_CURVES, MAX_CURVE_POINTS, NAMED_POINTS = 40, 300, 12
# Runs within this factor of the best size are the ones that a forecast resembles.
NEAR_BEST = 2
# The axis reaches at least this far, so that tiny residuals look tiny.
LEAST_RESIDUAL = 0.005


def percent_axis(axes: Axes, label: str) -> None:
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda share, _: f"{round(100 * share, 6):+g}%" if abs(share) > 1e-9 else "0")
    )
    axes.locator_params("y", nbins=6, steps=[1, 2, 5, 10])
    axes.set_ylabel(label)


def residuals(axes: Axes, fit: Fit) -> None:
    law, runs = fit.forecaster, marks.fitted(fit)
    expected = fitted_losses(law, as_frame(fit.runs))
    residual = {run: run.loss / loss - 1 for run, loss in zip(fit.runs, expected, strict=True)}
    off_best = {run: abs(np.log(run.params / law.best_size(run.flops))) for run in runs}
    near = [run for run in runs if off_best[run] <= np.log(NEAR_BEST)]
    far = [run for run in runs if off_best[run] > np.log(NEAR_BEST)]
    if len(runs) <= 20 or len(near) < 5:
        near, far = runs, []
    # Runs far from the best size may be far off too, and would flatten the others.
    most = max(3 * max(abs(residual[run]) for run in near), LEAST_RESIDUAL)
    shown = np.clip([residual[run] for run in runs], -most, most)
    low, high = min(1.1 * shown.min(), -LEAST_RESIDUAL), max(1.1 * shown.max(), LEAST_RESIDUAL)

    def place(run: ShownRun) -> tuple[float, float]:
        return run.flops, float(np.clip(residual[run], low, high))

    axes.axhline(0, color=MAIN, label="The fit")
    marks.dots(axes, near, place, label="Run near the best size" if far else "Run", zorder=3)
    marks.dots(axes, far, place, label="Other run", color=marks.RUN_COLOUR, ms=3, clip_on=False)
    axes.set_ylim(low, high)
    log_axis(axes.xaxis, marks.COMPUTE, scientific)
    percent_axis(axes, "Measured loss against the fit")
    marks.crosses(axes, fit, place)
    key(axes)


def _tested(axes: Axes, tests: list[tuple[Forecast, Estimate, float, str]]) -> None:
    """Each test is a forecast, its estimate and the truth as they are drawn, and its words."""
    for held, colour, marker, label in (
        (True, MAIN, "o", "Interval held"),
        (False, SECOND, "s", "Interval missed"),
    ):
        own = [test for test in tests if test[1].covers(test[2]) == held]
        reach = [forecast.flops / forecast.fitted_to_flops for forecast, *_ in own]
        marks.bars(axes, reach, [test[1] for test in own], marker, color=colour, label=label)
        for x, (forecast, estimate, _, words) in zip(reach, own, strict=True):
            basis = f"From the runs up to {scientific(forecast.fitted_to_flops)} FLOPs"
            marks.name(axes, x, estimate.value, f"{basis}, {words}")
    axes.axhline(tests[0][2], color="black", linewidth=1, label="Measured")
    log_axis(axes.xaxis, "Compute, against the largest run in the fit", lambda x: f"{count(x)}×")
    axes.set_xlim(0.9, 1.2 * axes.dataLim.x1)
    key(axes)


def backtest_loss(axes: Axes, test: Backtest) -> None:
    tests = []
    for f in test.forecasts:
        what = "the best size" if f.params else f"{count(f.measured_params)} parameters"
        words = (
            f"the loss of {what} at {scientific(f.flops)} FLOPs was forecast as {f.loss.text()}, "
            f"and measured as {f.measured_loss:.3f}"
        )
        tests.append((f, f.loss.map(lambda loss, f=f: loss / f.measured_loss - 1), 0.0, words))  # type: ignore[misc]
    _tested(axes, tests)
    percent_axis(axes, "Forecast against measured loss")


def backtest(axes: Axes, test: Backtest) -> None:
    """Of the best size where budgets measure it, and otherwise of the loss."""
    tests = [
        (f, f.params, f.measured_params, f"the best size was forecast as {f.params.text(count)}")
        for f in test.forecasts
        if f.params
    ]
    if tests:
        _tested(axes, tests)
        log_axis(axes.yaxis, f"Best size at {scientific(tests[0][0].flops)} FLOPs", count)
    else:
        backtest_loss(axes, test)


def warmup(axes: Axes, fit: Fit) -> None:
    used = fit.used_optima
    budgets = [optimum.flops for optimum in used]
    marks.bars(axes, budgets, [o.tokens for o in used], "o-", color=MAIN, label="Best tokens")
    warmups = [o.warmup_tokens or np.nan for o in used]
    axes.plot(budgets, warmups, "s--", color=SECOND, label="Warmup of the best size")
    marks.run_dots(axes, fit, lambda run: (run.flops, run.tokens))
    log_axis(axes.xaxis, marks.COMPUTE, scientific)
    log_axis(axes.yaxis, "Tokens", count)
    marks.crosses(axes, fit, lambda run: (run.flops, run.tokens))
    key(axes)


def accuracy(axes: Axes, fit: Fit) -> None:
    costs = [step.cost_flops for step in fit.accuracy]
    marks.band(axes, costs, [step.exponent for step in fit.accuracy], "Exponent a")
    axes.plot(costs, [step.exponent.value for step in fit.accuracy], "o", color=MAIN)
    log_axis(axes.xaxis, "Cost of the study (FLOPs)", scientific)
    axes.set_ylabel("Exponent a (circles)", color=MAIN)
    errors = axes.twinx()
    errors.plot(costs, [100 * step.error for step in fit.accuracy], "s--", color=SECOND)
    errors.set_ylabel("Error of the best size in % (squares)", color=SECOND)
    errors.set_ylim(bottom=0)
    errors.grid(False)


def seed_noise(axes: Axes, source: Fit | Noise) -> None:
    noise = source.noise if isinstance(source, Fit) else source
    loss, std = np.array(noise.measured).T
    axes.plot(loss[std > 0], std[std > 0], "o", color=GREY, label="Between seeds")
    line = np.linspace(loss.min(), loss.max(), 30)
    axes.plot(line, noise.at(line), color=MAIN, label="Noise model")
    log_axis(axes.yaxis, "Standard deviation of the loss", "{:.3g}".format)
    axes.set_xlabel(loss_label(source.loss_unit) if isinstance(source, Fit) else "Loss")
    key(axes)


def training_curves(axes: Axes, table: RunTable) -> None:
    frame = table.usable("params", "tokens", "flops", kind="train")
    if "stage" in frame and (frame["stage"] == "ladder").any():
        frame = frame[frame["stage"] == "ladder"]
    runs = sorted(curves(frame), key=lambda run: frame["params"].iloc[run.start])
    runs = runs[:: 1 + (len(runs) - 1) // MAX_CURVES]
    for run, colour in zip(runs, shades(len(runs)), strict=True):
        rows = smoothed(frame.iloc[run])
        rows = rows.iloc[np.unique(np.geomspace(1, len(rows), MAX_CURVE_POINTS).astype(int)) - 1]
        label = str(rows["run"].iloc[0])
        axes.plot(rows["flops"], rows["loss"], color=colour, linewidth=1, label=label, gid="keyed")
        amounts = rows[["params", "tokens", "flops", "loss"]].to_numpy(float)
        for point in amounts[:: -1 - len(amounts) // NAMED_POINTS]:
            marks.name(axes, point[2], point[3], marks.described(ShownRun(label, *point)))
    log_axis(axes.xaxis, marks.COMPUTE, scientific)
    axes.set_ylabel(loss_label(loss_unit(frame)))
    key(axes)
