"""A formula's best parameters under a robust loss, and their draws. There are no priors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr
from scipy.special import chdtri, ndtri

from isoflop.analyses.formula.signature import Formula
from isoflop.laws.engine.objective import SQUARES, STUDENT, TAILS, Law, Objective, Parameter, Values
from isoflop.laws.engine.solver import minimise
from isoflop.laws.estimate import DRAWS, QUANTILES, Draws, Estimate
from isoflop.runs.table import Floats

# The robust loss's scale in standard deviations, at which a miss of four has half its weight.
_TUNING = 2
# A miss of more standard deviations than this says nothing of the noise.
_OUTLYING = 6
# Misses below this share of the targets are rounding.
_EXACT = 1e-9
# A direction of the parameters is open if it moves the values by under this share of the most.
_OPEN = 1e-6
# The share of a parameter or a forecast that must lie in open directions for it to be open too.
_INVOLVED = 1e-3
_MOVES = np.logspace(-30, 30, 61)
_ROUNDS, _STEP = 30, 1e-6
_DRAWS_AT_ONCE, _ROWS_AT_ONCE = 100, 2000

Charted = tuple[Law, Callable[[Floats], Floats]]


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates about θ in which all parameters have a like effect, as the solver assumes."""

    formula: Formula
    origin: Floats
    units: Floats

    @classmethod
    def about(cls, formula: Formula, theta: Floats, inputs: Values, size: float) -> "Chart":
        """A unit of any parameter moves the values by a tenth of `size`, or half of what it can.

        The moves are tried out, since a slope says little of how far an exponent may go.
        """
        values, units = formula(theta, inputs), np.where(theta == 0, 1, np.abs(theta))
        for at, direction in enumerate(np.diag(units)):
            both = (formula(theta + np.outer(way * _MOVES, direction), inputs) for way in (1, -1))
            effects = np.fmax(*(np.abs(moved - values).mean(axis=1) for moved in both)) / size
            effects = np.nan_to_num(effects, nan=0)
            if (enough := min(0.1, effects.max() / 2)) > _EXACT:
                first = np.argmax(effects >= enough)
                units[at] *= _MOVES[first] * max(enough / effects[first], 0.1)
        return cls(formula, theta, units)

    @np.errstate(all="ignore")
    def slopes(self, inputs: Values) -> Floats:
        """Central differences, since telling an open direction takes more digits than a step."""
        steps = np.diag(_STEP * self.units)
        up, down = self.formula(self.origin + np.stack([steps, -steps]), inputs)
        return np.nan_to_num((up - down) / (2 * _STEP), nan=0, posinf=1e9, neginf=-1e9)

    def law(self, moving: np.ndarray, bend: float = 1e9) -> Charted:
        """The formula in these coordinates, and the way from them back to θ.

        They turn logarithmic where a parameter is more than `bend` units from 0.
        """
        formula, knee = self.formula, self.units * bend
        centre, rate = np.arcsinh(self.origin / knee), self.units / np.hypot(self.origin, knee)
        limits = (np.arcsinh([formula.low, formula.high] / knee) - centre) / rate

        def theta(coordinates: Floats) -> Floats:
            half = rate * coordinates / 2
            moved = self.origin + 2 * knee * np.cosh(centre + half) * np.sinh(half)
            return np.clip(moved, formula.low, formula.high)

        def function(parameters: Values, inputs: Values) -> Floats:
            return formula(theta(np.concatenate(list(parameters.values()), axis=-1)), inputs)

        parameters = (Parameter(low=low, high=high) for low, high in np.where(moving, limits, 0).T)
        named = dict(zip(formula.labels, parameters, strict=True))
        return Law(tuple(formula.columns), named, function), theta


