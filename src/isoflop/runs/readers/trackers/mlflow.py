"""MLflow's two stores: the folders `mlruns/EXPERIMENT/RUN/`, and an SQLite database."""

import re
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from isoflop.messages.errors import InputError, TableError
from isoflop.runs.readers.limits import (
    MAX_COLUMNS,
    MAX_FILES,
    MAX_ROWS,
    MAX_TEXT_BYTES,
    check_size,
    too_large,
)
from isoflop.runs.readers.log import UnknownFormatError, cut_off
from isoflop.runs.readers.trackers import values
from isoflop.runs.readers.trackers.tracked import TrackedRun

# A key, milliseconds since 1970, a value and a step.
Metric = tuple[str, int, float, int]
META = "meta.yaml"
MAX_VALUE_BYTES = 2**20
_STATUSES = {"1": "RUNNING", "2": "SCHEDULED", "3": "FINISHED", "4": "FAILED", "5": "KILLED"}
SQLITE_MAGIC = b"SQLite format 3\0"
_MOST_ROWS = {
    **dict.fromkeys(("experiments", "runs"), MAX_FILES),
    **dict.fromkeys(("params", "tags", "metrics"), MAX_ROWS),
}
_RUNS = """
    SELECT run_uuid, runs.name, status, experiments.name
    FROM runs JOIN experiments USING (experiment_id)
    WHERE runs.lifecycle_stage = 'active' AND experiments.lifecycle_stage = 'active'
    ORDER BY start_time, run_uuid
"""
_METRICS = """
    SELECT run_uuid, key, timestamp, CASE WHEN is_nan THEN NULL ELSE value END, step FROM metrics
"""


def _tracked_run(
    source: str,
    *,
    id: str,
    name: str,
    status: str,
    experiment: str,
    params: Mapping[str, str],
    tags: Mapping[str, str],
    metrics: list[Metric],
) -> TrackedRun:
    own_tags = {key: value for key, value in tags.items() if not key.startswith("mlflow.")}
    # MLflow stores every parameter as Python prints it.
    given = {key: value for key, value in (own_tags | dict(params)).items() if value != "None"}
    return TrackedRun(
        id=id,
        name=tags.get("mlflow.runName") or name,
        state="running" if status == "SCHEDULED" else status.lower(),
        config=values.settings(given, source),
        labels={"experiment": experiment} if experiment else {},
        history=_history([row for row in metrics if not row[0].startswith("system/")], source),
    )


def _history(metrics: list[Metric], source: str) -> pd.DataFrame:
    """A row for each step, and another for each time that a restart logged it again."""
    if not metrics:
        return pd.DataFrame()
    long = pd.DataFrame(metrics, columns=["key", "timestamp", "value", "step"])
    long = long.astype({"timestamp": float, "value": float, "step": float})
    # A metric that is logged without a step gets 0. It belongs to the step reached by then.
    has_steps = (long["step"] != 0).groupby(long["key"]).transform("any")
    long = long.assign(stepless=~has_steps).sort_values(["timestamp", "stepless", "step"])
    long["step"] = long["step"].mask(long["stepless"]).ffill().fillna(0)
    # Counted from the end, so that a step's last row has the latest value of every key.
    long["repeat"] = -long.groupby(["key", "step"]).cumcount(ascending=False)
    # SQL has no infinity, so the largest number stands for it.
    long["value"] = long["value"].mask(long["value"].abs() > 1e308, long["value"] * np.inf)
    long["value"] = long["value"].fillna(values.LOGGED_NAN)
    times = long.groupby(["step", "repeat"])["timestamp"].max() / 1000
    check_size(source, len(times), long["key"].nunique())
    wide = long.pivot(index=["step", "repeat"], columns="key", values="value")
    wide["timestamp"] = times
    if has_steps.any():
        # A trainer may log its true step as a metric, beside a count of epochs or calls.
        wide["_step" if "step" in wide else "step"] = times.index.get_level_values("step")
    return wide.reset_index(drop=True).rename_axis(columns=None)


def is_run(folder: Path) -> bool:
    """A run's folder has a file for each metric, parameter and tag."""
    if not (folder / META).is_file() or not (folder / "metrics").is_dir():
        return False
    return (folder / "params").is_dir() or bool({"run_id", "run_uuid"} & _meta(folder).keys())


