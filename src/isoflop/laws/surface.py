"""A surface L(N, D) = E + (A/N^α + B/D^β)^k, and the scaling law that follows one."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from isoflop.laws.estimate import Draws, Estimate, Floats
from isoflop.laws.power import LossLaw, PowerLaw
from isoflop.laws.scaling import FAR, ScalingLaw
from isoflop.laws.terms.term import Term, effective
from isoflop.messages.units import decimals, number


@dataclass(frozen=True, eq=False, repr=False)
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

    def log_excess(self, log_params: Floats, log_tokens: Floats) -> Floats:
        size = self.size_level - self.size_power * log_params
        data = self.data_level - self.data_power * log_tokens
        # np.logaddexp gives the same at five times the cost.
        return self._coupling * (np.maximum(size, data) + np.log1p(np.exp(-np.abs(size - data))))

    def draws(self, params: float | Floats, tokens: float | Floats) -> Floats:
        excess = self.log_excess(np.log(params), np.log(tokens))
        return self.floor + np.exp(np.minimum(excess, 100))

    def log_best_size(self, log_product: Floats) -> Floats:
        """For a given N · D."""
        odds = np.log(self.size_power / self.data_power) + self.size_level - self.data_level
        return (odds + self.data_power * log_product) / self.curvature

    def to_dict(self) -> dict[str, Any]:
        return {name: asdict(getattr(self, name)) for name in ("E", "A", "B", "alpha", "beta", "k")}

    def __repr__(self) -> str:
        terms = (
            f"{number(self.A.value, 4)}/N^{decimals(self.alpha.value)} + "
            f"{number(self.B.value, 4)}/D^{decimals(self.beta.value)}"
        )
        excess = terms if self.coupling is None else f"({terms})^{decimals(self.k.value)}"
        return f"L = {decimals(self.E.value)} + {excess}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurfaceLaw(ScalingLaw):
    kind: ClassVar[str] = "surface"

    plain: Surface
    """The loss where no term has an effect."""
    terms: tuple[Term, ...] = ()
    term_draws: dict[str, Draws] = field(default_factory=dict)
    """Of the terms' parameters."""
    given: dict[str, float] = field(default_factory=dict)
    """The terms' columns, for the models that are asked about."""

    @property
    def surface(self) -> Surface:
        return self.plain

    @property
    def is_coupled(self) -> bool:
        return self.plain.coupling is not None

    @property
    def floor(self) -> Floats:
        return self.plain.floor

    def log_excess(self, log_params: Floats, log_tokens: Floats) -> Floats:
        run: dict[str, Any] = {"log_params": log_params, "log_tokens": log_tokens, **self.given}
        size, tokens, penalty = effective(self.terms, self.term_draws, run)
        excess = self.plain.log_excess(size, tokens)
        if not np.any(penalty):
            return excess
        bounded = np.clip(excess, -200, 200)
        # A negative penalty never takes a loss to its floor, however little lies above that.
        added = np.maximum((1 + self.floor * np.exp(-bounded)) * np.expm1(penalty), -0.99)
        return excess + np.log1p(added)

    def _near_the_best(self, log_flops: Floats) -> Floats:
        return self.plain.log_best_size(log_flops - np.log(self.cost.level))

    def best_loss(self, flops: float) -> Floats:
        """Of the size that is recommended, where the law is the forecaster."""
        if not self.is_coupled:
            return super().best_loss(flops)
        size = self.best_size(flops)
        return self.loss_of(size, self.cost.tokens(flops, size))

    @cached_property
    def _chords(self) -> list[PowerLaw]:
        """Of the frontier, over the budgets that forecasts are for."""
        top = float(np.log(self.flops_range[1]))
        ends = self.frontier(top + np.log([[1], [FAR]]))
        # Further digits are the search's own error.
        return [PowerLaw(top, near, ((far - near) / np.log(FAR)).round(10)) for near, far in ends]

    @property
    def params_law(self) -> PowerLaw:
        return self._chords[0]

    @property
    def loss_law(self) -> LossLaw:
        return LossLaw(self.floor, self._chords[1], spread=self.loss_drift)
