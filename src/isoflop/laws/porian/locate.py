"""Three ways to locate each budget's best size, for the measured losses and for noisy copies.

Each takes log losses with a column for each point and a row for each copy, and returns for one
budget the log sizes and log losses of the minima. NaN says that a curve has no minimum.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from isoflop.laws.estimate import Floats
from isoflop.points.budgets import around_minimum
from isoflop.points.points import Points

Locator = Callable[[Points, Floats, slice], tuple[Floats, Floats]]

# Far from its minimum an IsoFLOP curve is no parabola, so only this many sizes count.
PARABOLA_SIZES = 7
ENVELOPE_SAMPLES = 8
POINTS_PER_GAP = 25


def akima_minimum(x: Floats, y: Floats, grid_points: int | None = None) -> tuple[Floats, Floats]:
    """For each row of `y`, where its Akima interpolant is lowest on an even grid, and its value."""
    cubic, square, linear, constant = Akima1DInterpolator(x, y.T).c
    # Each piece is lowest at its start or where its slope turns upwards. Solving for that and
    # rounding to the grid is several times faster than evaluating the whole grid.
    with np.errstate(all="ignore"):
        root = np.sqrt(square**2 - 3 * cubic * linear)
        turn = np.where(square > 0, -linear / (square + root), (root - square) / (3 * cubic))
    turn = np.where((turn > 0) & (turn < np.diff(x)[:, None]), turn, 0)
    places = np.vstack([x[:, None] + 0 * y.T, x[:-1, None] + turn])
    values = np.vstack([y.T, ((cubic * turn + square) * turn + linear) * turn + constant])
    lowest = values.argmin(axis=0), np.arange(len(y))
    grid = np.linspace(x[0], x[-1], grid_points or POINTS_PER_GAP * (len(x) - 1))
    return grid[np.rint((places[lowest] - x[0]) / (grid[1] - x[0])).astype(int)], values[lowest]


def akima(points: Points, log_loss: Floats, rows: slice) -> tuple[Floats, Floats]:
    return akima_minimum(points.log_params[rows], log_loss[:, rows])


def parabola(points: Points, log_loss: Floats, rows: slice) -> tuple[Floats, Floats]:
    x, y = points.log_params[rows], log_loss[:, rows]
    centre = x[np.argmin(y[0])]
    near = around_minimum(x, y[0], PARABOLA_SIZES)
    square, linear, constant = np.linalg.pinv(np.vander(x[near] - centre, 3)) @ y[:, near].T
    offset = -linear / (2 * np.where(square > 0, square, np.nan))
    return centre + offset, constant + linear * offset / 2


def envelope(points: Points, log_loss: Floats, rows: slice) -> tuple[Floats, Floats]:
    """The size whose training curve is lowest, averaged over the budget's stretch of the hull."""
    log_flops = points.log_flops
    here = points.log_flops[rows.start]
    gaps = np.abs(np.unique(log_flops) - here)
    reach = gaps[gaps > 0].min() if len(gaps) > 1 else 0
    offsets = reach * ((np.arange(ENVELOPE_SAMPLES) + 0.5) / ENVELOPE_SAMPLES - 0.5)
    sizes, curves = [], []
    for point in range(rows.start, rows.stop):
        own = np.flatnonzero(points.log_params == points.log_params[point])
        if len(own) > 1:
            # The parabola through a size's three nearest points is its curve around the budget.
            near = own[np.argsort(np.abs(log_flops[own] - here), kind="stable")[:3]]
            blend = np.vander(offsets, len(near)) @ np.linalg.inv(np.vander(log_flops[near] - here))
            sizes.append(points.log_params[point])
            curves.append(log_loss[:, near] @ blend.T)
    if len(sizes) < 3:
        return np.full(len(log_loss), np.nan), log_loss[:, rows].min(axis=1)
    best = np.array(sizes)[np.argmin(curves, axis=0)]
    # Where an outermost size is lowest throughout, the mean must be exactly that size.
    log_size = np.where(np.ptp(best, axis=1) > 0, best.mean(axis=1), best[:, 0])
    return log_size, np.min(curves, axis=0).mean(axis=1)


LOCATORS: dict[str, Locator] = {"akima": akima, "parabola": parabola, "envelope": envelope}
