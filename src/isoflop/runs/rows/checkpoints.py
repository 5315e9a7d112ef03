"""Telling checkpoints of one run from finished runs, where every row stands alone."""

import numpy as np
import pandas as pd

from isoflop.messages.findings import Finding
from isoflop.messages.units import count, plural
from isoflop.runs.rows.left_out import FIXED_SCHEDULES
from isoflop.runs.table import Floats, codes, has, labels
from isoflop.runs.vocabulary.roles import SETTING_ROLES

FEWEST_CHECKPOINTS = 4
# Thinning a log makes its gaps differ by up to this share.
_UNEVEN = 0.25
# Under these schedules a row in even steps is a branch that was cooled down.
_BRANCHES = r"(?i)wsd|cool|trapez|branch|stable"


def join_checkpoints(frame: pd.DataFrame, *, steps_in_names: bool) -> list[Finding]:
    """Name the runs of rows that are called by their step, or whose decay has even lengths."""
    progress = "tokens" if has(frame, "tokens") else "step"
    if not has(frame, "params") or not has(frame, progress) or has(frame, "flop_budget"):
        return []
    alone = frame["run"].isna().to_numpy() if "run" in frame else np.ones(len(frame), bool)
    if steps_in_names and "run" in frame:
        alone = alone | (frame.groupby("run", observed=True)["step"].transform("nunique") == 1)
    alone = np.asarray(alone & (frame[progress] > 0).to_numpy() & frame["params"].notna().array)
    places = np.flatnonzero(alone & (has(frame, "step") if steps_in_names else _decays(frame)))
    if not len(places):
        return []
    rows = frame.iloc[places]
    runs = _candidates(rows, progress)
    lengths = [np.unique(rows[progress].to_numpy()[run]) for run in runs]
    even = sum(len(run) for run, own in zip(runs, lengths, strict=True) if _is_even(own))
    runs = [run for run, own in zip(runs, lengths, strict=True) if len(own) > 1]
    if not runs or not (steps_in_names or 2 * even >= len(rows)):
        return []
    names = (
        frame["run"].to_numpy(object, copy=True) if "run" in frame else np.full(len(frame), None)
    )
    for number, run in enumerate(runs, start=1):
        names[places[run]] = f"run#{number}-{count(rows['params'].iloc[run[0]])}"
    frame["run"] = names
    read = f"{sum(map(len, runs)):,} rows are read as checkpoints of {plural(len(runs), 'run')}"
    if steps_in_names:
        remedy = "If each is a finished run, write {total_steps} in the pattern."
        return [Finding("checkpoints", "info", f"{read}, by the steps in their names.", "", remedy)]
    message = f"{read}: their lengths rise in even steps under a decaying schedule."
    remedy = "If each is a finished run, add a column 'run' with a name for each."
    return [Finding("checkpoints", "warning", message, remedy=remedy)]


def _decays(frame: pd.DataFrame) -> np.ndarray:
    if not has(frame, "schedule"):
        return np.zeros(len(frame), bool)
    schedule = frame["schedule"].astype("str")
    is_fixed = schedule.isin(FIXED_SCHEDULES) | schedule.str.contains(_BRANCHES)
    return (frame["schedule"].notna() & ~is_fixed).to_numpy(bool)


def _candidates(rows: pd.DataFrame, progress: str) -> list[np.ndarray]:
    """Rows of one size and recipe, or their stretches if several runs follow one another."""
    groupings = [name for name in labels(rows) if rows[name].nunique() <= len(rows) / 3]
    # A rate that differs in most rows was logged, and is no setting.
    is_logged = "lr" in rows and rows["lr"].nunique() > len(rows) / 3
    settings = [role for role in SETTING_ROLES if not (role == "lr" and is_logged)]
    keys = ["params", "total_params", "seed", "total_steps", *settings, *groupings]
    group, length = codes(rows, keys), rows[progress].to_numpy()
    found = []
    for own in pd.Series(group).groupby(group).indices.values():
        kinds = codes(rows.iloc[own], ["loss_kind"])
        starts = np.flatnonzero(np.diff(length[own]) <= 0) + 1
        stretches = np.split(own, starts)
        follow = len(set(kinds)) == 1 and all(_is_even(length[part]) for part in stretches)
        if follow:
            found += stretches
        elif len(np.unique(kinds + 1j * length[own])) == len(own):
            found.append(own)
    return found


def _is_even(lengths: Floats) -> bool:
    """Whether they rise by a steady amount, as a grid's do by a steady factor."""
    if len(lengths) < FEWEST_CHECKPOINTS:
        return False
    gaps = np.diff(lengths)
    if len(lengths) > FEWEST_CHECKPOINTS and gaps[-1] < np.median(gaps):
        lengths, gaps = lengths[:-1], gaps[:-1]  # a run may end between two records
    factors = np.diff(np.log(lengths))
    return bool(gaps.std() / gaps.mean() < min(_UNEVEN, factors.std() / factors.mean() / 2))
