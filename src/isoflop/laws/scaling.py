"""What every estimator yields, and every question is put to."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from isoflop.laws.engine.search import lowest, root
from isoflop.laws.estimate import Estimate, Floats
from isoflop.laws.flops import LOG_LIMITS, TokenCost
from isoflop.laws.power import Deviation, LossLaw, PowerLaw

FAR = 100
MOST_WASTE = 50


class Frontier(NamedTuple):
    """Draws of the best size at a budget, and of its loss above the floor, both in logs."""

    log_params: Floats
    log_excess: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScalingLaw(ABC):
    """The loss of any model, as draws on the last axis. The rest follows by numerical search.

    A law has a fitted trend, and drifts by which a measurement may lie off that trend.
    """

    cost: TokenCost
    flops_range: tuple[float, float]
    size_drift: Deviation | None = None
    loss_drift: Deviation | None = None
    tokens_per_param_range: tuple[float, float] | None = None
    """Of the runs, if the law was fitted to all of them."""
    scatter: float | None = None
    """How far a large run lies from the law, as a share of its loss."""
    surprise: float | None = None
    """How many times a usual study's error its forecasts of its own largest runs have."""
    converged: bool = True

    @property
    @abstractmethod
    def floor(self) -> Floats: ...

    @abstractmethod
    def log_excess(self, log_params: Floats, log_tokens: Floats) -> Floats:
        """The trend of the loss above the floor."""

    @abstractmethod
    def _near_the_best(self, log_flops: Floats) -> Floats:
        """Where the search for the best size starts."""

    @property
    @abstractmethod
    def params_law(self) -> PowerLaw:
        """The best size as a power of the budget, near the largest runs and beyond."""

    @property
    @abstractmethod
    def loss_law(self) -> LossLaw:
        """The best loss likewise."""

    @property
    def surface(self) -> Any:
        return None

    @property
    def is_coupled(self) -> bool:
        return False

    def under(self, **columns: float) -> "ScalingLaw":
        """The law for models with these values of the terms' columns, and else the table's own."""
        return self

    def like(self, runs: pd.DataFrame) -> "ScalingLaw":
        """The law under what each run states. Its values then have a row for each run."""
        return self

    @property
    def columns(self) -> dict[str, Any]:
        """Those that it is under."""
        return {}

    @property
    def fitted_terms(self) -> list[str]:
        return []

    @cached_property
    def most_useful_flops(self) -> float:
        """The budget beyond which more compute buys nothing, as with limited data."""
        return np.inf

    @cached_property
    def central(self) -> Self:
        """The estimate without its draws, which is quicker to search."""
        return _first_draw(self) if len(self.floor) > 1 else self

    @property
    def log_most_size(self) -> float:
        return LOG_LIMITS[1]

    def frontier(self, log_flops: Floats, aside: Floats | float = 0.0) -> Frontier:
        """The search starts this far `aside` of the size that would be best without terms."""

        def excess(log_params: Floats) -> Floats:
            return self.log_excess(log_params, self.cost.log_tokens(log_flops, log_params))

        start = self._near_the_best(log_flops) + aside
        best = lowest(excess, start, LOG_LIMITS[0], self.log_most_size)
        return Frontier(best, excess(best))

    def log_flops_for(self, log_excess: Floats, near: float) -> Floats:
        """The least compute that reaches a loss. The search starts `near` a budget."""
        start = np.full_like(log_excess, np.log(near))
        most = min(np.log(self.most_useful_flops), LOG_LIMITS[1])
        aside: Floats | float = 0.0

        def gain(log_flops: Floats) -> Floats:
            nonlocal aside
            sizes, excess = self.frontier(log_flops, aside)
            aside = sizes - self._near_the_best(log_flops)
            return log_excess - excess

        found = root(gain, start, LOG_LIMITS[0], most)
        return np.where(found < most, found, LOG_LIMITS[1])

    def paired(self, draws: Floats) -> Floats:
        """Those that go with a draw of the loss. The paper's law has more of the size."""
        return draws[..., : len(self.floor)]

    def size_error(self, flops: float) -> Floats:
        """By how much the best log size may lie off the trend."""
        return self.size_drift.draws(np.log(flops)) if self.size_drift else np.zeros(1)

    def loss_error(self, flops: float, tokens_per_param: float | None = None) -> Floats:
        """The factor by which a measured loss may lie off the trend."""
        if not self.loss_drift:
            return np.ones(len(self.floor))
        # A ratio that no run had is an extrapolation too, and counts as that much more compute.
        if tokens_per_param and 1 < (aside := self.ratio_reach(tokens_per_param)) < np.inf:
            flops = max(flops, self.flops_range[1]) * aside
        return np.exp(np.clip(self.loss_drift.draws(np.log(flops)), -5, 5))

    def log_best_sizes(self, flops: float) -> Floats:
        sizes = self.frontier(np.log(flops)).log_params + self.size_error(flops)
        return np.minimum(sizes, self.log_most_size)

    def best_size(self, flops: float) -> float:
        return float(np.exp(self.central.frontier(np.log(flops)).log_params[0]))

    def best_loss(self, flops: float) -> Floats:
        return self.with_floor(self.frontier(np.log(flops)).log_excess) * self.loss_error(flops)

    def with_floor(self, log_excess: Floats) -> Floats:
        return self.floor + np.exp(np.minimum(log_excess, 100))

    def trend(self, params: float | Floats, tokens: float | Floats) -> Floats:
        return self.with_floor(self.log_excess(np.log(params), np.log(tokens)))

    def loss_of(self, params: float, tokens: float) -> Floats:
        error = self.loss_error(self.cost.flops(params, tokens), tokens / params)
        return self.trend(params, tokens) * error

    def log_waste(self, params: float, tokens: float) -> Floats:
        """log(a model's compute ÷ the best size's compute for the same loss)."""
        flops = self.cost.flops(params, tokens)
        size = np.log(params) - self.size_error(flops)
        excess = self.log_excess(size, self.cost.log_tokens(np.log(flops), size))
        return np.clip(np.log(flops) - self.log_flops_for(excess, flops), 0, MOST_WASTE)

    @property
    def far(self) -> float:
        """A forecast is far at this many times the data: 100, or a narrower study's own span."""
        return float(np.clip(self.flops_range[1] / self.flops_range[0], 10, FAR))

    def ratio_reach(self, tokens_per_param: float) -> float:
        """How many times a ratio lies outside those of the runs; 1 among them."""
        if not self.tokens_per_param_range:
            return np.inf
        low, high = self.tokens_per_param_range
        return max(tokens_per_param / high, low / tokens_per_param, 1)

    def without_drift(self) -> Self:
        """With intervals for the fitted trend alone."""
        return replace(self, size_drift=None, loss_drift=None)

    @property
    def exponent(self) -> Estimate:
        return self.params_law.exponent

    @property
    def coefficient(self) -> Estimate:
        return self.params_law.coefficient

    def to_dict(self) -> dict[str, Any]:
        return {
            "exponent": asdict(self.exponent),
            "coefficient": asdict(self.coefficient),
            "loss_law": self.loss_law.to_dict(),
            "surface": self.surface and self.surface.to_dict(),
            "scatter": self.scatter,
            "fitted_terms": self.fitted_terms,
            "surprise": self.surprise,
            "converged": self.converged,
        }

    def __repr__(self) -> str:
        return f"{type(self).__name__}(exponent={self.exponent.text()})"


def _first_draw(part: Any) -> Any:
    if isinstance(part, np.ndarray):
        return part[:1]
    if isinstance(part, dict):
        return {name: _first_draw(value) for name, value in part.items()}
    if is_dataclass(part) and not isinstance(part, type):
        return replace(
            part,
            **{
                f.name: _first_draw(getattr(part, f.name))
                for f in fields(part)
                if f.name != "given"
            },
        )
    return part
