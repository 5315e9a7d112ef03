"""Measurements that were repeated with several seeds."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from isoflop.points.curves import smoothed
from isoflop.points.stated import after_warmup
from isoflop.runs.rows.divergence import is_far_above
from isoflop.runs.table import Floats, codes, labels, numeric_labels
from isoflop.runs.vocabulary.roles import SETTING_ROLES

# Neighbouring records of a curve repeat each other, so at most one counts in each such bin
# of log progress.
BIN_WIDTH = 0.1


class Repeats(NamedTuple):
    loss: Floats
    variance: Floats
    dof: Floats


NO_REPEATS = Repeats(*np.empty((3, 0)))


def seed_repeats(frame: pd.DataFrame) -> Repeats:
    """The mean and variance over seeds wherever the same setting was measured at the same point."""
    if "seed" not in frame or frame["seed"].nunique() < 2:
        return NO_REPEATS
    frame = frame[after_warmup(frame)]
    progress = "step" if "step" in frame else "tokens"
    names = [
        name
        for name in labels(frame)
        if name not in ("run", "seed", "source", "stage")
        and frame[name].nunique() < frame["seed"].nunique()
    ]
    settings = ["params", "total_steps", "warmup_tokens", *SETTING_ROLES, *names]
    smooth = smoothed(frame) if "tokens" in frame and "flops" in frame else frame
    rows = pd.DataFrame(
        {
            "setting": codes(frame, [*settings, *numeric_labels(frame)]),
            "progress": frame[progress].to_numpy() if progress in frame else 1.0,
            "seed": codes(frame, ["seed"]),
            "loss": smooth["loss"].to_numpy(),
        }
    )
    best = rows.groupby(["setting", "progress"])["loss"].transform("min")
    rows = (
        rows[~is_far_above(rows["loss"], best)]
        .sort_values("loss")
        .drop_duplicates(["setting", "progress", "seed"])
    )
    spread = (
        rows.groupby(["setting", "progress"])["loss"].agg(["mean", "var", "size"]).reset_index()
    )
    spread = spread[spread["size"] > 1]
    spread = spread.assign(bin=np.log(spread["progress"]) // BIN_WIDTH).drop_duplicates(
        ["setting", "bin"], keep="last"
    )
    return Repeats(
        spread["mean"].to_numpy(), spread["var"].to_numpy(), spread["size"].to_numpy() - 1.0
    )
