"""From a loss to a score: a logistic curve in log loss, from chance up to a ceiling.

Given the curve's steepness and place, the score is linear in chance and ceiling. So the first two
lie on a grid, and the other two are integrated out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr, ndtri_exp

from isoflop.laws.engine.objective import TAILS
from isoflop.laws.estimate import DRAWS, Draws, Floats, student
from isoflop.laws.forecaster import DRIFT_TAILS

USUAL_CHANCES = (0, 1 / 5, 1 / 4, 1 / 3, 1 / 2)
# Mean, width and weight. Answers are never quite balanced, so a floor lies only near its nominal
# value; and a mean over tasks, or a task with easy items, may have any.
_CHANCE = np.array([*((chance, 0.015, 0.14) for chance in USUAL_CHANCES), (0.35, 0.25, 0.3)])
# Most tasks can be solved, but for some wrong labels. The prior is cut off at 1.
_CEILING, _CEILING_WIDTH = 1.0, 0.15
# At this steepness a task goes from a quarter to three quarters while the loss falls by 25%.
_STEEPNESS, _STEEPNESS_WIDTH = 8.0, 0.8
# How far up its curve the best run is, in logits: anywhere from not begun to nearly done.
_HEIGHT, _HEIGHT_WIDTH = -1.0, 3.0
# Until the runs show otherwise, a score has the noise of about 2,000 questions.
_NOISE, _NOISE_DOF = 0.01, 2
# A run counts half if its log loss is this far above the best.
_HALVING = 0.2
# Beyond the measured losses the curve's steepness strays by this much, in logs, and the score by
# this much for each unit of log loss.
_BEND, _DRIFT = 0.25, 0.05
# A task in the first tenth of its way may yet take off, as multiple-choice MMLU does. This share
# does, and closes on average this much of the gap to 1 for each unit of log loss.
_BARELY_BEGUN, _LATE_SHARE, _LATE_RATE = 0.1, 0.25, 1.3
# A rise over the runs is clear if it is this many times their noise, and two points.
_CLEAR_RISE, _LEAST_RISE = 3, 0.02
_SOLVED = 0.9
# Neighbouring runs share their misfit, so a study never counts as more than this many.
_MOST_INDEPENDENT = 10

_STEEPNESSES, _HEIGHTS = (
    axis.ravel() for axis in np.meshgrid(np.geomspace(0.7, 80, 40), np.linspace(-9, 6, 76))
)
_LOG_PRIOR = -0.5 * (
    (np.log(_STEEPNESSES / _STEEPNESS) / _STEEPNESS_WIDTH) ** 2
    + ((_HEIGHTS - _HEIGHT) / _HEIGHT_WIDTH) ** 2
)


@dataclass(frozen=True, eq=False)
class Link:
    """Scores are fractions that rise."""

    best_loss: float
    """The lowest loss at which the score was measured."""
    chance: Draws
    ceiling: Draws
    height: Draws
    steepness: Draws
    bend: Draws
    drift: Draws
    late_rate: Draws
    error: Draws
    noise: float
    """The standard deviation of a run's score about the curve."""
    is_clear: bool
    """Whether the runs show how the score follows the loss."""

    def draws(self, loss: Floats) -> Floats:
        """A score for each draw of the loss."""
        loss = np.append(loss[0], np.resize(loss[1:], len(self.chance) - 1))
        gain = np.log(self.best_loss / loss)
        beyond = np.maximum(gain, 0)
        logits = self.height + self.steepness * (gain + (self.bend - 1) * beyond)
        score = self.chance + (self.ceiling - self.chance) * expit(logits)
        score = 1 - (1 - score) * np.exp(-self.late_rate * beyond)
        return np.clip(score + self.drift * beyond + self.error, 0, 1)


