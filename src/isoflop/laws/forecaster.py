"""The default forecaster: from any runs to a law whose intervals grow with the reach."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from isoflop.laws.coupled import Coupled
from isoflop.laws.engine.objective import Values
from isoflop.laws.engine.posterior import Misfit, Posterior, find_mode
from isoflop.laws.estimate import Estimate, Floats, student
from isoflop.laws.law import ScalingLaw
from isoflop.laws.porian.curve import IsoflopCurve
from isoflop.laws.power import Drift, Spread
from isoflop.laws.priors import Priors
from isoflop.laws.surface import check_count
from isoflop.messages.errors import InputError
from isoflop.messages.units import plural
from isoflop.points.points import Points

MIN_RUNS = 3
DRAWS = 600
# Real trends stray with heavier tails than the runs within a study do.
DRIFT_TAILS = 3
# Over this range of compute any working recipe lowers its loss.
_CLEAR_RANGE = 3
_COST_BUDGETS = 5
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
        sizes = surface.frontier(np.exp(log_product), 1)[0].level
        gradient = (sizes[1:] - sizes[0]) / 1e-6
        return float(gradient @ np.linalg.solve(information, gradient))


def finished_runs(points: Points) -> pd.DataFrame:
    """The rows that the forecaster learns from.

    How far a checkpoint lies above a finished run cannot be told from the benefit of more tokens,
    so checkpoints serve only where too few runs have finished.
    """
    frame = points.frame
    if "finished" in frame and frame["finished"].sum() >= MIN_RUNS:
        return frame[frame["finished"]]
    return frame


def infer(runs: pd.DataFrame, priors: Priors, fewest: int = MIN_RUNS) -> Inference:
    params, tokens, loss = (runs[role].to_numpy(float) for role in ("params", "tokens", "loss"))
    if len(loss) < fewest:
        raise InputError(
            f"a forecast needs {fewest} runs that differ in size or length, and there "
            f"{'is' if len(loss) == 1 else 'are'} {plural(len(loss), 'run')}. Add runs."
        )
    check_count(len(loss))
    x = np.log(runs["flops"].to_numpy(float))
    upper = x > (x.min() + x.max()) / 2
    if np.ptp(loss) == 0 or (
        np.ptp(x) >= np.log(_CLEAR_RANGE) and loss[upper].min() >= loss[~upper].min()
    ):
        raise InputError(
            "the loss does not fall as compute grows, so there is no trend to follow. Check that "
            "the column is a loss, that the largest runs are sound, and that all are of one "
            "experiment."
        )
    columns, log_loss = {"params": params, "tokens": tokens}, np.log(loss)
    coupled = Coupled(float((np.log(params) + np.log(tokens)).max()))
    law, scale = coupled.law(priors, float(log_loss.min())), coupled.scale(columns)
    start = law.table[0].copy()
    start[0] += np.median((log_loss - law(start, columns))[scale > -2])

    def weigh(theta: Values) -> Floats:
        weights = _halved(scale) * _halved(coupled.waste(theta, columns))
        return weights / weights.max()

    return Inference(coupled, find_mode(law, columns, log_loss, start, weigh, MISFIT))


@lru_cache(maxsize=4)
def posterior_of(points: Points, priors: Priors) -> Inference:
    """Of the finished runs. It is kept, since the planner asks for it again after a fit."""
    return infer(finished_runs(points), priors)


def fit_forecaster(
    runs: pd.DataFrame, inference: Inference, priors: Priors, *, noise: float, seed: int
) -> ScalingLaw:
    """`noise` is the least that one run's log loss is known to have."""
    rng = np.random.default_rng([seed, 6])
    posterior = inference.posterior
    scatter = max(posterior.scatter, noise)
    theta = np.vstack([posterior.mode, posterior.draws(scatter, DRAWS, rng)])
    surface = inference.coupled.surface(posterior.objective.law.named(theta))

    flops, log_params = runs["flops"].to_numpy(float), np.log(runs["params"].to_numpy(float))
    log_tokens = np.log(runs["tokens"].to_numpy(float))
    log_cost, ratio = np.log(flops) - log_params - log_tokens, log_tokens - log_params
    first, last = (float(f"{end:.4g}") for end in (flops.min(), flops.max()))
    budgets = np.geomspace(first, last, _COST_BUDGETS)
    rough = surface.frontier(budgets[-1], float(np.exp(np.median(log_cost))))[0]
    costs = [_cost_near(size, log_params, log_cost) for size in rough.line(np.log(budgets))]
    params_law, loss_law = surface.frontier(float(budgets[-1]), *costs[-1])

    def drift(error: float, shift: float, rate: float) -> Drift:
        errors, rates = (np.append(0, student(DRIFT_TAILS, DRAWS, rng)) for _ in range(2))
        # Error and shift share their draws, so that their scales add in squares.
        added = np.hypot(error, shift) - error
        return Drift(np.log(first), np.log(last), error * errors, added * errors, rate * rates)

    reducible = 1 - surface.floor[0] / loss_law.draws(budgets[-1])[0]
    slope = -loss_law.excess.slope[0] * reducible
    # Student's t with these tails has a variance of 3.
    loss_drift = drift(scatter / np.sqrt(3), priors.loss_error, priors.loss_drift * slope)
    low, high = np.exp([ratio.min(), ratio.max()]).tolist()
    return ScalingLaw(
        params_law=replace(params_law, spread=drift(priors.size_error, 0, priors.size_drift)),
        loss_law=replace(loss_law, spread=loss_drift),
        curve=IsoflopCurve(surface.curvature, params_law.slope),
        flops_per_param_token=tuple(
            (float(budget), cost) for budget, (cost, _) in zip(budgets, costs, strict=True)
        ),
        surface=surface,
        tokens_per_param_range=(low, high),
        scatter=scatter,
    )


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

    sizes = law.params_law.log_draws(flops), other.params_law.log_draws(flops)
    losses = np.log(law.best_loss(flops)), np.log(other.best_loss(flops))
    return replace(
        law,
        params_law=replace(law.params_law, spread=widened(law.params_law.spread, *sizes)),
        loss_law=replace(law.loss_law, spread=widened(law.loss_law.spread, *losses)),
    )


def _cost_near(size: float, log_params: Floats, log_cost: Floats) -> tuple[float, float]:
    """FLOPs for one parameter and token around a log size, and their exponent in the size.

    They are 6 and 0 unless the study counts attention, or counts embeddings among the parameters.
    """
    offset = log_params - np.clip(size, log_params.min(), log_params.max())
    weights = np.exp(np.min(offset**2) - offset**2)
    centre, level = np.average([offset, log_cost], axis=1, weights=weights)
    # The small constant leaves the exponent at 0 where all runs have one size.
    variance = np.average((offset - centre) ** 2, weights=weights) + 0.01
    power = np.average((offset - centre) * (log_cost - level), weights=weights) / variance
    power = float(np.clip(power.round(3), -0.5, 0.5))
    return float(f"{np.exp(level - power * centre):.4g}"), power