def read_folder(folder: Path) -> list[TrackedRun]:
    """Nothing for a deleted run, or for a logged model, whose folder looks the same."""
    meta = _meta(folder)
    if meta.get("lifecycle_stage") == "deleted" or "model_id" in meta:
        return []
    if meta.get("status") not in _STATUSES:
        raise TableError(f"{folder / META} is damaged: it gives no status. Copy it again.")
    metrics: list[Metric] = []
    findings = []
    for key, path in _entries(folder / "metrics"):
        *lines, unfinished = _text(path, MAX_TEXT_BYTES).split("\n")
        check_size(str(folder), len(metrics) + len(lines), 1)
        metrics += _metrics(key, lines, path)
        if unfinished.strip():
            findings.append(cut_off(str(path)))
    run = _tracked_run(
        str(folder),
        id=meta.get("run_id") or folder.resolve().name,
        name=meta.get("run_name", ""),
        status=_STATUSES[meta["status"]],
        experiment=_meta(folder.resolve().parent).get("name", ""),
        params={key: _text(path) for key, path in _entries(folder / "params")},
        tags={
            key: _text(path)
            for key, path in _entries(folder / "tags")
            if key == "mlflow.runName" or not key.startswith("mlflow.")
        },
        metrics=metrics,
    )
    run.findings += findings
    return [run]


def _entries(folder: Path) -> Iterator[tuple[str, Path]]:
    """A key with slashes is stored in folders."""
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name[0] != ".")
    listed = [path for path, _ in zip(paths, range(MAX_COLUMNS + 1), strict=False)]
    if len(listed) > MAX_COLUMNS:
        raise too_large(str(folder), f"it has more than {MAX_COLUMNS:,} keys")
    return ((path.relative_to(folder).as_posix(), path) for path in sorted(listed))


def _text(path: Path, limit: int = MAX_VALUE_BYTES) -> str:
    if path.stat().st_size > limit:
        raise too_large(str(path), f"the limit is {limit // 2**20:,} MiB")
    return path.read_text(encoding="utf-8-sig", errors="replace")


def _metrics(key: str, lines: list[str], path: Path) -> Iterator[Metric]:
    for number, line in enumerate(lines, start=1):
        if not (parts := line.split()):
            continue
        try:
            # The oldest stores have no step, and the newest may name a data set after it.
            time, value, step, *_ = *parts, "0"
            yield key, int(time[:20]), float(value), int(step[:20])
        except ValueError:
            raise TableError(
                f"{path}, line {number} is not a time, a value and a step. Mend or delete it."
            ) from None


def _meta(folder: Path) -> dict[str, str]:
    """The flat YAML that MLflow writes, in which a long value goes on in indented lines."""
    text = _text(folder / META) if (folder / META).is_file() else ""
    unfolded = re.sub(r"\n +", " ", re.sub(r"\\\n +\\?", "", text))
    return {key: _unquoted(value) for key, value in re.findall(r"(?m)^(\w+): (.*)", unfolded)}


def _unquoted(value: str) -> str:
    if value.startswith("'"):
        return value[1:-1].replace("''", "'")
    if value.startswith('"'):
        return value[1:-1].encode("latin-1", "backslashreplace").decode("unicode_escape", "replace")
    return value.strip()


def read_database(path: Path) -> list[TrackedRun]:
    """It is opened for reading only."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            database.execute("BEGIN")  # one view of a store that is being written
            _check(database, path)
            params, tags, metrics = (
                _by_run(database, query)
                for query in (
                    "SELECT run_uuid, key, value FROM params",
                    "SELECT run_uuid, key, value FROM tags",
                    _METRICS,
                )
            )
            return [
                _tracked_run(
                    str(path),
                    id=id,
                    name=name or "",
                    status=status,
                    experiment=experiment,
                    params=dict(params[id]),
                    tags=dict(tags[id]),
                    metrics=metrics.pop(id, []),
                )
                for id, name, status, experiment in database.execute(_RUNS)
            ]
    except InputError:
        raise
    except (sqlite3.Error, ValueError, TypeError, AttributeError) as error:
        raise TableError(
            f"{path} cannot be read as an MLflow store ({error}). Copy it again."
        ) from None


def _check(database: sqlite3.Connection, path: Path) -> None:
    # A view of the same name could compute for ever.
    tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
    if not _MOST_ROWS.keys() <= {name for (name,) in tables}:
        raise UnknownFormatError(
            f"{path} is an SQLite database, but not MLflow's. Save its table of runs as CSV."
        )
    # SQLite would read the rest of a cut-off page as zeros.
    if path.stat().st_size % database.execute("PRAGMA page_size").fetchone()[0]:
        raise sqlite3.DatabaseError("it is cut off")
    for table, most in _MOST_ROWS.items():
        if database.execute(f"SELECT count(*) FROM {table}").fetchone()[0] > most:
            raise too_large(str(path), f"its table '{table}' has more than {most:,} rows")


def _by_run(database: sqlite3.Connection, query: str) -> dict[str, list]:
    rows = defaultdict(list)
    for row in database.execute(query):
        rows[row[0]].append(row[1:])
    return rows
