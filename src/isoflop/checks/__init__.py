"""Findings about a study. A check is a small function from `Evidence` to a finding or None."""

from dataclasses import asdict, dataclass, field
from typing import Any

from isoflop.checks import curves, design, reach, recipes, trend
from isoflop.checks.evidence import Evidence, Unchecked
from isoflop.messages.answers import Answer
from isoflop.messages.findings import Finding, NotChecked, by_severity
from isoflop.messages.layout import wrap
from isoflop.messages.units import plural
from isoflop.runs.table import Scalar

# These need no losses, so `plan` applies them before anything is trained.
DESIGN_CHECKS = (
    design.head_not_counted,
    design.warmup_too_long,
    design.hparams_not_scaled,
    design.beta2_too_low,
    design.repeated_data,
)
CHECKS = (
    *DESIGN_CHECKS,
    design.head_dominates,
    recipes.recipe_differs,
    reach.size_not_measured,
    reach.trend_not_measured,
    curves.edge_minimum,
    curves.three_points,
    curves.outlier,
    trend.implausible_exponent,
    trend.bending_trend,
    trend.estimators_disagree,
    trend.poor_surface,
    trend.fails_backtest,
    trend.misses_own_runs,
    trend.not_converged,
    trend.loss_law_misses,
    trend.final_check,
    trend.floor_not_identified,
)


@dataclass(frozen=True, repr=False)
class Audit(Answer):
    """What may bias a study, and the checks that its table lacks the columns for."""

    _ROWS = "findings"

    findings: tuple[Finding, ...]
    not_checked: tuple[NotChecked, ...]
    group: dict[str, Scalar] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "group"}

    def _records(self) -> list[Finding | dict[str, str]]:
        unchecked = (
            {"code": check.code, "severity": "not-checked", "message": str(check)}
            | {"bias": "", "remedy": ""}
            for check in self.not_checked
        )
        return [*self.findings, *unchecked]

    def headline(self) -> str:
        errors, warnings = (
            sum(finding.severity == severity for finding in self.findings)
            for severity in ("error", "warning")
        )
        if any(finding.code == "no-law" for finding in self.findings):
            return "These runs give no law yet."
        if errors:
            more = f" and {plural(warnings, 'warning')}" if warnings else ""
            return f"The law is likely biased: the checks raise {plural(errors, 'error')}{more}."
        if warnings:
            return f"The law needs care: the checks raise {plural(warnings, 'warning')}."
        return "No check that could be made raised a warning."

    def answer(self) -> str:
        return "\n".join(
            [self.headline(), *(wrap(str(check), "  ", "    ") for check in self.not_checked)]
        )

    def next_step(self) -> str:
        if any(finding.code == "no-law" for finding in self.findings):
            return "Check what was read with `isoflop import`, and mend what the error names."
        if self.not_checked:
            return "Add the columns that are lacking, so that every check can be made."
        return "Test the law on your own runs with `isoflop backtest`."


def run_checks(evidence: Evidence, checks: tuple[Any, ...] = CHECKS) -> Audit:
    findings, not_checked = [], []
    for check in checks:
        try:
            if finding := check(evidence):
                findings.append(finding)
        except Unchecked as missing:
            not_checked.append(NotChecked(check.__name__.replace("_", "-"), missing.args))
    return Audit(by_severity(findings), tuple(not_checked))
