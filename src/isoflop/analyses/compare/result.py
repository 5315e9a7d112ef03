"""Groups against a baseline: a verdict, the speed-up behind it, and the laws side by side."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from isoflop.analyses.compare.comparable import check_losses, check_stages, check_units
from isoflop.analyses.compare.group import MIN_BASELINE_RUNS, Group
from isoflop.analyses.compare.speedup import (
    AtScale,
    Rung,
    Saving,
    Trend,
    Verdict,
    measure_speedup,
    verdict_of,
)
from isoflop.laws.estimate import Estimate
from isoflop.messages.answers import Answer
from isoflop.messages.errors import InputError, OptionError, did_you_mean
from isoflop.messages.findings import Finding, bears_on_answers
from isoflop.messages.layout import columns, wrap
from isoflop.messages.progress import counted
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decimals, factor, scientific
from isoflop.runs.table import Scalar, group_label

_VERDICTS = {"better": "Better", "worse": "Worse", "cannot-tell": "Cannot tell"}
_TRENDS = {
    "grows": "The speed-up grows with scale.",
    "shrinks": "The speed-up shrinks with scale.",
    "cannot-tell": "The runs do not show whether it grows or shrinks with scale.",
}
# These findings concern a group's own law, which a speed-up does not rest on.
_NO_EXPONENT = {"size-not-measured", "trend-not-measured"}


@dataclass(frozen=True, repr=False)
class Comparison(Answer):
    """One group against the baseline. The baseline's own entry has no differences."""

    _COLUMNS = """baseline verdict speedup flops cost trend forecast exponent exponent_difference
        findings"""

    group: dict[str, Scalar]
    baseline: dict[str, Scalar]
    exponent: Estimate | None
    """None for a group of one or two runs."""
    exponent_difference: Estimate | None
    savings: tuple[Saving, ...]
    findings: tuple[Finding, ...]
    speedup: Estimate | None = None
    """How many times the cost the baseline needs for the same loss; else a finding says why."""
    flops: float | None = None
    """Where `speedup` holds: the largest scale that the two share."""
    cost: str | None = None
    """The column that costs are in; None for FLOPs."""
    trend: Trend | None = None
    rungs: tuple[Rung, ...] = ()
    forecast: AtScale | None = None
    advice: str | None = None

    @property
    def verdict(self) -> Verdict | None:
        """`better`, `worse` or `cannot-tell`; None for the baseline."""
        return verdict_of(self.speedup) if self.speedup and self.rungs else None

    @property
    def exponents_differ(self) -> bool:
        return self.exponent_difference is not None and not self.exponent_difference.covers(0)

    @property
    def compute_differs(self) -> bool:
        """Whether the FLOPs differ at the scale of the verdict."""
        return bool(self.savings) and not self.savings[-1].multiplier.covers(1)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {
            "verdict": self.verdict,
            "exponents_differ": self.exponents_differ,
            "compute_differs": self.compute_differs,
        }

    def summary(self) -> list[str]:
        """The answer in sentences, from the verdict to the next step."""
        return [*self._verdict(), *filter(None, [self.advice])]

    def _verdict(self) -> list[str]:
        if self.group == self.baseline:
            return ["The baseline."]
        if not (self.speedup and self.verdict and self.flops and self.trend):
            return ["Cannot tell: these runs give no speed-up."]
        lines = [
            f"{_VERDICTS[self.verdict]}: for the same loss, {group_label(self.baseline)} needs "
            f"{self.speedup.text(factor)} the {self.cost or 'compute'}, at "
            f"{scientific(self.flops)} FLOPs.",
            _TRENDS[self.trend],
        ]
        if far := self.forecast:
            lines.append(
                f"At {scientific(far.flops)} FLOPs, if the trend goes on: "
                f"{far.speedup.text(factor)}, {_VERDICTS[verdict_of(far.speedup)].lower()}."
            )
        return lines

    def caveats(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.code not in _NO_EXPONENT]

    def next_step(self) -> str:
        return self.advice or ""

    def yields_to_remedies(self) -> bool:
        return False

    def answer(self) -> str:
        parts = ["\n".join(map(wrap, self._verdict()))]
        if self.rungs:
            rows = [
                (
                    *(scientific(rung.flops), count(rung.params), count(rung.tokens)),
                    rung.speedup.text(factor),
                    "" if rung.paired else "no pair",
                )
                for rung in self.rungs
            ]
            parts.append(columns([("FLOPs", "size", "tokens", "this rung alone", ""), *rows]))
        if self.exponent and _NO_EXPONENT.isdisjoint(finding.code for finding in self.findings):
            line = f"The best size's exponent is a = {self.exponent.text()}"
            if difference := self.exponent_difference:
                gap = difference.text(lambda x: decimals(x, signed=True))
                line += f", which is {gap} from the baseline's"
                line += "" if self.exponents_differ else ": the data cannot tell them apart"
            parts.append(wrap(f"{line}."))
        return "\n\n".join(parts)