@dataclass(frozen=True, eq=False)
class Fitted:
    chart: Chart
    inputs: Values
    targets: Floats
    scale: float
    has_stopped: bool
    seed: int

    @property
    def theta(self) -> Floats:
        return self.chart.origin

    @cached_property
    def values(self) -> Floats:
        return self.chart.formula(self.theta, self.inputs)

    @cached_property
    def weights(self) -> Floats:
        """From 1, for a row on the formula, down to 0."""
        return 1 / (1 + ((self.targets - self.values) / self.scale) ** 2 / TAILS)

    @cached_property
    def converged(self) -> bool:
        """A search also stops where it is stuck, and then some parameter still promises a gain."""
        chart, slopes = self.chart, self.chart.slopes(self.inputs)
        pulls = slopes @ (self.weights * (self.targets - self.values))
        room = np.where(pulls > 0, chart.formula.high - self.theta, self.theta - chart.formula.low)
        promises = np.abs(pulls) > self.scale * np.sqrt(slopes**2 @ self.weights)
        return self.has_stopped and not (promises & (room > _STEP * chart.units)).any()

    @cached_property
    def _directions(self) -> tuple[Floats, Floats]:
        """Each parameter's effect, and in those units the directions that change no value."""
        slopes = self.chart.slopes(self.inputs)
        effects = np.linalg.norm(slopes, axis=1)
        # Rounding must not pass for an effect.
        effects[effects < 1e-7 * np.linalg.norm(self.values)] = 0
        slopes[effects == 0], effects[effects == 0] = 0, effects.max() or 1
        _, sizes, directions = np.linalg.svd(qr(slopes.T / effects, mode="r")[0][: len(slopes)])
        return effects, directions[(sizes > _OPEN * sizes[0]).sum() :]

    @property
    def unsettled(self) -> np.ndarray:
        """Whether each parameter can change without changing any fitted value."""
        return (np.linalg.norm(self._directions[1], axis=0) > _INVOLVED) & self.chart.formula.free

    @cached_property
    def _sound_misses(self) -> Floats:
        misses = self.targets - self.values
        return misses[np.abs(misses) < _OUTLYING * self.scale / _TUNING]

    @property
    def _dof(self) -> int:
        return max(len(self._sound_misses) - len(self.theta) + len(self._directions[1]), 1)

    @property
    def scatter(self) -> float:
        """The standard deviation about the formula, without outliers."""
        scatter = np.linalg.norm(self._sound_misses) / self._dof**0.5
        return float(max(scatter, _EXACT * _size(self.targets)))

    def _straightest(self, rng: np.random.Generator) -> Charted:
        """Logarithms straighten the valley between a factor and its exponent, and bend others."""
        # One parameter is held for each open direction, along which a refit would only wander.
        moving, open_ = np.ones(len(self.theta), bool), self._directions[1]
        if len(open_):
            moving[qr(open_, mode="r", pivoting=True)[1][: len(open_)]] = False
        errors = self.scatter * rng.standard_normal((len(self.targets), 20))

        def curvature(charted: Charted) -> float:
            law = charted[0]
            slopes = np.nan_to_num(law.linearised(np.zeros(len(moving)), self.inputs)[1])
            slopes[~moving] = 0
            moves = np.linalg.lstsq(slopes.T, errors)[0].T.astype(np.float64)
            misses = np.abs(law(moves, self.inputs) - self.values - moves @ slopes).sum(axis=1)
            return float(np.median(np.nan_to_num(misses, nan=np.inf)))

        logarithmic = self.chart.law(moving, self.scatter / _size(self.targets))
        return min(self.chart.law(moving), logarithmic, key=curvature)

    @cached_property
    @np.errstate(all="ignore")
    def _sampled(self) -> tuple[Draws, Floats]:
        """θ refitted to simulated targets, and with each draw the noise of one more measurement."""
        rng, quantiles = np.random.default_rng(self.seed), (np.arange(DRAWS) + 0.5) / DRAWS
        scatters = self.scatter * np.sqrt(self._dof / rng.permutation(chdtri(self._dof, quantiles)))
        relative = np.sqrt(self.weights.mean() / np.maximum(self.weights, 1e-12))
        (law, theta), found = self._straightest(rng), [np.zeros((1, len(self.theta)))]
        for some in scatters.reshape(-1, _DRAWS_AT_ONCE, 1):
            scales = some * relative
            targets = self.values + scales * rng.standard_normal(scales.shape)
            objective = Objective.of(law, self.inputs, targets, scales, penalty=SQUARES)
            starts = np.zeros((_DRAWS_AT_ONCE, len(self.theta)))
            found.append(minimise(objective, starts, atol=1e-3, damping=1e-4).theta)
        noise = scatters * rng.permutation(ndtri(quantiles))
        return theta(np.vstack(found)), np.append(0, noise)

    def parameters(self) -> list[Estimate]:
        formula = self.chart.formula
        return [
            Estimate(float(draws[0]), float(low), float(high)) if is_open else _estimate(draws)
            for draws, is_open, low, high in zip(
                self._sampled[0].T, self.unsettled, formula.low, formula.high, strict=True
            )
        ]

    @np.errstate(all="ignore")
    def forecast(self, inputs: Values) -> list[Estimate]:
        """Of a new measurement of each row. It is unbounded where an open direction changes it."""
        (theta, noise), (effects, open_), found = self._sampled, self._directions, []
        for first in range(0, len(next(iter(inputs.values()))), _ROWS_AT_ONCE):
            some = {name: column[first : first + _ROWS_AT_ONCE] for name, column in inputs.items()}
            slopes = self.chart.slopes(some) / effects[:, None]
            moved, whole = np.linalg.norm(open_ @ slopes, axis=0), np.linalg.norm(slopes, axis=0)
            values = self.chart.formula(theta, some).T + noise
            found += [
                Estimate(float(draws[0]), -np.inf, np.inf) if is_open else _estimate(draws)
                for draws, is_open in zip(values, moved > _INVOLVED * whole, strict=True)
            ]
        return found


