"""Telling which rows belong to one run, where no column says so."""

import numpy as np
import pandas as pd

from isoflop.runs.assign import Assigned
from isoflop.runs.roles import SETTING_ROLES
from isoflop.runs.table import codes, has
from isoflop.units import count

# A configuration with this many rows is a training curve; with fewer they may be separate runs.
CURVE_ROWS = 16


def name_runs(part: Assigned, name: str | None) -> None:
    frame = part.frame
    if "run" in frame or frame.empty:
        return
    is_log = "step" in frame and (not has(frame, "params") or frame["params"].nunique() == 1)
    may_hold_curves = (
        "step" in frame
        or "params" not in frame
        or frame["params"].value_counts().median() >= CURVE_ROWS
    )
    if not may_hold_curves:
        return
    labels = [
        column
        for column in frame.columns
        if not pd.api.types.is_numeric_dtype(frame[column])
        and column not in ("loss_kind", "state", "wall_time")
        and frame[column].nunique() <= len(frame) / 4
    ]
    groups = codes(frame, sorted({"params", "seed", "total_steps", *labels}))
    progress = "step" if "step" in frame else "tokens"
    # Settings that change within a run, like a scheduled rate, must not split it.
    if progress in frame and _repeats_progress(frame, groups, progress):
        finer = codes(frame.assign(group=groups), ["group", *SETTING_ROLES])
        if not is_log or len(np.unique(finer)) <= len(frame) / CURVE_ROWS:
            groups = finer
    _, first, groups, sizes = np.unique(groups, True, True, True)
    checkpoints = (
        "step" in frame and "total_steps" in frame and (frame["step"] < frame["total_steps"]).any()
    )
    if not (is_log or checkpoints or np.median(sizes) >= CURVE_ROWS):
        return
    name = name or "run"
    if len(sizes) == 1:
        names = [name]
    else:
        params = (
            frame["params"].to_numpy()[first] if "params" in frame else np.full(len(first), np.nan)
        )
        names = [
            f"{name}#{i + 1}" + (f"-{count(n)}" if n > 0 else "") for i, n in enumerate(params)
        ]
    frame["run"] = pd.Categorical.from_codes(groups, names)
    part.origins["run"] = ["(file name)" if len(sizes) == 1 else "(settings)"]


def _repeats_progress(frame: pd.DataFrame, groups: np.ndarray, progress: str) -> bool:
    keys = codes(frame.assign(group=groups), ["group", "loss_kind", progress])
    return len(np.unique(keys)) < len(keys)
