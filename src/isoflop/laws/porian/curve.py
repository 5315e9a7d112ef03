"""What it costs to train a model of another size than the best.

Near the optimum the curves have the shape that Hoffmann et al.'s surface implies, with one free
number, the curvature γ = α + β. A size e^x times the best wastes about γx²/2 in log compute.
"""

from dataclasses import dataclass

import numpy as np

from isoflop.laws.estimate import Draws, Floats
from isoflop.laws.porian.optima import Optimum
from isoflop.laws.power import LossLaw

# Sizes within this log distance of the minimum measure its curvature.
REACH = 1.1
MIN_LOG_STD = 0.15
_CURVATURES = (0.05, 10)


@dataclass(frozen=True, eq=False)
class IsoflopCurve:
    curvature: Draws
    exponent: float

    def log_waste(self, offset: float | Floats) -> Floats:
        """log(compute spent ÷ the best size's compute for the same loss), for each draw."""
        a = np.clip(self.exponent, 0.05, 0.95)
        alpha, beta = self.curvature * (1 - a), self.curvature * a
        return np.logaddexp(np.log(a) - alpha * offset, np.log(1 - a) + beta * offset) / (alpha * a)


def measure_curve(
    used: list[Optimum], loss_law: LossLaw, exponent: float, seed: int
) -> IsoflopCurve:
    """From the larger half of the budgets, which are the nearest to any forecast."""
    curvatures = []
    for optimum in used[(len(used) - 1) // 2 :]:
        offsets = np.log(optimum.curve.params) - np.log(optimum.params.value)
        near = np.abs(offsets) <= max(REACH, np.sort(np.abs(offsets))[2])
        bend = 2 * np.polyfit(offsets[near], np.array(optimum.curve.loss)[near], 2)[0]
        gain = -loss_law.excess.slope[0] * np.exp(loss_law.excess.line(np.log(optimum.flops)))
        curvatures.append(bend / max(gain, 1e-9))
    logs = np.log(np.clip(curvatures, *_CURVATURES))
    normal = np.random.default_rng([seed, 3]).standard_normal(len(loss_law.floor) - 1)
    spread = max(logs.std(ddof=1), MIN_LOG_STD)
    return IsoflopCurve(
        np.clip(np.exp(np.median(logs) + spread * np.append(0, normal)), *_CURVATURES), exponent
    )
