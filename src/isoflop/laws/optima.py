"""The best size at each budget, by noise and interpolation (paper, appendix D)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from isoflop.accounting import FLOPS_PER_PARAM_TOKEN
from isoflop.laws.budgets import MIN_SIZES
from isoflop.laws.estimate import Estimate, Floats
from isoflop.laws.noise import Noise
from isoflop.laws.points import Points
from isoflop.units import plural

DRAWS = 1000
STD_FLOOR = 0.33  # of the mean log spacing of the sizes

Minimiser = Callable[[Floats, Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Curve:
    """The measured points of one budget."""

    params: tuple[float, ...]
    tokens: tuple[float, ...]
    loss: tuple[float, ...]


@dataclass(frozen=True)
class Optimum:
    """One budget's best size. A budget that is not `used` has a `reason` and its best measured
    point.
    """

    flops: float
    params: Estimate
    tokens: Estimate
    loss: Estimate
    log_std: float | None
    used: bool
    reason: str | None
    curve: Curve

    @property
    def flops_per_param_token(self) -> float:
        """6, unless the study counts FLOPs in its own way."""
        ratio = self.flops / (self.params.value * self.tokens.value)
        return FLOPS_PER_PARAM_TOKEN if abs(ratio - FLOPS_PER_PARAM_TOKEN) < 1e-3 else ratio


@dataclass(frozen=True, eq=False)
class Optima:
    """All budgets, and for the used ones a row each of noisy log sizes and log losses."""

    budgets: tuple[Optimum, ...]
    size_draws: Floats
    loss_draws: Floats

    @property
    def used(self) -> list[Optimum]:
        return [optimum for optimum in self.budgets if optimum.used]


def find_optima(points: Points, minimiser: Minimiser, noise: Noise, seed: int) -> Optima:
    roles = ("flops", "params", "tokens", "loss", "seeds")
    flops, params, tokens, loss, seeds = (points.frame[role].to_numpy(float) for role in roles)
    std = noise.at(loss) / np.sqrt(seeds)
    budgets, draws = [], []
    for number, rows in enumerate(points.by_budget()):
        curve = Curve(*(tuple(values[rows].tolist()) for values in (params, tokens, loss)))
        # A stream for each budget: adding a larger budget leaves the others' optima as they were.
        rng = np.random.default_rng([seed, number])
        optimum, *samples = _optimum(float(flops[rows.start]), curve, std[rows], minimiser, rng)
        budgets.append(optimum)
        draws += [samples] * optimum.used
    stacked = np.array(draws).reshape(-1, 2, DRAWS)
    return Optima(tuple(budgets), stacked[:, 0], stacked[:, 1])


def _optimum(
    flops: float, curve: Curve, std: Floats, minimiser: Minimiser, rng: np.random.Generator
) -> tuple[Optimum, Floats, Floats]:
    x, loss = np.log(curve.params), np.array(curve.loss)

    def dropped(reason: str) -> tuple[Optimum, Floats, Floats]:
        best = int(np.argmin(loss))
        params, tokens, lowest = (
            Estimate(values[best], min(values), max(values))
            for values in (curve.params, curve.tokens, curve.loss)
        )
        return Optimum(flops, params, tokens, lowest, None, False, reason, curve), x[:0], x[:0]

    if len(x) < MIN_SIZES:
        return dropped(f"only {plural(len(x), 'size')}; {MIN_SIZES} are needed")
    noisy = np.vstack([loss, loss + std * rng.standard_normal((DRAWS, len(x)))])
    sizes, lowest = minimiser(x, np.log(np.maximum(noisy, loss / 100)))
    if np.isnan(sizes[0]):
        return dropped("the curve is not convex")
    inside = (sizes > x[0]) & (sizes < x[-1])
    if not inside[0]:
        side, remedy = ("smallest", "smaller") if sizes[0] <= x[0] else ("largest", "larger")
        return dropped(f"the minimum is at the {side} size; add a {remedy} one")
    kept = 1 + np.flatnonzero(inside[1:])
    if len(kept) < DRAWS / 2:
        return dropped("within the noise, the minimum could be at an end")

    log_std = max(sizes[kept].std(), STD_FLOOR * np.ptp(x) / (len(x) - 1)) * DRAWS / len(kept)
    params = Estimate.of(np.median(sizes[kept]), sizes[kept]).map(np.exp)
    tokens = params.map(lambda size: np.exp(np.interp(np.log(size), x, np.log(curve.tokens))))
    best_loss = Estimate.of(lowest[0], lowest[kept]).map(np.exp)
    refilled = np.resize(kept, DRAWS)
    optimum = Optimum(flops, params, tokens, best_loss, float(log_std), True, None, curve)
    return optimum, sizes[refilled], lowest[refilled]
