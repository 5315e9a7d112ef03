"""A number with its 95% interval."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import stdtrit

from isoflop.messages.units import Style, decimals, interval
from isoflop.runs.table import Floats

# An estimate in entry 0, followed by draws from its distribution.
Draws: TypeAlias = Floats

DRAWS = 1000
# Where each draw takes a fit of its own, a fifth of them do.
REFITS = DRAWS // 5
QUANTILES = np.array([0.025, 0.975])


def student(dof: float, size: int, rng: np.random.Generator) -> Floats:
    """Draws of Student's t at even quantiles, so that few of them describe its tails."""
    return rng.permutation(stdtrit(dof, (np.arange(size) + 0.5) / size))


@dataclass(frozen=True)
class Estimate:
    """A number with its 95% interval, from `low` to `high`."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, value: float, draws: Floats) -> "Estimate":
        """The interval is the middle 95% of the draws, widened if need be to hold the value."""
        ordered = np.sort(draws)  # np.quantile gives the same at five times the cost
        low, high = np.interp(QUANTILES * (len(draws) - 1), np.arange(len(draws)), ordered)
        return cls(float(value), float(min(low, value)), float(max(high, value)))

    @classmethod
    def of_draws(cls, draws: Draws) -> "Estimate":
        return cls.of(draws[0], draws[1:])

    @classmethod
    def of_log_draws(cls, logs: Draws) -> "Estimate":
        return cls.of_draws(logs).map(lambda value: np.exp(np.clip(value, -300, 300)))

    def map(self, function: Callable[[float], float]) -> "Estimate":
        """The estimate of a monotonic function of this quantity."""
        low, high = sorted((float(function(self.low)), float(function(self.high))))
        return Estimate(float(function(self.value)), low, high)

    def covers(self, value: float) -> bool:
        return self.low <= value <= self.high

    def text(self, style: Style = decimals) -> str:
        return interval(self.value, self.low, self.high, style)
