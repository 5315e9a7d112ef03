"""Whether a point is a finished run's loss."""

import numpy as np
import pandas as pd

from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import plural
from isoflop.points.curves import NEAREST
from isoflop.runs.rows.left_out import FIXED_SCHEDULES
from isoflop.runs.table import LEFT_OUT, RunTable, has


def decays(rows: pd.DataFrame) -> np.ndarray:
    if "schedule" not in rows:
        return np.zeros(len(rows), bool)
    return (rows["schedule"].notna() & ~rows["schedule"].isin(FIXED_SCHEDULES)).to_numpy()


def could_have_stopped(rows: pd.DataFrame, *, in_log: bool) -> np.ndarray:
    """Checkpoints under a stated schedule that does not depend on the run's length.

    In a table each row of a `cooldown` is a branch that was cooled down; in a log only the last is.
    """
    if "schedule" not in rows:
        return np.zeros(len(rows), bool)
    fixed = [name for name in FIXED_SCHEDULES if not (in_log and name == "cooldown")]
    return rows["schedule"].isin(fixed).to_numpy()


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