def fit_link(loss: Floats, score: Floats, share: Floats, rng: np.random.Generator) -> Link:
    """`share` is how much of an independent run each measurement is."""
    gain = np.log(loss.min() / loss)
    weights = share / (1 + (gain / _HALVING) ** 2)
    shapes = expit(_HEIGHTS[:, None] + _STEEPNESSES[:, None] * gain)

    def curves(noise: float) -> tuple[Floats, Floats, Floats, Floats]:
        independent = weights * min(1, _MOST_INDEPENDENT / weights.sum())
        return _posterior(shapes, score, independent / noise**2, rng)

    # Each pass takes the noise from the curves of the one before, misfit included.
    noise = _NOISE
    for _ in range(2):
        chance, ceiling, height, steepness = curves(noise)
        fitted = chance + (ceiling - chance) * expit(height + steepness * gain[:, None])
        squares = weights @ (score - fitted.mean(axis=1)) ** 2 + _NOISE_DOF * _NOISE**2
        free = weights.sum() * max(1 - 2 / share.sum(), 0)
        noise = float(np.sqrt(squares / (free + _NOISE_DOF)))
    chance, ceiling, height, steepness = curves(noise)

    ends = np.array([[gain.min()], [0]])
    worst, best = np.median(chance + (ceiling - chance) * expit(height + steepness * ends), axis=1)
    is_clear = bool(best - worst > max(_CLEAR_RISE * noise, _LEAST_RISE) or best > _SOLVED)
    may_take_off = (expit(height) < _BARELY_BEGUN) | (not is_clear)
    quantiles = (rng.permutation(DRAWS) + 0.5) / DRAWS
    late_rate = _LATE_RATE * np.maximum(np.log(_LATE_SHARE / quantiles), 0) * may_take_off
    # Without a clear rise, a slope that fits the noise is as likely to lead nowhere.
    goes_on = is_clear | (quantiles < 0.5)
    return Link(
        best_loss=float(loss.min()),
        chance=_with_median(chance),
        ceiling=_with_median(ceiling),
        height=_with_median(height),
        steepness=_with_median(steepness),
        bend=_with_median(np.exp(_BEND * student(TAILS, DRAWS, rng)) * goes_on),
        drift=_with_median(_DRIFT * student(DRIFT_TAILS, DRAWS, rng)),
        late_rate=_with_median(late_rate),
        error=_with_median(noise * student(min(free + _NOISE_DOF, 2 * TAILS), DRAWS, rng)),
        noise=noise,
        is_clear=is_clear,
    )


def _with_median(draws: Floats) -> Draws:
    return np.append(np.median(draws), draws)


def _posterior(
    shapes: Floats, score: Floats, precision: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats, Floats]:
    """Draws of chance, ceiling, height and steepness."""
    mean, width, weight = _CHANCE.T[:, :, None]
    first, second, moment = shapes @ precision, shapes**2 @ precision, shapes @ (precision * score)
    # The normal equations for chance (c) and ceiling (t), for each prior of chance and each cell.
    cc = precision.sum() - 2 * first + second + width**-2
    ct, tt = first - second, second + _CEILING_WIDTH**-2
    c = precision @ score - moment + mean / width**2
    t = moment + _CEILING / _CEILING_WIDTH**2
    determinant = cc * tt - ct**2
    ceiling, spread = (cc * t - ct * c) / determinant, np.sqrt(cc / determinant)
    below_one = log_ndtr((1 - ceiling) / spread)
    explained = c**2 / cc + (ceiling / spread) ** 2 - (mean / width) ** 2
    evidence = _LOG_PRIOR + np.log(weight / width) + (explained - np.log(determinant)) / 2
    evidence += below_one
    mass = np.cumsum(np.exp(evidence - evidence.max()))
    places = np.searchsorted(mass, mass[-1] * (rng.permutation(DRAWS) + 0.5) / DRAWS)
    at = np.unravel_index(places, evidence.shape)
    ceilings = ceiling[at] + spread[at] * ndtri_exp(below_one[at] - rng.exponential(size=DRAWS))
    chances = (c[at] - ct[at[1]] * ceilings + rng.standard_normal(DRAWS) * np.sqrt(cc[at])) / cc[at]
    return chances, np.maximum(ceilings, chances), _HEIGHTS[at[1]], _STEEPNESSES[at[1]]
