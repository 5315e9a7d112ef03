"""The verbs of the Python API. Each reads runs, calls the statistics, and returns a result.

With `by`, a verb returns a list with one result for each group.
"""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, Unpack

from isoflop.accounting import SIZE_CONVENTIONS
from isoflop.errors import InputError, suggest
from isoflop.laws.estimator import SURFACES, Estimator
from isoflop.laws.hparams import fit_hparams, study_settings
from isoflop.laws.ideal_tuning import IdealTuning, excess_loss, observed_and_ideal
from isoflop.laws.noise import Noise, seed_noise
from isoflop.laws.points import Points, isoflop_points
from isoflop.laws.recount import recount
from isoflop.laws.repeats import seed_repeats
from isoflop.laws.result import Fit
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

    size: str | None
    method: str
    interval: str
    noise: str | float | os.PathLike[str] | Noise
    seed: int
    sweep: Runs | None


def _picked(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def _each(runs: Runs, options: Mapping[str, Any], verb: Callable[[RunTable], Any]) -> Any:
    """The verb's result for the table, or for each of its groups."""
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"Unknown option '{name}'. {suggest(name, Options.__annotations__)}")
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


def _points(table: RunTable, estimator: Estimator, size: str | None) -> Points:
    points = isoflop_points(table, as_measured=estimator.method in SURFACES)
    if size and size not in SIZE_CONVENTIONS:
        raise InputError(f"--size: '{size}' is not known. {suggest(size, SIZE_CONVENTIONS)}")
    return recount(points, size) if size else points


def _fit(table: RunTable, options: Mapping[str, Any]) -> Fit:
    estimator = _estimator(options)
    points = _points(table, estimator, options.get("size"))
    law = estimator.fit(points)
    law = replace(
        law,
        hparams=study_settings(points),
        findings=table.findings + law.findings,
        group=table.group,
    )
    if (sweep := options.get("sweep")) is not None:
        return _with_sweep(law, points, read(sweep), estimator)
    if has(table.frame, "stage") and (table.frame["stage"] == "sweep").any():
        with suppress(InputError):  # a study may sweep something else, or be unfinished
            return _with_sweep(law, points, table, estimator)
    return law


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


def _fits(source: Any, options: Mapping[str, Any]) -> Any:
    """The fit of runs, or one that is already made."""
    if not isinstance(source, Fit) and not is_saved_fit(source):
        return fit(source, **options)
    if options:
        raise InputError(
            f"A fit is already made, so --{min(options).replace('_', '-')} cannot apply. Fit the "
            "runs again with it."
        )
    return source if isinstance(source, Fit) else load_fit(source)


def predict(source: Runs | Fit, flops: float | str, **options: Unpack[Options]) -> Any:
    """A `Prediction` from runs, a `Fit` or a saved fit."""
    fits = _fits(source, options)
    return [law.predict(flops) for law in fits] if isinstance(fits, list) else fits.predict(flops)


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
    shown = _each(runs, options, lambda table: Experiment(table, _fit(table, options)))
    experiments = shown if isinstance(shown, list) else [shown]
    write_report(experiments, Path(out), Path(figures) if figures else None)
    return [experiment.fit for experiment in shown] if isinstance(shown, list) else shown.fit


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
