"""A fitted metric, and its forecast for a model."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from isoflop.analyses.scores.link import Link
from isoflop.analyses.scores.names import Kind, chosen
from isoflop.laws.estimate import Estimate, Floats
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.errors import OptionError, listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import decimals

Doubt = Literal["at-chance", "too-noisy"]
_DOUBTS: dict[Doubt, tuple[str, str]] = {
    "at-chance": (
        "Still at chance on all runs",
        "Larger runs, or an easier form of the task, would show when it starts to rise.",
    ),
    "too-noisy": (
        "Too noisy to call, or not improving with the loss",
        "More questions, or runs over a wider range of losses, would settle it.",
    ),
}


@dataclass(frozen=True, eq=False)
class Path:
    """One way to a metric: a loss and, for a score, the link from it."""

    column: str
    law: ScalingLaw | None
    """None for the study's own loss, which the fit forecasts."""
    link: Link | None = None

    def draws(self, general: ScalingLaw, params: float, tokens: float) -> Floats:
        loss = (self.law.under(**general.columns) if self.law else general).loss_of(params, tokens)
        return self.link.draws(loss) if self.link else loss


@dataclass(frozen=True, eq=False)
class Metric:
    name: str
    kind: Kind
    full_marks: float
    """100 for percentages, and otherwise 1."""
    paths: tuple[Path, ...]
    flops: tuple[float, ...]
    values: tuple[float, ...]
    """With `flops`, the finished runs as they were measured."""
    doubt: Doubt | None = None
    findings: tuple[Finding, ...] = ()

    @property
    def is_score(self) -> bool:
        return self.kind in ("accuracy", "error")

    def at(self, general: ScalingLaw, params: float, tokens: float) -> Estimate:
        """In the column's own unit. `general` forecasts the study's loss."""
        draws = [path.draws(general, params, tokens) for path in self.paths]
        if not self.is_score:
            loss = Estimate.of_draws(draws[0])
            return loss.map(lambda x: np.exp(min(x, 700))) if self.kind == "perplexity" else loss
        centre = float(np.mean([np.median(path[1:]) for path in draws]))
        score = Estimate.of(centre, np.concatenate([path[1:] for path in draws]))
        return score.map(lambda x: self.full_marks * (1 - x if self.kind == "error" else x))

    def __repr__(self) -> str:
        return f"<Metric {self.name}: {self.basis}>"

    def number(self, value: float) -> str:
        return decimals(value, 1) if self.full_marks > 1 else decimals(value)

    def text(self, estimate: Estimate) -> str:
        """A score in doubt shows its interval alone."""
        if not self.doubt:
            return estimate.text(self.number)
        ends = f"{self.number(estimate.low)} to {self.number(estimate.high)}"
        return f"{ends}, {self.doubt.replace('-', ' ')}"

    @property
    def basis(self) -> str:
        if not self.is_score:
            return self.kind
        unit = " in percent" if self.full_marks > 1 else ""
        return f"{self.kind}{unit}, through {' and '.join(path.column for path in self.paths)}"

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "percent": self.full_marks > 1,
            "through": [path.column for path in self.paths],
            "runs": len(self.values),
            "doubt": self.doubt,
            "findings": [asdict(finding) for finding in self.findings],
        }


def picked(metrics: Sequence[Metric], patterns: Sequence[str]) -> tuple[Metric, ...]:
    if not metrics:
        raise OptionError(
            f"This fit holds no metrics. Fit the runs again with {option('metric', patterns[0])}."
        )
    by_name = {metric.name: metric for metric in metrics}
    found = chosen(patterns, list(by_name), "metric of this fit")
    if any(found.values()):
        raise OptionError(
            f"{option('metric')}: a fit has settled its metrics' kinds and units. Give the name "
            "alone, or fit the runs again."
        )
    return tuple(by_name[name] for name in found)


def about(metrics: Sequence[Metric]) -> list[Finding]:
    """One finding for each kind of doubt, and those about single metrics."""
    findings = []
    for code, (words, remedy) in _DOUBTS.items():
        if names := [metric.name for metric in metrics if metric.doubt == code]:
            message = f"{words}: {listing(names, len(names))}."
            caution = "Only the interval means anything, and it allows for a late rise."
            findings.append(Finding(code, "warning", message, caution, remedy))
    return findings + [finding for metric in metrics for finding in metric.findings]
