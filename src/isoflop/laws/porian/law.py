"""The paper's estimator: a power law through the minima of IsoFLOP curves."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from isoflop.laws.estimate import Floats
from isoflop.laws.flops import TokenCost
from isoflop.laws.porian.cost import Accuracy, accuracy_by_cost
from isoflop.laws.porian.curve import IsoflopCurve, measure_curve
from isoflop.laws.porian.intervals import calibrated_line
from isoflop.laws.porian.loss_law import fit_loss_law
from isoflop.laws.porian.optima import STD_FLOOR, Optima
from isoflop.laws.power import LossLaw, PowerLaw, Spread, r_squared, weighted_line
from isoflop.laws.scaling import MOST_WASTE, Frontier, ScalingLaw
from isoflop.points.budgets import LADDER_RATIO, MIN_SIZES
from isoflop.points.points import Points

MIN_BUDGETS = 3
# A ladder is dense if its sizes are less than this apart, clearly closer than the paper's.
DENSE_RATIO = 1.3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MinimaLaw(ScalingLaw):
    """Power laws for the best size and its loss, and a curve for what other sizes waste."""

    kind: ClassVar[str] = "minima"

    sizes: PowerLaw
    losses: LossLaw
    curve: IsoflopCurve

    @property
    def params_law(self) -> PowerLaw:
        return self.sizes

    @property
    def loss_law(self) -> LossLaw:
        return replace(self.losses, spread=self.loss_drift)

    @property
    def floor(self) -> Floats:
        return self.losses.floor

    def _near_the_best(self, log_flops: Floats) -> Floats:
        sizes = self.sizes
        return self.paired(sizes.level) + self.paired(sizes.slope) * (log_flops - sizes.centre)

    def frontier(self, log_flops: Floats, aside: Floats | float = 0.0) -> Frontier:
        return Frontier(self._near_the_best(log_flops), self.losses.excess.at_log(log_flops))

    def log_best_sizes(self, flops: float) -> Floats:
        return self.sizes.at_log(np.log(flops)) + self.size_error(flops)

    def log_excess(self, log_params: Floats, log_tokens: Floats) -> Floats:
        log_flops = self.cost.log_flops(log_params, log_tokens)
        waste = self.curve.log_waste(log_params - self._near_the_best(log_flops))
        return self.losses.excess.at_log(log_flops - waste)

    def log_waste(self, params: float, tokens: float) -> Floats:
        best = self.paired(self.log_best_sizes(self.cost.flops(params, tokens)))
        return np.minimum(self.curve.log_waste(np.log(params) - best), MOST_WASTE)

    def loss_of(self, params: float, tokens: float) -> Floats:
        flops = self.cost.flops(params, tokens)
        useful = np.log(flops) - self.log_waste(params, tokens)
        return self.with_floor(self.losses.excess.at_log(useful)) * self.loss_error(flops)


def is_dense(points: Points) -> bool:
    curves = [points.log_params[rows] for rows in points.by_budget()]
    steps = [np.diff(sizes).mean() for sizes in curves if len(sizes) >= MIN_SIZES]
    return bool(steps and np.mean(steps) < np.log(DENSE_RATIO))


def size_line(
    optima: Optima, first: int, *, calibrated: bool, seed: int
) -> tuple[PowerLaw, Spread | None]:
    """The law of the first few used budgets."""
    used = optima.used[:first]
    x, y = np.log([o.flops for o in used]), np.log([o.params.value for o in used])
    stds = np.array([o.log_std for o in used], float)
    if not calibrated:
        return weighted_line(x, np.column_stack([y, optima.size_draws[:first]]), stds**-2), None
    usual = np.log(LADDER_RATIO)
    spacing = np.mean([np.diff(np.log(o.curve.params)).mean() for o in used])
    # Between close sizes a minimum jumps about, which the draws' linear part understates.
    errors = optima.size_draws if spacing < np.log(DENSE_RATIO) else optima.size_errors
    # And however close they are, shapes keep their quirks.
    weights = np.maximum(stds, STD_FLOOR * usual) ** -2
    return calibrated_line(x, y, errors[:first], weights, max(spacing, usual), seed)


def fit_isoflop_law(
    points: Points, optima: Optima, *, calibrated: bool, seed: int
) -> tuple[MinimaLaw, float, tuple[Accuracy, ...]]:
    """The law, its R², and what cheaper studies would have found."""
    used = optima.used
    flops, y = np.array([o.flops for o in used]), np.log([o.params.value for o in used])
    lines = {
        first: size_line(optima, first, calibrated=calibrated, seed=seed)
        for first in range(MIN_BUDGETS, len(used) + 1)
    }
    line, spread = lines[len(used)]
    loss_law = fit_loss_law(
        flops, np.log([o.loss.value for o in used]), optima.loss_draws, seed if calibrated else None
    )
    law = MinimaLaw(
        sizes=line,
        losses=loss_law,
        curve=measure_curve(used, loss_law, float(line.slope[0]), seed),
        cost=TokenCost.of(points.frame),
        flops_range=(used[0].flops, used[-1].flops),
        size_drift=spread,
        loss_drift=loss_law.spread,
    )
    accuracy = accuracy_by_cost(points, optima, {first: line for first, (line, _) in lines.items()})
    return law, r_squared(line, np.log(flops), y), accuracy
