"""The verbs of the Python API. Each reads runs, calls the statistics, and returns a result.

With `by`, a verb returns a list with one result for each group.
"""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any, TypedDict, Unpack

from isoflop.accounting import SIZE_CONVENTIONS, SizeConvention
from isoflop.checks import Audit, run_checks
from isoflop.checks.evidence import Evidence
from isoflop.errors import InputError, did_you_mean
from isoflop.findings import Finding, by_severity
from isoflop.laws.fitting.estimator import SURFACES, Estimator
from isoflop.laws.forecasting.adaptive import Suggestion, next_runs
from isoflop.laws.forecasting.backtest import Backtest, forecast_largest
from isoflop.laws.forecasting.comparison import Comparison, compare_fits
from isoflop.laws.forecasting.published_fits import NAMES, published_fit
from isoflop.laws.measuring.noise import Noise, given_noise, seed_noise
from isoflop.laws.measuring.points import Points, isoflop_points
from isoflop.laws.measuring.recount import recount
from isoflop.laws.measuring.repeats import seed_repeats
from isoflop.laws.result import Amount, Fit
from isoflop.laws.tuning.hparams import fit_hparams, study_settings
from isoflop.laws.tuning.ideal_tuning import IdealTuning, excess_loss, observed_and_ideal
from isoflop.runs.load import Runs, Texts, as_list, read
from isoflop.runs.select import split
from isoflop.runs.table import RunTable, has
from isoflop.saved import is_saved_fit, load_fit
from isoflop.units import parse_positive


class Reading(TypedDict, total=False):
    """The options of `isoflop.read`, and `by`."""

    where: Texts
    column: Mapping[str, str] | None
    set: Mapping[str, str | float] | None
    join: Any
    name_pattern: Texts
    line_pattern: Texts
    by: Texts


class Options(Reading, total=False):
    """The options of every verb that fits (docs/python.md)."""

    size: SizeConvention | None
    method: str
    interval: str
    noise: str | float | os.PathLike[str] | Noise
    seed: int
    sweep: Runs | None


def _picked(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names if options.get(name) is not None}


def _each(runs: Runs, options: Mapping[str, Any], verb: Callable[[RunTable], Any]) -> Any:
    """The verb's result for the table, or for each of its groups."""
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"Unknown option '{name}'. {did_you_mean(name, Options.__annotations__)}")
    reading = _picked(options, *(name for name in Reading.__annotations__ if name != "by"))
    by, results = as_list(options.get("by", ())), []
    for table in split(read(runs, **reading), by):
        try:
            results.append(verb(table))
        except InputError as error:
            if str(error).startswith((table.name, "--")):
                raise
            raise InputError(f"{table.name}: {error}") from None
    return results if by else results[0]


def _estimator(options: Mapping[str, Any]) -> Estimator:
    settings = _picked(options, "method", "interval", "noise", "seed")
    if (
        isinstance(source := settings.get("noise"), str | os.PathLike)
        and source != "auto"
        and Path(source).exists()
    ):
        settings["noise"] = noise(source)
    return Estimator(**settings)


def _points(table: RunTable, estimator: Estimator, size: SizeConvention | None) -> Points:
    points = isoflop_points(table, as_measured=estimator.method in SURFACES)
    if size and size not in SIZE_CONVENTIONS:
        raise InputError(f"--size: '{size}' is not known. {did_you_mean(size, SIZE_CONVENTIONS)}")
    return recount(points, size) if size else points


def _evidence(table: RunTable, options: Mapping[str, Any]) -> Evidence:
    estimator = _estimator(options)
    return Evidence(
        _points(table, estimator, options.get("size")), table=table, estimator=estimator
    )


def _fit(table: RunTable, options: Mapping[str, Any], evidence: Evidence | None = None) -> Fit:
    evidence = evidence or _evidence(table, options)
    points, estimator = evidence.points, evidence.estimator
    law = replace(estimator.fit(points), hparams=study_settings(points), group=table.group)
    if (sweep := options.get("sweep")) is not None:
        law = _with_sweep(law, points, read(sweep), estimator)
    elif has(table.frame, "stage") and (table.frame["stage"] == "sweep").any():
        with suppress(InputError):  # a study may sweep something else, or be unfinished
            law = _with_sweep(law, points, table, estimator)
    checked = run_checks(replace(evidence, fit=law))
    findings = by_severity([*checked.findings, *table.findings, *law.findings])
    return replace(law, findings=findings, not_checked=checked.not_checked)


def _with_sweep(law: Fit, points: Points, sweep: RunTable, estimator: Estimator) -> Fit:
    laws = fit_hparams(
        sweep, window=(0, math.inf), interval=estimator.interval, noise="auto", seed=estimator.seed
    )
    if law.hparams and not laws.warmup_tokens:
        laws = replace(
            laws, warmup_tokens=law.hparams.warmup_tokens, beta2=laws.beta2 or law.hparams.beta2
        )
    ideal = None
    if (excess := excess_loss(points, sweep)) is not None and (excess >= 0).any():
        with suppress(InputError):  # the sweep may reach too few budgets
            same_noise = replace(estimator, noise=law.noise)
            observed, tuned = (
                same_noise.fit(part).exponent for part in observed_and_ideal(points, excess)
            )
            ideal = IdealTuning(tuned, observed, float(excess[excess >= 0].max()))
    return replace(law, hparams=laws, ideal_tuning=ideal)


def fit(runs: Runs, **options: Unpack[Options]) -> Any:
    """The compute-optimal law, as a `Fit`."""
    return _each(runs, options, lambda table: _fit(table, options))


