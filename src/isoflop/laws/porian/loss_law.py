"""The best loss at each budget: L(C) = E + L₀·C^(−ℓ) (paper, appendix I)."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from isoflop.laws.engine.objective import Objective, Values
from isoflop.laws.engine.solver import minimise
from isoflop.laws.estimate import Draws, Estimate, Floats
from isoflop.laws.porian.intervals import loss_errors
from isoflop.laws.power import Drift, PowerLaw, Spread, sum_of_powers
from isoflop.messages.units import number

DRAWS = 200
MIN_CHECK_BUDGETS = 6
# The fit starts from floors at these shares of the lowest loss.
_FLOOR_SHARES = (0.3, 0.6, 0.9)


@dataclass(frozen=True)
class Extrapolation:
    """The law of the lower two thirds of the budgets, tried on the largest."""

    fitted_to_flops: float
    flops: float
    forecast: float
    measured: float
    gain: float
    """How much the measured loss fell between the two budgets."""


@dataclass(frozen=True, eq=False)
class LossLaw:
    floor: Draws
    excess: PowerLaw
    check: Extrapolation | None = None
    spread: Spread | Drift | None = None

    @property
    def irreducible(self) -> Estimate:
        return Estimate.of_draws(self.floor)

    @property
    def exponent(self) -> Estimate:
        return self.excess.exponent.map(lambda slope: -slope)

    @property
    def coefficient(self) -> Estimate:
        return self.excess.coefficient

    @property
    def identified(self) -> bool:
        """Whether the data pin the floor down to a factor of two."""
        floor = self.irreducible
        return floor.low > 0.5 * floor.high and floor.value > 0.01

    def scatter(self, flops: float) -> Floats:
        """The factor by which a measured loss may lie off each draw's curve."""
        return (
            np.exp(np.clip(self.spread.draws(np.log(flops)), -5, 5))
            if self.spread
            else np.ones(len(self.floor))
        )

    def draws(self, flops: float, useful_share: float | Floats = 1.0) -> Floats:
        """The loss, if only a share of the compute is as useful as at the best size."""
        log_excess = self.excess.log_draws(flops) + self.excess.slope * np.log(useful_share)
        return (self.floor + np.exp(np.minimum(log_excess, 100))) * self.scatter(flops)

    def log_flops_for(self, loss: float, near: float | None = None) -> Floats:
        """The log compute that reaches a loss; infinite for a draw whose floor lies above it."""
        excess = loss / (self.scatter(near) if near else 1) - self.floor
        slope = np.minimum(self.excess.slope, -1e-6)
        log_flops = (
            self.excess.centre + (np.log(np.maximum(excess, 1e-300)) - self.excess.level) / slope
        )
        return np.where(excess > 0, log_flops, np.inf)

    def at(self, flops: float) -> Estimate:
        return Estimate.of_draws(self.draws(flops))

    def to_dict(self) -> dict[str, Any]:
        return {
            "irreducible": asdict(self.irreducible),
            "exponent": asdict(self.exponent),
            "coefficient": asdict(self.coefficient),
            "identified": self.identified,
            "check": self.check and asdict(self.check),
        }

    def formulas(self) -> tuple[str, str]:
        caution = "" if self.identified else ", not identified"
        return (
            f"L* = E + {number(self.coefficient.value, 4)} · C^−ℓ with ℓ = {self.exponent.text()}",
            f"E = {self.irreducible.text()}{caution}",
        )

    def __str__(self) -> str:
        return " and ".join(self.formulas())


def fit_loss_law(
    flops: Floats, log_loss: Floats, log_loss_draws: Floats, seed: int | None
) -> LossLaw:
    """`log_loss_draws` has a row for each budget. With a `seed` the intervals are calibrated."""
    # Centred, the level and the exponent are nearly independent; raw, the fit is ill-conditioned.
    centre = float(np.log(flops).mean())
    x = np.log(flops) - centre
    objective = sum_of_powers(("floor", "level", "slope"), _parts, {"x": x}, log_loss)
    law, runs = objective.law, objective.runs
    lower = np.arange(len(x)) < max(3, round(2 * len(x) / 3))
    weights = np.repeat([np.ones(len(x)), lower], len(_FLOOR_SHARES), axis=0)
    starts = np.array(
        [
            _start(x[w > 0], log_loss[w > 0], share)
            for w, share in zip(weights, 2 * _FLOOR_SHARES, strict=True)
        ]
    )
    theta, loss, _ = minimise(replace(objective, weights=weights), starts, rtol=1e-7)
    best, partial = (
        theta[rows][np.argmin(loss[rows])] for rows in np.split(np.arange(len(theta)), 2)
    )

    targets, spread = log_loss_draws[:, :DRAWS].T, None
    if seed is not None:
        fitted, tangents = law.linearised(best, runs)
        errors, spread = loss_errors(np.log(flops), log_loss, fitted, tangents.T, targets.T, seed)
        targets = log_loss + errors.T
    # A start whose floor has all but vanished finds no other, and one with a floor never loses it.
    has_floor = best[0] > log_loss.min() - 3
    refits = _refits(
        replace(objective, targets=targets), [best] if has_floor else [best, starts[0]]
    )
    log_floor, level, slope = np.vstack([best, refits]).T
    check = None
    if len(x) >= MIN_CHECK_BUDGETS:
        forecast, measured = np.exp(law(partial, runs)[-1]), np.exp(log_loss[-1])
        gain = np.exp(log_loss[lower][-1]) - measured
        check = Extrapolation(*map(float, (flops[lower][-1], flops[-1], forecast, measured, gain)))
    return LossLaw(np.exp(log_floor), PowerLaw(centre, level, slope), check, spread)


def _parts(theta: Values, runs: Values) -> list[Floats]:
    return [theta["floor"], theta["level"] + theta["slope"] * runs["x"]]


def _refits(objective: Objective, starts: list[Floats]) -> Floats:
    """For each row of the targets, the best of its fits from `starts`."""
    rows = len(objective.targets)
    fits = [minimise(objective, np.tile(start, (rows, 1)), rtol=1e-4, steps=40) for start in starts]
    thetas, losses, _ = map(np.array, zip(*fits, strict=True))
    return thetas[losses.argmin(axis=0), np.arange(rows)]


def _start(x: Floats, log_loss: Floats, floor_share: float) -> tuple[float, float, float]:
    floor = floor_share * np.exp(log_loss.min())
    slope, level = np.polyfit(x, np.log(np.exp(log_loss) - floor), 1)
    return np.log(floor), level, slope
