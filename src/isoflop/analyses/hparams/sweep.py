"""A sweep's cells, the trials of each size and length, and the best setting of each."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.interpolate import Akima1DInterpolator

from isoflop.laws.estimate import Floats
from isoflop.laws.porian.locate import akima_minimum
from isoflop.points.budgets import cluster
from isoflop.runs.table import RunTable, codes, has

MIN_TRIALS = 5

Key = tuple[float, float]
"""Parameters and tokens."""
Cells = dict[Key, pd.DataFrame]
GRID_POINTS = 100
MIN_VALUES = 3
STAR_TRIALS = 8
MAX_RISE = 0.1  # in log loss
# Trials this close to the best, as a share of its loss, differ by about as much as seeds do.
NEAR_BEST = 0.0025
MIN_NEAR_BEST = 3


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


@dataclass(frozen=True, eq=False)
class Tuned:
    """Logs of the best setting and its loss, for the measured losses (entry 0) and noisy copies."""

    lr: Floats
    batch: Floats
    loss: Floats
    lr_bracketed: bool
    batch_bracketed: bool
    lr_side: int
    batch_side: int
    """-1 or 1 if the optimum is the lowest or highest value tried, and so only a bound."""

    @property
    def one_sided(self) -> bool:
        return bool(self.lr_side or self.batch_side)


def lowest_by_setting(cell: pd.DataFrame) -> pd.DataFrame:
    """For each batch size and rate, the row with the lowest loss: the best over β₂ and the rest."""
    return cell.sort_values(["batch", "lr", "loss"]).drop_duplicates(["batch", "lr"])


def _bracketed(x: Floats, optimum: float) -> bool:
    """Inside the second and second-to-last values; with three, nearer the middle than an end."""
    if len(x) < MIN_VALUES:
        return False
    low, high = (x[1], x[-2]) if len(x) > MIN_VALUES else (x[:2].mean(), x[1:].mean())
    slack = np.ptp(x) / GRID_POINTS
    return bool(low - slack <= optimum <= high + slack)


def _capped(log_loss: Floats) -> Floats:
    """Next to a run that diverged, an interpolant would swing far below every measured loss."""
    return np.minimum(log_loss, log_loss.min(axis=-1, keepdims=True) + MAX_RISE)


def _minimum(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    if len(x) >= MIN_VALUES:
        return akima_minimum(x, _capped(y), GRID_POINTS)
    return x[y.argmin(axis=1)], y.min(axis=1)


def _along(x: Floats, y: Floats, at: Floats) -> Floats:
    """Each row of `y`, interpolated at its own place."""
    if len(x) < MIN_VALUES:
        return y[np.arange(len(y)), np.searchsorted(x, at)]
    piece = np.clip(np.searchsorted(x, at) - 1, 0, len(x) - 2)
    return np.polyval(Akima1DInterpolator(x, y.T).c[:, piece, np.arange(len(y))], at - x[piece])


def _side(x: Floats, optimum: float) -> int:
    return int(optimum >= x[-1]) - int(optimum <= x[0])


def _log_losses(cell: pd.DataFrame, noise: Floats) -> Floats:
    loss = cell["loss"].to_numpy()
    return np.log(np.maximum(np.vstack([loss, loss + noise]), loss / 100))


def tune(cell: pd.DataFrame, noise: Floats) -> Tuned:
    """By interpolation over the rate and then over the batch size (the paper's appendix G.2).

    `cell` comes from `lowest_by_setting`; each row of `noise` perturbs its losses once.
    """
    log_lr = np.log(cell["lr"].to_numpy())
    log_batch = np.log(cell["batch"].to_numpy())
    log_loss = _log_losses(cell, noise)
    batches, counts = np.unique(log_batch, return_counts=True)
    if (counts >= MIN_VALUES).sum() >= MIN_VALUES:
        batches = batches[counts >= MIN_VALUES]
    stages = [_minimum(log_lr[log_batch == b], log_loss[:, log_batch == b]) for b in batches]
    rates, lowest = np.array(stages).transpose(1, 2, 0)
    batch, best = _minimum(batches, lowest)
    lr = _along(batches, rates, batch)
    nearest = int(np.argmin(np.abs(batches - batch[0])))
    axes = (log_lr[log_batch == batches[nearest]], rates[0, nearest]), (batches, batch[0])
    sides = _side(*axes[0]), _side(*axes[1])
    return Tuned(lr, batch, best, _bracketed(*axes[0]), _bracketed(*axes[1]), *sides)


def centre_of_best(cell: pd.DataFrame, noise: Floats) -> Tuned:
    """The geometric mean of the trials that are about as good as the best.

    A larger batch with a higher rate often trains equally well, and along that flat floor the
    lowest point follows single runs. A sharp minimum inside the sweep is left to `tune`.
    """
    tuned, log_loss = tune(cell, noise), _log_losses(cell, noise)
    near = log_loss <= log_loss.min(axis=1, keepdims=True) + np.log1p(NEAR_BEST)
    if near[0].sum() < MIN_NEAR_BEST and not tuned.one_sided:
        return tuned
    centres = near @ np.log(cell[["lr", "batch"]].to_numpy()) / near.sum(axis=1, keepdims=True)
    if len(noise):  # noise shrinks the set, which would shift the draws off the estimate
        centres[1:] += centres[0] - centres[1:].mean(axis=0)
    return replace(tuned, lr=centres[:, 0], batch=centres[:, 1])


def _local_quadratic(x: Floats, y: Floats, values: Floats) -> float:
    """At the origin, from the trials around it: a search leaves a star and no full rows."""
    distance = np.hypot(x, y)
    near = np.argsort(distance, kind="stable")[:STAR_TRIALS]
    design = np.column_stack([x**i * y**j for i in range(3) for j in range(3 - i)])[near]
    if distance.min() > np.log(2) or np.linalg.matrix_rank(design) < design.shape[1]:
        return np.nan
    return float(np.linalg.lstsq(design, values[near])[0][0])


def loss_at(cell: pd.DataFrame, lr: float, batch: float) -> float | None:
    """The interpolated loss of any setting inside the sweep."""

    def through(x: Floats, y: Floats, at: float) -> float:
        if not len(x) or not x[0] - 1e-6 <= at <= x[-1] + 1e-6:
            return np.nan
        inside = np.clip(at, x[0], x[-1])
        return float(
            Akima1DInterpolator(x, _capped(y))(inside)
            if len(x) >= MIN_VALUES
            else np.interp(at, x, y)
        )

    log_lr, log_batch, log_loss = (
        np.log(cell[name].to_numpy()) for name in ("lr", "batch", "loss")
    )
    batches = np.unique(log_batch)
    along = np.array(
        [through(log_lr[log_batch == b], log_loss[log_batch == b], np.log(lr)) for b in batches]
    )
    value = through(batches[np.isfinite(along)], along[np.isfinite(along)], np.log(batch))
    if not np.isfinite(value):
        value = _local_quadratic(log_lr - np.log(lr), log_batch - np.log(batch), _capped(log_loss))
    return float(np.exp(value)) if np.isfinite(value) else None
