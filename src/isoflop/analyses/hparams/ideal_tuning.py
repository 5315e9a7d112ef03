"""The law as it would be with the best hyperparameters at every point (paper, appendix G.4)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from isoflop.analyses.hparams.cells import (
    MIN_TRIALS,
    Trials,
    cells_of,
    in_cells,
    lowest_by_setting,
    with_batch,
)
from isoflop.analyses.hparams.optimum import loss_at, tune
from isoflop.laws.estimate import Estimate
from isoflop.points.curves import at_budgets, smoothed
from isoflop.points.points import Points
from isoflop.runs.table import RunTable, curves, has

# Earlier than this a run is still close to its warmup.
MIN_TOKENS_PER_PARAM = 2
RATIO_STEP = 2**0.25
# The excess is mirrored about the sweep's longest runs, to this multiple of their length.
MIRROR = 1.5


@dataclass(frozen=True)
class IdealTuning:
    """Both exponents come from the same points: those that the sweep reaches."""

    exponent: Estimate
    observed_exponent: Estimate
    largest_excess_loss: float


def excess_loss(points: Points, table: RunTable) -> np.ndarray | None:
    """What each point loses to the sweep's best setting; NaN where the sweep does not reach."""
    if not has(points.frame, "lr") or not (
        has(points.frame, "batch_size") or has(points.frame, "batch_tokens")
    ):
        return None
    (study, unit), trials = with_batch(points.frame), Trials.of(table, kind="train")
    if unit != trials.batch_unit or not trials.stated >= {"lr", "batch"}:
        return None
    if (rows := _along_training(trials.rows)).empty:
        return None
    log_params = points.log_params
    ratio = (study["tokens"] / study["params"]).to_numpy()
    settings = study.groupby("params")[["lr", "batch"]].median()
    along: dict[float, list[tuple[float, float]]] = {}
    for (params, tokens), cell in cells_of(in_cells(rows)).items():
        if len(cell) < MIN_TRIALS:
            continue
        lowest = lowest_by_setting(cell)
        chosen = (
            np.exp(np.interp(np.log(params), np.log(settings.index), np.log(settings[name])))
            for name in settings
        )
        if (loss := loss_at(lowest, *chosen)) is not None:
            best = np.exp(tune(lowest, np.zeros((0, len(lowest)))).loss[0])
            along.setdefault(params, []).append((tokens / params, max(loss - best, 0)))
    along = {params: pairs for params, pairs in along.items() if len(pairs) >= 3}
    if len(along) < 2:
        return None

    by_size = []
    for pairs in along.values():
        ratios, excess = np.array(pairs).T
        mirrored = np.where(
            ratio > MIRROR * ratios[-1], np.nan, np.minimum(ratio, 2 * ratios[-1] - ratio)
        )
        smooth = median_filter(excess, 3, mode="nearest")
        by_size.append(np.interp(np.log(mirrored * 1.001), np.log(ratios), smooth, left=np.nan))
    sizes = np.log(list(along))
    reached = (log_params > sizes[0] - 0.02) & (log_params < sizes[-1] + 0.02)
    values = [
        np.interp(x, sizes, column)
        for x, column in zip(log_params, np.array(by_size).T, strict=True)
    ]
    return np.where(reached, values, np.nan)


def _along_training(rows: pd.DataFrame) -> pd.DataFrame:
    """The sweep's losses at several tokens a parameter, from curves or runs of several lengths."""
    if len(curves(rows)) == len(rows):
        return rows
    parts = []
    for params, own in smoothed(rows).groupby("params"):
        top = (own["tokens"] / params).groupby(own["run"], observed=True).max().median()
        steps = np.arange(max(0, int(np.log(top / MIN_TOKENS_PER_PARAM) / np.log(RATIO_STEP))) + 1)
        per_token = (own["flops"] / own["tokens"]).median()
        parts.append(at_budgets(own, per_token * params * top / RATIO_STEP ** steps[::-1]))
    return pd.concat(parts)


def observed_and_ideal(points: Points, excess: np.ndarray) -> tuple[Points, Points]:
    known = np.isfinite(excess)
    frame = points.frame[known]
    return replace(points, frame=frame), replace(
        points, frame=frame.assign(loss=frame["loss"] - excess[known])
    )
