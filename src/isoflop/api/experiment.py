"""From one run table to an audited fit, and to the results that lie on that way."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from isoflop.analyses.backtest import Backtest, forecast_largest
from isoflop.analyses.compare.group import Group
from isoflop.analyses.fit.estimator import Estimator
from isoflop.analyses.fit.methods import MIN_RUNS
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.fit.shown import shown_runs
from isoflop.analyses.hparams.fitting import fit_hparams, study_settings
from isoflop.analyses.hparams.ideal_tuning import IdealTuning, excess_loss, observed_and_ideal
from isoflop.analyses.hparams.result import Hparams
from isoflop.analyses.scores.scorer import Scorer
from isoflop.api.options import Options, given
from isoflop.api.provenance import Tracer
from isoflop.checks import Audit, run_checks
from isoflop.checks.evidence import Evidence
from isoflop.messages.errors import InputError, OptionError
from isoflop.messages.findings import Finding, by_severity
from isoflop.messages.spelling import option
from isoflop.points.convention import convention_of, recount, recount_table
from isoflop.points.gather import gather
from isoflop.points.noise import RAMPS, Noise, given_noise, seed_noise
from isoflop.points.repeats import seed_repeats
from isoflop.runs.load import as_list, read
from isoflop.runs.table import RunTable, has, loss_unit
from isoflop.runs.vocabulary.loss_units import NATS, in_words

ALL_SIZES = (0, math.inf)
_NO_IDEAL_TUNING = Finding(
    "no-ideal-tuning",
    "info",
    "The sweep reaches too few of the study's points to estimate the law under ideal tuning.",
    remedy=(
        "That needs its training curves, and the study's rates, batches and sizes within its own."
    ),
)


@dataclass(frozen=True, eq=False)
class Analysis:
    """One table under the options. What several results need is worked out once."""

    table: RunTable
    options: Options

    @cached_property
    def evidence(self) -> Evidence:
        estimator = _estimator(self.table, self.options)
        gathered = gather(self.table)
        points, runs = gathered.budgets, gathered.runs
        if size := self.options.get("size"):
            points, runs = recount(points, size), recount(runs, size)
        return Evidence(points, table=self.table, estimator=estimator, runs=runs)

    @cached_property
    def scorer(self) -> Scorer | None:
        if not (patterns := as_list(self.options.get("metric"))):
            return None
        runs, estimator = self.evidence.measured, self.evidence.estimator
        return Scorer.of(self.table, runs, patterns, estimator.priors, estimator.seed)

    @cached_property
    def fit(self) -> Fit:
        """With its audit."""
        table, evidence, options = self.table, self.evidence, self.options
        law = evidence.estimator.fit(evidence.points, evidence.runs)
        law = replace(law, hparams=study_settings(evidence.points), group=table.group)
        if (sweep := options.get("sweep")) is not None:
            with _about_side_file("sweep"):
                law = _with_sweep(law, evidence, read(sweep), options)
        elif has(table.frame, "stage") and (table.frame["stage"] == "sweep").any():
            with suppress(InputError):  # a study may sweep something else, or be unfinished
                law = _with_sweep(law, evidence, table, options)
        if self.scorer:
            metrics, skipped = self.scorer.fit()
            law = replace(law, metrics=metrics, findings=(*law.findings, *skipped))
        checked = run_checks(replace(evidence, fit=law))
        findings = by_severity([*checked.findings, *_about_the_rows(table, law.findings)])
        return replace(law, findings=findings, not_checked=checked.not_checked)

    def shown_fit(self, tracer: Tracer) -> Fit:
        """For a caller, who may draw and save it."""
        law, table = self.fit, self.table
        if size := self.options.get("size"):
            with suppress(InputError):  # runs that are left out may lack their shapes
                table = recount_table(table, size)
        runs = shown_runs(
            table, self.evidence.points, self.evidence.measured, law.forecaster, law.optima
        )
        return replace(law, runs=runs, provenance=tracer.of(self.table))

    def backtest(self, whole: Fit | None = None) -> Backtest:
        evidence = self.evidence
        points, runs, estimator = evidence.points, evidence.measured, evidence.estimator
        scorer, whole = self.scorer, whole or estimator.fit(points, runs)
        test = forecast_largest(points, runs, estimator, whole, scorer)
        return replace(test, group=self.table.group)

    def as_group(self) -> Group:
        """A group for a comparison, which needs no law of its own if it has one or two runs."""
        runs = self.evidence.measured
        law = self.fit if len(runs.frame) >= MIN_RUNS else None
        return Group(self.table, runs, self.evidence.estimator, law)


def audit(table: RunTable, options: Options) -> Audit:
    analysis = Analysis(table, options)
    evidence = analysis.evidence
    try:
        law = analysis.fit
        return Audit(law.findings, law.not_checked, table.group)
    except OptionError:  # no finding about the study
        raise
    except InputError as error:
        no_law = Finding("no-law", "error", f"No law can be fitted: {error}")
    checked = run_checks(evidence)
    findings = by_severity(
        [no_law, *checked.findings, *_about_the_rows(table, evidence.points.findings)]
    )
    return Audit(findings, checked.not_checked, table.group)


def sweep_laws(table: RunTable, options: Options, window: tuple[float, float]) -> Hparams:
    estimator = _estimator(table, options)
    if size := options.get("size"):
        table = recount_table(table, size)
    return fit_hparams(
        table,
        window=window,
        method=estimator.method,
        interval=estimator.interval,
        noise=estimator.noise,
        seed=estimator.seed,
    )


def measure_noise(table: RunTable) -> Noise:
    repeats = seed_repeats(table.usable("seed"))
    if not len(repeats.loss):
        raise InputError(
            f"{table.name}: no setting was measured at the same step with two seeds. Repeat a run."
        )
    return replace(seed_noise(repeats), group=table.group)


@contextmanager
def _about_side_file(name: str) -> Iterator[None]:
    """The options for reading apply to the runs alone, so advice to use one needs a detour."""
    try:
        yield
    except InputError as error:
        raise OptionError(
            f"{option(name)}: {error} Options for reading apply to the runs alone; a file that "
            "needs them goes through `isoflop import` first."
        ) from None


def _about_the_rows(table: RunTable, of_the_fit: tuple[Finding, ...]) -> list[Finding]:
    """Where FLOPs and budgets disagree, the fit's word on it replaces the reader's."""
    said = {finding.code for finding in of_the_fit} & {"flops-disagree"}
    return [*(finding for finding in table.findings if finding.code not in said), *of_the_fit]


def _estimator(table: RunTable, options: Options) -> Estimator:
    settings = given(options, "method", "interval", "noise", "seed")
    noise = settings.get("noise", "auto")
    if isinstance(noise, str | os.PathLike) and noise != "auto" and Path(noise).exists():
        with _about_side_file("noise"):
            repeats = read(noise)
            noise = measure_noise(repeats)
        _check_unit("noise", loss_unit(repeats.usable()), table)
    elif str(noise).strip().lower() in RAMPS:
        _check_unit("noise", NATS, table)
    settings["noise"] = given_noise(noise) or "auto"
    return Estimator(**settings)


def _check_unit(name: str, unit: str, table: RunTable) -> None:
    if unit != (own := loss_unit(table.usable())):
        raise OptionError(
            f"{option(name)} is in {in_words(unit)}, and the runs are in {in_words(own)}. Give it "
            "in their unit, or drop it."
        )


def _with_sweep(law: Fit, evidence: Evidence, sweep: RunTable, options: Options) -> Fit:
    points, estimator = evidence.points, evidence.estimator
    # The sweep's laws are applied to the law's sizes, so both must count them alike.
    if law.size_convention and (options.get("size") or convention_of(sweep)):
        sweep = recount_table(sweep, law.size_convention)
    laws = fit_hparams(
        sweep, window=ALL_SIZES, interval=estimator.interval, noise="auto", seed=estimator.seed
    )
    laws = laws.filled_from(law.hparams)
    ideal = None
    # The best settings carry over from one unit of loss to another, but the gains do not.
    excess = excess_loss(points, sweep) if loss_unit(sweep.usable()) == law.loss_unit else None
    if excess is not None and (excess >= 0).any():
        with suppress(InputError):  # the sweep may reach too few budgets
            same_noise = replace(estimator, method=law.method, noise=law.noise)
            observed, tuned = (
                same_noise.fit(part).exponent for part in observed_and_ideal(points, excess)
            )
            ideal = IdealTuning(tuned, observed, float(excess[excess >= 0].max()))
    findings = law.findings if ideal else (*law.findings, _NO_IDEAL_TUNING)
    return replace(law, hparams=laws, ideal_tuning=ideal, findings=findings)
