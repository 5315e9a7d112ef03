"""The sentences that a lead decides from: which group, how far to trust it, and what to do next."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from isoflop.analyses.backtest import Score
from isoflop.analyses.compare.result import Comparison
from isoflop.messages.findings import Finding, Severity
from isoflop.messages.units import count, decimals, factor, percent, plural, scientific
from isoflop.reporting.experiment import Experiment, Report
from isoflop.reporting.reach import own_ratio
from isoflop.runs.table import Scalar, group_label

# The run that tests a forecast has this many times the largest budget.
CHECK_FACTOR = 3
# An answer at a ladder's own ratio does not depend on what these findings doubt.
_OF_THE_BEST_SIZE = (
    *("size-not-measured", "edge-minimum", "three-points"),
    *("bending-trend", "estimators-disagree", "implausible-exponent", "head-dominates"),
)


@dataclass(frozen=True)
class Decision:
    trust: Literal["sound", "doubtful", "biased"]
    """Of a budget near the runs; a far one is doubtful at best."""
    tally: str
    """Such as `2 errors and 1 warning`; empty without any."""
    evidence: list[str]
    reason: str
    """What leads to `step`."""
    step: str


def decide(experiment: Experiment) -> Decision:
    fit, scores = experiment.fit, _scores(experiment)
    errors, warnings = _concerns(experiment, "error"), _concerns(experiment, "warning")
    counts = [(len(errors), "error"), (len(warnings), "warning")]
    tally = " and ".join(plural(*entry) for entry in counts if entry[0])
    evidence = [
        _backtest(scores),
        *(
            f"A further run tested it. {f.message}"
            for f in fit.findings
            if f.code == "final-check" and f.severity == "info"
        ),
        _audit(experiment, tally, bool(errors)),
    ]
    if fit.interval == "paper":
        evidence.append("The intervals hold loss noise alone, and are too narrow for a forecast.")
    held = all(score.passes for score in scores.values())
    is_sound = not warnings and scores and held and fit.interval != "paper"
    trust: Literal["sound", "doubtful"] = "sound" if is_sound else "doubtful"
    return Decision("biased" if errors else trust, tally, evidence, *_next_step(experiment))


def _concerns(experiment: Experiment, severity: Severity) -> list[Finding]:
    harmless = _OF_THE_BEST_SIZE if own_ratio(experiment.fit) else ()
    return [f for f in experiment.fit.findings if f.severity == severity and f.code not in harmless]


def _scores(experiment: Experiment) -> dict[str, Score]:
    """What the backtest found of the things that the answer rests on."""
    if not (test := experiment.backtest):
        return {}
    size = {"the best size": test.params} if test.params and not own_ratio(experiment.fit) else {}
    return {"the loss": test.loss} | size


def _backtest(scores: dict[str, Score]) -> str:
    if not scores:
        return "The runs are too few for a backtest, so the forecast is untested on them."

    def outcome(score: Score, what: str) -> str:
        error = percent(float(np.expm1(score.error)))
        if score.forecasts == 1:
            side = "inside" if score.covered else "outside"
            return f"{what} came out {error} off, {side} its interval"
        return (
            f"{what} was typically {error} off and inside its interval {score.covered} of "
            f"{score.forecasts} times"
        )

    outcomes = "; ".join(outcome(score, what) for what, score in scores.items())
    return f"In a backtest on the largest runs, {outcomes}."


def _audit(experiment: Experiment, tally: str, has_errors: bool) -> str:
    if tally:
        bias = "is likely biased" if has_errors else "may be biased"
        return f"The audit raised {tally}, so the answer {bias} beyond its intervals."
    lacking = len(experiment.fit.not_checked)
    but = f", but the table lacks the columns for {lacking} of its checks" if lacking else ""
    return f"The audit found nothing that bears on this answer{but}."


def _next_step(experiment: Experiment) -> tuple[str, str]:
    fit = experiment.fit
    concerns = [*_concerns(experiment, "error"), *_concerns(experiment, "warning")]
    concerns.sort(key=lambda finding: (finding.severity != "error", not finding.bias))
    unmeasured = [finding for finding in fit.findings if finding.code == "size-not-measured"]
    for finding in concerns:
        if finding.remedy:
            return f"{finding.message} {finding.bias}", finding.remedy
    if unmeasured and unmeasured[0].remedy:
        return "Another ratio may reach the same loss for less compute.", unmeasured[0].remedy
    flops = float(scientific(CHECK_FACTOR * fit.flops_range[1], 1))
    check = fit.predict(flops, tokens_per_param=own_ratio(fit))
    return (
        "One more run would test the forecast before you spend much more.",
        f"Train {count(check.params.value)} parameters on {count(check.tokens.value)} tokens "
        f"({scientific(flops)} FLOPs); its loss should lie between {decimals(check.loss.low)} and "
        f"{decimals(check.loss.high)}.",
    )


def next_step(report: Report, lead: Decision) -> tuple[str, str]:
    """Unless the runs are biased, settling a comparison comes before refining its winner."""
    own = _comparison(report, leading(report))
    if own and own.verdict == "worse" and not _has_law(report, own.baseline):
        baseline = group_label(own.baseline)
        return f"{baseline} is ahead, but has no forecast.", f"Train {baseline} at one more size."
    advised = [entry for entry in report.comparisons if entry.verdict and entry.advice]
    for verdict, reason in (
        ("better", "At the sizes that were measured, {} is ahead."),
        ("cannot-tell", "Whether {} is better is still open."),
    ):
        entries = [entry for entry in advised if entry.verdict == verdict]
        if entries and lead.trust != "biased":
            best = max(entries, key=_gain)
            return reason.format(group_label(best.group)), best.advice or ""
    return lead.reason, lead.step


def _gain(entry: Comparison) -> float:
    return entry.speedup.value if entry.speedup else 1


def _comparison(report: Report, experiment: Experiment) -> Comparison | None:
    """None for the baseline."""
    return next((e for e in report.comparisons if e.group == experiment.fit.group), None)


def _has_law(report: Report, group: dict[str, Scalar]) -> bool:
    return any(experiment.fit.group == group for experiment in report.experiments)


def _falls_behind(entry: Comparison) -> bool:
    """Ahead where it was measured, but expected to lose at the budget that was asked for."""
    return entry.verdict == "better" and bool(entry.forecast and entry.forecast.speedup.value < 1)


def _wins(entry: Comparison) -> bool:
    return entry.verdict == "better" and not _falls_behind(entry)


def leading(report: Report) -> Experiment:
    """Among the groups with the fewest errors, the best against the baseline."""

    def rank(experiment: Experiment) -> tuple[float, ...]:
        entry = _comparison(report, experiment)
        return (
            len(_concerns(experiment, "error")),
            -_gain(entry) if entry and _wins(entry) else -1,
            (entry.verdict == "worse") + 1 if entry else 0,
            len(_concerns(experiment, "warning")),
        )

    return min(report.experiments, key=rank)


def choice(report: Report, lead: Experiment) -> tuple[str, str]:
    """Which group the answer is for, and why."""
    entries, errors = report.comparisons, len(_concerns(lead, "error"))
    own = _comparison(report, lead)
    worse_off = sum(len(_concerns(other, "error")) > errors for other in report.experiments)
    why = []
    if worse_off:
        why.append(
            f"Of the {len(report.experiments)} groups, {worse_off} "
            f"{'has' if worse_off == 1 else 'have'} "
            + ("more errors than this one." if errors else "a likely bias, and this one has none.")
        )
    if own and _wins(own):
        if own.trend == "shrinks":
            why.append("That gain shrinks with scale, so it may be gone at your budget.")
        return f"Choose {lead.label}.", " ".join([f"For the same loss, {_needs(own)}.", *why])
    if own and own.verdict == "worse":
        why.append(f"For the same loss, {_needs(own)}, but {_passed_over(report, own.baseline)}.")
        return f"This answer is for {lead.label}, which is worse than the baseline.", " ".join(why)
    if not own and entries and all(entry.verdict == "worse" for entry in entries):
        cost = entries[0].cost or "compute"
        return f"Keep {lead.label}.", f"No other group reaches the same loss with as little {cost}."
    return f"This answer is for {lead.label}.", " ".join([*why, *_why_none_is_chosen(report)])


def _why_none_is_chosen(report: Report) -> list[str]:
    entries = report.comparisons
    if winners := list(filter(_wins, entries)):
        best = max(winners, key=_gain)
        return [
            f"{group_label(best.group)} beats the baseline, since for its loss {_needs(best)}, but "
            f"{_passed_over(report, best.group)}."
        ]
    if fading := list(filter(_falls_behind, entries)):
        best = max(fading, key=_gain)
        assert best.forecast
        return [
            f"{group_label(best.group)} is ahead at the measured sizes, but if the trend goes on, "
            f"its speed-up at {scientific(best.forecast.flops)} FLOPs is only "
            f"{best.forecast.speedup.text(factor)}."
        ]
    if any(entry.verdict for entry in entries):
        return ["The runs do not show that any group beats the baseline."]
    if entries or report.why_no_comparisons:
        return ["The runs cannot show which group reaches a given loss for less."]
    return []


def _passed_over(report: Report, group: dict[str, Scalar]) -> str:
    if _has_law(report, group):
        return "its law is more likely biased"
    return "it has too few runs for a forecast"


def _needs(entry: Comparison) -> str:
    assert entry.speedup and entry.flops
    return (
        f"{group_label(entry.baseline)} needs {entry.speedup.text(factor)} the "
        f"{entry.cost or 'compute'} at {scientific(entry.flops)} FLOPs"
    )
