"""Fitting L(C) = E + L₀·C^(−ℓ) to the best losses (paper, appendix I)."""

from dataclasses import replace

import numpy as np

from isoflop.laws.engine.objective import Objective, Values
from isoflop.laws.engine.solver import minimise
from isoflop.laws.estimate import REFITS, Floats
from isoflop.laws.porian.intervals import loss_errors
from isoflop.laws.power import Extrapolation, LossLaw, PowerLaw, sum_of_powers

MIN_CHECK_BUDGETS = 6
# The fit starts from floors at these shares of the lowest loss.
_FLOOR_SHARES = (0.3, 0.6, 0.9)


def fit_loss_law(
    flops: Floats, log_loss: Floats, log_loss_draws: Floats, seed: int | None
) -> LossLaw:
    """`log_loss_draws` has a row for each budget. With a `seed` the intervals are calibrated."""
    # Centred, the level and the exponent are nearly independent; raw, the fit is ill-conditioned.
    centre = float(np.log(flops).mean())
    x = np.log(flops) - centre
    objective = sum_of_powers(("floor", "level", "slope"), _parts, {"x": x}, log_loss)
    law, runs = objective.law, objective.runs
    lower = np.arange(len(x)) < max(3, round(2 * len(x) / 3))
    weights = np.repeat([np.ones(len(x)), lower], len(_FLOOR_SHARES), axis=0)
    starts = np.array(
        [
            _start(x[w > 0], log_loss[w > 0], share)
            for w, share in zip(weights, 2 * _FLOOR_SHARES, strict=True)
        ]
    )
    theta, loss, _ = minimise(replace(objective, weights=weights), starts, rtol=1e-7)
    best, partial = (
        theta[rows][np.argmin(loss[rows])] for rows in np.split(np.arange(len(theta)), 2)
    )

    targets, spread = log_loss_draws[:, :REFITS].T, None
    if seed is not None:
        fitted, tangents = law.linearised(best, runs)
        errors, spread = loss_errors(np.log(flops), log_loss, fitted, tangents.T, targets.T, seed)
        targets = log_loss + errors.T
    # A start whose floor has all but vanished finds no other, and one with a floor never loses it.
    has_floor = best[0] > log_loss.min() - 3
    refits = _refits(
        replace(objective, targets=targets), [best] if has_floor else [best, starts[0]]
    )
    log_floor, level, slope = np.vstack([best, refits]).T
    check = None
    if len(x) >= MIN_CHECK_BUDGETS:
        forecast, measured = np.exp(law(partial, runs)[-1]), np.exp(log_loss[-1])
        gain = np.exp(log_loss[lower][-1]) - measured
        check = Extrapolation(*map(float, (flops[lower][-1], flops[-1], forecast, measured, gain)))
    return LossLaw(np.exp(log_floor), PowerLaw(centre, level, slope), check, spread)


def _parts(theta: Values, runs: Values) -> list[Floats]:
    return [theta["floor"], theta["level"] + theta["slope"] * runs["x"]]


def _refits(objective: Objective, starts: list[Floats]) -> Floats:
    """For each row of the targets, the best of its fits from `starts`."""
    rows = len(objective.targets)
    fits = [minimise(objective, np.tile(start, (rows, 1)), rtol=1e-4, steps=40) for start in starts]
    thetas, losses, _ = map(np.array, zip(*fits, strict=True))
    return thetas[losses.argmin(axis=0), np.arange(rows)]


def _start(x: Floats, log_loss: Floats, floor_share: float) -> tuple[float, float, float]:
    floor = floor_share * np.exp(log_loss.min())
    slope, level = np.polyfit(x, np.log(np.exp(log_loss) - floor), 1)
    return np.log(floor), level, slope