def _estimate(draws: Draws) -> Estimate:
    """A draw for which the formula has no value may lie on either side."""
    if (is_known := np.isfinite(draws)).mean() < 1 - QUANTILES[0] or not is_known[0]:
        return Estimate(float(draws[0]), -np.inf, np.inf)
    return Estimate.of_draws(draws[is_known])


def _size(targets: Floats) -> float:
    return float(np.median(np.abs(targets)) or np.abs(targets).max() or 1)


def fit(formula: Formula, inputs: Values, targets: Floats, seed: int) -> Fitted:
    """In rounds, since the scale of the misses and the parameters' units both follow the fit."""
    size, free, theta = _size(targets), formula.free, formula.start

    def scale_at(theta: Floats) -> float:
        # A fit can pass through as many rows as it has parameters, so those say nothing of noise.
        misses = np.sort(np.abs(targets - formula(theta, inputs)))[free.sum() - 1 :]
        return float(max(_TUNING * np.median(misses) / ndtri(0.75), _EXACT * size))

    with np.errstate(all="ignore"):
        scale, has_stopped = scale_at(theta), False
        for round_ in range(_ROUNDS):
            law, back = Chart.about(formula, theta, inputs, size).law(free)
            objective = Objective.of(law, inputs, targets, scale, penalty=STUDENT)
            before = objective.cost(np.zeros_like(theta), formula(theta, inputs))
            found = minimise(objective, np.zeros((1, len(theta))), steps=60, rtol=1e-8)
            theta = back(found.theta[0])
            if has_stopped := bool(before - found.cost[0] < 1e-3 and round_ > 0):
                break
            # Halfway through, the scale stays as it is, which ends any swing between two fits.
            if round_ < _ROUNDS / 2:
                scale = scale_at(theta)
        chart = Chart.about(formula, theta, inputs, size)
    return Fitted(chart, inputs, targets, scale, has_stopped, seed)
