"""One model's loss under any schedule: the multi-power law of Luo et al. (arXiv:2503.12811).

    L(t) = L0 + A · S(t)^−α − B · Σ_k (η_{k−1} − η_k) · (1 − (1 + C · η_k^−γ · S_k(t))^−β)

S is the area under the rate η, and S_k its part since the fall k. For η_k we take the mean rate
since that fall. After a sudden fall that is the same, and it makes the sum an integral, which does
not depend on how often the rate was logged. B fades as a slight power of S.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from isoflop.laws.engine.objective import Law, Parameter, Values
from isoflop.laws.engine.posterior import Misfit, find_mode
from isoflop.laws.estimate import DRAWS, Draws, Floats, student
from isoflop.points.schedules import LoggedCurve
from isoflop.runs.rates import Rates

# In units of the curves' peak rate and longest run, and of the loss there at a constant rate.
# The centres are those of Luo et al.'s 27 curves (`benchmarks/schedules.py DATA prior`).
PARAMETERS = {
    "log_level": Parameter(),
    "log_slope": Parameter(np.log(0.05), 1.0, -8, 1),
    "alpha": Parameter(0.47, 0.12, 0.02, 2),
    "log_gain": Parameter(np.log(0.05), 0.4, -8, -0.7),
    "fading": Parameter(0.11, 0.03, -0.5, 0.5),
    "log_delay_steps": Parameter(np.log(50), 1.5, -3, 12),
    "log_beta": Parameter(np.log(0.45), 0.5, -3, 2),
    "gamma": Parameter(0.5, 0.15, 0, 0.95),
}
_MISFIT = Misfit(typical=0.001, dof=4, fitted=5, most_independent=8)
# Falls are pooled between these shares of the run, counted back from where the loss is wanted.
_LAGS = np.append(np.geomspace(1, 3e-4, 24), 0)
_REFITS = 100
# Only the prior of the delay depends on the batch, so a usual one serves where it is unknown.
_USUAL_BATCH_TOKENS = 2**19
# From one size to another a parameter moves by this share of its prior's width, and by as much
# again for each factor of e between them.
_CARRIED = 0.2
# What the law misses beyond its fit, as scales of Student's t: of the loss, of the gain from
# falls of the rate, of the descent outside the measured lengths, and of the loss for each factor
# of e in the peak rate.
_TAILS, _OF_LOSS, _OF_GAIN, _OF_DESCENT, _OF_PEAK = 4, 0.001, 0.04, 0.06, 0.01
# The same for a difference that is carried to another size, and again for each factor of e.
_OF_DIFFERENCE, _MOST_OF_DIFFERENCE = 0.1, 0.35


@dataclass(frozen=True, eq=False)
class CurveLaw:
    """Of one size."""

    curves: tuple[LoggedCurve, ...]
    """Those that it was fitted to, the best run's first."""
    theta: Mapping[str, Draws]
    scatter: float
    """Of the curves about the law, as a share of the loss."""
    seed: int

    @property
    def params(self) -> float:
        return self.curves[0].params

    @property
    def peak(self) -> float:
        return self.curves[0].rates.peak

    @property
    def warmup(self) -> float:
        return self.curves[0].rates.warmup

    @property
    def first_tokens(self) -> float:
        return min(float(curve.tokens[0]) for curve in self.curves)

    @property
    def longest(self) -> float:
        return max(curve.rates.length for curve in self.curves)

    def _parts(self, rates: Rates, tokens: Floats) -> tuple[Values, Values]:
        theta = {name: draws[:, None] for name, draws in self.theta.items()}
        return theta, _history(rates, tokens, self.curves)

    def trend(self, rates: Rates, tokens: Floats) -> Floats:
        """The log loss, with a row for each refit and the estimate's first."""
        return _log_loss(*self._parts(rates, tokens))

    def gain(self, rates: Rates) -> float:
        """The share of the loss that the falls of the rate have taken off by the end."""
        return float(_gain(*self._parts(rates, np.array([rates.length])))[0, 0])

    def log_loss(self, rates: Rates) -> Draws:
        """What a run would measure at the end of this schedule."""
        end = rates.length
        measured = np.clip(end, self.first_tokens, self.longest)
        held = Rates.named("constant", end, 0, self.peak, self.warmup)
        descent = np.ptp(self.trend(held, np.array([end, measured]))[0])
        peaks = np.log([curve.rates.peak / rates.peak for curve in self.curves])
        errors = (
            *(self.scatter * _early(measured / self.longest) ** 0.5, _OF_LOSS),
            *(_OF_GAIN * self.gain(rates), _OF_DESCENT * descent, _OF_PEAK * np.abs(peaks).min()),
        )
        return self._with_error(self._at_the_end(rates), math.hypot(*errors))

    def difference(self, rates: Rates, others: Sequence[Rates], params: float) -> Draws:
        """In log loss from the mean of other schedules, for a model of another size."""
        refits = self._at_the_end(rates) - np.mean([*map(self._at_the_end, others)], axis=0)
        gains = self.gain(rates) - np.mean([*map(self.gain, others)])
        distance = np.hypot(np.log(params / self.params), np.log(rates.length / self.longest))
        share = min(_OF_DIFFERENCE * (1 + distance), _MOST_OF_DIFFERENCE)
        return self._with_error(refits, share * np.hypot(refits[0], gains))

    def _at_the_end(self, rates: Rates) -> Floats:
        return self.trend(rates, np.array([rates.length]))[:, 0]

    def _with_error(self, refits: Floats, scale: float) -> Draws:
        errors = student(_TAILS, DRAWS, np.random.default_rng([self.seed, 11]))
        return np.append(refits[0], np.resize(refits[1:], DRAWS) + scale * errors)


