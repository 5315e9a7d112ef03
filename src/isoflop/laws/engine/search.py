"""Roots and minima within limits, for every draw of a law at once.

A function takes an array whose last axis is the draws, and any axes before it. These are Newton's
steps, kept within a bracket. From a good start they take one or two evaluations, where SciPy's
elementwise searches take ten, and a forecast nests one search in another.
"""

from collections.abc import Callable

import numpy as np

from isoflop.laws.estimate import Floats

Function = Callable[[Floats], Floats]
Limit = Floats | float

_STEP, _MOST_STEPS = 1e-3, 100
# The estimate is found closely. Of its draws a few may go on moving, as at a kink, by a hair.
_TOLERANCE, _OF_DRAWS, _STRAGGLERS = 1e-6, 1e-3, 0.005


def root(rising: Function, start: Floats, low: Limit, high: Limit) -> Floats:
    """Where a function crosses zero; if it does not, the limit at which it comes nearest."""

    def tangent(x: Floats) -> tuple[Floats, Floats]:
        value, ahead = rising(np.stack([x, x + _STEP]))
        return value, (ahead - value) / _STEP

    return _newton(tangent, start, low, high)


def lowest(function: Function, start: Floats, low: Limit, high: Limit) -> Floats:
    """Where a function with one valley is lowest."""

    def tangent(x: Floats) -> tuple[Floats, Floats]:
        behind, value, ahead = function(np.stack([x - _STEP, x, x + _STEP]))
        return (ahead - behind) / (2 * _STEP), (ahead - 2 * value + behind) / _STEP**2

    return _newton(tangent, start, low, high)


def _newton(
    tangent: Callable[[Floats], tuple[Floats, Floats]], start: Floats, low: Limit, high: Limit
) -> Floats:
    x, stride = np.clip(start, low, high), np.inf
    below, above = np.full_like(x, -np.inf), np.full_like(x, np.inf)
    for _ in range(_MOST_STEPS):
        value, slope = tangent(x)
        below, above = np.where(value <= 0, x, below), np.where(value >= 0, x, above)
        with np.errstate(all="ignore"):
            newton, middle = x - value / slope, (below + above) / 2
        # Newton's step must stay inside the bracket, and gain on halving it.
        is_sound = (below <= newton) & (newton <= above)
        is_sound &= np.isinf(middle) | (np.abs(newton - x) < np.maximum(stride / 2, _TOLERANCE))
        moved = np.clip(
            np.where(is_sound, newton, np.where(np.isnan(middle), x, middle)), low, high
        )
        x, stride = moved, np.abs(moved - x)
        if (
            np.max(np.atleast_1d(stride)[..., 0]) < _TOLERANCE
            and np.mean(stride > _OF_DRAWS) <= _STRAGGLERS
        ):
            break
    return x
