"""The best size at each budget, by noise and interpolation (paper, appendix D)."""

from dataclasses import dataclass, field, replace

import numpy as np

from isoflop.accounting.shapes import FLOPS_PER_PARAM_TOKEN
from isoflop.laws.estimate import DRAWS, Estimate, Floats
from isoflop.laws.porian.locate import Locator
from isoflop.points.budgets import MIN_SIZES
from isoflop.points.noise import Noise
from isoflop.points.points import Points

STD_FLOOR = 0.33  # of the mean log spacing of the sizes


@dataclass(frozen=True)
class Curve:
    """The measured points of one budget."""

    params: tuple[float, ...]
    tokens: tuple[float, ...]
    loss: tuple[float, ...]


@dataclass(frozen=True)
class Optimum:
    """One budget's best size. If it is not `used`: its best measured point, and a `reason`.

    The reason is a code here, which a fit puts into words.
    """

    flops: float
    params: Estimate
    tokens: Estimate
    loss: Estimate
    log_std: float | None
    used: bool
    reason: str | None
    curve: Curve = field(repr=False)
    warmup_tokens: float | None = None
    """The study's warmup, interpolated to the best size."""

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
    size_errors: Floats
    """Draws of how far the median of `size_draws` would move if the study were repeated."""

    @property
    def used(self) -> list[Optimum]:
        return [optimum for optimum in self.budgets if optimum.used]


def find_optima(
    points: Points, locate: Locator, noise: Noise, seed: int, *, allow_one_sided: bool = False
) -> Optima:
    roles = ("flops", "params", "tokens", "loss", "seeds")
    flops, params, tokens, loss, seeds = (points.frame[role].to_numpy(float) for role in roles)
    # Drawn point by point, so that adding a larger budget leaves the others' draws as they were.
    normal = np.random.default_rng(seed).standard_normal((len(loss), DRAWS)).T
    noisy = np.vstack([loss, loss + normal * noise.at(loss) / np.sqrt(seeds)])
    log_loss = np.log(np.maximum(noisy, loss / 100))
    warmup = points.frame["warmup_tokens"].to_numpy() if "warmup_tokens" in points.frame else None
    budgets, draws = [], []
    for rows in points.by_budget():
        curve = Curve(*(tuple(values[rows].tolist()) for values in (params, tokens, loss)))
        minima = locate(points, log_loss, rows) if len(curve.loss) >= MIN_SIZES else None
        optimum, *samples = _optimum(float(flops[rows.start]), curve, minima, allow_one_sided)
        if warmup is not None and np.isfinite(warmup[rows]).all():
            at_best = np.interp(np.log(optimum.params.value), points.log_params[rows], warmup[rows])
            optimum = replace(optimum, warmup_tokens=float(at_best))
        budgets.append(optimum)
        if optimum.used:
            kept, sizes, lowest = samples
            # The median averages over noise, and so varies less than single draws do. Its own
            # error is their linear part (the infinitesimal jackknife; Efron, 2014).
            # The normal equations are too small for BLAS's threads, which stall on a busy machine.
            noise = normal[kept, rows] - normal[kept, rows].mean(axis=0)
            response = np.linalg.lstsq(noise.T @ noise, noise.T @ sizes)[0]
            draws.append([sizes, lowest, normal[:, rows] @ response])
    stacked = np.array(draws).reshape(-1, 3, DRAWS)
    return Optima(tuple(budgets), *stacked.transpose(1, 0, 2))


def _optimum(
    flops: float, curve: Curve, minima: tuple[Floats, Floats] | None, allow_one_sided: bool
) -> tuple[Optimum, np.ndarray, Floats, Floats]:
    x, best = np.log(curve.params), int(np.argmin(curve.loss))

    def dropped(reason: str) -> tuple[Optimum, np.ndarray, Floats, Floats]:
        params, tokens, lowest = (
            Estimate(values[best], min(values), max(values))
            for values in (curve.params, curve.tokens, curve.loss)
        )
        unused = Optimum(flops, params, tokens, lowest, None, False, reason, curve)
        return unused, x[:0], x[:0], x[:0]

    if minima is None:
        return dropped("few-sizes")
    sizes, lowest = minima
    inside = (sizes > x[0]) & (sizes < x[-1])
    one_sided = best in (0, len(x) - 1)
    if np.isnan(sizes[0]) and not one_sided:
        return dropped("no-minimum")
    if not inside[0] or (one_sided and not allow_one_sided):
        is_low = best == 0 if one_sided else sizes[0] <= x[0]
        return dropped("at-smallest" if is_low else "at-largest")
    kept = 1 + np.flatnonzero(inside[1:])
    if len(kept) < DRAWS / 2:
        return dropped("within-noise")

    log_std = max(sizes[kept].std(), STD_FLOOR * np.ptp(x) / (len(x) - 1)) * DRAWS / len(kept)
    params = Estimate.of(np.median(sizes[kept]), sizes[kept]).map(np.exp)
    tokens = params.map(lambda size: np.exp(np.interp(np.log(size), x, np.log(curve.tokens))))
    best_loss = Estimate.of(lowest[0], lowest[kept]).map(np.exp)
    refilled = np.resize(kept, DRAWS)
    optimum = Optimum(flops, params, tokens, best_loss, float(log_std), True, None, curve)
    return optimum, refilled - 1, sizes[refilled], lowest[refilled]
