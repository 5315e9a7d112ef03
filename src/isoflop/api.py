"""The verbs of the Python API. Each reads runs, calls the statistics, and returns a result.

With `by`, a verb returns a list with one result for each group.
"""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any, Unpack

from isoflop.analysis import (
    Options,
    Reading,
    analyse,
    estimator_of,
    evidence_of,
    for_each_group,
    measure_noise,
)
from isoflop.checks import Audit, run_checks
from isoflop.errors import InputError, did_you_mean
from isoflop.findings import Finding, by_severity
from isoflop.laws.forecasting.adaptive import Suggestion, next_runs
from isoflop.laws.forecasting.backtest import Backtest, forecast_largest
from isoflop.laws.forecasting.comparison import Comparison, compare_fits
from isoflop.laws.forecasting.published_fits import NAMES, published_fit
from isoflop.laws.measuring.noise import given_noise
from isoflop.laws.measuring.points import isoflop_points
from isoflop.laws.result import Amount, Fit
from isoflop.laws.tuning.hparams import fit_hparams
from isoflop.runs.load import Runs
from isoflop.runs.table import RunTable
from isoflop.saved import is_saved_fit, load_fit
from isoflop.units import parse_positive


def fit(runs: Runs, **options: Unpack[Options]) -> Any:
    """The compute-optimal law, as a `Fit`."""
    return for_each_group(runs, options, lambda table: analyse(table, options))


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
        evidence = evidence_of(table, options)
        given_noise(evidence.estimator.noise)
        try:
            law = analyse(table, options, evidence)
        except InputError as error:
            checked = run_checks(evidence)
            no_law = Finding("no-law", "error", f"No law can be fitted: {error}")
            findings = by_severity(
                [no_law, *checked.findings, *table.findings, *evidence.points.findings]
            )
            return Audit(findings, checked.not_checked, table.group)
        return Audit(law.findings, law.not_checked, table.group)

    return for_each_group(runs, options, verb)


def backtest(runs: Runs, **options: Unpack[Options]) -> Any:
    """Forecasts of the largest budget from the smaller ones, as a `Backtest`."""

    def verb(table: RunTable) -> Backtest:
        evidence = evidence_of(table, options)
        whole = evidence.estimator.fit(evidence.points)
        return replace(
            forecast_largest(evidence.points, evidence.estimator, whole), group=table.group
        )

    return for_each_group(runs, options, verb)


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
        evidence, test = evidence_of(table, options), None
        law = analyse(table, options, evidence)
        with suppress(InputError):  # too few budgets to hold any back
            test = forecast_largest(evidence.points, evidence.estimator, law)
        return Experiment(table, law, test)

    shown = for_each_group(runs, options, verb)
    experiments = shown if isinstance(shown, list) else [shown]
    write_report(experiments, Path(out), Path(figures) if figures else None)
    return [experiment.fit for experiment in shown] if isinstance(shown, list) else shown.fit


def suggest(runs: Runs, flops: Amount = None, **options: Unpack[Reading]) -> Any:
    """The runs to train next, as a `Suggestion`; by default for the budget that is due."""
    budget = None if flops is None else parse_positive(flops, "--flops")
    return for_each_group(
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
    estimator = estimator_of(options)

    def verb(table: RunTable) -> Any:
        laws = fit_hparams(
            table,
            window=(low, high),
            interval=estimator.interval,
            noise=estimator.noise,
            seed=estimator.seed,
        )
        return replace(laws, findings=table.findings + laws.findings, group=table.group)

    return for_each_group(runs, options, verb)


def noise(runs: Runs, **options: Unpack[Reading]) -> Any:
    """The spread between seeds as a function of the loss, as `Noise`."""
    return for_each_group(runs, options, measure_noise)
