"""From any mix of tables, logs and study folders to one run table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from isoflop.messages.errors import (
    OptionError,
    TableError,
    UnmatchedOptionError,
    did_you_mean,
    listing,
)
from isoflop.messages.keywords import checked
from isoflop.messages.spelling import option
from isoflop.runs.columns.assignment import Assigned, assign_roles
from isoflop.runs.completing import given
from isoflop.runs.completing.cross_checks import flops_disagree
from isoflop.runs.completing.derived import derive
from isoflop.runs.completing.sparse import fill_along_runs
from isoflop.runs.readers.encodings import check_encoding
from isoflop.runs.readers.log import Log
from isoflop.runs.readers.sources import read_sources
from isoflop.runs.rows.checkpoints import join_checkpoints
from isoflop.runs.rows.identity import name_runs, separate_namesakes, stitch_restarts
from isoflop.runs.rows.left_out import clean
from isoflop.runs.rows.selection import select
from isoflop.runs.table import ACTIVE_PARAMS, TOTAL_PARAMS, RunTable
from isoflop.runs.vocabulary import roles
from isoflop.runs.vocabulary.patterns import compile_pattern

# A path, a pandas or Polars frame, a run table, or a list of paths and frames.
Runs: TypeAlias = str | os.PathLike[str] | pd.DataFrame | RunTable | Sequence[Any]
Texts: TypeAlias = str | Sequence[str]
_PLACE = "\0place"


def as_list(texts: Texts | None) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts or ())


@checked
def read(
    runs: Runs,
    *,
    where: Texts = (),
    column: Mapping[str, str] | None = None,
    set: Mapping[str, str | float] | None = None,
    join: str | os.PathLike[str] | pd.DataFrame | None = None,
    name_pattern: Texts = (),
    line_pattern: Texts = (),
    encoding: str | None = None,
) -> RunTable:
    """Read tables, logs, study folders or data frames into a run table.

    Args:
        runs: A path, a data frame, or a list of them.
        where: Conditions on rows, such as `"dataset=c4"` or `"params<1B"`.
        column: For a role, the name of its column; an empty name ignores the role.
        set: For a role or any other column, its value in every row.
        join: A side table with a row for each run.
        name_pattern: Patterns that take values from run and folder names, such as `"{params}"`.
        line_pattern: Patterns for the lines of a text log, such as `"step {step} loss {loss}"`.
        encoding: The encoding of text that is not Unicode, such as `"shift_jis"` or `"cp1251"`.
    """
    if isinstance(runs, RunTable):
        if column or set or join is not None or name_pattern or line_pattern or encoding:
            raise OptionError("A run table already has its roles; give these options to read().")
        return select(runs, as_list(where))
    column = {
        roles.check_role(role, option("column")): name for role, name in (column or {}).items()
    }
    values = {roles.role_or_column(name, option("set")): v for name, v in (set or {}).items()}
    if "loss" in values or column.get("loss") == "":
        raise OptionError(
            f"The loss must come from a column. Name it with {option('column', {'loss': 'NAME'})}."
        )
    names = [
        compile_pattern(text, option("name_pattern"), in_names=True)
        for text in as_list(name_pattern)
    ]
    lines = [
        compile_pattern(text, option("line_pattern"), in_names=False)
        for text in as_list(line_pattern)
    ]

    check_encoding(encoding)
    logs = read_sources(
        runs if isinstance(runs, list | tuple) else [runs], lines, column.get("loss"), encoding
    )
    side = None if join is None else read_sources([join], [], None, encoding)[0]
    _check_columns(column, [*logs, side] if side else logs)
    # A role that is set needs no column, so a column of its name is no obstacle.
    parts = [assign_roles(log, dict.fromkeys(values, "") | column) for log in logs]
    for part, log in zip(parts, logs, strict=True):
        name_runs(part, log.run)
    given.from_names(parts, names)
    if side:
        given.join(parts, assign_roles(side, column, with_loss=False))
    for part in parts:
        given.set_values(part, values)
        fill_along_runs(part)
        derive(part)
    reading = {
        "column": column,
        "set": values,
        "join": side and side.source,
        "name_pattern": as_list(name_pattern),
        "line_pattern": as_list(line_pattern),
        "encoding": encoding,
    }
    return select(replace(_combined(parts), reading=reading), as_list(where))


def _check_columns(column: Mapping[str, str], logs: list[Log]) -> None:
    names = dict.fromkeys(name for log in logs for name in log.frame.columns)
    for role, name in column.items():
        if name and not roles.find_column(name, names):
            raise UnmatchedOptionError(
                f"{option('column', {role: name})}: {logs[0].source} has no column '{name}'. "
                f"{did_you_mean(name, names, roles.MISSPELT)}",
                "column",
                role,
            )


def _combined(parts: list[Assigned]) -> RunTable:
    sources = tuple(dict.fromkeys(part.source for part in parts))
    frame = parts[0].frame if len(parts) == 1 else pd.concat(_labelled(parts))
    if frame.empty:
        raise TableError(
            f"{listing(sources, 3)} holds no rows of losses. Add some, or name another file."
        )
    steps = {origin.kind for part in parts for origin in part.origins.get("step", [])}
    checkpoints = join_checkpoints(frame, steps_in_names=steps == {"name_pattern"})
    if "run" in frame and (nameless := frame["run"].isna().to_numpy()).any():
        numbers = np.char.add("row ", np.arange(1, len(frame) + 1).astype(str))
        frame["run"] = frame["run"].astype(object).where(~nameless, numbers)
    for name in ("run", "loss_kind", "source"):
        if name in frame and not isinstance(frame[name].dtype, pd.CategoricalDtype):
            frame[name] = frame[name].astype("category")
    if TOTAL_PARAMS in frame and "params" in frame:  # a model without a total is dense
        frame[TOTAL_PARAMS] = np.fmax(frame[TOTAL_PARAMS].to_numpy(), frame["params"].to_numpy())
        frame[ACTIVE_PARAMS] = frame["params"]
    separate_namesakes(frame)
    frame[_PLACE] = np.arange(len(frame))
    frame, stitched = stitch_restarts(frame)
    rates = _rates_by_run(parts, frame.get("run"), frame.pop(_PLACE).to_numpy())
    present = [role for role in roles.ROLES if role in frame]
    frame = frame[present + [name for name in frame.columns if name not in present]]
    origins = {
        role: list(dict.fromkeys(own))
        for role in present
        if (own := [origin for part in parts for origin in part.origins.get(role, [])])
    }
    # A folder of logs would repeat each remark on its columns for every file.
    findings = {
        finding.message if finding.severity == "info" else finding.code: finding
        for part in reversed(parts)
        for finding in part.findings
    }
    found = (*findings.values(), *flops_disagree(parts), *checkpoints, *stitched)
    return RunTable(clean(frame), origins, sources, found, _rates=rates)


def _rates_by_run(
    parts: list[Assigned], runs: pd.Series | None, places: np.ndarray
) -> pd.DataFrame | None:
    """`places` are those that the rows of `runs` had among all the parts' rows."""
    starts = np.cumsum([0, *(len(part.frame) for part in parts)])
    logs = [
        part.rates.assign(row=part.rates["row"] + start)
        for part, start in zip(parts, starts, strict=False)
        if part.rates is not None
    ]
    if runs is None or not logs:
        return None
    rates, moved_to = pd.concat(logs, ignore_index=True), np.argsort(places, kind="stable")
    rows = moved_to[rates.pop("row")]
    return rates.assign(run=runs.array[rows]).take(np.argsort(rows, kind="stable"))


def _labelled(parts: list[Assigned]) -> list[pd.DataFrame]:
    """With the column `source`, so that files can be compared by it."""
    return [
        part.frame if "source" in part.frame else part.frame.assign(source=part.source)
        for part in parts
    ]
