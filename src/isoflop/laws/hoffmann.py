"""Hoffmann et al.'s third approach: the additive surface L = E + A/N^α + B/D^β."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from isoflop.laws.engine.objective import Values
from isoflop.laws.engine.solver import minimise
from isoflop.laws.estimate import DRAWS, Floats
from isoflop.laws.flops import TokenCost
from isoflop.laws.porian.intervals import prior_spread, surface_spread
from isoflop.laws.power import sum_of_powers
from isoflop.laws.surface import Surface, SurfaceLaw
from isoflop.points.points import Points
from isoflop.runs.table import codes

MIN_POINTS = 8
MIN_EXPONENT = 0.01
# Against a finished run. A checkpoint's loss is too high by whatever its schedule has yet to gain.
CHECKPOINT_WEIGHT = 0.1


def additive_law(
    points: Points, surface: Surface, residual: Floats, *, calibrated: bool, seed: int
) -> SurfaceLaw:
    x, flops = points.log_flops, points.frame["flops"].to_numpy()
    ends = float(flops.min()), float(flops.max())
    law = SurfaceLaw(plain=surface, cost=TokenCost.of(points.frame), flops_range=ends)
    if not calibrated:
        return law
    rng, draws = np.random.default_rng([seed, 4]), len(surface.floor) - 1
    log_loss = np.log(points.frame["loss"].to_numpy())
    return replace(
        law,
        size_drift=prior_spread(x, rng, draws),
        loss_drift=surface_spread(x, log_loss, residual, rng, draws),
    )


def fit_surface(
    points: Points, *, tied: bool, seed: int, draws: int = DRAWS
) -> tuple[Surface, Floats]:
    """The surface, and the residuals of log loss about it. `tied` sets α = β."""
    x, y, target = (np.log(points.frame[role].to_numpy()) for role in ("params", "tokens", "loss"))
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
    draws *= best[powers].min() > MIN_EXPONENT  # the caller refuses such a surface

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
