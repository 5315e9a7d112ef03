"""A law, and the one objective by which every law is fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from isoflop.laws.estimate import Floats

# Arrays or numbers, by name.
Values = Mapping[str, Any]

# The degrees of freedom of Student's t, for residuals and priors alike.
TAILS = 4
_STEP = 1e-7


@dataclass(frozen=True)
class Parameter:
    """Its prior is Student's t of this centre and width. Without a width it has none."""

    centre: float = 0.0
    width: float = np.inf
    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True, eq=False)
class Law:
    """`function(parameters, columns)` is written for numbers and arrays alike, by broadcasting."""

    columns: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    function: Callable[[Values, Values], Floats]

    @cached_property
    def table(self) -> Floats:
        """The centres, widths, lower and upper limits, a row each."""
        return np.array([(p.centre, p.width, p.low, p.high) for p in self.parameters.values()]).T

    def named(self, theta: Floats) -> dict[str, Floats]:
        return {name: theta[..., place] for place, name in enumerate(self.parameters)}

    def __call__(self, theta: Floats, runs: Values) -> Floats:
        """From θ of shape (…, parameters) to values of shape (…, runs)."""
        return self.function(self.named(theta[..., None, :]), runs)

    def linearised(self, theta: Floats, runs: Values) -> tuple[Floats, Floats]:
        """The values, and by finite differences their Jacobian (…, parameters, runs)."""
        size = theta.shape[-1]
        steps = np.where(theta + _STEP > self.table[3], -_STEP, _STEP)[..., None]
        values = self(
            theta[..., None, :] + np.eye(size + 1, size, -1) * steps.swapaxes(-1, -2), runs
        )
        return values[..., 0, :], (values[..., 1:, :] - values[..., :1, :]) / steps


@dataclass(frozen=True)
class Penalty:
    """What a residual costs, and the weight under which least squares has the same slope."""

    cost: Callable[[Floats], Floats]
    weight: Callable[[Floats], Floats]
    stride: float = 1.0


SQUARES = Penalty(lambda z: z**2 / 2, np.ones_like)
STUDENT = Penalty(
    lambda z: (TAILS + 1) / 2 * np.log1p(z**2 / TAILS), lambda z: (TAILS + 1) / (TAILS + z**2)
)
# Reweighting bounds this cost from above and so steps short; up to twice its step still gains.
HUBER = Penalty(
    lambda z: np.where(np.abs(z) < 1, z**2 / 2, np.abs(z) - 0.5),
    lambda z: 1 / np.maximum(np.abs(z), 1),
    stride=1.7,
)


@dataclass(frozen=True, eq=False)
class Objective:
    """Σ weight · penalty((target − law(θ)) / scale) + Σ prior_penalty((centre − θ) / width).

    It is many problems at once: any array with two axes has a row for each.
    """

    law: Law
    runs: Values
    targets: Floats
    scales: Floats
    weights: Floats
    penalty: Penalty
    centres: Floats
    widths: Floats
    prior_penalty: Penalty = STUDENT

    @classmethod
    def of(
        cls,
        law: Law,
        runs: Values,
        targets: Floats,
        scales: Floats | float,
        weights: Floats | float = 1.0,
        penalty: Penalty = STUDENT,
    ) -> "Objective":
        """Under the law's own priors."""
        centres, widths = law.table[:2]
        return cls(
            law, runs, targets, np.asarray(scales), np.asarray(weights), penalty, centres, widths
        )

    def rows(self, chosen: np.ndarray) -> "Objective":
        arrays = {name: getattr(self, name) for name in ("targets", "scales", "weights", "centres")}
        own = {name: array[chosen] for name, array in arrays.items() if array.ndim == 2}
        return replace(self, **own) if own else self

    def cost(self, theta: Floats, fitted: Floats) -> Floats:
        misses = self.weights * self.penalty.cost((self.targets - fitted) / self.scales)
        pulls = self.prior_penalty.cost((self.centres - theta) / self.widths)
        return misses.sum(axis=-1) + pulls.sum(axis=-1)

    def precisions(self, theta: Floats, fitted: Floats) -> tuple[Floats, Floats]:
        """Of each run and each prior, in the least squares that has the same slope here."""
        misses, pulls = (self.targets - fitted) / self.scales, (self.centres - theta) / self.widths
        return (
            self.weights / self.scales**2 * self.penalty.weight(misses),
            self.prior_penalty.weight(pulls) / self.widths**2,
        )
