"""Power laws, fitted as straight lines on log scales."""

from dataclasses import dataclass

import numpy as np

from isoflop.laws.estimate import Draws, Estimate, Floats


@dataclass(frozen=True, eq=False)
class PowerLaw:
    """log y = level + slope · (log x − centre). Entry 0 is the estimate; the rest are draws."""

    centre: float
    level: Draws
    slope: Draws

    @property
    def exponent(self) -> Estimate:
        return Estimate.of(self.slope[0], self.slope[1:])

    @property
    def coefficient(self) -> Estimate:
        return self.at(1.0)

    def log_draws(self, x: float) -> Floats:
        return self.level + self.slope * (np.log(x) - self.centre)

    def at(self, x: float) -> Estimate:
        draws = self.log_draws(x)
        return Estimate.of(draws[0], draws[1:]).map(lambda value: np.exp(np.clip(value, -300, 300)))


def weighted_line(x: Floats, y: Floats, weights: Floats) -> PowerLaw:
    """Weighted least squares through each column of `y`; both axes are already logs."""
    weights = weights / weights.sum()
    centre = weights @ x
    leverage = weights * (x - centre)
    return PowerLaw(float(centre), weights @ y, leverage @ y / (leverage @ (x - centre)))


def r_squared(law: PowerLaw, x: Floats, y: Floats) -> float:
    """Unweighted, as in the paper's table 1."""
    residual = y - law.level[0] - law.slope[0] * (x - law.centre)
    spread = np.sum((y - y.mean()) ** 2)
    return float(1 - residual @ residual / spread) if spread > 0 else 0.0
