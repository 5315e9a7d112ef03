"""What `Fitter` is to other tables, for runs that give only one of size, tokens and compute."""

from dataclasses import dataclass, replace
from functools import cached_property

from isoflop.analyses.backtest import Backtest
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.one_axis.backtest import backtest_along
from isoflop.analyses.one_axis.result import fit_along
from isoflop.api.fitter import Fitter
from isoflop.api.options import Options, estimator_for
from isoflop.api.provenance import Tracer
from isoflop.checks import DESIGN_CHECKS, Audit, run_checks, trend
from isoflop.checks.evidence import Evidence
from isoflop.messages.errors import InputError, OptionError
from isoflop.messages.findings import Finding, NotChecked, by_severity
from isoflop.messages.spelling import option
from isoflop.points.axis import Axis, along, only_axis
from isoflop.runs.table import RunTable

# The other checks would judge the stand-ins.
_CHECKS = (trend.poor_surface, trend.misses_own_runs, trend.not_converged)


def fitter_for(table: RunTable, options: Options) -> Fitter:
    axis = only_axis(table)
    return AxisFitter(table, options, axis) if axis else Fitter(table, options)


@dataclass(frozen=True, eq=False)
class AxisFitter(Fitter):
    axis: Axis

    @cached_property
    def evidence(self) -> Evidence:
        estimator, axis = estimator_for(self.table, self.options), self.axis
        unfit = [option(name) for name in ("size", "metric") if self.options.get(name)]
        unfit += [option("sweep")] * (self.options.get("sweep") is not None)
        if estimator.method not in ("auto", "coupled"):
            unfit.append(option("method", estimator.method))
        if unfit:
            raise InputError(f"{axis.lack()}, so {unfit[0]} cannot apply. {axis.remedy()}")
        return Evidence(along(self.table, axis), estimator=replace(estimator, method="coupled"))

    @cached_property
    def fit(self) -> Fit:
        evidence = self.evidence
        law = fit_along(self.axis, evidence.points, evidence.estimator)
        checked = run_checks(replace(evidence, fit=law), _CHECKS)
        codes = (check.__name__.replace("_", "-") for check in DESIGN_CHECKS)
        return replace(
            law,
            findings=by_severity([*checked.findings, *self.table.findings, *law.findings]),
            not_checked=tuple(NotChecked(code, (self.axis.lacking,)) for code in codes),
            group=self.table.group,
        )

    def shown_fit(self, tracer: Tracer) -> Fit:
        return replace(self.fit, provenance=tracer.of(self.table))

    def audit(self) -> Audit:
        try:
            return Audit(self.fit.findings, self.fit.not_checked, self.table.group)
        except OptionError:
            raise
        except InputError as error:
            no_law = Finding("no-law", "error", f"No law can be fitted: {error}")
            return Audit(by_severity([no_law, *self.table.findings]), (), self.table.group)

    def backtest(self, whole: Fit | None = None) -> Backtest:
        test = backtest_along(self.axis, self.evidence.points, self.evidence.estimator)
        return replace(test, group=self.table.group)
