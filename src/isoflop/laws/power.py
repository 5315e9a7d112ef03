"""Power laws, fitted as straight lines on log scales, and sums of them."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from isoflop.laws.engine.objective import HUBER, Law, Objective, Parameter, Values
from isoflop.laws.estimate import Draws, Estimate, Floats
from isoflop.messages.units import decimals, number

# Residuals of log loss beyond this count by their size and not by their square (Hoffmann et al.).
HUBER_DELTA = 1e-3


@dataclass(frozen=True, eq=False)
class Spread:
    """How far a measurement may lie from a law, in logs: its own error, and the trend's bend."""

    first: float
    last: float
    error: Draws
    bend: Draws

    @classmethod
    def of(cls, log_x: Floats, error: Floats, bend: Floats) -> "Spread":
        return cls(float(log_x.min()), float(log_x.max()), np.append(0, error), np.append(0, bend))

    def draws(self, log_x: float) -> Floats:
        # The variance, at a distance beyond the data, of an integrated Wiener process about the
        # least-squares line through its span.
        span = self.last - self.first
        beyond = max(log_x - self.last, self.first - log_x, 0)
        variance = (
            span**3 / 105 + 11 / 105 * span**2 * beyond + 13 / 35 * span * beyond**2 + beyond**3 / 3
        )
        return self.error + self.bend * np.sqrt(variance)


@dataclass(frozen=True, eq=False)
class Drift:
    """What the forecaster of a saved fit of format 2 has in the place of a `Walk`."""

    first: float
    last: float
    error: Draws
    """Of any measurement."""
    shift: Draws
    """Of the law's level, which sets in over the first factor of e beyond the runs."""
    rate: Draws
    """Of the law's slope beyond the runs."""

    def draws(self, log_x: float) -> Floats:
        beyond = max(log_x - self.last, self.first - log_x, 0)
        return self.error + self.shift * min(beyond, 1) + self.rate * beyond


@dataclass(frozen=True, eq=False)
class Walk:
    """Like `Spread`, for a law that is fitted to its largest runs. Its parts add in squares."""

    first: float
    last: float
    unit: Draws
    error: float
    """Of any measurement."""
    walk: float
    """Of the law's level, which grows with the root of the distance beyond the runs."""
    rate: float
    """Of its slope there."""

    def draws(self, log_x: float) -> Floats:
        beyond = max(log_x - self.last, self.first - log_x, 0)
        return self.unit * np.sqrt(
            self.error**2 + self.walk**2 * beyond + (self.rate * beyond) ** 2
        )


Deviation = Spread | Drift | Walk


@dataclass(frozen=True, eq=False)
class PowerLaw:
    """log y = level + slope · (log x − centre). Entry 0 is the estimate; the rest are draws."""

    centre: float
    level: Draws
    slope: Draws

    @property
    def exponent(self) -> Estimate:
        return Estimate.of_draws(self.slope)

    @property
    def coefficient(self) -> Estimate:
        return Estimate.of_log_draws(self.level - self.slope * self.centre)

    def line(self, log_x: Floats) -> Floats:
        """The estimate of log y."""
        return self.level[0] + self.slope[0] * (log_x - self.centre)

    def at_log(self, log_x: Floats) -> Floats:
        """Draws of log y."""
        return self.level + self.slope * (log_x - self.centre)


@dataclass(frozen=True)
class Extrapolation:
    """The law of the lower two thirds of the budgets, tried on the largest."""

    fitted_to_flops: float
    flops: float
    forecast: float
    measured: float
    gain: float
    """How much the measured loss fell between the two budgets."""


@dataclass(frozen=True, eq=False, repr=False)
class LossLaw:
    """The best loss at each budget: L(C) = E + L₀·C^(−ℓ) (paper, appendix I)."""

    floor: Draws
    excess: PowerLaw
    check: Extrapolation | None = None
    spread: Deviation | None = None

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

    def at(self, flops: float) -> Estimate:
        loss = self.floor + np.exp(np.minimum(self.excess.at_log(np.log(flops)), 100))
        error = np.clip(self.spread.draws(np.log(flops)), -5, 5) if self.spread else 0
        return Estimate.of_draws(loss * np.exp(error))

    def to_dict(self) -> dict[str, Any]:
        return {
            "irreducible": asdict(self.irreducible),
            "exponent": asdict(self.exponent),
            "coefficient": asdict(self.coefficient),
            "identified": self.identified,
            "check": self.check and asdict(self.check),
        }

    def __repr__(self) -> str:
        floor, power = decimals(self.irreducible.value), decimals(self.exponent.value)
        return f"L* = {floor} + {number(self.coefficient.value, 4)} · C^−{power}"


def weighted_line(x: Floats, y: Floats, weights: Floats) -> PowerLaw:
    """Weighted least squares through each column of `y`; both axes are already logs."""
    weights = weights / weights.sum()
    centre = weights @ x
    leverage = weights * (x - centre)
    return PowerLaw(float(centre), weights @ y, leverage @ y / (leverage @ (x - centre)))


def r_squared(law: PowerLaw, x: Floats, y: Floats) -> float:
    """Unweighted, as in the paper's table 1."""
    residual = y - law.line(x)
    spread = np.sum((y - y.mean()) ** 2)
    return float(1 - residual @ residual / spread) if spread > 0 else 0.0


def sum_of_powers(
    names: Sequence[str],
    logs: Callable[[Values, Values], Sequence[Floats]],
    runs: Values,
    log_loss: Floats,
    weights: Floats | float = 1.0,
) -> Objective:
    """Hoffmann et al.'s robust objective for a sum, given the `logs` of its parts."""

    def function(theta: Values, runs: Values) -> Floats:
        return np.log(sum(np.exp(np.clip(part, -200, 200)) for part in logs(theta, runs)))

    # A part as small as e^−40 is absent.
    law = Law(tuple(runs), dict.fromkeys(names, Parameter(low=-40, high=40)), function)
    return Objective.of(law, runs, log_loss, HUBER_DELTA, weights, HUBER)
