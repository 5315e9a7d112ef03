"""From any mix of tables, logs and study folders to one run table."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from isoflop.errors import InputError, suggest
from isoflop.runs import roles
from isoflop.runs.assign import Assigned, assign_roles
from isoflop.runs.clean import clean
from isoflop.runs.derive import derive
from isoflop.runs.identify import name_runs
from isoflop.runs.readers import read_source
from isoflop.runs.select import select
from isoflop.runs.supply import set_values
from isoflop.runs.table import RunTable

# A path, a pandas or Polars frame, a run table, or a list of paths and frames.
Runs: TypeAlias = str | os.PathLike[str] | pd.DataFrame | RunTable | Sequence[Any]


def read(
    runs: Runs,
    *,
    where: str | Sequence[str] = (),
    column: Mapping[str, str] | None = None,
    set: Mapping[str, str | float] | None = None,
) -> RunTable:
    """Read tables, logs, study folders or data frames into a run table.

    Args:
        runs: A path, a data frame, or a list of them.
        where: Conditions on rows, such as `"dataset=c4"` or `"params<1B"`.
        column: For a role, the name of its column; an empty name ignores the role.
        set: For a role, its value in every row.
    """
    where = [where] if isinstance(where, str) else where
    if isinstance(runs, RunTable):
        if column or set:
            raise InputError("A run table already has its roles; give these options to read().")
        return select(runs, where)
    column = {roles.check_role(role, "--column"): name for role, name in (column or {}).items()}
    values = {roles.check_role(role, "--set"): value for role, value in (set or {}).items()}

    sources = runs if isinstance(runs, list | tuple) else [runs]
    logs = [log for source in sources for log in read_source(source)]
    if not logs:
        raise InputError("No runs were given. Name a table, a log or a study folder.")
    _check_columns(column, [name for log in logs for name in log.frame.columns], logs[0].source)
    parts = []
    for log in logs:
        # A role that is set needs no column, so a column of its name is no obstacle.
        part = assign_roles(log, dict.fromkeys(values, "") | column)
        set_values(part, values)
        name_runs(part, log.run)
        derive(part, log.source)
        parts.append(part)
    return select(_combined(parts, tuple(log.source for log in logs)), where)


def _check_columns(column: Mapping[str, str], names: list[str], source: str) -> None:
    for role, name in column.items():
        if name and not roles.find_column(name, names):
            hint = suggest(name, dict.fromkeys(names))
            raise InputError(f"--column {role}: {source} has no column '{name}'. {hint}")


def _combined(parts: list[Assigned], sources: tuple[str, ...]) -> RunTable:
    frames = [part.frame for part in parts]
    if len(frames) > 1 and any("run" in frame for frame in frames):
        for frame, source in zip(frames, sources, strict=True):
            if "run" not in frame:
                frame["run"] = [f"{source}:{row}" for row in frame.index]
    frame = pd.concat(frames) if len(frames) > 1 else frames[0]
    if frame.empty:
        raise InputError(f"{sources[0]} has a header but no rows.")
    if "run" in frame and (nameless := frame["run"].isna().to_numpy()).any():
        frame["run"] = (
            frame["run"].astype(object).where(~nameless, "row " + frame.index.astype(str))
        )
    for role in ("run", "loss_kind"):
        if role in frame and not isinstance(frame[role].dtype, pd.CategoricalDtype):
            frame[role] = frame[role].astype("category")
    present = [role for role in roles.ROLES if role in frame]
    frame = frame[present + [name for name in frame.columns if name not in present]]
    origins = {
        role: list(dict.fromkeys(name for part in parts for name in part.origins.get(role, [])))
        for role in present
    }
    findings = {finding.message: finding for part in parts for finding in part.findings}
    columns = {role: names for role, names in origins.items() if names}
    return RunTable(clean(frame), columns, sources, tuple(findings.values()))
