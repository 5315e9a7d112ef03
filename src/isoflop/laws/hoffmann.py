"""Hoffmann et al.'s third approach: the additive surface L = E + A/N^α + B/D^β."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from isoflop.laws.engine.objective import Values
from isoflop.laws.engine.solver import minimise
from isoflop.laws.estimate import Floats
from isoflop.laws.law import ScalingLaw
from isoflop.laws.porian.curve import IsoflopCurve
from isoflop.laws.porian.intervals import prior_spread, surface_spread
from isoflop.laws.power import sum_of_powers
from isoflop.laws.surface import Surface, check_count
from isoflop.messages.errors import InputError
from isoflop.messages.spelling import option
from isoflop.points.points import Points
from isoflop.runs.table import codes

MIN_POINTS = 8
DRAWS = 1000
# Below this spread of log tokens per parameter, size and data cannot be told apart.
MIN_RATIO_SPREAD = 0.15
MIN_EXPONENT = 0.01
# Against a finished run. A checkpoint's loss is too high by whatever its schedule has yet to gain.
CHECKPOINT_WEIGHT = 0.1


def additive_law(
    points: Points, surface: Surface, residual: Floats, *, calibrated: bool, seed: int
) -> ScalingLaw:
    flops, params, tokens, loss = (
        points.frame[role].to_numpy() for role in ("flops", "params", "tokens", "loss")
    )
    cost, x = float(f"{np.median(flops / params / tokens):.4g}"), points.log_flops
    params_law, loss_law = surface.frontier(float(np.exp(x.mean())), cost)
    if calibrated:
        rng, draws = np.random.default_rng([seed, 4]), len(surface.floor) - 1
        params_law = replace(params_law, spread=prior_spread(x, rng, draws))
        loss_law = replace(loss_law, spread=surface_spread(x, np.log(loss), residual, rng, draws))
    return ScalingLaw(
        params_law,
        loss_law,
        IsoflopCurve(surface.curvature, float(params_law.slope[0])),
        tuple((float(end), cost) for end in (flops.min(), flops.max())),
        surface,
    )


def fit_surface(
    points: Points, *, tied: bool, seed: int, draws: int = DRAWS
) -> tuple[Surface, Floats]:
    """The surface, and the residuals of log loss about it. `tied` sets α = β."""
    x, y, target = (np.log(points.frame[role].to_numpy()) for role in ("params", "tokens", "loss"))
    _check(x, y)
    # The first three are log E, and the levels of the two terms at the centre of the data.
    names = ["floor", "size", "data", "alpha", *([] if tied else ["beta"])]
    powers, columns = slice(3, len(names)), {"x": x - x.mean(), "y": y - y.mean()}
    typical, lowest = np.exp(np.median(target)), np.exp(target.min())
    starts: Any = [
        [np.log(floor), *[np.log((typical - floor) / 2)] * 2, power, power][: len(names)]
        for floor, power in product((0.4 * lowest, 0.8 * lowest), (0.2, 0.6))
    ]
    finished = np.asarray(points.frame.get("finished", [True] * len(x)), bool)
    if not finished.all():
        names, columns["rate"] = [*names, "gain", "gain_power"], _log_rate(points.frame, finished)
        starts = [[*start, np.log(0.03 * lowest), 1] for start in starts]
    trust = np.where(finished, 1, CHECKPOINT_WEIGHT)
    objective = sum_of_powers(names, _parts, columns, target, trust)
    # Without draws only a rough estimate is wanted, and quickly.
    rtol, steps = (1e-9, 500) if draws else (1e-4, 40)
    theta, loss, _ = minimise(objective, np.array(starts), rtol=rtol, steps=steps)
    best = theta[np.argmin(loss)]
    if best[powers].min() < MIN_EXPONENT:
        raise InputError(
            "the loss does not fall with both size and tokens, so no surface fits. Check the loss "
            f"column, and separate different experiments with {option('by')} or {option('where')}."
        )

    # Checkpoints of one run share its luck, so whole runs are resampled.
    runs = np.unique(codes(points.frame, ["run"]), return_inverse=True)[1]
    if runs.max() + 1 < MIN_POINTS:
        runs = np.arange(len(x))
    count = runs.max() + 1
    # The Bayesian bootstrap: no resample loses a whole size, which would leave α undetermined.
    weights = np.random.default_rng(seed).exponential(size=(draws, count))[:, runs] * trust
    resampled, starts = replace(objective, weights=weights), np.tile(best, (draws, 1))
    thetas = np.vstack([best, minimise(resampled, starts, rtol=1e-6).theta if draws else starts]).T
    log_floor, size_level, data_level = thetas[:3]
    alpha, beta = np.clip(thetas[powers][[0, -1]], MIN_EXPONENT, 5)
    surface = Surface(
        np.exp(log_floor), size_level + alpha * x.mean(), data_level + beta * y.mean(), alpha, beta
    )
    return surface, target - objective.law(best, columns)


def _parts(theta: Values, runs: Values) -> list[Floats]:
    size = theta["size"] - theta["alpha"] * runs["x"]
    data = theta["data"] - theta.get("beta", theta["alpha"]) * runs["y"]
    # What checkpoints have yet to gain would otherwise pass for a benefit of tokens.
    gain = [theta["gain"] + theta["gain_power"] * runs["rate"]] if "rate" in runs else []
    return [theta["floor"], size, data, *gain]


def _log_rate(frame: pd.DataFrame, finished: np.ndarray) -> Floats:
    """Under a cosine schedule. Where the rate is constant, its part of the loss vanishes."""
    tokens = frame["tokens"].to_numpy()
    progress = tokens / frame["tokens"].groupby(codes(frame, ["run"])).transform("max").to_numpy()
    return np.log(np.maximum(np.where(finished, 0, (1 + np.cos(np.pi * progress)) / 2), 1e-12))


def _check(log_params: Floats, log_tokens: Floats) -> None:
    sizes, lengths = len(np.unique(log_params)), len(np.unique(log_tokens.round(2)))
    if len(log_params) < MIN_POINTS or min(sizes, lengths) < 3:
        raise InputError(
            f"there are {len(log_params)} points with {sizes} sizes and {lengths} token counts. "
            f"The additive surface needs {MIN_POINTS} points with 3 sizes and 3 token counts. Add "
            f"runs, or use {option('method', 'auto')}."
        )
    check_count(len(log_params))
    trend = np.polyval(
        np.polyfit(log_params - log_params.mean(), log_tokens, 1), log_params - log_params.mean()
    )
    if np.std(log_tokens - trend) < MIN_RATIO_SPREAD:
        raise InputError(
            "tokens follow from size in these runs (as with a fixed number a parameter), so they "
            "cannot say how to split compute. Add runs that train the same sizes for other lengths."
        )
