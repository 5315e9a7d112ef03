"""What a fit was made from, so that a saved one can be traced and made again."""

import hashlib
import os
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from isoflop import __version__
from isoflop.analyses.fit.result import Provenance, Source
from isoflop.points.noise import Noise
from isoflop.runs.readers import study_layout
from isoflop.runs.table import RunTable

_SIDE_FILES = ("join", "noise", "sweep")


class Tracer:
    """For one call, whose groups share their sources: each is read for its checksum once."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options, self.checksum = options, cache(_checksum)

    def of(self, table: RunTable) -> Provenance:
        return provenance(table, self.options, self.checksum)


def provenance(
    table: RunTable,
    options: Mapping[str, Any],
    checksum: Callable[[str], str | None] | None = None,
) -> Provenance:
    given = {**options, **table.reading, "where": table.where}
    recorded = {
        name: _plain(value)
        for name, value in given.items()
        if value is not None and not (isinstance(value, list | tuple | dict) and not value)
    }
    side = [recorded[name] for name in _SIDE_FILES if isinstance(recorded.get(name), str)]
    paths = [*table.sources, *filter(os.path.exists, side)]
    sources = tuple(Source(path, (checksum or _checksum)(path)) for path in paths)
    return Provenance(sources, recorded, __version__)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike | Noise) or not hasattr(value, "columns"):
        return str(value)
    return value.name if isinstance(value, RunTable) else "a data frame"


def _checksum(source: str) -> str | None:
    """Of a file, or of a study's or a tracker's records in the order of their names."""
    path = Path(source)
    files = _records(path) if path.is_dir() else [path]
    if not files or not all(map(os.path.isfile, files)):
        return None
    digest = hashlib.sha256()
    for file in files:
        with file.open("rb") as stream:
            hashlib.file_digest(stream, lambda: digest)
    return digest.hexdigest()


def _records(folder: Path) -> list[Path]:
    if (folder / study_layout.INDEX).exists():
        return sorted(folder.rglob("*.jsonl"))
    patterns = ("*.wandb", "mlflow.db", "meta.yaml", "metrics/**/*", "params/**/*")
    found = {path for name in patterns for path in folder.rglob(name) if path.is_file()}
    return sorted(found or folder.rglob("*tfevents*"))
