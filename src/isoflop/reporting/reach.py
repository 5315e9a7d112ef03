"""What a fit's runs can answer: the best size, or only the loss at their own ratio."""

import numpy as np

from isoflop.analyses.fit.result import Fit
from isoflop.checks.reach import ALIKE
from isoflop.laws.porian.optima import Optimum


def own_ratio(fit: Fit) -> float | None:
    """The tokens a parameter of a fixed-ratio ladder, whose runs cannot measure the best size."""
    ratios = [run.tokens / run.params for run in fit.runs if not run.left_out]
    if not ratios or max(ratios) >= ALIKE * min(ratios):
        return None
    return float(f"{np.median(ratios):.3g}")


def measured_optima(fit: Fit) -> list[Optimum]:
    """A ladder's come from the middle of its runs, and its answer does not rest on them."""
    return [] if own_ratio(fit) else fit.used_optima


def advised_model(fit: Fit, flops: float, ratio: float | None) -> tuple[float, float]:
    law = fit.forecaster.under()
    flops = flops if ratio else min(flops, law.most_useful_flops)
    size = law.cost.params(flops, ratio) if ratio else law.best_size(flops)
    return size, law.cost.tokens(flops, size)
