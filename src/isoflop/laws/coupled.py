"""The coupled surface L = E + (A/N^α + B/D^β)^k, in the six numbers that studies have in common.

A run is placed by `scale`, its log compute below the largest run's, and `ratio`, its log tokens per
parameter. At scale 0, θ holds the log of the best loss, the log of the loss exponent ℓ, the logit
of the loss's reducible share, the best ratio, the logit of the size exponent a, and log(α + β).
Each is nearly independent of the others, so each can have a prior of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from isoflop.laws.estimate import Floats
from isoflop.laws.surface import Surface

LEVEL, LOSS_EXPONENT, SHARE, RATIO, EXPONENT, CURVATURE = range(6)
# Far outside anything measured. They keep every exponential finite.
LOWEST = np.array([-30, np.log(0.005), -7, -10, -3.5, np.log(0.05)])
HIGHEST = np.array([30, np.log(3), 7, 16, 3.5, np.log(8)])


class Values(NamedTuple):
    log_loss: Floats
    waste: Floats
    """log(a run's compute ÷ the best size's compute for the same loss)."""
    jacobian: Floats


def _natural(theta: Floats) -> tuple[Floats, ...]:
    level, loss_exponent, share, ratio, exponent, curvature = np.moveaxis(theta, -1, 0)
    return level, np.exp(loss_exponent), expit(share), ratio, expit(exponent), np.exp(curvature)


def evaluate(theta: Floats, scale: Floats, ratio: Floats) -> Values:
    """For one θ or rows of them. The Jacobian of the log loss has the runs on its last axis."""
    level, power, share, best_ratio, a, curvature = _natural(theta[..., None, :])
    offset = (best_ratio + (1 - 2 * a) * scale - ratio) / 2  # log(size ÷ the best size)
    bent = np.clip(curvature * offset, -60, 60)
    size_term = a * np.exp(-bent)
    total = size_term + 1 - a
    unit = curvature * a * (1 - a)
    waste = (a * bent + np.log(total)) / unit
    fall = np.minimum(power * (waste - scale), 60)
    reducible = share * np.exp(fall)
    relative = 1 - share + reducible

    by_fall = reducible / relative
    by_waste = power * by_fall
    imbalance = a - size_term / total
    by_offset = imbalance * (curvature / unit)
    by_a = (bent / unit - imbalance / (unit * a * (1 - a))) - by_offset * scale
    jacobian = np.stack(
        [
            np.ones_like(fall),
            by_fall * fall,
            by_fall - share,
            by_waste * by_offset / 2,
            by_waste * (by_a * a * (1 - a) - waste * (1 - 2 * a)),
            by_waste * (by_offset * offset - waste),
        ],
        axis=-2,
    )
    return Values(level + np.log(relative), waste, jacobian)


def size_gradient(theta: Floats, scale: float) -> Floats:
    """Of the log of the best size at a scale."""
    a = expit(theta[EXPONENT])
    gradient = np.zeros(len(theta))
    gradient[[RATIO, EXPONENT]] = -0.5, a * (1 - a) * scale
    return gradient


def as_surface(theta: Floats, log_top: float) -> Surface:
    """Rows of θ in the usual terms. `log_top` is log(N · D) at scale 0."""
    level, power, share, ratio, a, curvature = _natural(theta)
    alpha, beta = curvature * (1 - a), curvature * a
    coupling = power / (alpha * a)
    inner = (level + np.log(share)) / coupling
    return Surface(
        floor=np.exp(level) * (1 - share),
        size_level=inner + np.log(a) + alpha * (log_top - ratio) / 2,
        data_level=inner + np.log(1 - a) + beta * (log_top + ratio) / 2,
        size_power=alpha,
        data_power=beta,
        coupling=coupling,
    )
