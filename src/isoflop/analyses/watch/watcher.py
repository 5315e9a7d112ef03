"""A run in progress against the curves of a ladder."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.analyses.fit.result import Fit
from isoflop.analyses.watch import findings
from isoflop.analyses.watch.result import Watch
from isoflop.analyses.watch.shapes import CurveShape, expected_shape
from isoflop.analyses.watch.verdict import judge
from isoflop.analyses.watch.what_if import what_ifs
from isoflop.messages.errors import InputError, listing
from isoflop.messages.findings import by_severity
from isoflop.messages.spelling import option
from isoflop.messages.units import count, plural
from isoflop.points.gather import gather
from isoflop.runs.rows.selection import with_rows
from isoflop.runs.schedule import Schedule
from isoflop.runs.table import LEFT_OUT, RunTable, curves, has, left_out_as

# Planned lengths are typed as round numbers.
_OVERRUN = 1.03
MIN_CURVES, MIN_RECORDS = 2, 4
# A run's last loss stands for its end if the run went on for no more than this share.
_UNMEASURED = 0.05


def watch_run(
    run: RunTable,
    ladder: RunTable,
    planned: float,
    fit: Callable[[RunTable], Fit],
    schedule: Schedule | None = None,
) -> tuple[Watch, RunTable, Fit]:
    """Also gives the part of the ladder that the run is compared with, and its `fit`."""
    run = in_progress(run)
    records = run.frame
    if records.empty:
        raise InputError(f"{run.name} has no loss with a size and tokens above zero.")
    kind, found = findings.shared_kind(run, ladder)
    rows = _of_kind(run, kind).usable("params", "tokens", kind=kind)
    if (reached := records["tokens"].max()) > _OVERRUN * planned:
        raise InputError(
            f"{run.name} has seen {count(reached)} tokens, more than the {count(planned)} of "
            f"{option('tokens')}. Give the length that its schedule was made for."
        )
    ladder, copies = _without(ladder, run)
    alike = _of_kind(ladder, kind)
    if not has(alike.frame, "params"):
        raise InputError(
            f"{ladder.name} has no model sizes, and {option('set')} gives only the run's. Give "
            f"them with {option('join', 'FILE')} or {option('name_pattern', '{params}')}."
        )
    rungs = alike.usable("params", "tokens", "flops")
    findings.check_scales(rows, rungs)

    shapes, params = ladder_shapes(ladder, kind), float(rows["params"].iloc[-1])
    law = fit(alike)
    limits = {
        role: rows[role].max() for role in ("corpus_tokens", "total_params") if has(rows, role)
    }
    forecast = law.predict(
        params=params,
        tokens=planned,
        unique_tokens=limits.get("corpus_tokens", "unlimited"),
        total_params=limits.get("total_params"),
    ).loss
    result = judge(rows, records, expected_shape(shapes, params, planned), forecast, planned)
    stated = {origin.kind for origin in run._origins.get("schedule", ())} != {"inferred"}
    found += [
        *findings.in_ladder(copies),
        *findings.other_column(run, ladder, kind),
        *findings.schedules_differ(rows, rungs, shapes, reached / planned, stated=stated),
        *findings.other_length(rows, planned),
        *findings.passed_on(run.findings, law.findings),
    ]
    what_if = what_ifs(result, run, rows, alike, schedule)
    return replace(result, loss_kind=kind, findings=by_severity(found), what_if=what_if), alike, law


def _of_kind(table: RunTable, kind: str | None) -> RunTable:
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
    frame = frame[frame[LEFT_OUT].isna() | left_out_as(frame, *findings.NEWS, "untrained")]
    frame = frame.assign(**{LEFT_OUT: np.nan})
    if has(frame, "tokens"):
        frame = frame[frame["tokens"].notna()].sort_values("tokens", kind="stable")
    return replace(run, frame=frame)


def _without(ladder: RunTable, run: RunTable) -> tuple[RunTable, list[str]]:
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
    return with_rows(ladder, frame[~frame["run"].isin(same)]), list(same)


def ladder_shapes(ladder: RunTable, kind: str | None) -> list[CurveShape]:
    """Of the runs that the forecaster learns from."""
    points, shapes = gather(_of_kind(ladder, kind)), []
    if "run" in points.logged:
        used = points.logged["run"].isin(points.runs.frame["run"]).to_numpy()
        rows, finals = points.logged[used], points.records["loss"].to_numpy()[used]
        ends = ladder.frame.groupby("run", observed=True)["tokens"].max()
        for curve in curves(rows, MIN_RECORDS):
            own = rows.iloc[curve].sort_values("tokens", kind="stable")
            name, tokens = own["run"].iloc[0], own["tokens"].to_numpy()
            if tokens[0] < tokens[-1] / 2 and tokens[-1] >= (1 - _UNMEASURED) * ends[name]:
                size, loss = own["params"].iloc[-1], own["loss"].to_numpy()
                shapes.append(CurveShape.of(str(name), size, tokens, loss, finals[curve][-1]))
    if len(shapes) < MIN_CURVES:
        raise InputError(
            f"{ladder.name} has {plural(len(shapes), 'whole curve')}, and watching needs "
            f"{MIN_CURVES}: finished runs with {MIN_RECORDS} losses or more, from before their "
            "middle to their end. Give the runs' logs, and not their final losses alone."
        )
    return shapes
