"""A surface L(N, D) = E + (A/N^α + B/D^β)^k, and the frontier that it implies."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from isoflop.laws.estimate import Draws, Estimate, Floats
from isoflop.laws.porian.loss_law import LossLaw
from isoflop.laws.power import PowerLaw
from isoflop.messages.errors import InputError
from isoflop.messages.spelling import option
from isoflop.messages.units import decimals, number

MAX_POINTS = 20_000


def check_count(points: int) -> None:
    if points > MAX_POINTS:
        raise InputError(
            f"a surface takes at most {MAX_POINTS:,} points. Keep fewer with {option('where')}."
        )


@dataclass(frozen=True, eq=False)
class Surface:
    """The fields are E, log A, log B, α, β and k: first the estimate, then draws."""

    floor: Draws
    size_level: Draws
    data_level: Draws
    size_power: Draws
    data_power: Draws
    coupling: Draws | None = None
    """None for the additive surface, whose k is 1."""

    @property
    def E(self) -> Estimate:
        return Estimate.of_draws(self.floor)

    @property
    def A(self) -> Estimate:
        return Estimate.of_draws(np.exp(np.minimum(self.size_level, 600)))

    @property
    def B(self) -> Estimate:
        return Estimate.of_draws(np.exp(np.minimum(self.data_level, 600)))

    @property
    def alpha(self) -> Estimate:
        return Estimate.of_draws(self.size_power)

    @property
    def beta(self) -> Estimate:
        return Estimate.of_draws(self.data_power)

    @property
    def k(self) -> Estimate:
        return Estimate.of_draws(self._coupling)

    @property
    def _coupling(self) -> Floats:
        return np.ones(len(self.floor)) if self.coupling is None else self.coupling

    @property
    def curvature(self) -> Floats:
        return self.size_power + self.data_power

    def draws(self, params: float | Floats, tokens: float | Floats) -> Floats:
        inner = np.logaddexp(
            self.size_level - self.size_power * np.log(params),
            self.data_level - self.data_power * np.log(tokens),
        )
        return self.floor + np.exp(np.minimum(self._coupling * inner, 100))

    def frontier(
        self, flops: float, cost: float, cost_power: float = 0
    ) -> tuple[PowerLaw, LossLaw]:
        """N*(C) and L*(C) in closed form, centred at `flops`, for C = cost · N · D.

        Where the cost grows as N^cost_power, parameters are dearer and the best size is smaller.
        """
        alpha, beta, total = self.size_power, self.data_power, self.curvature
        slope = beta / total
        odds = alpha / (beta * (1 + cost_power))
        level = (np.log(odds) + self.size_level - self.data_level) / total
        level += slope * np.log(flops / cost)
        excess = self._coupling * (self.size_level - alpha * level + np.log1p(odds))
        centre = float(np.log(flops))
        loss_law = LossLaw(self.floor, PowerLaw(centre, excess, -self._coupling * alpha * slope))
        return PowerLaw(centre, level, slope), loss_law

    def to_dict(self) -> dict[str, Any]:
        return {name: asdict(getattr(self, name)) for name in ("E", "A", "B", "alpha", "beta", "k")}

    def __str__(self) -> str:
        terms = (
            f"{number(self.A.value, 4)}/N^{decimals(self.alpha.value)} + "
            f"{number(self.B.value, 4)}/D^{decimals(self.beta.value)}"
        )
        excess = terms if self.coupling is None else f"({terms})^{decimals(self.k.value)}"
        return f"L = {decimals(self.E.value)} + {excess}"
