"""Hoffmann et al.'s third approach: the additive surface L = E + A/N^α + B/D^β."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from isoflop.laws.estimate import Floats
from isoflop.laws.huber import fit_huber, predict
from isoflop.laws.law import ScalingLaw
from isoflop.laws.porian.curve import IsoflopCurve
from isoflop.laws.porian.intervals import prior_spread, surface_spread
from isoflop.laws.surface import Surface, check_count
from isoflop.messages.errors import InputError
from isoflop.messages.spelling import option
from isoflop.points.points import Points
from isoflop.runs.table import codes

MIN_POINTS = 8
DRAWS = 1000
# Resamples times points in one array, so that it stays in the cache.
_BATCH_CELLS = 30_000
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
    # Parameters: log E, the levels of the two terms at the centre of the data, α and β.
    design = np.zeros((3, len(x), 5))
    design[0, :, 0], design[1, :, 1], design[2, :, 2] = 1, 1, 1
    design[1, :, 3], design[2, :, 3 if tied else 4] = x.mean() - x, y.mean() - y
    design = design[..., : 4 if tied else 5]
    powers = slice(3, design.shape[2])
    typical, lowest = np.exp(np.median(target)), np.exp(target.min())
    starts = [
        [np.log(floor), *[np.log((typical - floor) / 2)] * 2, power, power][: design.shape[2]]
        for floor, power in product((0.4 * lowest, 0.8 * lowest), (0.2, 0.6))
    ]
    finished = np.asarray(points.frame.get("finished", [True] * len(x)), bool)
    if not finished.all():
        design = _with_schedule(design, points.frame, finished)
        starts = [[*start, np.log(0.03 * lowest), 1] for start in starts]
    # Without draws only a rough estimate is wanted, and quickly.
    limits: dict[str, Any] = {} if draws else {"tolerance": 1e-4, "steps": 40}
    trust = np.where(finished, 1, CHECKPOINT_WEIGHT)
    theta, loss = fit_huber(design, target, trust, np.array(starts), **limits)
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
    refits = [
        fit_huber(design, target, part, np.tile(best, (len(part), 1)), tolerance=1e-6, steps=100)[0]
        for part in np.array_split(weights, 1 + draws * len(x) // _BATCH_CELLS)
        if len(part)
    ]
    thetas = np.vstack([best, *refits]).T
    log_floor, size_level, data_level = thetas[:3]
    alpha, beta = np.clip(thetas[powers][[0, -1]], MIN_EXPONENT, 5)
    surface = Surface(
        np.exp(log_floor), size_level + alpha * x.mean(), data_level + beta * y.mean(), alpha, beta
    )
    return surface, target - predict(design, best[None])[0][0]


def _with_schedule(design: Floats, frame: pd.DataFrame, finished: np.ndarray) -> Floats:
    """With a term for what checkpoints have yet to gain: a power of a cosine schedule's rate.

    Without it, that gain passes for a benefit of tokens. Under a constant rate the term vanishes.
    """
    tokens = frame["tokens"].to_numpy()
    progress = tokens / frame["tokens"].groupby(codes(frame, ["run"])).transform("max").to_numpy()
    rate = np.where(finished, 0, (1 + np.cos(np.pi * progress)) / 2)
    design = np.pad(design, ((0, 1), (0, 0), (0, 2)))
    design[-1, :, -2], design[-1, :, -1] = 1, np.log(np.maximum(rate, 1e-12))
    return design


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
