"""Checks of the fitted laws."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from isoflop.analyses.fit.estimator import ADDITIVE
from isoflop.analyses.fit.methods import additive_surface
from isoflop.analyses.fit.result import Fit
from isoflop.checks.evidence import Evidence
from isoflop.laws.estimate import Estimate
from isoflop.laws.porian.law import is_dense
from isoflop.laws.porian.locate import LOCATORS
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decimals, number, percent, scientific
from isoflop.runs.table import has

# Exponents that differ by this much part by a factor of 1.6 over four decades of compute.
EXPONENT_GAP = 0.05
# A surface is compared on the points within this log size distance of the optimum.
NEAR_OPTIMUM = 1.2
POOR_R2 = 0.99
POOR_SCATTER = 0.02
# The loss law misses when it is off by this share of the improvement that it had to forecast.
MISSED_SHARE = 0.15
# No whole public study of language models misses its own top by this many times the usual.
MOST_SURPRISE = 4


def implausible_exponent(evidence: Evidence) -> Finding | None:
    if not evidence.fit or 0.1 < (a := evidence.fit.exponent.value) < 1:
        return None
    return Finding(
        "implausible-exponent",
        "error",
        f"With a = {decimals(a, 2)}, more compute would bring hardly more "
        f"{'parameters' if a < 0.5 else 'tokens'}, or fewer.",
        "The minima are probably noise, or the columns mean something else.",
        "Look at the IsoFLOP curves and at the columns that were read.",
        {"exponent": a},
    )


def bending_trend(evidence: Evidence) -> Finding | None:
    if len(used := evidence.used) < 5:
        return None
    x, y = np.log([o.flops for o in used]), np.log([o.params.value for o in used])
    x -= x.mean()
    (bend, slope, _), covariance = np.polyfit(
        x, y, 2, w=1 / np.array([o.log_std for o in used], float), cov=True
    )
    first, last = slope + 2 * bend * x[[0, -1]]
    is_significant = abs(bend) >= stdtrit(len(x) - 3, 0.99) * np.sqrt(covariance[0, 0])
    if abs(last - first) < 2 * EXPONENT_GAP or not is_significant:
        return None
    return Finding(
        "bending-trend",
        "warning",
        f"The optima do not lie on one power law: the local exponent goes from "
        f"{decimals(first, 2)} to {decimals(last, 2)}.",
        f"If that goes on, forecasts give too {'large' if last < first else 'small'} a model.",
        "Mend what holds back the small runs, or refit without the smallest budgets.",
        {"first_exponent": float(first), "last_exponent": float(last)},
    )


def _other_exponents(evidence: Evidence, fit: Fit) -> dict[str, float]:
    """Quick point estimates by the methods that the fit did not use."""
    points, others = evidence.points, {}
    budgets = [rows for rows, o in zip(points.by_budget(), fit.optima, strict=True) if o.used]
    x, log_loss = np.log([o.flops for o in evidence.used]), np.log(evidence.column("loss"))[None]
    for method in ("akima", "parabola"):
        if method == fit.method:
            continue
        if method == evidence.estimator.locator(points):  # the optima were found that way
            y = np.log([o.params.value for o in evidence.used])
        elif method == "akima" and is_dense(points):  # there it follows the noise
            continue
        else:
            y = np.array([LOCATORS[method](points, log_loss, rows)[0][0] for rows in budgets])
        if (found := np.isfinite(y)).sum() >= 3:
            others[method] = float(np.polyfit(x[found], y[found], 1)[0])
    if not fit.law.surface:
        offsets = points.log_params - fit.law.params_law.line(points.log_flops)
        near = replace(points, frame=points.frame[np.abs(offsets) < NEAR_OPTIMUM])
        with suppress(InputError):  # too few points near the optimum
            surface = additive_surface(near, draws=0)[0]
            others["surface"] = float(surface.data_power[0] / surface.curvature[0])
    return others


def estimators_disagree(evidence: Evidence) -> Finding | None:
    if not (fit := evidence.fit) or len(evidence.used) < 3:
        return None
    exponent = fit.exponent
    apart = {
        name: a
        for name, a in _other_exponents(evidence, fit).items()
        if abs(a - exponent.value) > EXPONENT_GAP and not exponent.covers(a)
    }
    if not apart:
        return None
    return Finding(
        "estimators-disagree",
        "warning",
        f"The method {fit.method} gives a = {decimals(exponent.value)}, but "
        + " and ".join(f"{name} gives {decimals(a)}" for name, a in apart.items())
        + ".",
        "The exponent depends on the method by more than its interval shows.",
        f"Look at the curves for skew or ragged points, and compare with {option('method')}.",
        apart,
    )


def poor_surface(evidence: Evidence) -> Finding | None:
    if not (fit := evidence.fit):
        return None
    remedy = (
        f"Leave out unsound runs with {option('where')}, or separate experiments with "
        f"{option('by')}."
    )
    if (scatter := fit.forecaster.scatter or 0) > POOR_SCATTER:
        return Finding(
            "poor-surface",
            "warning",
            f"The larger runs lie about {percent(scatter)} off the surface that forecasts follow.",
            "Sound studies stay within 1%, so the runs may differ in more than size and length.",
            remedy,
            {"r2": fit.r2, "scatter": scatter},
        )
    if fit.method not in ADDITIVE or fit.r2 >= POOR_R2:
        return None
    return Finding(
        "poor-surface",
        "warning",
        f"The surface explains only {percent(fit.r2)} of the variance of the log loss.",
        "Runs that it cannot describe, usually very short ones, raise β and with it the exponent.",
        remedy,
        {"r2": fit.r2},
    )


def fails_backtest(evidence: Evidence) -> Finding | None:
    if not (test := evidence.test) or not (failed := test._failed()):
        return None
    covered, total = (
        sum(getattr(s, part) for s in failed.values()) for part in ("covered", "forecasts")
    )
    worst = max(test.forecasts, key=lambda f: abs(np.log(f.loss.value / f.measured_loss)))
    return Finding(
        "fails-backtest",
        "warning",
        "This study fails its own backtest: its smaller runs forecast the "
        f"{' and the '.join(failed)} of its largest within the interval in {covered} of {total} "
        "cases. At "
        f"{scientific(worst.flops)} FLOPs they give a loss of {worst.loss.text()}, and "
        f"{decimals(worst.measured_loss)} was measured.",
        "A forecast beyond the runs may miss likewise.",
        "Find out what changes from the smaller runs to the largest, or add a larger run.",
        {"covered": covered, "forecasts": total},
    )


def misses_own_runs(evidence: Evidence) -> Finding | None:
    if not evidence.fit or (surprise := evidence.fit.forecaster.surprise or 0) <= MOST_SURPRISE:
        return None
    if fails_backtest(evidence):
        return None
    return Finding(
        "misses-own-runs",
        "warning",
        "This study cannot forecast itself: its smaller runs miss its largest by "
        f"{number(surprise, 2)} times as much as is usual.",
        "The intervals are widened for that, but the law may not be of the assumed form.",
        "Look at the misses with `isoflop backtest`, and for what changes with scale.",
        {"surprise": surprise},
    )


def not_converged(evidence: Evidence) -> Finding | None:
    if not evidence.fit or evidence.fit.forecaster.converged:
        return None
    return Finding(
        "not-converged",
        "warning",
        "The search for the law that fits best did not come to rest.",
        "Forecasts may be off by more than their intervals show.",
        f"Look for unsound runs in the report, and leave them out with {option('where')}.",
    )


def loss_law_misses(evidence: Evidence) -> Finding | None:
    if not (fit := evidence.fit) or not (check := fit.loss_law.check):
        return None
    miss = check.forecast - check.measured
    if abs(miss) <= max(
        MISSED_SHARE * check.gain, 5 * float(fit.noise.at(np.array(check.measured)))
    ):
        return None
    return Finding(
        "loss-law-misses",
        "warning",
        f"Fitted up to {scientific(check.fitted_to_flops)} FLOPs, the loss law forecasts "
        f"{decimals(check.forecast)} at {scientific(check.flops)}, where "
        f"{decimals(check.measured)} was measured.",
        f"Its forecasts are likely too {'high' if miss > 0 else 'low'}.",
        "Check the tuning of the small runs, which caused such a miss in the paper.",
        {"forecast": check.forecast, "measured": check.measured},
    )


def final_check(evidence: Evidence) -> Finding | None:
    """The run that a study trained after writing its forecast down."""
    if not evidence.table or not has(evidence.table.frame, "forecast_value"):
        return None
    runs = evidence.table.usable()
    runs = runs[runs["forecast_value"].notna() & runs["loss_kind"].eq("val")]
    if not len(runs := runs[runs["stage"] == "check"]):
        return None
    run = runs.iloc[-1]
    forecast = Estimate(*(float(run[f"forecast_{part}"]) for part in ("value", "low", "high")))
    held, error = forecast.covers(run["loss"]), float(run["loss"] - forecast.value)
    if run.get("flop_budget", 0) > 0:
        place, model = f"At {scientific(run['flop_budget'])} FLOPs", "recommended model"
    else:
        place = f"For {count(run['params'])} parameters on {count(run['tokens'])} tokens"
        model = "run"
    return Finding(
        "final-check",
        "info" if held else "warning",
        f"{place} the forecast was {forecast.text()}, and the {model} reached "
        f"{decimals(run['loss'])}: {decimals(error, signed=True)}, "
        f"{'inside' if held else 'outside'} the interval.",
        "" if held else f"Forecasts of the loss are likely too {'low' if error > 0 else 'high'}.",
        "" if held else "Extend the ladder before relying on a forecast.",
        {"loss": float(run["loss"]), "error": error, "low": forecast.low, "high": forecast.high},
    )


def floor_not_identified(evidence: Evidence) -> Finding | None:
    if not evidence.fit or evidence.fit.forecaster.loss_law.identified:
        return None
    floor = evidence.fit.forecaster.loss_law.irreducible
    return Finding(
        "floor-not-identified",
        "info",
        f"The irreducible loss could be anything from {decimals(floor.low, 2)} to "
        f"{decimals(floor.high, 2)}."
        if floor.high >= 0.01
        else "The loss falls as a pure power law here, so this method finds no floor at all.",
        "Losses far beyond the data are uncertain in both directions.",
        "A wider range of budgets would show it.",
        {"low": floor.low, "high": floor.high},
    )
