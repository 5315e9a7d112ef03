"""The default forecaster: from any runs to a law whose intervals grow with the reach."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from isoflop.laws.coupled import Coupled
from isoflop.laws.engine.objective import Values
from isoflop.laws.engine.posterior import Misfit, Posterior, find_mode
from isoflop.laws.estimate import DRAWS, REFITS, Estimate, Floats, student
from isoflop.laws.flops import TokenCost
from isoflop.laws.power import Drift, Spread
from isoflop.laws.priors import Priors
from isoflop.laws.scaling import ScalingLaw
from isoflop.laws.surface import SurfaceLaw

# Real trends stray with heavier tails than the runs within a study do.
DRIFT_TAILS = 3
# Two laws are compared at this many times the largest run, a usual reach of a forecast.
_COMPARED_AT = 10
# No surface describes a whole study. A run counts half if it has half the largest run's compute, or
# wastes half of its own, so that the fit is best where forecasts start from.
HALVING = np.log(2)
MISFIT = Misfit(typical=0.003, dof=4, fitted=3, most_independent=10)


def _halved(distance: Floats) -> Floats:
    return 1 / (1 + (distance / HALVING) ** 2)


@dataclass(frozen=True, eq=False)
class Inference:
    coupled: Coupled
    posterior: Posterior

    def size_variance(self, added: Values, log_product: float) -> float:
        """Of the log best size at this log(N · D), once the `added` runs are trained too."""
        coupled, posterior = self.coupled, self.posterior
        law, mode = posterior.objective.law, posterior.mode
        known, scale = coupled.scale(posterior.objective.runs), coupled.scale(added)
        top, theta = scale.max(initial=0), law.named(mode)
        weights = _halved(scale - top) * _halved(coupled.waste(theta, added))
        jacobian = law.linearised(mode, added)[1]
        information = posterior.information(_halved(known - top) / _halved(known))
        information += jacobian * weights @ jacobian.T * posterior.unit_precision
        surface = coupled.surface(law.named(mode + 1e-6 * np.eye(len(mode) + 1, len(mode), -1)))
        sizes = surface.log_best_size(np.array(log_product))
        gradient = (sizes[1:] - sizes[0]) / 1e-6
        return float(gradient @ np.linalg.solve(information, gradient))


def infer(runs: pd.DataFrame, priors: Priors) -> Inference:
    params, tokens, loss = (runs[role].to_numpy(float) for role in ("params", "tokens", "loss"))
    columns, log_loss = {"log_params": np.log(params), "log_tokens": np.log(tokens)}, np.log(loss)
    coupled = Coupled(float((np.log(params) + np.log(tokens)).max()))
    law, scale = coupled.law(priors, float(log_loss.min())), coupled.scale(columns)
    start = law.table[0].copy()
    start[0] += np.median((log_loss - law(start, columns))[scale > -2])

    def weigh(theta: Values) -> Floats:
        weights = _halved(scale) * _halved(coupled.waste(theta, columns))
        return weights / weights.max()

    return Inference(coupled, find_mode(law, columns, log_loss, start, weigh, MISFIT))


def fit_forecaster(
    runs: pd.DataFrame, inference: Inference, priors: Priors, *, noise: float, seed: int
) -> ScalingLaw:
    """`noise` is the least that one run's log loss is known to have."""
    rng = np.random.default_rng([seed, 6])
    posterior = inference.posterior
    scatter = max(posterior.scatter, noise)
    # Few runs are quickly refitted, and leave the most to the priors' long tails.
    refits = posterior.draws(scatter, int(np.clip(10 * DRAWS // len(runs), REFITS, DRAWS)), rng)
    theta = np.vstack([posterior.mode, np.resize(refits, (DRAWS, len(posterior.mode)))])
    flops, ratio = runs["flops"].to_numpy(float), (runs["tokens"] / runs["params"]).to_numpy(float)
    first, last = (float(f"{end:.4g}") for end in (flops.min(), flops.max()))
    law = SurfaceLaw(
        plain=inference.coupled.surface(posterior.objective.law.named(theta)),
        cost=TokenCost.of(runs),
        flops_range=(first, last),
        tokens_per_param_range=(float(ratio.min()), float(ratio.max())),
        scatter=scatter,
    )

    def drift(error: float, shift: float, rate: float) -> Drift:
        errors, rates = (np.append(0, student(DRIFT_TAILS, DRAWS, rng)) for _ in range(2))
        # Error and shift share their draws, so that their scales add in squares.
        added = np.hypot(error, shift) - error
        return Drift(np.log(first), np.log(last), error * errors, added * errors, rate * rates)

    slope = -law.loss_law.excess.slope[0] * (1 - law.floor[0] / law.best_loss(last)[0])
    # Student's t with these tails has a variance of 3.
    loss_drift = drift(scatter / np.sqrt(3), priors.loss_error, priors.loss_drift * slope)
    size_drift = drift(priors.size_error, 0, priors.size_drift)
    return replace(law, loss_drift=loss_drift, size_drift=size_drift)


def in_view_of(law: ScalingLaw, other: ScalingLaw) -> ScalingLaw:
    """The law with as much more drift as its intervals need to reach another law's forecasts.

    Two estimators that read the same runs differently show that at least one form does not fit.
    """
    flops = _COMPARED_AT * law.flops_range[1]

    def widened(drift: Spread | Drift | None, own: Floats, rival: Floats) -> Drift:
        assert isinstance(drift, Drift)
        forecast = Estimate.of_draws(own)
        gap = abs(rival[0] - forecast.value)
        room = abs((forecast.high if rival[0] > forecast.value else forecast.low) - forecast.value)
        present = Estimate.of_draws(drift.rate).high * np.log(_COMPARED_AT)
        lacking = max(gap**2 - room**2, 0)
        return replace(drift, rate=drift.rate * np.sqrt(1 + lacking / present**2))

    sizes = law.log_best_sizes(flops), other.log_best_sizes(flops)
    losses = np.log(law.best_loss(flops)), np.log(other.best_loss(flops))
    return replace(
        law,
        size_drift=widened(law.size_drift, *sizes),
        loss_drift=widened(law.loss_drift, *losses),
    )
