"""The minimum of many curves at once."""

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from isoflop.laws.estimate import Floats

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
