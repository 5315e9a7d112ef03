"""The way from runs and options to an audited fit, which all verbs share."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict

from isoflop.accounting import SIZE_CONVENTIONS, SizeConvention
from isoflop.checks import run_checks
from isoflop.checks.evidence import Evidence
from isoflop.errors import InputError, did_you_mean
from isoflop.findings import by_severity
from isoflop.laws.fitting.estimator import SURFACES, Estimator
from isoflop.laws.measuring.noise import Noise, seed_noise
from isoflop.laws.measuring.points import Points, isoflop_points
from isoflop.laws.measuring.recount import recount
from isoflop.laws.measuring.repeats import seed_repeats
from isoflop.laws.result import Fit
from isoflop.laws.tuning.hparams import fit_hparams, study_settings
from isoflop.laws.tuning.ideal_tuning import IdealTuning, excess_loss, observed_and_ideal
from isoflop.runs.load import Runs, Texts, as_list, read
from isoflop.runs.select import split
from isoflop.runs.table import RunTable, has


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


def for_each_group(runs: Runs, options: Mapping[str, Any], verb: Callable[[RunTable], Any]) -> Any:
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


def estimator_of(options: Mapping[str, Any]) -> Estimator:
    settings = _picked(options, "method", "interval", "noise", "seed")
    if (
        isinstance(source := settings.get("noise"), str | os.PathLike)
        and source != "auto"
        and Path(source).exists()
    ):
        settings["noise"] = measure_noise(read(source))
    return Estimator(**settings)


def _points(table: RunTable, estimator: Estimator, size: SizeConvention | None) -> Points:
    points = isoflop_points(table, as_measured=estimator.method in SURFACES)
    if size and size not in SIZE_CONVENTIONS:
        raise InputError(f"--size: '{size}' is not known. {did_you_mean(size, SIZE_CONVENTIONS)}")
    return recount(points, size) if size else points


def evidence_of(table: RunTable, options: Mapping[str, Any]) -> Evidence:
    estimator = estimator_of(options)
    return Evidence(
        _points(table, estimator, options.get("size")), table=table, estimator=estimator
    )


def analyse(table: RunTable, options: Mapping[str, Any], evidence: Evidence | None = None) -> Fit:
    evidence = evidence or evidence_of(table, options)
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


def measure_noise(table: RunTable) -> Noise:
    repeats = seed_repeats(table.usable("seed"))
    if not len(repeats.loss):
        raise InputError(
            f"{table.name}: no setting was measured at the same step with two seeds. Repeat a run."
        )
    return replace(seed_noise(repeats), group=table.group)
