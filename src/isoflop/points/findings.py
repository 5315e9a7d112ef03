"""What is said of the rows that points leave out, merge, or should not trust."""

from collections.abc import Iterator
from typing import Literal

import pandas as pd

from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decimals, plural, scientific
from isoflop.points.curves import NEAREST
from isoflop.points.stated import Budgeted, decays
from isoflop.runs.table import LEFT_OUT, RunTable, has


def mid_schedule(rows: pd.DataFrame, finals: pd.DataFrame) -> list[Finding]:
    end = rows["run"].map(dict(zip(finals["run"], finals["tokens"], strict=True))).to_numpy(float)
    early = rows["tokens"].to_numpy() < (1 - 1.5 * NEAREST) * end
    known = has(rows, "schedule")
    if not (affected := early & decays(rows) if known else early).any():
        return []
    if known:
        what = "decaying schedule, not finished runs."
        remedy = "Train with a constant rate, or a schedule for each budget."
    else:
        what = "run. If the learning rate decays, they are not finished runs."
        remedy = f"If the rate is constant, say so with {option('set', {'schedule': 'constant'})}."
    number = int(affected.sum())
    message = f"{number:,} of {len(rows):,} points are checkpoints from the middle of a {what}"
    bias = "Their losses are too high, most of all early in a run."
    return [Finding("mid-schedule", "warning", message, bias, remedy, {"points": number})]


def unvalidated(table: RunTable, used: pd.DataFrame) -> list[Finding]:
    """Runs that trained on, or altogether, without the validation loss that the fit uses."""
    frame = table.frame
    if "run" not in frame or "stage" in frame or len(used) == len(frame):
        return []
    ends = frame[frame[LEFT_OUT].isna()].groupby("run", observed=True)["tokens"].max()
    reached = used.groupby("run", observed=True)["tokens"].max().reindex(ends.index) / ends
    at_any_step = has(used, "schedule") and not decays(used).any()
    too_early = (reached < 0.95) & (not at_any_step)
    problems = {
        "no validation loss, and are left out": reached.isna(),
        "their last validation well before their end, where the loss is still too high": too_early,
    }
    return [
        Finding(
            "unvalidated",
            "warning",
            f"{plural(int(runs.sum()), 'run')} of {len(ends)} have {problem}: "
            f"{listing(ends.index[runs], 3)}.",
            remedy=(
                "Validate each run at its end, or fit the training loss with "
                f"{option('where', 'loss_kind=train')}."
            ),
            evidence={"runs": int(runs.sum())},
        )
        for problem, runs in problems.items()
        if runs.any()
    ]


def about_checkpoints(measured: pd.DataFrame, used: pd.DataFrame) -> list[Finding]:
    """What a surface, which was fitted to `used`, did with losses from the middle of a schedule."""
    if "finished" not in measured or measured["finished"].all():
        return []
    number = int((~measured["finished"]).sum())
    checkpoints = f"{plural(number, 'checkpoint')} from the middle of a schedule"
    constant = option("set", {"schedule": "constant"})
    remedy = "" if has(measured, "schedule") else f"If the rate is constant, say so: {constant}."
    if used["finished"].all():
        message = f"Forecasts rest on the ends of {len(used)} runs, and not on {checkpoints}."
        return [Finding("ends-only", "info", message, remedy=remedy)]
    bias = "Their losses are too high if the learning rate decays, most of all early in a run."
    message = f"The surface also rests on {checkpoints}."
    return [Finding("mid-schedule", "warning", message, bias, remedy, {"points": number})]


def unbudgeted(frame: pd.DataFrame) -> list[Finding]:
    """In a log most steps stand for no budget, but in a table of points each row should."""
    stated = frame["flop_budget"] > 0
    if "run" in frame and "step" in frame:
        lacking = set(frame["run"].unique()) - set(frame["run"][stated].unique())
        noun, places = "run", sorted(lacking)
    else:
        noun = "row"
        places = [f"{frame.index.name or 'row'} {place}" for place in sorted(frame.index[~stated])]
    if not places:
        return []
    message = f"Left out {plural(len(places), noun)} without a budget: {listing(places, 3)}."
    return [Finding("no-budget", "warning", message)]


def off_budget(stated: Budgeted) -> Iterator[Finding]:
    if len(short := stated.stopped_early):
        names = f": {listing(short['run'], 3)}" if "run" in short else ""
        runs = plural(len(short), "run")
        message = f"Left out {runs} that stopped far short of the budget{names}."
        yield Finding("crashed", "warning", message)
    if not stated.comparable:
        spent = stated.rows["flops"].to_numpy() / stated.budgets
        message = (
            f"The runs' FLOPs are {decimals(spent.min(), 2)} to {decimals(spent.max(), 2)} times "
            f"their stated budgets. The law, and so each forecast, is in the stated budgets."
        )
        remedy = "To use the FLOPs, give no flop_budget."
        yield Finding("flops-disagree", "warning", message, remedy=remedy)


def grid_chosen(budgets: int) -> Finding:
    message = f"The runs share no budgets, so their curves are read at {budgets} chosen ones."
    return Finding("grid-chosen", "info", message)


def merged(rows: pd.DataFrame, seeds: int, lost: int, groupings: list[str]) -> Iterator[Finding]:
    """How the rows that share a size and a budget became one."""
    if seeds > 1:
        yield Finding("seeds-averaged", "info", f"Losses are means over up to {seeds} seeds.")
    if lost:
        message = (
            f"Where a size has several settings the best is taken; {plural(lost, 'point')} lost "
            "to a better one."
        )
        yield Finding("best-setting", "info", message)
    for name in groupings[:1]:
        values = listing(sorted(map(str, rows[name].unique())), 3)
        message = f"Runs with different '{name}' ({values}) compete in one law."
        remedy = (
            f"If they are separate experiments, use {option('by', name)} or "
            f"{option('where', f'{name}=VALUE')}."
        )
        yield Finding("mixed-groups", "warning", message, remedy=remedy)


def far_above(rows: pd.DataFrame, others: Literal["seeds", "neighbours", "runs"]) -> list[Finding]:
    if rows.empty:
        return []
    places = [f"{count(row.params)} at {scientific(row.flops)} FLOPs" for row in rows.itertuples()]
    those = {
        "seeds": "another seed",
        "neighbours": "the sizes on both sides",
        "runs": "comparable runs",
    }[others]
    message = f"Left out {listing(places, 3)}: the loss is far above that of {those}."
    return [Finding("diverged", "warning", message, evidence={"rows": len(rows)})]
