"""What every estimator yields, and every question is put to."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from isoflop.laws.estimate import Estimate, Floats
from isoflop.laws.porian.curve import IsoflopCurve
from isoflop.laws.porian.loss_law import LossLaw
from isoflop.laws.power import Drift, PowerLaw
from isoflop.laws.surface import Surface

FAR = 100


@dataclass(frozen=True, eq=False)
class ScalingLaw:
    """The best size and loss at each budget, and the loss of any other size, with their draws."""

    params_law: PowerLaw
    loss_law: LossLaw
    curve: IsoflopCurve
    flops_per_param_token: tuple[tuple[float, float], ...]
    """At budgets across the measured range: 6, unless the study counts FLOPs in its own way."""
    surface: Surface | None = None
    tokens_per_param_range: tuple[float, float] | None = None
    """Of the runs, if the law was fitted to all of them."""
    scatter: float | None = None
    """How far a large run lies from the surface, as a share of its loss."""

    @property
    def flops_range(self) -> tuple[float, float]:
        return self.flops_per_param_token[0][0], self.flops_per_param_token[-1][0]

    @property
    def far(self) -> float:
        """A forecast is far at this many times the data: 100, or a narrower study's own span."""
        return float(np.clip(self.flops_range[1] / self.flops_range[0], 10, FAR))

    @property
    def is_coupled(self) -> bool:
        return self.surface is not None and self.surface.coupling is not None

    def cost_at(self, flops: float) -> float:
        """FLOPs for one parameter and token."""
        budgets, costs = zip(*self.flops_per_param_token, strict=True)
        return float(np.interp(flops, budgets, costs))

    def best_size(self, flops: float) -> float:
        return float(np.exp(self.params_law.line(np.log(flops))))

    def best_loss(self, flops: float) -> Floats:
        """Draws of the loss that the recommended size reaches."""
        if self.is_coupled:
            return self.loss(flops, self.best_size(flops))
        return self.loss_law.draws(flops)

    def log_waste(self, flops: float, params: float) -> Floats:
        """Draws of log(a size's compute ÷ the best size's compute for the same loss)."""
        best = self.params_law.log_draws(flops)[: len(self.loss_law.floor)]
        return np.minimum(self.curve.log_waste(np.log(params) - best), 50)

    def loss(self, flops: float, params: float) -> Floats:
        """Draws of the loss of a size at a budget."""
        if not self.surface:
            return self.loss_law.draws(flops, np.exp(-self.log_waste(flops, params)))
        tokens = flops / self.cost_at(flops) / params
        # A ratio that no run had is an extrapolation too, and counts as that much more compute.
        aside = self.ratio_reach(tokens / params) if isinstance(self.loss_law.spread, Drift) else 1
        reach = max(flops, self.flops_range[1]) * aside if aside > 1 else flops
        return self.surface.draws(params, tokens) * self.loss_law.scatter(reach)

    def ratio_reach(self, tokens_per_param: float) -> float:
        """How many times a ratio lies outside those of the runs; 1 among them."""
        if not self.tokens_per_param_range:
            return np.inf
        low, high = self.tokens_per_param_range
        return max(tokens_per_param / high, low / tokens_per_param, 1)

    def without_drift(self) -> "ScalingLaw":
        """With intervals for the fitted trend alone."""
        return replace(
            self,
            params_law=replace(self.params_law, spread=None),
            loss_law=replace(self.loss_law, spread=None),
        )

    @property
    def exponent(self) -> Estimate:
        return self.params_law.exponent

    def to_dict(self) -> dict[str, Any]:
        return {
            "exponent": asdict(self.exponent),
            "surface": self.surface and self.surface.to_dict(),
            "scatter": self.scatter,
        }
