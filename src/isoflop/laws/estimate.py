"""A number with its 95% interval."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

QUANTILES = np.array([0.025, 0.975])


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float

    @classmethod
    def of(cls, value: float, draws: Floats) -> "Estimate":
        """The interval is the middle 95% of the draws, widened if need be to hold the value."""
        ordered = np.sort(draws)  # np.quantile gives the same at five times the cost
        low, high = np.interp(QUANTILES * (len(draws) - 1), np.arange(len(draws)), ordered)
        return cls(float(value), float(min(low, value)), float(max(high, value)))

    def map(self, function: Callable[[float], float]) -> "Estimate":
        """The estimate of a monotonic function of this quantity."""
        low, high = sorted((float(function(self.low)), float(function(self.high))))
        return Estimate(float(function(self.value)), low, high)

    def covers(self, value: float) -> bool:
        return self.low <= value <= self.high

    def text(self, style: Callable[[float], str] = "{:.3f}".format) -> str:
        if self.low == self.high:
            return style(self.value)
        return f"{style(self.value)} ({style(self.low)} to {style(self.high)})"
