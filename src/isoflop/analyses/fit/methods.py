"""Each estimator behind the checks of its input, which say why runs allow no law."""

import numpy as np
import pandas as pd

from isoflop.laws import hoffmann
from isoflop.laws.estimate import DRAWS, Floats
from isoflop.laws.forecaster import Inference
from isoflop.laws.priors import Priors
from isoflop.laws.surface import Surface
from isoflop.messages.errors import InputError
from isoflop.messages.spelling import option
from isoflop.messages.units import plural
from isoflop.points.noise import Noise
from isoflop.points.points import Points

MIN_RUNS, MAX_POINTS = 3, 20_000
# Over this range of compute any working recipe lowers its loss.
_CLEAR_RANGE = 3
# Below this spread of log tokens per parameter, size and data cannot be told apart.
_MIN_RATIO_SPREAD = 0.15


def finished_runs(points: Points) -> pd.DataFrame:
    """The rows that the forecaster learns from.

    How far a checkpoint lies above a finished run cannot be told from the benefit of more tokens,
    so checkpoints serve only where too few runs have finished.
    """
    frame = points.frame
    if "finished" in frame and frame["finished"].sum() >= MIN_RUNS:
        return frame[frame["finished"]]
    return frame


def inferred(
    runs: pd.DataFrame, priors: Priors, noise: Noise | None = None, fewest: int = MIN_RUNS
) -> Inference:
    loss, x = runs["loss"].to_numpy(float), np.log(runs["flops"].to_numpy(float))
    if len(loss) < fewest:
        raise InputError(
            f"a forecast needs {fewest} runs that differ in size or length, and there "
            f"{'is' if len(loss) == 1 else 'are'} {plural(len(loss), 'run')}. Add runs."
        )
    _check_count(len(loss))
    inference = Inference(runs, priors, noise.at if noise else None)
    upper = x > (x.min() + x.max()) / 2
    if np.ptp(loss) == 0 or (
        np.ptp(x) >= np.log(_CLEAR_RANGE)
        and loss[upper].min() >= loss[~upper].min()
        and not inference.terms
    ):
        raise InputError(
            "the loss does not fall as compute grows, so there is no trend to follow. Check that "
            "the column is a loss, that the largest runs are sound, and that all are of one "
            "experiment."
        )
    return inference


def additive_surface(
    points: Points, *, tied: bool = False, seed: int = 0, draws: int = DRAWS
) -> tuple[Surface, Floats]:
    """And the residuals of log loss about it."""
    x, y = points.log_params, np.log(points.frame["tokens"].to_numpy())
    sizes, lengths = len(np.unique(x)), len(np.unique(y.round(2)))
    if len(x) < hoffmann.MIN_POINTS or min(sizes, lengths) < 3:
        raise InputError(
            f"there are {len(x)} points with {sizes} sizes and {lengths} token counts. The "
            f"additive surface needs {hoffmann.MIN_POINTS} points with 3 sizes and 3 token counts. "
            f"Add runs, or use {option('method', 'auto')}."
        )
    _check_count(len(x))
    if np.std(y - np.polyval(np.polyfit(x - x.mean(), y, 1), x - x.mean())) < _MIN_RATIO_SPREAD:
        raise InputError(
            "tokens follow from size in these runs (as with a fixed number a parameter), so they "
            "cannot say how to split compute. Add runs that train the same sizes for other lengths."
        )
    surface, residuals = hoffmann.fit_surface(points, tied=tied, seed=seed, draws=draws)
    if min(surface.size_power[0], surface.data_power[0]) <= hoffmann.MIN_EXPONENT:
        raise InputError(
            "the loss does not fall with both size and tokens, so no surface fits. Check the loss "
            f"column, and separate different experiments with {option('by')} or {option('where')}."
        )
    return surface, residuals


def _check_count(points: int) -> None:
    if points > MAX_POINTS:
        raise InputError(
            f"a surface takes at most {MAX_POINTS:,} points. Keep fewer with {option('where')}."
        )
