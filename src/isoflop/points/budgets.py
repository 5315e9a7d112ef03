"""Finding the FLOP budgets of a study."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from isoflop.runs.table import Floats

MIN_SIZES = 3
# FLOPs within about ±10% of each other are one budget (natural log).
MAX_SPAN = 0.2
# Closer budgets are still two if this gap parts them and both were run with the same sizes.
MIN_GAP = 0.08
GRID_RATIO = 2
MAX_GRID_BUDGETS = 14
# The paper's step between sizes. The numbers of points that local fits take are meant for it.
LADDER_RATIO = 2**0.5


def around_minimum(x: Floats, loss: Floats, rungs: int) -> np.ndarray:
    """The points nearest the lowest: `rungs`, or on a denser ladder enough to span as much."""
    density = np.log(LADDER_RATIO) * (len(x) - 1) / np.ptp(x)
    nearest = np.argsort(np.abs(x - x[np.argmin(loss)]), kind="stable")
    return nearest[: max(rungs, int(rungs * density))]


def open_side(losses: Sequence[float] | Floats) -> int:
    """For losses in order of size: −1 or 1 if the lowest is the first or the last, otherwise 0."""
    best = min(range(len(losses)), key=lambda place: losses[place])
    return -1 if best == 0 else 1 if best == len(losses) - 1 else 0


def cluster(flops: Floats, params: Floats) -> Floats:
    """Each row's budget: the median of the FLOPs that lie with it."""
    order = np.argsort(flops, kind="stable")
    x, sizes = np.log(flops[order]), params[order]
    budgets = np.empty(len(flops))
    pending = [(0, len(x))]
    while pending:
        start, stop = pending.pop()
        if x[stop - 1] - x[start] > MIN_GAP:
            gaps = np.diff(x[start:stop])
            cut = start + 1 + int(np.argmax(gaps))
            shared = (
                len(set(sizes[start:cut]) & set(sizes[cut:stop])) if gaps.max() > MIN_GAP else 0
            )
            if x[stop - 1] - x[start] > MAX_SPAN or shared >= MIN_SIZES - 1:
                pending += [(start, cut), (cut, stop)]
                continue
        budgets[order[start:stop]] = float(f"{flops[order[(start + stop) // 2]]:.4g}")
    return budgets


def is_grid(budgets: Floats, flops: Floats, params: Floats) -> bool:
    """Whether most rows lie in budgets of three sizes or more that stand clear of each other."""
    values, which = np.unique(budgets, return_inverse=True)
    pairs = np.unique(which + 1j * params)
    full = np.flatnonzero(np.bincount(pairs.real.astype(int)) >= MIN_SIZES)
    if not len(full):
        return False
    # Scattered runs also fall into clusters, but those are about as wide as the gaps between them.
    widths = np.array([np.ptp(np.log(flops[which == budget])) for budget in full])
    steps = np.diff(np.log(values[full]), prepend=-np.inf, append=np.inf)
    clear = full[3 * widths < np.minimum(steps[:-1], steps[1:])]
    return bool(np.isin(which, clear).mean() >= 0.5)


def choose_grid(frame: pd.DataFrame) -> Floats:
    """Budgets for curves that have none: halving from the largest that three sizes reach."""
    reach = frame.groupby("params")["flops"].agg(["min", "max"])
    if len(reach) < MIN_SIZES:
        return np.array([])
    top, bottom = np.sort(reach["max"])[-MIN_SIZES], np.sort(reach["min"])[MIN_SIZES - 1]
    grid = float(f"{top:.3g}") / GRID_RATIO ** np.arange(MAX_GRID_BUDGETS)[::-1]
    return grid[grid >= 0.9 * bottom]


def moved_to(rows: pd.DataFrame, budgets: Floats) -> pd.DataFrame:
    """The rows as if measured at exactly their budgets, following each size's own trend.

    A run that is 4% over its budget gains about as much as the sizes near a minimum differ.
    """
    flops, params, loss = (rows[role].to_numpy() for role in ("flops", "params", "loss"))
    offset = np.log(budgets / flops)
    if np.abs(offset).max() < 1e-4:
        return rows.assign(flops=budgets)
    slope = np.full(len(rows), np.nan)
    for size in np.unique(params):
        own = np.flatnonzero(params == size)
        own = own[np.lexsort((loss[own], budgets[own]))]
        _, best, which = np.unique(budgets[own], return_index=True, return_inverse=True)
        if len(best) > 1:
            trend = np.log(loss[own[best]]), np.log(flops[own[best]])
            slope[own] = np.gradient(*trend, edge_order=2 if len(best) > 2 else 1)[which]
    if (known := np.isfinite(slope)).any():
        # A size that was run once borrows the slope of runs with as many tokens a parameter.
        ratio = np.log(flops / params**2)
        order = np.argsort(ratio[known], kind="stable")
        slope[~known] = np.interp(ratio[~known], ratio[known][order], slope[known][order])
    else:
        # No size was run twice: at the optimum, a size's slope is that of the best loss.
        values, which = np.unique(budgets, return_inverse=True)
        lowest = [np.log(loss[which == index].min()) for index in range(len(values))]
        slope = np.gradient(lowest, np.log(values))[which] if len(values) > 1 else 0 * offset
    moved = loss * np.exp(np.minimum(slope, 0) * offset)
    return rows.assign(flops=budgets, tokens=rows["tokens"] * np.exp(offset), loss=moved)
