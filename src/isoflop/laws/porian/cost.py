"""What a study cost, and what a cheaper one would have found (paper, section 4.2)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoflop.laws.estimate import Estimate
from isoflop.laws.porian.optima import Optima
from isoflop.laws.power import PowerLaw
from isoflop.points.points import Points
from isoflop.runs.rows.left_out import FIXED_SCHEDULES
from isoflop.runs.table import codes

# Points beyond these add nothing to the fit, and the paper leaves them out of its costs.
MAX_TOKENS_PER_PARAM = 100
MAX_EXCESS_LOSS = 1.0


@dataclass(frozen=True)
class Accuracy:
    """The study cut off at `max_flops`."""

    max_flops: float
    cost_flops: float
    exponent: Estimate
    error: float
    """The root-mean-square relative error of its law on the optima of the whole study."""


def _runs(frame: pd.DataFrame) -> np.ndarray:
    """A number for each point, equal for points that one run served."""
    if "run" in frame:
        return np.unique(codes(frame, ["run", "params"]), return_inverse=True)[1]
    shared = frame["schedule"].isin(FIXED_SCHEDULES).to_numpy() if "schedule" in frame else False
    return np.where(shared, len(frame) + codes(frame, ["params"]), np.arange(len(frame)))


def _paid(runs: np.ndarray, flops: np.ndarray) -> float:
    longest = np.zeros(runs.max() + 1)
    np.maximum.at(longest, runs, flops)
    return float(longest.sum())


def cost(frame: pd.DataFrame) -> float:
    """The FLOPs behind some points. A run that serves several budgets is paid for once."""
    return _paid(_runs(frame), frame["flops"].to_numpy() * frame["seeds"].to_numpy())


def accuracy_by_cost(
    points: Points, optima: Optima, laws: dict[int, PowerLaw]
) -> tuple[Accuracy, ...]:
    """`laws` holds the law of the first m used budgets for each m."""
    frame, used = points.frame, optima.used
    flops, params, tokens, loss = (
        frame[role].to_numpy() for role in ("flops", "params", "tokens", "loss")
    )
    lowest = np.concatenate(
        [np.full(len(loss[rows]), loss[rows].min()) for rows in points.by_budget()]
    )
    widest = max(MAX_TOKENS_PER_PARAM, 4 * max(o.tokens.value / o.params.value for o in used))
    useful = (tokens / params <= widest) & (loss <= lowest + MAX_EXCESS_LOSS)
    runs = _runs(frame)
    paid = flops * frame["seeds"].to_numpy() * useful
    x, y = np.log([o.flops for o in used]), np.log([o.params.value for o in used])
    results = []
    for first, law in laws.items():
        top = used[first - 1].flops
        error = np.sqrt(np.mean(np.expm1(law.line(x) - y) ** 2))
        results.append(
            Accuracy(top, _paid(runs, paid * (flops <= top)), law.exponent, float(error))
        )
    return tuple(results)
