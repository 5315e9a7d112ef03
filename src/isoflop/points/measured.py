"""The rows that a surface L(N, D) is fitted to, each where it was measured."""

import numpy as np
import pandas as pd

from isoflop.messages.findings import Finding
from isoflop.points.choosing import (
    best_of_each,
    best_settings,
    far_above_the_rest,
    without_counters,
)
from isoflop.points.curves import MIN_LOG_ROWS, smoothed
from isoflop.points.schedules import could_have_stopped
from isoflop.points.stated import at_stated_budgets, is_fixed_ratio, unbudgeted
from isoflop.runs.table import codes, curves, has

CHECKPOINTS = 8
# Checkpoints reach back to this share of a run. Earlier losses follow no scaling law.
EARLIEST_SHARE = 1 / 32
# Batch sizes round one planned length differently, by up to about this much (natural log).
SAME_LENGTH = 0.01


def one_for_each_length(logged: pd.DataFrame, findings: list[Finding]) -> pd.DataFrame:
    """One row for each size and length, with the columns `seeds` and `finished`."""
    # From here on a row's index is its place, by which `is_end` is looked up.
    smooth = smoothed(logged).reset_index(drop=True)
    is_end = _ends(smooth)
    records = smooth.assign(tokens=logged["tokens"].to_numpy(), flops=logged["flops"].to_numpy())
    if has(records, "flop_budget"):
        rows, logs = _budgeted(records, is_end, findings, unbudgeted(logged)), []
    else:
        logs = [] if is_fixed_ratio(records) else curves(records, MIN_LOG_ROWS)
        in_log = np.zeros(len(records), bool)
        for log in logs:
            in_log[log] = True
        rows = records[is_end | (~in_log & _after_warmup(records))]
    rows = rows.assign(finished=is_end[rows.index] | could_have_stopped(rows, in_log=False))
    rows = best_settings(*_by_length(without_counters(rows, logged)), findings)
    rows = _without_diverged(rows, is_end, findings)
    # Only the logs of the settings that won give checkpoints.
    kept = set(rows.index)
    if places := [_checkpoints(smooth, log) for log in logs if log.stop - 1 in kept]:
        early = smooth.iloc[np.concatenate(places)]
        early = early.assign(finished=could_have_stopped(early, in_log=True))
        rows = without_counters(pd.concat([rows, early[rows.columns]]), logged)
    return best_of_each(*_by_length(rows), [])


def _ends(frame: pd.DataFrame) -> np.ndarray:
    if "run" not in frame:
        return np.ones(len(frame), bool)
    return np.diff(codes(frame, ["run", "loss_kind"]), append=-1) != 0


def _after_warmup(rows: pd.DataFrame) -> np.ndarray:
    if "warmup_tokens" not in rows:
        return np.ones(len(rows), bool)
    return ~(rows["tokens"] < rows["warmup_tokens"]).to_numpy()


def _budgeted(
    records: pd.DataFrame, is_end: np.ndarray, findings: list[Finding], no_budget: list[Finding]
) -> pd.DataFrame:
    """The rows at their budgets and, if FLOPs can stand in for a budget, the other runs' ends."""
    rows, budgets, comparable = at_stated_budgets(records, findings)
    if not comparable:
        findings += no_budget
        return rows.assign(flops=budgets)
    stated = (records["flop_budget"] > 0).to_numpy()
    others = records[is_end & ~stated]
    if "run" in records:
        crashed = set(records["run"][stated].unique()) - set(rows["run"].unique())
        others = others[~others["run"].isin(crashed)]
    return pd.concat([rows, others]) if len(others) else rows


def _checkpoints(smooth: pd.DataFrame, log: slice) -> np.ndarray:
    """The places of a few records before a log's end, evenly spaced in log tokens."""
    rows = smooth.iloc[log]
    tokens = rows["tokens"].to_numpy()
    (sound,) = np.nonzero(_after_warmup(rows) & (tokens >= EARLIEST_SHARE * tokens[-1]))
    if len(sound) <= CHECKPOINTS + 1:
        return log.start + sound[:-1]
    x = np.log(tokens[sound])
    nearest = np.interp(np.linspace(x[0], x[-1], CHECKPOINTS + 1), x, sound).round().astype(int)
    return log.start + np.unique(nearest)[:-1]


def _by_length(rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows and a number for each one's size and length. Checkpoints yield to finished runs."""
    params, x = rows["params"].to_numpy(), np.log(rows["tokens"].to_numpy())
    cell = np.empty(len(rows), int)
    number, size, start = -1, 0.0, 0.0
    for row in np.lexsort((x, params)):
        if params[row] != size or x[row] > start + SAME_LENGTH:
            number, size, start = number + 1, params[row], x[row]
        cell[row] = number
    finished = rows["finished"].to_numpy()
    keep = finished | ~np.isin(cell, cell[finished])
    return rows[keep], cell[keep]


def _without_diverged(
    rows: pd.DataFrame, is_end: np.ndarray, findings: list[Finding]
) -> pd.DataFrame:
    diverged = far_above_the_rest(rows[is_end[rows.index]], findings)
    if diverged.empty:
        return rows
    return rows[~rows["run"].isin(diverged["run"])] if "run" in rows else rows.drop(diverged.index)
