"""A run's loss at any budget, from its logged curve (paper, appendix D)."""

import numpy as np
import pandas as pd
from scipy.interpolate import Akima1DInterpolator

from isoflop.runs.table import Floats, codes, curves

WINDOW = 0.05
NEAREST = 0.1
# Only two records at one place are joined by a steeper line, in logs.
_STEEPEST = 1e3
# Sparse validations are also read between two records, if those are at most a doubling apart.
MAX_GAP = 0.72
# Fewer records than this are checkpoints or separate runs, not a running log.
MIN_LOG_ROWS = 16
# A loss of no stated kind that is logged less often than this is taken for a validation loss.
MIN_TRAINING_ROWS = 100
# A shorter window replaces a longer one if their values are this many standard errors apart.
BEND_ERRORS = 3


def smooth(position: Floats, loss: Floats) -> Floats:
    """Each loss averaged with those within 5% of its position."""
    low = np.searchsorted(position, position * (1 - WINDOW - 1e-9))
    high = np.searchsorted(position, position * (1 + WINDOW + 1e-9), side="right")
    # In the last 5% the window is cut short, and a plain mean would lag behind a falling curve.
    # There the straight line through the last whole window gives the value.
    sums = np.concatenate([[0], np.cumsum(loss)])
    smoothed = (sums[high] - sums[low]) / (high - low)
    cut = position * (1 + WINDOW) > position[-1]
    tail = slice(low[np.argmax(cut)], None)
    if len(loss[tail]) >= 3 and np.ptp(position[tail]) > 0:
        offset = position[tail] - position[tail].mean()
        slope = offset @ loss[tail] / (offset @ offset)
        smoothed[cut] = loss[tail].mean() + slope * (position[cut] - position[tail].mean())
    return np.where(smoothed > 0, smoothed, loss)


def roughness(values: Floats) -> float:
    """The noise of a series, from second differences, which have six times its variance."""
    if len(values) < 3:
        return 0.0
    return float(1.4826 * np.median(np.abs(np.diff(values, 2))) / np.sqrt(6))


def last_loss(position: Floats, loss: Floats, smoothed_loss: float) -> float:
    """A noisy log's last loss: the smoothed one, unless the curve bends within its window.

    A short cooldown does that. The window is then halved until its straight line agrees with those
    of all shorter ones (Lepski's method), down to the last record alone.
    """
    window = int(np.sum(position >= position[-1] * (1 - WINDOW) ** 2))
    noise = roughness(loss[-max(window, 50) :])
    values, errors = [smoothed_loss], [0.0]
    while (window := window // 2) >= 4 and np.ptp(position[-window:]) > 0:
        offset = position[-window:] - position[-window:].mean()
        weights = 1 / window + offset * offset[-1] / (offset @ offset)
        values.append(weights @ loss[-window:])
        errors.append(noise * np.sqrt(weights @ weights))
    values.append(loss[-1])
    errors.append(noise)
    # A cooldown only lowers the loss. A last record that is too high is one batch's bad luck.
    ceilings = np.array(values) + BEND_ERRORS * np.array(errors)
    return float(next((v for i, v in enumerate(values) if 0 < v <= ceilings[i:].min()), loss[-1]))


def smoothed(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with training losses smoothed and moved back by half a logging interval.

    A logged training loss is a mean over the steps since the last record, so it belongs to their
    middle. Validation losses are left alone, and so is the last of a few losses of no stated kind.
    """
    logs = curves(frame, MIN_LOG_ROWS)
    kinds = frame.get("loss_kind", None)
    logs = [log for log in logs if kinds is None or kinds.iloc[log.start] != "val"]
    if not logs:
        return frame
    loss, tokens = frame["loss"].to_numpy().copy(), frame["tokens"].to_numpy()
    shift = np.ones(len(frame))
    for log in logs:
        raw = loss[log].copy()
        if is_train := kinds is not None and kinds.iloc[log.start] == "train":
            gaps = np.diff(tokens[log])
            shift[log] = 1 - np.minimum(np.append(gaps[0], gaps) / tokens[log], 1) / 2
        position, end = tokens[log] * shift[log], log.stop - 1
        loss[log] = smooth(position, raw)
        is_noisy = is_train or len(raw) >= MIN_TRAINING_ROWS
        loss[end] = last_loss(position, raw, loss[end]) if is_noisy else raw[-1]
    return frame.assign(loss=loss, tokens=tokens * shift, flops=frame["flops"].to_numpy() * shift)


def run_ends(frame: pd.DataFrame) -> np.ndarray:
    """Whether each row is the last of its curve."""
    if "run" not in frame:
        return np.ones(len(frame), bool)
    return np.diff(codes(frame, ["run", "loss_kind"]), append=-1) != 0


def at_budgets(frame: pd.DataFrame, budgets: Floats) -> pd.DataFrame:
    """A row for each run and each budget that its records reach."""
    flops, loss = frame["flops"].to_numpy(), frame["loss"].to_numpy()
    rows, targets, losses = [], [], []
    for curve in curves(frame):
        x, y = np.log(flops[curve]), np.log(loss[curve])
        after = np.clip(np.searchsorted(x, np.log(budgets)), min(1, len(x) - 1), len(x) - 1)
        before = np.maximum(after - 1, 0)
        nearest = np.where(np.log(budgets) < (x[before] + x[after]) / 2, before, after)
        near = np.abs(flops[curve][nearest] / budgets - 1) <= NEAREST
        slope = (y[after] - y[before]) / np.maximum(x[after] - x[before], 1e-12)
        slope[np.abs(slope) > _STEEPEST] = 0
        values = y[before] + slope * (np.log(budgets) - x[before])
        between = (
            ~near
            & (x[before] < np.log(budgets))
            & (np.log(budgets) < x[after])
            & (x[after] - x[before] < MAX_GAP)
        )
        if between.any() and len(x) > 2 and (np.diff(x) > 0).all():
            # Two records at nearly one place make the interpolant swing far beyond any loss.
            swung = Akima1DInterpolator(x, y)(np.log(budgets[between]))
            values[between] = np.clip(swung, y.min(), y.max())
            near |= between
        rows.append(curve.start + nearest[near])
        targets.append(budgets[near])
        losses.append(np.exp(values[near]))
    found = frame.iloc[np.concatenate(rows)]
    budget = np.concatenate(targets)
    tokens = found["tokens"] * budget / found["flops"]
    return found.assign(flops=budget, tokens=tokens, loss=np.concatenate(losses))
