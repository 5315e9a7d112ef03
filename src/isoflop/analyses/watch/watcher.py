"""A run against a ladder: the steps in their order."""

from collections.abc import Callable
from dataclasses import replace

from isoflop.analyses.fit.result import Fit
from isoflop.analyses.watch import likeness
from isoflop.analyses.watch.records import NEWS, in_progress, ladder_shapes, of_kind, without
from isoflop.analyses.watch.result import Watch
from isoflop.analyses.watch.shapes import expected_shape
from isoflop.analyses.watch.verdict import judge
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding, by_severity
from isoflop.messages.spelling import option
from isoflop.messages.units import count
from isoflop.runs.table import RunTable, has

# Planned lengths are typed as round numbers.
_OVERRUN = 1.03
# What the ladder's audit says of the best size has no bearing on one given run.
_ABOUT_THE_LOSS = (
    *("trend-not-measured", "poor-surface", "mixed-groups", "mid-schedule", "unvalidated"),
    *("diverged", "crashed", "other-losses", "implausible-loss", "tokens-disagree", "row-counter"),
)


def watch_run(
    run: RunTable, ladder: RunTable, planned: float, fit: Callable[[RunTable], Fit]
) -> tuple[Watch, RunTable, Fit]:
    """Also gives the part of the ladder that the run is compared with, and its `fit`."""
    run = in_progress(run)
    records = run.frame
    if records.empty:
        raise InputError(f"{run.name} has no loss with a size and tokens above zero.")
    kind, findings = likeness.shared_kind(run, ladder)
    rows = of_kind(run, kind).usable("params", "tokens", kind=kind)
    if (reached := records["tokens"].max()) > _OVERRUN * planned:
        raise InputError(
            f"{run.name} has seen {count(reached)} tokens, more than the {count(planned)} of "
            f"{option('tokens')}. Give the length that its schedule was made for."
        )
    ladder, left_out = without(ladder, run)
    alike = of_kind(ladder, kind)
    if not has(alike.frame, "params"):
        raise InputError(
            f"{ladder.name} has no model sizes, and {option('set')} gives only the run's. Give "
            f"them with {option('join', 'FILE')} or {option('name_pattern', '{params}')}."
        )
    rungs = alike.usable("params", "tokens", "flops")
    likeness.check_scales(rows, rungs)

    shapes, params = ladder_shapes(ladder, kind), float(rows["params"].iloc[-1])
    law = fit(alike)
    forecast = law.predict(params=params, tokens=planned).loss
    result = judge(rows, records, expected_shape(shapes, params, planned), forecast, planned)
    stated = {origin.kind for origin in run._origins.get("schedule", ())} != {"inferred"}
    findings += [
        *left_out,
        *likeness.other_column(run, ladder, kind),
        *likeness.schedules_differ(rows, rungs, shapes, reached / planned, stated=stated),
        *likeness.other_length(rows, planned),
        *(f for f in run.findings if _matters(f)),
        *(_of_ladder(f) for f in law.findings if f.code in _ABOUT_THE_LOSS),
    ]
    return replace(result, loss_kind=kind, findings=by_severity(findings)), alike, law


def _matters(finding: Finding) -> bool:
    is_minor = finding.severity == "info" and finding.code != "option-one-sided"
    return not is_minor and finding.code not in NEWS


def _of_ladder(finding: Finding) -> Finding:
    return replace(finding, message=f"In the ladder: {finding.message}")
