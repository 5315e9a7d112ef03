"""An adaptive study's climb: each budget is measured around where the last ones point."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from isoflop.accounting.shapes import FLOPS_PER_PARAM_TOKEN
from isoflop.laws.porian.locate import akima_minimum
from isoflop.laws.priors import TOKENS_PER_PARAM
from isoflop.points.budgets import MIN_SIZES, open_side

# The next optimum follows the last few, whose slope may be noisy but is never outside this range.
RECENT, SLOPES = 4, (0.3, 1.0)

Curve = dict[float, float]  # size to loss
Optima = list[tuple[float, float]]  # budget and best size


def forecast_size(optima: Optima, flops: float) -> float:
    if not optima:
        return float(np.sqrt(flops / FLOPS_PER_PARAM_TOKEN / TOKENS_PER_PARAM))
    x, y = np.log(optima[-RECENT:]).T
    slope = np.clip(np.polyfit(x - x.mean(), y, 1)[0], *SLOPES) if len(x) > 2 else 0.5
    return float(np.exp(y.mean() + slope * (np.log(flops) - x.mean())))


def best_size(curve: Curve) -> float:
    sizes = sorted(size for size, loss in curve.items() if np.isfinite(loss))
    if len(sizes) < MIN_SIZES:
        return min(curve, key=curve.__getitem__)
    return float(
        np.exp(akima_minimum(np.log(sizes), np.log([[curve[size] for size in sizes]]))[0][0])
    )


def nearest(sizes: Sequence[float], target: float, how_many: int) -> list[float]:
    return sorted(sorted(sizes, key=lambda size: abs(np.log(size / target)))[:how_many])


def climb(
    budgets: Sequence[float],
    sizes_at: Callable[[float], list[float]],
    measure: Callable[[float, list[float]], list[float]],
    bracket: int,
) -> Iterator[float]:
    """Measure each budget in turn around its forecast optimum; yields those that are complete."""
    optima: Optima = []
    for flops in budgets:
        if not (ladder := sizes_at(flops)):
            continue
        sizes = nearest(ladder, forecast_size(optima, flops), bracket)
        while True:
            curve = dict(zip(sizes, measure(flops, sizes), strict=True))
            side = open_side(list(curve.values()))
            beyond = ladder.index(sizes[-1] if side > 0 else sizes[0]) + side
            if not side or not 0 <= beyond < len(ladder):
                break
            sizes = sorted([*sizes, ladder[beyond]])
        optima.append((flops, best_size(curve)))
        yield flops
