"""The best setting of one cell of a sweep, and the loss of any other."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.interpolate import Akima1DInterpolator

from isoflop.analyses.hparams.cells import MIN_VALUES
from isoflop.laws.estimate import Floats
from isoflop.laws.porian.locate import akima_minimum

GRID_POINTS = 100
STAR_TRIALS = 8
MAX_RISE = 0.1  # in log loss
# Trials this close to the best, as a share of its loss, differ by about as much as seeds do.
NEAR_BEST = 0.0025
MIN_NEAR_BEST = 3


@dataclass(frozen=True, eq=False)
class Best:
    """One setting's optimum in one cell."""

    logs: Floats
    """For the measured losses (entry 0) and for noisy copies."""
    bracketed: bool
    side: int
    """-1 or 1 if it is the lowest or highest value tried, and so only a bound."""


@dataclass(frozen=True, eq=False)
class Tuned:
    """The rate and the batch size, which are tuned together, and the logs of their loss."""

    lr: Best
    batch: Best
    loss: Floats

    @property
    def one_sided(self) -> bool:
        return bool(self.lr.side or self.batch.side)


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


def _placed(logs: Floats, x: Floats, optimum: float) -> Best:
    return Best(logs, _bracketed(x, optimum), int(optimum >= x[-1]) - int(optimum <= x[0]))


def _log_losses(losses: pd.Series, noise: Floats) -> Floats:
    loss = losses.to_numpy()
    return np.log(np.maximum(np.vstack([loss, loss + noise]), loss / 100))


def best_along(profile: pd.Series, noise: Floats) -> Best:
    """From the losses at rising values of a setting, of which the first may be zero."""
    values = profile.index.to_numpy(float)
    shift = 0 if values[0] else values[1]  # zero then lies a doubling below the next value
    x = np.log(values + shift)
    found = _minimum(x, _log_losses(profile, noise))[0]
    return _placed(np.log(np.maximum(np.exp(found) - shift, shift / 4)), x, found[0])


def tune(cell: pd.DataFrame, noise: Floats) -> Tuned:
    """By interpolation over the rate and then over the batch size (the paper's appendix G.2).

    `cell` comes from `lowest_by_setting`; each row of `noise` perturbs its losses once.
    """
    log_lr = np.log(cell["lr"].to_numpy())
    log_batch = np.log(cell["batch"].to_numpy())
    log_loss = _log_losses(cell["loss"], noise)
    batches, counts = np.unique(log_batch, return_counts=True)
    if (counts >= MIN_VALUES).sum() >= MIN_VALUES:
        batches = batches[counts >= MIN_VALUES]
    stages = [_minimum(log_lr[log_batch == b], log_loss[:, log_batch == b]) for b in batches]
    rates, lowest = np.array(stages).transpose(1, 2, 0)
    batch, best = _minimum(batches, lowest)
    lr = _along(batches, rates, batch)
    nearest = int(np.argmin(np.abs(batches - batch[0])))
    rate = _placed(lr, log_lr[log_batch == batches[nearest]], rates[0, nearest])
    return Tuned(rate, _placed(batch, batches, batch[0]), best)


def centre_of_best(cell: pd.DataFrame, noise: Floats) -> Tuned:
    """The geometric mean of the trials that are about as good as the best.

    A larger batch with a higher rate often trains equally well, and along that flat floor the
    lowest point follows single runs. A sharp minimum inside the sweep is left to `tune`.
    """
    tuned, log_loss = tune(cell, noise), _log_losses(cell["loss"], noise)
    near = log_loss <= log_loss.min(axis=1, keepdims=True) + np.log1p(NEAR_BEST)
    if near[0].sum() < MIN_NEAR_BEST and not tuned.one_sided:
        return tuned
    centres = near @ np.log(cell[["lr", "batch"]].to_numpy()) / near.sum(axis=1, keepdims=True)
    if len(noise):  # noise shrinks the set, which would shift the draws off the estimate
        centres[1:] += centres[0] - centres[1:].mean(axis=0)
    lr, batch = centres.T
    return Tuned(replace(tuned.lr, logs=lr), replace(tuned.batch, logs=batch), tuned.loss)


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
