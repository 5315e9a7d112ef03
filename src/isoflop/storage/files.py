"""Writing files so that a crash leaves the old version or the new one, never a part."""

import json
import os
import stat
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from isoflop.messages.errors import InputError, check_format
from isoflop.storage.encodings import decode


def check_replaceable(path: Path, kind: str, is_own: Callable[[Path], bool]) -> None:
    """An output may take the place of an earlier one of its `kind`, and of nothing else."""
    if path.is_file() and path.stat().st_size and not is_own(path):
        raise InputError(f"{path} exists and is not {kind}. Name another file, or delete it.")


def check_absent(folder: Path, *names: str) -> None:
    if found := [name for name in names if (folder / name).exists()]:
        raise InputError(f"{folder} already holds {found[0]}. Choose another folder.")


def check_figure(path: Path) -> None:
    check_replaceable(path, "a figure of isoflop's", lambda old: b"Matplotlib" in old.read_bytes())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        scratch.touch()
        mode = stat.S_IMODE(scratch.stat().st_mode)
        yield scratch
        # safetensors puts a file of its own here, which only its owner may read.
        with suppress(OSError):  # not every file system has modes
            scratch.chmod(mode)
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
        sync_folder(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """Make new names last through a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_json(path: Path, content: dict[str, Any], indent: int | None = 1) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=indent) + "\n", encoding="utf-8")


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """One of the package's own stored files, checked for its format number."""
    try:
        content = json.loads(decode(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from None
    check_format(content.get("format") if isinstance(content, dict) else None, newest_format, path)
    return content
