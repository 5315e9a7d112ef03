"""Measurements that were repeated with several seeds."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from isoflop.messages.findings import Finding
from isoflop.messages.units import plural
from isoflop.points.curves import run_ends, smoothed
from isoflop.points.stated import after_warmup
from isoflop.points.varying import setting_columns
from isoflop.runs.rows.divergence import is_far_above
from isoflop.runs.table import Floats, codes, has, labels, numeric_labels
from isoflop.runs.vocabulary.roles import SETTING_ROLES

# Neighbouring records of a curve repeat each other, so at most one counts in each such bin
# of log progress.
BIN_WIDTH = 0.1
# Repeats that usually lie further apart than this share of their loss differ in more than a seed.
MAX_SEED_RANGE = 0.04


class Repeats(NamedTuple):
    loss: Floats
    variance: Floats
    dof: Floats


NO_REPEATS = Repeats(*np.empty((3, 0)))


def with_seeds(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    """Without a column of seeds, runs that are alike in all that is recorded are numbered as such.

    Not so in a sweep, where they more likely differ in one more setting.
    """
    if has(frame, "seed"):
        return frame, []
    is_end = run_ends(frame)
    ends = frame[is_end]
    cell = codes(ends, ["params", "tokens"])
    if len(np.unique(cell)) == len(ends):
        return frame, []
    recorded = [*SETTING_ROLES, "warmup_tokens", "warmup_steps", "total_steps", "corpus_tokens"]
    recorded += ["flop_budget", "stage", *setting_columns(ends), *numeric_labels(ends)]
    recorded += [name for name in labels(ends) if 3 * ends[name].nunique() <= len(ends)]
    alike = ends["loss"].groupby([cell, codes(ends, recorded)])
    spread = (alike.max() / alike.min() - 1)[alike.size() > 1]
    tried = pd.Series(codes(ends, ["lr", "batch_tokens", "batch_size"])).groupby(cell).nunique()
    if spread.empty or spread.median() > MAX_SEED_RANGE or tried.max() > 2:
        return frame, []
    seed = alike.cumcount().to_numpy()
    message = (
        f"Taken for other seeds: {plural(int((seed > 0).sum()), 'run')} with the size, length and "
        "settings of another."
    )
    remedy = "If they differ in a setting, give it a column."
    of_rows = seed[np.cumsum(is_end) - is_end].astype(str)
    return frame.assign(seed=of_rows), [Finding("seeds-assumed", "info", message, remedy=remedy)]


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
