"""The paper's estimator: a power law through the minima of IsoFLOP curves."""

from typing import NamedTuple

import numpy as np

from isoflop.laws.law import ScalingLaw
from isoflop.laws.porian.cost import Accuracy, accuracy_by_cost
from isoflop.laws.porian.curve import measure_curve
from isoflop.laws.porian.intervals import calibrated_line
from isoflop.laws.porian.loss_law import fit_loss_law
from isoflop.laws.porian.optima import STD_FLOOR, Optima
from isoflop.laws.power import PowerLaw, r_squared, weighted_line
from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.units import scientific
from isoflop.points.budgets import LADDER_RATIO, MIN_SIZES
from isoflop.points.points import Points

MIN_BUDGETS = 3
# A ladder is dense if its sizes are less than this apart, clearly closer than the paper's.
DENSE_RATIO = 1.3


class IsoflopLaw(NamedTuple):
    law: ScalingLaw
    r2: float
    accuracy: tuple[Accuracy, ...]


def is_dense(points: Points) -> bool:
    curves = [points.log_params[rows] for rows in points.by_budget()]
    steps = [np.diff(sizes).mean() for sizes in curves if len(sizes) >= MIN_SIZES]
    return bool(steps and np.mean(steps) < np.log(DENSE_RATIO))


def size_line(optima: Optima, first: int, *, calibrated: bool, seed: int) -> PowerLaw:
    """The law of the first few used budgets."""
    used = optima.used[:first]
    x, y = np.log([o.flops for o in used]), np.log([o.params.value for o in used])
    stds = np.array([o.log_std for o in used], float)
    if not calibrated:
        return weighted_line(x, np.column_stack([y, optima.size_draws[:first]]), stds**-2)
    usual = np.log(LADDER_RATIO)
    spacing = np.mean([np.diff(np.log(o.curve.params)).mean() for o in used])
    # Between close sizes a minimum jumps about, which the draws' linear part understates.
    errors = optima.size_draws if spacing < np.log(DENSE_RATIO) else optima.size_errors
    # And however close they are, shapes keep their quirks.
    weights = np.maximum(stds, STD_FLOOR * usual) ** -2
    return calibrated_line(x, y, errors[:first], weights, max(spacing, usual), seed)


def fit_isoflop_law(points: Points, optima: Optima, *, calibrated: bool, seed: int) -> IsoflopLaw:
    used = optima.used
    flops, y = np.array([o.flops for o in used]), np.log([o.params.value for o in used])
    lines = {
        first: size_line(optima, first, calibrated=calibrated, seed=seed)
        for first in range(MIN_BUDGETS, len(used) + 1)
    }
    line = lines[len(used)]
    loss_law = fit_loss_law(
        flops, np.log([o.loss.value for o in used]), optima.loss_draws, seed if calibrated else None
    )
    law = ScalingLaw(
        line,
        loss_law,
        measure_curve(used, loss_law, float(line.slope[0]), seed),
        tuple((o.flops, o.flops_per_param_token) for o in used),
    )
    return IsoflopLaw(
        law, r_squared(line, np.log(flops), y), accuracy_by_cost(points, optima, lines)
    )


def dropped_budgets(optima: Optima) -> list[Finding]:
    budgets: dict[str | None, list[str]] = {}
    for optimum in optima.budgets:
        if not optimum.used:
            budgets.setdefault(optimum.reason, []).append(scientific(optimum.flops))
    return [
        Finding("budget-dropped", "info", f"No minimum at {listing(flops)} FLOPs: {reason}.")
        for reason, flops in budgets.items()
    ]
