"""Putting rows in order, and marking those that cannot be used."""

from collections import defaultdict
from functools import reduce
from operator import or_

import numpy as np
import pandas as pd

from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.units import plural
from isoflop.runs.rows.divergence import breakdowns
from isoflop.runs.table import LEFT_OUT, REASONS, codes, curves

FINISHED_SHARE, LAST_RECORD_SHARE = 0.97, 0.9
FIXED_SCHEDULES = (
    *("constant", "constant-with-warmup", "cooldown"),
    *("const", "stable", "trunk"),
    *("long-cosine", "inverse-sqrt", "rsqrt"),
)
_CRASHED_STATES = ("crashed", "failed", "killed", "running", "preempted", "stopped", "cancelled")


def clean(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows in their one order, with the column `left_out`."""
    frame = _ordered(frame.drop(columns=LEFT_OUT, errors="ignore"))
    loss = frame["loss"].to_numpy()
    duplicate, replaced = _repeats(frame)
    amounts = [role for role in ("params", "tokens", "flops") if role in frame]
    progress = [frame[role].to_numpy() for role in ("step", "tokens") if role in frame]
    nothing = np.zeros(len(frame), bool)
    marks = [
        duplicate,
        replaced,
        _diverged(frame, ~duplicate & ~replaced),
        ~(np.isfinite(loss) & (loss > 0)),
        _crashed(frame),
        reduce(or_, (values == 0 for values in progress), nothing),
        reduce(or_, (_bad_amount(frame, role) for role in amounts), nothing),
    ]
    reason = np.select(marks, [np.int8(number) for number in range(len(marks))], np.int8(-1))
    frame[LEFT_OUT] = pd.Categorical.from_codes(reason, [text for _, text in REASONS.values()])
    return frame


def explain_left_out(frame: pd.DataFrame) -> list[Finding]:
    findings = []
    reasons = frame[LEFT_OUT].cat.codes.to_numpy()
    for number, (code, (severity, reason)) in enumerate(REASONS.items()):
        if not (marked := reasons == number).any():
            continue
        if "run" in frame:
            places = f"of {listing(frame['run'][marked].unique(), 3)}"
        else:
            places = f"at {frame.index.name or 'row'} {listing(sorted(frame.index[marked]))}"
        message = f"Left out {plural(int(marked.sum()), 'row')} {places}: {reason}."
        findings.append(Finding(code, severity, message, evidence={"rows": int(marked.sum())}))
    return findings


def _bad_amount(frame: pd.DataFrame, role: str) -> np.ndarray:
    values = frame[role].to_numpy()
    gaps = np.isnan(values)
    if gaps.any():
        # A log that lacks an amount throughout needs an option, which is said when it is used.
        for curve in curves(frame, min_rows=2):
            gaps[curve] &= not gaps[curve].all()
    return gaps | (values <= 0)


def _ordered(frame: pd.DataFrame) -> pd.DataFrame:
    """Within a run by progress; records of one step stay in the order they were written."""
    if "run" in frame and "step" in frame:
        names = ["step", "wall_time"]
    else:
        names = ["params", "tokens", "flops", "step", "loss"]
    keys = [codes(frame, ["run", "loss_kind"])]
    keys += [
        frame[name].to_numpy()
        for name in names
        if name in frame and frame[name].dtype.kind in "fiu"
    ]
    # Logs are mostly in order within each run, and one stable sort is far cheaper than several.
    order = np.argsort(keys[0], kind="stable")
    if len(keys) == 1 or not ((np.diff(keys[0][order]) > 0) | (np.diff(keys[1][order]) > 0)).all():
        order = np.lexsort(keys[::-1])
    return frame.take(order)


def _repeats(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Exact copies of other rows, and records that a restart wrote again."""
    duplicate, replaced = np.zeros((2, len(frame)), bool)
    is_log = "run" in frame and "step" in frame
    key = codes(frame, ["run", "loss_kind"] if is_log else ["run", "loss"])
    same = np.diff(key) == 0
    if is_log:
        same &= np.diff(frame["step"].to_numpy()) == 0
    suspects = np.flatnonzero(np.append(same, False) | np.append(False, same))
    if len(suspects):
        rows = frame.iloc[suspects]
        duplicate[suspects] = rows.drop(columns="source", errors="ignore").duplicated()
        if is_log:
            kept = suspects[~duplicate[suspects]]
            identity = codes(frame.iloc[kept], ["run", "loss_kind", "step"])
            replaced[kept] = pd.Series(identity).duplicated(keep="last")
    return duplicate, replaced


def _diverged(frame: pd.DataFrame, current: np.ndarray) -> np.ndarray:
    """Every row of the runs that say so, or that end without a loss or far above their best."""
    marked = np.zeros(len(frame), bool)
    if "state" in frame:
        marked |= (frame["state"] == "diverged").to_numpy()
    if "run" not in frame:
        return marked
    progress = [frame[role].to_numpy() for role in ("step", "tokens") if role in frame]
    run, runs = codes(frame, ["run"]), defaultdict(list)
    for curve in curves(frame, min_rows=2):
        # Rows that share a name and a length are separate attempts.
        if not progress or any(values[curve.start] != values[curve][-1] for values in progress):
            runs[run[curve.start]].append(curve.start + np.flatnonzero(current[curve]))
    marked[breakdowns(frame, runs.values())] = True
    return np.isin(run, run[marked])


def _crashed(frame: pd.DataFrame) -> np.ndarray:
    """Runs that stopped early. Under a fixed schedule what they did measure is still sound."""
    crashed = np.zeros(len(frame), bool)
    if "state" in frame:
        crashed |= frame["state"].isin(_CRASHED_STATES).to_numpy()
    if all(role in frame for role in ("step", "total_steps")):
        step = frame["step"]
        reached = (
            step.groupby(frame["run"], observed=True).transform("max") if "run" in frame else step
        )
        short = reached < FINISHED_SHARE * frame["total_steps"]
        if short.any() and "run" in frame:
            # A run may end between two of its records.
            runs = step.groupby(frame["run"], observed=True)
            interval = (reached - runs.transform("min")) / (runs.transform("nunique") - 1)
            between = reached + interval > frame["total_steps"]
            short &= ~(between & (reached >= LAST_RECORD_SHARE * frame["total_steps"]))
        crashed |= short.to_numpy()
    if crashed.any() and "schedule" in frame and "step" in frame:
        crashed &= ~frame["schedule"].isin(FIXED_SCHEDULES).to_numpy()
    return crashed