def compare_groups(
    groups: list[Group],
    baseline: str | None = None,
    cost: str | None = None,
    flops: float | None = None,
) -> list[Comparison]:
    """The baseline's entry comes first."""
    if len(groups) < 2:
        raise InputError(
            f"There is one group only. Name the column that tells them apart with {option('by')}; "
            "for several files it is 'source'."
        )
    base, notes = _baseline(groups, baseline), check_units(groups)
    comparisons = []
    for group in counted(sorted(groups, key=lambda group: group is not base), "Comparing groups"):
        findings = (*notes, *filter(bears_on_answers, group.findings))
        exponent = group.fit.exponent if group.fit else None
        entry = Comparison(
            group.table.group, base.table.group, exponent, None, (), findings, cost=cost
        )
        if group is base:
            comparisons.append(replace(entry, speedup=Estimate(1.0, 1.0, 1.0)))
            continue
        if group.fit and base.fit:
            slopes = group.fit.law.params_law.slope, base.fit.law.params_law.slope
            entry = replace(entry, exponent_difference=_difference(*slopes))
        comparisons.append(_with_speedup(entry, group, base, flops))
    return comparisons


def _baseline(groups: list[Group], name: str | None) -> Group:
    names = {group.name: group for group in groups}
    if name is None:
        # Where laws can be set side by side, the baseline has one.
        with_laws = [group for group in groups if group.fit]
        able = [group for group in groups if len(group.runs) >= MIN_BASELINE_RUNS]
        return (with_laws if len(with_laws) > 1 else able or groups)[0]
    if str(name) not in names:
        raise InputError(
            f"{option('baseline')}: there is no group '{name}' with runs to compare. "
            f"{did_you_mean(str(name), names)}"
        )
    return names[str(name)]


def _with_speedup(entry: Comparison, group: Group, base: Group, flops: float | None) -> Comparison:
    unlike = check_losses(group, base) or check_stages(group, base)
    try:
        found = unlike or measure_speedup(group, base, entry.cost, flops)
    except InputError as error:
        if isinstance(error, OptionError) or not entry.exponent_difference:
            raise
        found = Finding("no-speedup", "warning", str(error))
    if isinstance(found, Finding):
        return replace(entry, findings=(found, *entry.findings))
    return replace(
        entry,
        speedup=found.headline.speedup,
        flops=found.headline.flops,
        trend=found.trend,
        rungs=found.rungs,
        savings=found.savings,
        forecast=found.forecast,
        advice=found.advice,
        findings=(*entry.findings, *found.findings),
    )


def _difference(first: np.ndarray, second: np.ndarray) -> Estimate:
    # Fits with one seed share their random numbers; reversing one makes the pairs independent.
    size = min(len(first), len(second))
    return Estimate.of(first[0] - second[0], first[1:size] - second[1:size][::-1])
