"""Values that a log gives only now and then, or that change during a run."""

import numpy as np
import pandas as pd

from isoflop.findings import Finding
from isoflop.runs.assign import Assigned
from isoflop.runs.roles import matches

_CONSTANTS = ("params", "depth", "width", "vocab_size", "seq_len", "total_steps", "beta2")
_COUNTERS = ("tokens", "flops")
# A rate that ends below this share of its peak has been decayed.
DECAYED = 0.9
_SAMPLE_ROWS = 100_000


def fill_along_runs(part: Assigned) -> None:
    frame = part.frame
    if "run" not in frame or "step" not in frame or frame.empty:
        return
    _spread_totals(part)
    gappy = [role for role in (*_CONSTANTS, *_COUNTERS) if role in frame and frame[role].hasnans]
    rates = [
        name
        for name in frame.columns
        if any(role == "lr" for role, _ in matches(name)) and frame[name].dtype.kind == "f"
    ]
    if not gappy and not rates:
        return
    step = frame["step"].to_numpy()
    values = {name: frame[name].to_numpy(copy=True) for name in (*gappy, *rates)}
    schedule = np.full(len(frame), -1, np.int8)
    for rows in frame.groupby("run", observed=True).indices.values():
        rows = rows[np.argsort(step[rows], kind="stable")]
        for name, column in values.items():
            known = rows[~np.isnan(column[rows] + step[rows])]
            if not len(known):
                continue
            if name in _COUNTERS:
                gaps = rows[np.isnan(column[rows])]
                column[gaps] = _counter_at(step[gaps], step[known], column[known])
            elif name in _CONSTANTS:
                column[rows[np.isnan(column[rows])]] = column[known[-1]]
            elif (
                len(np.unique(step[known])) == len(known)
                or len(known) < len(rows)
                or "loss_kind" in frame
            ):
                peak = column[known].max()
                if column[known].min() < peak:
                    schedule[rows] = column[known[-1]] < DECAYED * peak
                if name == "lr":
                    column[rows] = peak
    for name in {*gappy, *rates} & {*gappy, "lr"}:
        frame[name] = values[name]
    if "schedule" not in frame and (schedule >= 0).any():
        frame["schedule"] = pd.Categorical.from_codes(schedule, ["constant", "decaying"])
        part.origins["schedule"] = ["(from the logged rate)"]


def _spread_totals(part: Assigned) -> None:
    """Tokens or FLOPs that stand still while the steps rise are the run's total."""
    frame = part.frame
    sample = part.frame.iloc[:_SAMPLE_ROWS]
    if (runs := sample["run"].nunique()) >= sample.groupby("run", observed=True)[
        "step"
    ].nunique().sum():
        return
    totals = [role for role in _COUNTERS if role in frame and 0 < sample[role].nunique() <= runs]
    totals = [
        role
        for role in totals
        if (sample.groupby("run", observed=True)[role].count() > 1).any()
        and (sample.groupby("run", observed=True)[role].nunique() <= 1).all()
    ]
    if "flop_budget" in frame and not any(
        role in frame for role in (*_COUNTERS, "batch_tokens", "batch_size")
    ):
        frame["flops"] = frame["flop_budget"]
        part.origins["flops"] = ["flop_budget"]
        totals = ["flops"]
    last = frame["step"].groupby(frame["run"], observed=True).transform("max") if totals else None
    for role in totals:
        frame[role] = (
            frame[role]
            * frame["step"]
            / (frame["total_steps"].fillna(last) if "total_steps" in frame else last)
        )
        message = (
            f"'{part.origins[role][0]}' is the same throughout a run, so it is taken as the run's "
            f"total {role} and spread over its steps."
        )
        part.findings.append(Finding("totals-spread", "info", message))


def _counter_at(steps: np.ndarray, known_steps: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Straight between the logged values, from zero at step 0, and on at the last pace."""
    x, first = np.unique(np.append(known_steps, 0), return_index=True)
    y = np.append(known, 0)[first]
    pace = (y[-1] - y[-2]) / (x[-1] - x[-2]) if len(x) > 1 else np.nan
    return np.where(steps > x[-1], y[-1] + pace * (steps - x[-1]), np.interp(steps, x, y))