def fit_curves(
    curves: Sequence[LoggedCurve], seed: int = 0, like: CurveLaw | None = None
) -> CurveLaw:
    """They are of one size and batch. The law of another size may give the priors."""
    parts = [_history(curve.rates, curve.tokens, curves) for curve in curves]
    longest = max(curve.rates.length for curve in curves)
    priors = PARAMETERS | (_carried(like, curves[0].params, longest) if like else {})
    columns = {
        name: block_diag(*own) if name == "falls" else np.concatenate(own)
        for name in parts[0]
        for own in [[part[name] for part in parts]]
    }
    tokens, loss, noise = np.hstack([(c.tokens, c.loss, c.noise) for c in curves])
    law, targets = Law(tuple(columns), priors, _log_loss), np.log(loss)
    start, early = law.table[0].copy(), _early(tokens / longest)
    start[0] = np.median(targets - law(start, columns))
    posterior = find_mode(
        law, columns, targets, start, misfit=_MISFIT, noise=noise**2, distance=lambda _: early
    )
    refits = posterior.draws(_REFITS, np.random.default_rng([seed, 10]))
    theta = law.named(np.vstack([posterior.mode, refits]))
    scatter = float(np.sqrt(np.mean(posterior.residuals**2 / early)))
    return CurveLaw(tuple(curves), theta, scatter, seed)


def _carried(law: CurveLaw, params: float, longest: float) -> dict[str, Parameter]:
    """All but the level and the slope, which a curve shows by itself."""
    share = _CARRIED * (1 + abs(np.log(params / law.params)))
    faded = law.theta["log_gain"] - law.theta["fading"] * np.log(longest / law.longest)
    theta = {name: law.theta[name] for name in PARAMETERS if name not in ("log_level", "log_slope")}
    theta["log_gain"] = faded
    # Priors are independent, and these parameters trade off, so each is known given the others.
    covariance = np.cov(list(theta.values())) + 1e-12 * np.eye(len(theta))
    errors = np.diag(np.linalg.inv(covariance)) ** -0.5
    return {
        name: replace(
            prior := PARAMETERS[name],
            centre=float(np.clip(draws[0], prior.low, prior.high)),
            width=min(np.hypot(error, share * prior.width), prior.width),
        )
        for (name, draws), error in zip(theta.items(), errors, strict=True)
    }


def _early(share: Floats) -> Floats:
    """Early losses follow the law less well, and differ more between seeds."""
    return 1 + np.log(share) ** 2


def _history(rates: Rates, tokens: Floats, curves: Sequence[LoggedCurve]) -> dict[str, Floats]:
    """For each loss its area, and a matrix of the pooled falls (a row each) that it has seen."""
    peak, length = curves[0].rates.peak, max(curve.rates.length for curve in curves)
    batch_tokens = curves[0].batch_tokens or _USUAL_BATCH_TOKENS
    edges = np.maximum(tokens[:, None] * (1 - _LAGS), np.minimum(rates.warmup, tokens[:, None]))
    rate, area = rates.at(edges), rates.area(edges)
    falls = -np.diff(rate)
    place = loss, _ = np.nonzero(np.abs(falls) > 1e-9 * peak)
    widths = np.diff(edges)[place]
    # A pool's fall stands at its centre of mass, which the area gives exactly.
    delay = (np.diff(area)[place] - widths * rate[:, 1:][place]) / falls[place]
    when = edges[place] + np.clip(delay, 0, 0.999 * widths)
    lag = tokens[loss] - when
    mean_rate = (area[loss, -1] - rates.area(when)) / lag
    return {
        "log_area": np.log(np.maximum(area[:, -1] / peak / length, 1e-12)),
        "log_lag_steps": np.log(lag / batch_tokens),
        "log_rate": np.log(np.maximum(mean_rate / peak, 1e-12)),
        "falls": np.eye(len(tokens))[loss] * falls[place][:, None] / peak,
    }


def _gain(theta: Values, history: Values) -> Floats:
    log_time = history["log_lag_steps"] + (1 - theta["gamma"]) * history["log_rate"]
    waiting = np.log1p(np.exp(log_time - theta["log_delay_steps"]))
    settled = -np.expm1(-np.exp(theta["log_beta"]) * waiting)
    worth = np.exp(theta["log_gain"] - theta["fading"] * np.maximum(history["log_area"], -5))
    return worth * (settled @ history["falls"])


def _log_loss(theta: Values, history: Values) -> Floats:
    alpha = theta["alpha"]
    descent = np.exp(theta["log_slope"]) * np.expm1(-alpha * history["log_area"]) / alpha
    return theta["log_level"] + np.log(np.maximum(1 + descent - _gain(theta, history), 0.01))
