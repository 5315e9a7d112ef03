"""A surface L(N, D) = E + (A/N^α + B/D^β)^k, and the scaling law that follows one."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from isoflop.laws.estimate import Draws, Estimate, Floats
from isoflop.laws.power import LossLaw, PowerLaw
from isoflop.laws.scaling import FAR, ScalingLaw
from isoflop.laws.terms import PLAIN, TERMS, columns_of
from isoflop.laws.terms.term import Effect, Term, effect_of
from isoflop.messages.units import decimals, number
from isoflop.runs.table import has

# A loss that is lower by less than this share is no gain.
NO_GAIN = 0.001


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
    given: dict[str, Any] = field(default_factory=dict)
    """The terms' columns for the models that the law is about, where they are not plain."""
    shared: dict[str, float] = field(default_factory=dict)
    """Those that all runs have in common, and so any question that names no other."""
    amounts: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The range that the runs cover in each term."""
    assumed: tuple[Term, ...] = ()
    """Terms from their priors. They count from `own`, since the fit has taken in that much."""
    own: dict[str, float] = field(default_factory=dict)

    def under(self, **columns: float) -> "SurfaceLaw":
        return _under(self, **columns)

    def like(self, runs: pd.DataFrame) -> "SurfaceLaw":
        own, stated = columns_of(runs), [term for term in TERMS if has(runs, term.role)]
        return self._with({name: own[name][:, None] for term in stated for name in term.columns})

    @property
    def columns(self) -> dict[str, Any]:
        return {name: self.given[name] for name in PLAIN if name in self.given}

    @property
    def fitted_terms(self) -> list[str]:
        return [term.name for term in TERMS if term in self.terms]

    def _with(self, columns: Mapping[str, Any]) -> "SurfaceLaw":
        own, given = self.own or PLAIN | self.given, self.given | dict(columns)
        now = PLAIN | self.given
        if all(np.all(given[name] == now[name]) for name in columns) or not self.is_coupled:
            return self
        differs = {name for name in PLAIN if np.any(given.get(name, own[name]) != own[name])}
        assumed = tuple(t for t in TERMS if t not in self.terms and differs & t.columns.keys())
        draws = dict(self.term_draws)
        for term in assumed:
            rng = np.random.default_rng(list(term.name.encode()))
            draws |= term.prior_draws(len(self.floor) - 1, rng)
        return replace(self, given=given, term_draws=draws, assumed=assumed, own=own)

    def effect(self, log_params: Floats, log_tokens: Floats) -> Effect:
        run = {**PLAIN, **self.given, "log_params": log_params, "log_tokens": log_tokens}
        assumed = effect_of(self.assumed, self.term_draws, run)
        if any(self.own[name] != PLAIN[name] for term in self.assumed for name in term.columns):
            taken = effect_of(self.assumed, self.term_draws, run | self.own)
            assumed = Effect(*(now - before for now, before in zip(assumed, taken, strict=True)))
        return effect_of(self.terms, self.term_draws, run, assumed)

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
        size, tokens, penalty = self.effect(log_params, log_tokens)
        excess = self.plain.log_excess(log_params + size, log_tokens + tokens)
        if not np.any(penalty):
            return excess
        bounded = np.clip(excess, -200, 200)
        # A negative penalty never takes a loss to its floor, however little lies above that.
        added = np.maximum((1 + self.floor * np.exp(-bounded)) * np.expm1(penalty), -0.99)
        return excess + np.log1p(added)

    @cached_property
    def most_useful_flops(self) -> float:
        if all(np.all(value == PLAIN[name]) for name, value in self.columns.items()):
            return np.inf
        x = np.log(self.flops_range[0]) + np.arange(-10, 60, 0.5)
        excess = self.central.frontier(x).log_excess
        if excess[-1] < excess[-2] - 1e-3 and excess[-1] == excess.min():
            return np.inf
        loss = self.central.with_floor(excess[: excess.argmin() + 1])
        return float(np.exp(np.interp(-loss[-1] * (1 + NO_GAIN), -loss, x[: len(loss)])))

    @property
    def log_most_size(self) -> float:
        """No more parameters can be active than there are."""
        return min(float(np.max(self.given.get("log_total", np.inf))), super().log_most_size)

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


@lru_cache(maxsize=16)
def _under(law: SurfaceLaw, **columns: float) -> SurfaceLaw:
    """It is kept with what it has worked out, since a page asks hundreds of like questions."""
    return law._with(columns if law.own else law.shared | columns)
