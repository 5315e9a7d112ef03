"""From the run table to a sweep's cells: the trials of each size and length."""

import numpy as np
import pandas as pd

from isoflop.points.budgets import cluster
from isoflop.runs.table import RunTable, codes, has

MIN_TRIALS = 5

Key = tuple[float, float]
"""Parameters and tokens."""
Cells = dict[Key, pd.DataFrame]


def _sequence_lengths(frame: pd.DataFrame) -> pd.Series:
    both = frame.reindex(columns=["batch_tokens", "batch_size"])
    return (both["batch_tokens"] / both["batch_size"]).dropna().round()


def seq_len_of(frame: pd.DataFrame) -> float | None:
    """The tokens in a sequence, if the rows agree on them."""
    lengths = _sequence_lengths(frame)
    return float(lengths.iloc[0]) if lengths.nunique() == 1 else None


def with_batch(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows with the column `batch`, and its unit. Sequences of unequal length are no unit."""
    if has(frame, "batch_size") and _sequence_lengths(frame).nunique() <= 1:
        return frame.assign(batch=frame["batch_size"]), "sequences"
    return frame.assign(batch=frame.get("batch_tokens", np.nan)), "tokens"


def sweep_rows(table: RunTable, kind: str | None = None) -> tuple[pd.DataFrame, str]:
    batch_role = "batch_tokens" if has(table.frame, "batch_tokens") else "batch_size"
    frame = table.usable("params", "tokens", "lr", batch_role, kind=kind)
    if has(frame, "stage") and (frame["stage"] == "sweep").any():
        frame = frame[frame["stage"] == "sweep"]
    frame, unit = with_batch(frame)
    return frame[(frame["lr"] > 0) & (frame["batch"] > 0)], unit


def cells_of(rows: pd.DataFrame) -> Cells:
    """The trials of each size and token count, with seeds averaged."""
    # Runs of one size with different batch sizes stop a few tokens apart.
    tokens, trial = rows["tokens"].to_numpy().copy(), codes(rows, ["lr", "batch"]).astype(float)
    for own in rows.groupby("params").indices.values():
        tokens[own] = cluster(tokens[own], trial[own])
    rows = rows.assign(tokens=tokens)
    if has(rows, "seed") and rows["seed"].nunique() > 1:
        setting = codes(rows, ["params", "tokens", "lr", "batch", "beta2", "warmup_tokens"])
        rows = rows.assign(loss=rows["loss"].groupby(setting).transform("mean").to_numpy())
    return {
        key: cell for key, cell in rows.groupby(["params", "tokens"]) if len(cell) >= MIN_TRIALS
    }
