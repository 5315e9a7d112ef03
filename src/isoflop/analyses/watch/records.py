"""The rows of a run in progress, and the curves of a ladder."""

from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.analyses.watch.shapes import Shape
from isoflop.messages.errors import InputError, listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import plural
from isoflop.points.curves import smoothed
from isoflop.points.gather import gather
from isoflop.runs.rows.selection import with_rows
from isoflop.runs.table import LEFT_OUT, RunTable, curves, has, left_out_as

MIN_CURVES, MIN_RECORDS = 2, 4
# A run's last loss stands for its end if the run went on for no more than this share.
_UNMEASURED = 0.05
# For a watched run, these are what there is to see.
NEWS = ("diverged", "crashed", "bad-loss")


def of_kind(table: RunTable, kind: str | None) -> RunTable:
    frame = table.frame
    if not kind or not has(frame, "loss_kind"):
        return table
    return replace(table, frame=frame[frame["loss_kind"].isna() | (frame["loss_kind"] == kind)])


def in_progress(run: RunTable) -> RunTable:
    """The run with its rows usable although it is unfinished or has diverged."""
    frame = run.frame
    if "run" in frame and len(names := frame["run"].unique()) > 1:
        raise InputError(
            f"{run.name} holds {len(names)} runs: {listing(names, 3)}. Keep one with "
            f"{option('where', f'run={names[0]}')}."
        )
    if has(frame, "params") and frame["params"].max() > 1.01 * frame["params"].min():
        raise InputError(f"{run.name} holds several sizes. Keep one with {option('where')}.")
    frame = frame[frame[LEFT_OUT].isna() | left_out_as(frame, *NEWS, "untrained")]
    frame = frame.assign(**{LEFT_OUT: np.nan})
    if has(frame, "tokens"):
        frame = frame[frame["tokens"].notna()].sort_values("tokens", kind="stable")
    return replace(run, frame=frame)


def without(ladder: RunTable, run: RunTable) -> tuple[RunTable, list[Finding]]:
    """A folder or project may hold the watched run too, which must not be its own yardstick."""
    frame, own = ladder.frame, run.frame
    if "run" not in frame or not has(frame, "tokens"):
        return ladder, []
    theirs, ours = (pd.MultiIndex.from_frame(rows[["tokens", "loss"]]) for rows in (frame, own))
    shared = theirs.isin(ours)
    matches = pd.Series(shared).groupby(frame["run"].to_numpy()).agg(["sum", "size"])
    same = matches.index[matches["sum"] > 0.5 * np.minimum(matches["size"], len(own))]
    if same.empty:
        return ladder, []
    if len(same) == len(matches):
        raise InputError(f"{ladder.name} holds only the watched run. Name the smaller runs.")
    message = f"Left out of the ladder, as it is the watched run: {listing(same, 3)}."
    rest = with_rows(ladder, frame[~frame["run"].isin(same)])
    return rest, [Finding("run-in-ladder", "info", message)]


def ladder_shapes(ladder: RunTable, kind: str | None) -> list[Shape]:
    """Of the runs that the forecaster learns from."""
    table = of_kind(ladder, kind)
    rows = table.usable("params", "tokens", "flops")
    shapes = []
    if "run" in rows:
        rows = rows[rows["run"].isin(gather(table).runs.frame["run"])]
        ends = ladder.frame.groupby("run", observed=True)["tokens"].max()
        finals = smoothed(rows)["loss"].to_numpy()
        for curve in curves(rows, MIN_RECORDS):
            own = rows.iloc[curve].sort_values("tokens", kind="stable")
            name, tokens = own["run"].iloc[0], own["tokens"].to_numpy()
            if tokens[0] < tokens[-1] / 2 and tokens[-1] >= (1 - _UNMEASURED) * ends[name]:
                size, loss = own["params"].iloc[-1], own["loss"].to_numpy()
                shapes.append(Shape.of(str(name), size, tokens, loss, finals[curve][-1]))
    if len(shapes) < MIN_CURVES:
        raise InputError(
            f"{ladder.name} has {plural(len(shapes), 'whole curve')}, and watching needs "
            f"{MIN_CURVES}: finished runs with {MIN_RECORDS} losses or more, from before their "
            "middle to their end. Give the runs' logs, and not their final losses alone."
        )
    return shapes
