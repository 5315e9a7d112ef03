"""The records of a logged learning rate, which outlast the rows that have no loss."""

import numpy as np
import pandas as pd

from isoflop.runs.table import codes
from isoflop.runs.vocabulary.roles import matches

_LOG_ROWS = 16


def is_rate(frame: pd.DataFrame, name: str) -> bool:
    return frame[name].dtype.kind == "f" and any(role == "lr" for role, _ in matches(name))


def is_log_by_tokens(frame: pd.DataFrame) -> bool:
    """Without steps, only many rows a run tell a logged rate from the peaks of several lengths."""
    if not {"run", "tokens", "lr"} <= set(frame.columns) or "step" in frame or frame.empty:
        return False
    return bool(
        np.median(np.unique(codes(frame, ["run", "params"]), return_counts=True)[1]) >= _LOG_ROWS
    )


def rate_records(every: pd.DataFrame, kept: pd.DataFrame) -> pd.DataFrame | None:
    """The `lr` by `step` or else `tokens`, each with the place in `kept` of a `row` of its run.

    Runs get their names later, so a record is tied to the next row that has a loss.
    """
    clock = "step" if "step" in every else "tokens"
    changes = {
        name: np.count_nonzero(np.diff(every[name].dropna().to_numpy()))
        for name in every.columns
        if is_rate(every, name)
    }
    if clock not in every or not any(changes.values()) or not every.index.is_unique:
        return None
    # Runs that have no names yet get them only if they have that many rows.
    if clock == "tokens" and "run" in every and not is_log_by_tokens(every):
        return None
    rate, time = every[max(changes, key=changes.__getitem__)].to_numpy(), every[clock].to_numpy()
    row, known = np.full(len(every), np.nan), (rate >= 0) & (time >= 0)
    row[every.index.get_indexer(kept.index)] = np.arange(len(kept))
    if np.isnan(row[known]).any():
        row = _next_row(every, row, time, known)
        known &= ~np.isnan(row)
    return pd.DataFrame({"row": row[known].astype(int), clock: time[known], "lr": rate[known]})


def _next_row(
    every: pd.DataFrame, row: np.ndarray, time: np.ndarray, known: np.ndarray
) -> np.ndarray:
    keys = [role for role in ("run", "params", "seed") if role in every and not every[role].hasnans]
    records = pd.DataFrame({"run": codes(every, keys), "time": time, "row": row})
    # Where steps repeat, as between namesakes, only the order of the file tells runs apart.
    if not records[known].duplicated(["run", "time"]).any():
        records = records.sort_values(["time", "row"], na_position="first")
    records["until"] = records["time"].where(records["row"].notna())
    after = records.groupby("run")[["row", "until"]].bfill().sort_index()
    return np.where(after["until"] >= time, after["row"], np.nan)
