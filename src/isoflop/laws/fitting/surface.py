"""L(N, D) = E + A/N^α + B/D^β, Hoffmann et al.'s third approach."""

from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np

from isoflop.errors import InputError
from isoflop.laws.estimate import Draws, Estimate, Floats
from isoflop.laws.fitting.huber import fit_huber, predict
from isoflop.laws.fitting.loss_law import LossLaw
from isoflop.laws.fitting.power import PowerLaw
from isoflop.laws.measuring.points import Points
from isoflop.runs.table import codes

MIN_POINTS = 8
MAX_POINTS = 20_000
DRAWS = 1000
# Resamples times points in one array, so that it stays in the cache.
_BATCH_CELLS = 30_000
# Below this spread of log tokens per parameter, size and data cannot be told apart.
MIN_RATIO_SPREAD = 0.15
MIN_EXPONENT = 0.01


@dataclass(frozen=True, eq=False)
class Surface:
    """The fields are E, log A, log B, α and β: first the estimate, then bootstrap refits."""

    floor: Draws
    size_level: Draws
    data_level: Draws
    size_power: Draws
    data_power: Draws

    @property
    def E(self) -> Estimate:
        return Estimate.of_draws(self.floor)

    @property
    def A(self) -> Estimate:
        return Estimate.of_draws(np.exp(self.size_level))

    @property
    def B(self) -> Estimate:
        return Estimate.of_draws(np.exp(self.data_level))

    @property
    def alpha(self) -> Estimate:
        return Estimate.of_draws(self.size_power)

    @property
    def beta(self) -> Estimate:
        return Estimate.of_draws(self.data_power)

    @property
    def curvature(self) -> Floats:
        return self.size_power + self.data_power

    def draws(self, params: float, tokens: float) -> Floats:
        size_term = np.exp(self.size_level - self.size_power * np.log(params))
        data_term = np.exp(self.data_level - self.data_power * np.log(tokens))
        return self.floor + size_term + data_term

    def frontier(self, flops: float, cost: float) -> tuple[PowerLaw, LossLaw]:
        """N*(C) and L*(C) in closed form, centred at `flops`, for C = cost · N · D."""
        alpha, beta, total = self.size_power, self.data_power, self.curvature
        slope = beta / total
        balance = np.log(alpha / beta) + self.size_level - self.data_level
        level = balance / total + slope * np.log(flops / cost)
        excess = self.size_level - alpha * level + np.log(total / beta)
        centre = float(np.log(flops))
        loss_law = LossLaw(self.floor, PowerLaw(centre, excess, -alpha * slope))
        return PowerLaw(centre, level, slope), loss_law

    def to_dict(self) -> dict[str, Any]:
        return {name: asdict(getattr(self, name)) for name in ("E", "A", "B", "alpha", "beta")}

    def __str__(self) -> str:
        return (
            f"L = {self.E.value:.3f} + {self.A.value:.4g}/N^{self.alpha.value:.3f} + "
            f"{self.B.value:.4g}/D^{self.beta.value:.3f}"
        )


def fit_surface(
    points: Points, *, tied: bool, seed: int, draws: int = DRAWS
) -> tuple[Surface, Floats]:
    """The surface, and the residuals of log loss about it. `tied` sets α = β."""
    x, y, target = (np.log(points.frame[role].to_numpy()) for role in ("params", "tokens", "loss"))
    _check(x, y)
    # Parameters: log E, the levels of the two terms at the centre of the data, α and β.
    design = np.zeros((3, len(x), 5))
    design[0, :, 0], design[1, :, 1], design[2, :, 2] = 1, 1, 1
    design[1, :, 3], design[2, :, 3 if tied else 4] = x.mean() - x, y.mean() - y
    design = design[..., : 4 if tied else 5]
    typical, lowest = np.exp(np.median(target)), np.exp(target.min())
    starts = [
        (np.log(floor), *[np.log((typical - floor) / 2)] * 2, power, power)[: design.shape[2]]
        for floor, power in product((0.4 * lowest, 0.8 * lowest), (0.2, 0.6))
    ]
    # Without draws only a rough estimate is wanted, and quickly.
    limits: dict[str, Any] = {} if draws else {"tolerance": 1e-4, "steps": 40}
    theta, loss = fit_huber(design, target, np.ones(len(x)), np.array(starts), **limits)
    best = theta[np.argmin(loss)]
    if best[3:].min() < MIN_EXPONENT:
        raise InputError(
            "the loss does not fall with both size and tokens, so no surface fits. Check the loss "
            "column, and separate different experiments with --by or --where."
        )

    # Checkpoints of one run share its luck, so whole runs are resampled.
    runs = np.unique(codes(points.frame, ["run"]), return_inverse=True)[1]
    if runs.max() + 1 < MIN_POINTS:
        runs = np.arange(len(x))
    count = runs.max() + 1
    # The Bayesian bootstrap: no resample loses a whole size, which would leave α undetermined.
    weights = np.random.default_rng(seed).exponential(size=(draws, count))
    refits = [
        fit_huber(
            design, target, part[:, runs], np.tile(best, (len(part), 1)), tolerance=1e-6, steps=100
        )[0]
        for part in np.array_split(weights, 1 + draws * len(x) // _BATCH_CELLS)
        if len(part)
    ]
    log_floor, size_level, data_level, *powers = np.vstack([best, *refits]).T
    alpha, beta = np.clip(powers[0], MIN_EXPONENT, 5), np.clip(powers[-1], MIN_EXPONENT, 5)
    surface = Surface(
        np.exp(log_floor), size_level + alpha * x.mean(), data_level + beta * y.mean(), alpha, beta
    )
    return surface, target - predict(design, best[None])[0][0]


def _check(log_params: Floats, log_tokens: Floats) -> None:
    sizes, lengths = len(np.unique(log_params)), len(np.unique(log_tokens.round(2)))
    if len(log_params) < MIN_POINTS or min(sizes, lengths) < 3:
        raise InputError(
            f"there are {len(log_params)} points with {sizes} sizes and {lengths} token counts. A "
            f"law needs 3 budgets of 3 sizes, or for a surface {MIN_POINTS} points with 3 sizes "
            "and 3 token counts. Add runs."
        )
    if len(log_params) > MAX_POINTS:
        raise InputError(f"a surface takes at most {MAX_POINTS:,} points. Keep fewer with --where.")
    trend = np.polyval(
        np.polyfit(log_params - log_params.mean(), log_tokens, 1), log_params - log_params.mean()
    )
    if np.std(log_tokens - trend) < MIN_RATIO_SPREAD:
        raise InputError(
            "tokens follow from size in these runs (as with a fixed number a parameter), so they "
            "cannot say how to split compute. Add runs that train the same sizes for other lengths."
        )
