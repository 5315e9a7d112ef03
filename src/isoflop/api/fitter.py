"""One run table under the options: its points, its audited fit, and what rests on those."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from isoflop.analyses.backtest import Backtest, forecast_largest
from isoflop.analyses.compare.group import Group
from isoflop.analyses.fit.curves import CurveLaws
from isoflop.analyses.fit.methods import MIN_RUNS, finished_runs
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.fit.screening import Doubt, named, rows_of
from isoflop.analyses.fit.shown import shown_runs
from isoflop.analyses.fit.sweep import with_own_sweep, with_sweep
from isoflop.analyses.hparams.fitting import study_settings
from isoflop.analyses.hparams.launching import largest_settings
from isoflop.analyses.scores.scorer import Scorer
from isoflop.api.options import Options, about_side_file, estimator_for
from isoflop.api.provenance import Tracer
from isoflop.checks import Audit, run_checks
from isoflop.checks.evidence import Evidence
from isoflop.checks.recipes import usual_recipe
from isoflop.checks.trend import fails_backtest
from isoflop.laws.estimate import Estimate
from isoflop.laws.influence import REACH
from isoflop.messages.errors import InputError, OptionError
from isoflop.messages.findings import Finding, by_severity
from isoflop.points.convention import recount, recount_table
from isoflop.points.gather import gather
from isoflop.runs.load import as_list, read
from isoflop.runs.table import RunTable

# More runs than this that the others rule out are no accidents.
_MOST_ABSURD = 2
# A study that misses its own top by less than this many times the usual passes a backtest too.
_SAFE_SURPRISE = 2


@dataclass(frozen=True, eq=False)
class Fitter:
    """What several results need is worked out once."""

    table: RunTable
    options: Options

    @cached_property
    def _screened(self) -> tuple[Evidence, list[Finding], Doubt | None]:
        """The points without the runs that the others rule out, and the run that is in doubt."""
        estimator, table = estimator_for(self.table, self.options), self.table
        absurd: list[Finding] = []
        while True:
            gathered = gather(table)
            points, runs = gathered.budgets, gathered.runs
            rows = finished_runs(runs)
            if size := self.options.get("size"):
                points, runs = recount(points, size), recount(runs, size)
                rows = rows.loc[finished_runs(runs).index]
            suspect = estimator.suspect(runs, points) if len(absurd) < _MOST_ABSURD else None
            if not suspect or not suspect.is_absurd:
                break
            absurd.append(named(self.table, rows, suspect))
            table = replace(table, frame=table.frame[~rows_of(table, rows.iloc[suspect.place])])
        doubt = Doubt(named(self.table, rows, suspect), suspect.law) if suspect else None
        return Evidence(points, table=table, estimator=estimator, runs=runs), absurd, doubt

    @property
    def evidence(self) -> Evidence:
        return self._screened[0]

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
        law = replace(law, largest_settings=largest_settings(evidence.points.frame))
        fitted, recounted = (evidence.points, evidence.estimator), bool(options.get("size"))
        if (sweep := options.get("sweep")) is not None:
            with about_side_file("sweep"):
                law = with_sweep(law, *fitted, read(sweep), recounted=recounted)
        else:
            law = with_own_sweep(law, *fitted, table, recounted=recounted)
        if self.scorer:
            metrics, skipped = self.scorer.fit()
            law = replace(law, metrics=metrics, findings=(*law.findings, *skipped))
        test = self._tested(law) if (law.forecaster.surprise or 0) > _SAFE_SURPRISE else None
        checked, (_, absurd, doubt) = (
            run_checks(replace(evidence, fit=law, test=test)),
            self._screened,
        )
        if doubt:
            best = finished_runs(evidence.measured).nsmallest(1, "loss").iloc[0]
            model = best["params"] * REACH**0.5, best["tokens"] * REACH**0.5
            absurd = [*absurd, doubt.at(*model, Estimate.of_draws(doubt.law.loss_of(*model)))]
        findings = by_severity([*absurd, *checked.findings, *_about_the_rows(table, law.findings)])
        if any(finding.code == "recipe-differs" for finding in findings) and (
            usual := usual_recipe(replace(evidence, fit=law))
        ):
            doubt, own = usual, usual.finding
            findings = tuple(own if f.code == own.code else f for f in findings)
        return replace(law, findings=findings, not_checked=checked.not_checked, _doubt=doubt)

    def _tested(self, law: Fit) -> Backtest | None:
        evidence = self.evidence
        with suppress(InputError):  # too few runs to hold any back
            return forecast_largest(evidence.points, evidence.measured, evidence.estimator, law)
        return None

    def shown_fit(self, tracer: Tracer) -> Fit:
        """For a caller, who may draw and save it."""
        law, table = self.fit, self.table
        if size := self.options.get("size"):
            with suppress(InputError):  # runs that are left out may lack their shapes
                table = recount_table(table, size)
        runs = shown_runs(
            table, self.evidence.points, self.evidence.measured, law.forecaster, law.optima
        )
        curves = CurveLaws(table if table._rates is not None else None, law.seed)
        return replace(law, runs=runs, _curves=curves, provenance=tracer.of(self.table))

    def audit(self) -> Audit:
        table, evidence = self.table, self.evidence
        try:
            law = self.fit
            findings = law.findings
            if (law.forecaster.surprise or 0) <= _SAFE_SURPRISE:
                failed = fails_backtest(replace(evidence, fit=law, test=self._tested(law)))
                findings = by_severity([*findings, *filter(None, [failed])])
            return Audit(findings, law.not_checked, table.group)
        except OptionError:  # no finding about the study
            raise
        except InputError as error:
            no_law = Finding("no-law", "error", f"No law can be fitted: {error}")
        checked = run_checks(evidence)
        findings = by_severity(
            [no_law, *checked.findings, *_about_the_rows(table, evidence.points.findings)]
        )
        return Audit(findings, checked.not_checked, table.group)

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


def _about_the_rows(table: RunTable, of_the_fit: tuple[Finding, ...]) -> list[Finding]:
    """Where FLOPs and budgets disagree, the fit's word on it replaces the reader's."""
    said = {finding.code for finding in of_the_fit} & {"flops-disagree"}
    return [*(finding for finding in table.findings if finding.code not in said), *of_the_fit]