def is_made(source: object) -> bool:
    """Whether `source` is a fit, a saved fit or the name of a published law, and not runs."""
    is_published = isinstance(source, str) and source.lower() in NAMES and not Path(source).exists()
    return isinstance(source, Fit) or is_published or is_saved_fit(source)


def _fits(source: Any, options: Mapping[str, Any]) -> Any:
    """The fit of runs, or one that is already made."""
    if not is_made(source):
        return fit(source, **options)
    if options:
        raise InputError(
            f"A fit is already made, so --{min(options).replace('_', '-')} cannot apply. Fit the "
            "runs again with it."
        )
    if isinstance(source, Fit):
        return source
    return load_fit(source) if is_saved_fit(source) else published_fit(source.lower())


def predict(source: Runs | Fit, flops: Amount = None, **options: Any) -> Any:
    """A `Prediction` from runs, a fit, a saved fit, or the name of a published law.

    Takes the keywords of `Fit.predict`, and for runs those of `fit`.
    """
    question = {
        name: options.pop(name) for name in signature(Fit.predict).parameters if name in options
    }
    fits = _fits(source, options)
    if isinstance(fits, list):
        return [law.predict(flops, **question) for law in fits]
    return fits.predict(flops, **question)


def audit(runs: Runs, **options: Unpack[Options]) -> Any:
    """What may bias a study, as an `Audit`. Runs that allow no law yet are checked too."""

    def verb(table: RunTable) -> Audit:
        evidence = _evidence(table, options)
        given_noise(evidence.estimator.noise)
        try:
            law = _fit(table, options, evidence)
        except InputError as error:
            checked = run_checks(evidence)
            no_law = Finding("no-law", "error", f"No law can be fitted: {error}")
            findings = by_severity(
                [no_law, *checked.findings, *table.findings, *evidence.points.findings]
            )
            return Audit(findings, checked.not_checked, table.group)
        return Audit(law.findings, law.not_checked, table.group)

    return _each(runs, options, verb)


def backtest(runs: Runs, **options: Unpack[Options]) -> Any:
    """Forecasts of the largest budget from the smaller ones, as a `Backtest`."""

    def verb(table: RunTable) -> Backtest:
        evidence = _evidence(table, options)
        whole = evidence.estimator.fit(evidence.points)
        return replace(
            forecast_largest(evidence.points, evidence.estimator, whole), group=table.group
        )

    return _each(runs, options, verb)


def compare(
    runs: Runs, *, baseline: str | None = None, **options: Unpack[Options]
) -> list[Comparison]:
    """Each group of `by` against the one whose value is `baseline`, by default the first."""
    fits = fit(runs, **options)
    if not isinstance(fits, list) or len(fits) < 2:
        raise InputError(
            "There is one group only. Name the column that tells them apart with --by; for "
            "several files it is 'source'."
        )
    names = {",".join(map(str, law.group.values())): law for law in fits}
    if baseline is not None and str(baseline) not in names:
        raise InputError(
            f"--baseline: there is no group '{baseline}'. {did_you_mean(str(baseline), names)}"
        )
    return compare_fits(fits, fits[0] if baseline is None else names[str(baseline)])


def report(
    runs: Runs,
    out: str | os.PathLike[str],
    *,
    figures: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Any:
    """Write the HTML report, and to the folder `figures` each figure as SVG, PDF and PNG.

    Returns the fit that it shows.
    """
    from isoflop.reporting.page import Experiment, write_report

    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: the report is a page, so end its name in .html.")

    def verb(table: RunTable) -> Experiment:
        evidence, test = _evidence(table, options), None
        law = _fit(table, options, evidence)
        with suppress(InputError):  # too few budgets to hold any back
            test = forecast_largest(evidence.points, evidence.estimator, law)
        return Experiment(table, law, test)

    shown = _each(runs, options, verb)
    experiments = shown if isinstance(shown, list) else [shown]
    write_report(experiments, Path(out), Path(figures) if figures else None)
    return [experiment.fit for experiment in shown] if isinstance(shown, list) else shown.fit


def suggest(runs: Runs, flops: Amount = None, **options: Unpack[Reading]) -> Any:
    """The runs to train next, as a `Suggestion`; by default for the budget that is due."""
    budget = None if flops is None else parse_positive(flops, "--flops")
    return _each(
        runs,
        options,
        lambda table: Suggestion(next_runs(isoflop_points(table), budget), table.group),
    )


def hparams(
    runs: Runs,
    *,
    min_params: float | str | None = None,
    max_params: float | str | None = None,
    **options: Unpack[Options],
) -> Any:
    """Learning-rate and batch-size laws from a sweep, as `Hparams`.

    Sizes outside `min_params` to `max_params` are left out of the laws and check them.
    """
    low = parse_positive(min_params, "--min-params") if min_params else 0
    high = parse_positive(max_params, "--max-params") if max_params else math.inf
    estimator = _estimator(options)

    def verb(table: RunTable) -> Any:
        laws = fit_hparams(
            table,
            window=(low, high),
            interval=estimator.interval,
            noise=estimator.noise,
            seed=estimator.seed,
        )
        return replace(laws, findings=table.findings + laws.findings, group=table.group)

    return _each(runs, options, verb)


def noise(runs: Runs, **options: Unpack[Reading]) -> Any:
    """The spread between seeds as a function of the loss, as `Noise`."""

    def verb(table: RunTable) -> Noise:
        repeats = seed_repeats(table.usable("seed"))
        if not len(repeats.loss):
            raise InputError(
                "no setting was measured at the same step with two seeds. Repeat a run."
            )
        return replace(seed_noise(repeats), group=table.group)

    return _each(runs, options, verb)
