"""Intervals that take in the scatter of the optima and the bending of their trend (docs/method.md).

The log optima are modelled as a line, plus a bend, plus scatter, plus their known noise. The bend's
slope is a random walk in log compute. How large scatter and bend are is unknown, so the intervals
average over what the residuals allow.
"""

import numpy as np

from isoflop.laws.estimate import Floats
from isoflop.laws.power import PowerLaw, Spread, weighted_line

# Each scale has an exponential prior with a 5% chance of exceeding what is hard to believe. For
# scatter that is a third of the ladder's spacing, the error of rounding to the nearest size.
UNLIKELY_SCATTER = 0.33
# For the bend it is a slope that wanders by 0.1, the range of published exponents from sound
# studies, over four decades of compute.
UNLIKELY_BEND = 0.1 / np.sqrt(np.log(1e4))
# For the best loss, scatter of 1%: more than the paper finds between seeds, other than early on.
UNLIKELY_LOSS_SCATTER = 0.01
_RESIDUAL_GROUPS = 12
_PRIOR_MEAN = 1 / -np.log(0.05)
# The posterior is evaluated at these multiples of the prior's mean, far into its tail.
_GRID = np.geomspace(0.1, 30, 12)


def bend_covariance(x: Floats) -> Floats:
    """Of an integrated Wiener process of unit rate that starts at x[0]."""
    early, late = np.minimum.outer(x, x) - x[0], np.maximum.outer(x, x) - x[0]
    return early**2 * (3 * late - early) / 6


def posterior_scales(
    x: Floats,
    residual: Floats,
    design: Floats,
    noise_variance: Floats,
    unlikely: tuple[float, float],
    rng: np.random.Generator,
    draws: int,
) -> tuple[Floats, Floats]:
    """Draws of the scatter and the bend's rate, from the likelihood with `design` taken out."""
    multiples = np.array(np.meshgrid(_GRID, _GRID)).reshape(2, -1)
    scatter, bend = multiples * _PRIOR_MEAN * np.array(unlikely)[:, None]
    log_weight = (np.log(multiples) - multiples).sum(axis=0)
    free = np.linalg.svd(design)[0][:, design.shape[1] :]
    if free.size:
        covariance = (
            free.T * noise_variance @ free
            + scatter[:, None, None] ** 2 * np.eye(free.shape[1])
            + bend[:, None, None] ** 2 * (free.T @ bend_covariance(x) @ free)
        )
        contrasts = free.T @ residual
        misfit = np.linalg.solve(covariance, contrasts) @ contrasts
        log_weight -= (np.linalg.slogdet(covariance)[1] + misfit) / 2
    weight = np.exp(log_weight - log_weight.max())
    chosen = rng.choice(len(weight), draws, p=weight / weight.sum())
    return scatter[chosen], bend[chosen]


def _measuring(errors: Floats, rng: np.random.Generator) -> Floats:
    """A study at another budget would err as the larger half of the budgets here do."""
    return rng.permuted(errors[len(errors) // 2 :].ravel())[: errors.shape[1]]


def unlikely_loss_bend(log_flops: Floats, log_loss: Floats) -> float:
    """The loss's slope is unlikely to wander by its own size over four decades."""
    return float(
        abs(np.polyfit(log_flops - log_flops.mean(), log_loss, 1)[0]) / np.sqrt(np.log(1e4))
    )


def loss_errors(
    x: Floats, log_loss: Floats, fitted: Floats, tangents: Floats, noisy: Floats, seed: int
) -> tuple[Floats, Spread]:
    """Errors to refit the loss law with, a row for each budget, and the spread of its forecasts."""
    rng = np.random.default_rng([seed, 2])
    draws = noisy.shape[1]
    unlikely = UNLIKELY_LOSS_SCATTER, unlikely_loss_bend(x, log_loss)
    scatter, bend = posterior_scales(
        x, log_loss - fitted, tangents, noisy.var(axis=1), unlikely, rng, draws
    )
    errors = noisy - noisy.mean(axis=1, keepdims=True) + scatter * rng.standard_normal(noisy.shape)
    # The law's own curvature takes up a bend inside the data and carries it on, so refits see one.
    unit_paths = rng.multivariate_normal(
        np.zeros(len(x)), bend_covariance(x), draws, method="eigh", check_valid="ignore"
    )
    paths = bend * unit_paths.T
    line = np.vander(x - x.mean(), 2)
    paths -= line @ np.linalg.lstsq(line, paths)[0]
    return errors + paths, Spread.of(x, _measuring(errors, rng), bend * rng.standard_normal(draws))


def prior_spread(x: Floats, rng: np.random.Generator, draws: int) -> Spread:
    """For the best size under a surface, which has no optima to judge a bend by."""
    bend = rng.exponential(_PRIOR_MEAN * UNLIKELY_BEND, draws)
    return Spread.of(x, np.zeros(draws), bend * rng.standard_normal(draws))


def surface_spread(
    x: Floats, log_loss: Floats, residual: Floats, rng: np.random.Generator, draws: int
) -> Spread:
    """For the loss under a surface. A bend would show in the residuals' means along log compute."""
    residual = residual * np.sqrt(len(x) / (len(x) - 5))  # five parameters were fitted to them
    order = np.argsort(x, kind="stable")
    groups = np.array_split(order, min(_RESIDUAL_GROUPS, len(x) // 2))
    places, means = (np.array([values[rows].mean() for rows in groups]) for values in (x, residual))
    variance = np.array([residual.var() / len(rows) for rows in groups])
    unlikely = UNLIKELY_LOSS_SCATTER, unlikely_loss_bend(x, log_loss)
    # The surface has taken up a parabola in log compute, as a loss law does.
    _, bend = posterior_scales(
        places, means, np.vander(places - places.mean(), 3), variance, unlikely, rng, draws
    )
    errors = rng.choice(residual[order[len(x) // 2 :]], draws) * rng.choice([-1, 1], draws)
    return Spread.of(x, errors, bend * rng.standard_normal(draws))


def calibrated_line(
    x: Floats, y: Floats, noisy: Floats, weights: Floats, spacing: float, seed: int
) -> tuple[PowerLaw, Spread]:
    """The weighted line through `y`. `noisy` has a row of noisy copies for each optimum."""
    rng = np.random.default_rng([seed, 1])
    draws = noisy.shape[1]
    unlikely = UNLIKELY_SCATTER * spacing, UNLIKELY_BEND
    scatter, bend = posterior_scales(
        x, y, np.vander(x - x.mean(), 2), noisy.var(axis=1), unlikely, rng, draws
    )
    noise = noisy - noisy.mean(axis=1, keepdims=True)
    errors = noise + scatter * rng.standard_normal(noisy.shape)
    line = weighted_line(x, np.column_stack([y, y[:, None] + errors]), weights)
    spread = Spread.of(x, _measuring(errors, rng), bend * rng.standard_normal(draws))
    return line, spread
