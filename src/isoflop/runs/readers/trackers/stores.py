"""Recognising what trackers keep on disk, and reading it."""

import re
from collections.abc import Sequence
from pathlib import Path

from isoflop.messages.errors import TableError
from isoflop.runs.readers.log import Log, UnknownFormatError
from isoflop.runs.readers.trackers import mlflow, wandb_files
from isoflop.runs.readers.trackers.tracked import TrackedRun, as_log

_WANDB_RUN = re.compile(r"(?:offline-)?run-\d{8}_\d{6}-.+")


def is_store(path: Path) -> bool:
    """Whether this is a `.wandb` file, an SQLite database or the folder of an MLflow run."""
    if path.is_dir():
        return mlflow.is_run(path)
    return path.is_file() and (_is_wandb(path) or _starts_with(path, mlflow.SQLITE_MAGIC))


def repeats_of_stores(folders: Sequence[str], files: Sequence[str]) -> set[str]:
    """The entries of a folder in which W&B's client says again what a `.wandb` file holds."""
    if any(name.endswith(".wandb") for name in files):
        return {"files", "logs", "tmp"}
    if any(map(_WANDB_RUN.fullmatch, folders)):
        return {"latest-run", *(name for name in files if name.startswith("debug"))}
    return set()


def check_not_artifacts(folder: Path) -> None:
    """With a database for its runs, MLflow still makes `mlruns`, and keeps only artifacts there."""
    for place in (folder, *folder.absolute().parents):
        if place.name == "mlruns" and (database := place.with_name("mlflow.db")).is_file():
            raise TableError(
                f"{folder} holds only MLflow's artifacts. The runs are in {database}, so name that."
            )


def read_stores(paths: Sequence[Path], source: str, loss_column: str | None) -> Log:
    # A store that was moved to a database leaves its runs in both.
    runs: dict[str, TrackedRun] = {}
    for folder in filter(Path.is_dir, paths):
        runs |= {run.id: run for run in mlflow.read_folder(folder)}
    files = [path for path in paths if path.is_file()]
    for database in (path for path in files if not _is_wandb(path)):
        try:
            runs |= {run.id: run for run in mlflow.read_database(database)}
        except UnknownFormatError:
            if len(paths) == 1:
                raise
    logged = wandb_files.read_runs([*filter(_is_wandb, files)])
    return as_log([*runs.values(), *logged], source, loss_column)


def _is_wandb(path: Path) -> bool:
    return path.suffix == ".wandb" or _starts_with(path, wandb_files.MAGIC)


def _starts_with(path: Path, magic: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(magic)) == magic
