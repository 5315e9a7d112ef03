"""From the rungs' readings to one trend of the speed-up in compute.

The log speed-up is a line in log compute plus a random walk. How much it changes and how noisy a
seed is are both unknown, so the Gaussian posterior is averaged over a grid of the two.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from isoflop.analyses.compare.pairing import Readings
from isoflop.laws.estimate import Floats
from isoflop.points.repeats import Repeats

# The prior of one run's noise as a share of its loss, and its width in logs.
TYPICAL_NOISE, NOISE_WIDTH = 0.0015, 0.8
# For each factor of e in compute: the prior widths of the trend and of the walk.
SLOPE, WALK = 0.04, 0.012
# Multiples of those two widths, with their chances: a few changes fade far faster than most.
PACES = ((0.5, 0.3), (1, 0.4), (2, 0.22), (5, 0.08))
_NOISES = np.geomspace(1e-4, 0.05, 28)
_LEVEL = 10.0
_REPEATS = 8


@dataclass(frozen=True, eq=False)
class SeedNoise:
    """Values that a run's noise may have, as a share of its loss, and their log chances."""

    values: Floats
    log_chances: Floats

    @classmethod
    def known(cls, value: float) -> "SeedNoise":
        return cls(np.array([value]), np.zeros(1))

    @classmethod
    def after(cls, repeats: Repeats) -> "SeedNoise":
        """The prior, updated by repeated seeds."""
        prior = -0.5 * (np.log(_NOISES / TYPICAL_NOISE) / NOISE_WIDTH) ** 2
        squares = repeats.dof @ (repeats.variance / repeats.loss**2)
        return cls(_NOISES, prior - repeats.dof.sum() * np.log(_NOISES) - squares / _NOISES**2 / 2)


@dataclass(frozen=True, eq=False)
class Pooled:
    """Log speed-ups: rows hold the estimate, then draws."""

    trend: Floats
    """At each place that was asked for."""
    alone: Floats
    """Of each rung by itself."""
    noise: float


def pool(readings: Readings, noise: SeedNoise, log_flops: Floats, seed: int) -> Pooled:
    rng = np.random.default_rng([seed, 13])
    x, y = readings.log_flops, readings.log_speedup
    rungs, asked = slice(len(x)), slice(len(x), None)
    place = np.append(x, log_flops) - x[-1]
    walked = np.minimum.outer(np.abs(place), np.abs(place)) * (np.outer(place, place) > 0)
    change = SLOPE**2 * np.outer(place, place) + WALK**2 * walked
    # The curve's errors are carried by its draws. Here they only lower a rung's weight.
    curve_error = np.diag((np.ptp(np.quantile(y[:, 1:], [0.16, 0.84], axis=1), axis=0) / 2) ** 2)

    paces, chances = np.repeat(np.transpose(PACES), len(noise.values), axis=1)
    sigmas = np.tile(noise.values, len(PACES))
    priors = _LEVEL**2 + paces[:, None, None] ** 2 * change
    errors = sigmas[:, None, None] ** 2 * readings.by_seed + readings.other
    totals = priors[:, rungs, rungs] + errors + curve_error
    inverse = np.linalg.inv(totals)
    evidence = -(np.linalg.slogdet(totals)[1] + inverse @ y[:, 0] @ y[:, 0]) / 2
    belief = softmax(evidence + np.log(chances) + np.tile(noise.log_chances, len(PACES)))
    weights = priors[:, asked, rungs] @ inverse

    curves = np.tile(y[:, 1:], _REPEATS)
    size = curves.shape[1]
    cases = rng.permutation(np.searchsorted(belief.cumsum(), (np.arange(size) + 0.5) / size))
    trend, alone = np.empty((len(log_flops), size)), np.empty((len(x), size))
    for case in np.unique(cases):
        # Matheron's rule: a draw from the prior, corrected by how its own data would differ.
        chosen = cases == case
        truth = paces[case] * _normal(change, chosen.sum(), rng)
        alone[:, chosen] = curves[:, chosen] + _normal(errors[case], chosen.sum(), rng)
        trend[:, chosen] = truth[asked] + weights[case] @ (alone[:, chosen] - truth[rungs])
    return Pooled(
        np.column_stack([belief @ (weights @ y[:, 0]), trend]),
        np.column_stack([y[:, 0], alone]),
        float(np.exp(belief @ np.log(sigmas))),
    )


def with_more_seeds(readings: Readings, times: int) -> Readings:
    return replace(readings, by_seed=readings.by_seed / times)


def _normal(covariance: Floats, size: int, rng: np.random.Generator) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0)) @ rng.standard_normal((len(values), size))
