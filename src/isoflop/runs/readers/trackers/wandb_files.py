"""The `.wandb` files that W&B's client writes. Field numbers are from its wandb_internal.proto."""

import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from isoflop.messages.errors import InputError, TableError
from isoflop.messages.findings import Finding
from isoflop.runs.readers.log import cut_off
from isoflop.runs.readers.protobuf import fields
from isoflop.runs.readers.trackers import values
from isoflop.runs.readers.trackers.tracked import TrackedRun
from isoflop.runs.vocabulary.losses import is_loss

_HISTORY, _SUMMARY, _CONFIG, _RUN, _EXIT = 2, 3, 5, 17, 18
# The container is LevelDB's log format, behind a header of its own.
MAGIC = b":W&B\xe1\xbe"
MAX_FILE_BYTES = 2**34
MAX_RECORD_BYTES = 2**26
_BLOCK = 2**15
_CHUNK_HEAD = struct.Struct("<IHB")  # checksum, length, kind
_FULL, _FIRST, _MIDDLE, _LAST = 1, 2, 3, 4


@dataclass
class _Session:
    """One file. A run that is resumed or rewound has several."""

    run: TrackedRun
    started: tuple[int, int] = (0, 0)
    rewound_to: float | None = None
    config: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)


def read_runs(paths: Sequence[Path]) -> list[TrackedRun]:
    runs: dict[tuple[str, str | None], TrackedRun] = {}
    for session in sorted(map(_read_session, paths), key=lambda session: session.started):
        run = session.run
        if earlier := runs.get(key := (run.id, run.labels.get("project"))):
            _continue(earlier, run, session.rewound_to)
        else:
            runs[key] = run
    return list(runs.values())


def _read_session(path: Path) -> _Session:
    source = str(path)
    session = _Session(TrackedRun(path.stem.removeprefix("run-")))
    run = session.run
    try:
        run.history = values.history(_rows(path, session), source)
        run.config = values.settings(session.config, source)
        run.summary = values.numbers(session.summary, source)
    except RecursionError:
        raise values.too_deep(source) from None
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, struct.error):
        raise TableError(f"{path} holds a record that cannot be read. Copy it again.") from None
    return session


def _rows(path: Path, session: _Session) -> Iterator[dict[str, Any]]:
    """The history. All else that the file says goes into the session on the way."""
    try:
        for record in records(path):
            for kind, message in fields(record):
                if kind == _HISTORY:
                    yield _updated({}, message)
                # Each row comes with a copy of itself as a summary, which tells nothing more.
                elif kind == _SUMMARY and b"\x05_step" not in message:
                    _updated(session.summary, message, removes=True)
                elif kind == _CONFIG:
                    _updated(session.config, message, removes=True)
                elif kind == _RUN:
                    _describe(session, dict(fields(message)))
                elif kind == _EXIT and not (ending := dict(fields(message))).get(3):  # incomplete
                    session.run.state = "failed" if ending.get(1) else "finished"
    except EOFError:
        session.run.findings.append(cut_off(str(path)))


def _describe(session: _Session, record: dict[int, Any]) -> None:
    run = session.run
    run.id = record.get(1, b"").decode() or run.id
    run.name = record.get(8, b"").decode() or run.name
    for number, label in {3: "project", 6: "group", 7: "job_type"}.items():
        if number in record:
            run.labels[label] = record[number].decode()
    _updated(session.config, record.get(4, b""), removes=True)
    if start := dict(fields(record.get(17, b""))):  # 1 seconds, 2 nanoseconds
        session.started = start.get(1, 0), start.get(2, 0)
    if branch := dict(fields(record.get(23, b""))):  # 1 run, 2 step
        if (origin := branch.get(1, b"").decode()) == run.id:
            session.rewound_to = struct.unpack("<d", branch.get(2, bytes(8)))[0]
        else:
            run.parent = origin


def _updated(tree: dict[str, Any], message: bytes, *, removes: bool = False) -> dict[str, Any]:
    """Field 1 lists the items to set, and in a summary or configuration 2 those to remove."""
    for action, item in fields(message):
        if action != 1 and not (action == 2 and removes):
            continue
        keys, value = [], None
        for number, content in fields(item):
            if number in (1, 2):  # a key, or a part of a nested one
                keys.append(content.decode(errors="replace"))
            elif number in (8, 16):
                value = json.loads(content.decode(errors="replace"))
            elif number == 5:
                value = (content >> 1) ^ -(content & 1)  # zigzag
            elif number == 6:
                value = struct.unpack("<d", content)[0]
        branch = tree
        for key in keys[:-1]:
            if not isinstance(branch.get(key), dict):
                branch[key] = {}
            branch = branch[key]
        if keys:
            branch[keys[-1]] = value
    return tree


def _continue(run: TrackedRun, later: TrackedRun, rewound_to: float | None) -> None:
    before, after = run.history, later.history
    if "_step" in before and rewound_to is not None:
        before, run.summary = before[before["_step"] <= rewound_to], {}
    elif "_step" in before and "_step" in after and _counts_anew(before, after):
        after = after.assign(_step=after["_step"] + before["_step"].max() + 1)
        message = (
            f"{run.name or run.id} was resumed with '_step' back at 0. Its loss goes on from where "
            "it was, so the steps are counted on too."
        )
        run.findings.append(Finding("restarts-joined", "info", message))
    run.history = pd.concat([before, after], ignore_index=True)
    run.name, run.state = run.name or later.name, later.state
    run.config |= later.config
    run.labels |= later.labels
    run.summary |= later.summary
    run.findings += later.findings


def _counts_anew(before: pd.DataFrame, after: pd.DataFrame) -> bool:
    """Offline, the client cannot know how many rows a resumed run already has."""
    shared = [name for name in before if is_loss(name) and name in after]
    if after["_step"].iloc[0] != 0 or not shared:
        return False
    name = max(shared, key=lambda name: before[name].count())
    earlier, later = before[name].dropna(), after[name].dropna()
    if earlier.empty or later.empty:
        return False
    return bool(abs(later.iloc[0] - earlier.iloc[-1]) < abs(later.iloc[0] - earlier.iloc[0]))


def records(path: Path) -> Iterator[bytes]:
    """Raises EOFError after the last whole record of a file that is cut off."""
    if path.stat().st_size > MAX_FILE_BYTES:
        raise _too_large(path, f"the limit is {MAX_FILE_BYTES // 2**30} GiB")
    begun: bytearray | None = None
    for place, kind, data in _chunks(path):
        if (kind in (_MIDDLE, _LAST)) != (begun is not None):
            raise _damaged(path, place)
        begun = bytearray() if begun is None else begun
        begun += data
        if len(begun) > MAX_RECORD_BYTES:
            raise _too_large(path, f"a record has more than {MAX_RECORD_BYTES // 2**20} MiB")
        if kind in (_FULL, _LAST):
            yield bytes(begun)
            begun = None
    if begun is not None:
        raise EOFError


def _chunks(path: Path) -> Iterator[tuple[int, int, bytes]]:
    with path.open("rb") as file:
        header = file.read(len(MAGIC) + 1)
        if len(header) <= len(MAGIC) and MAGIC.startswith(header):
            raise EOFError
        if header != MAGIC + b"\0":
            raise TableError(
                f"{path} is not a .wandb file of a known version. Sync the run, and read it as "
                "wandb://ENTITY/PROJECT."
            )
        while True:
            if (left := -file.tell() % _BLOCK) < _CHUNK_HEAD.size:
                file.read(left)
            place = file.tell()
            if not (head := file.read(_CHUNK_HEAD.size)):
                return
            if len(head) < _CHUNK_HEAD.size:
                raise EOFError
            checksum, length, kind = _CHUNK_HEAD.unpack(head)
            if place % _BLOCK + len(head) + length > _BLOCK:
                raise _damaged(path, place)
            if len(data := file.read(length)) < length:
                raise EOFError
            if not _FULL <= kind <= _LAST or zlib.crc32(head[-1:] + data) != checksum:
                # A machine that goes down may leave zeros in place of its last writes.
                rest = iter(lambda: file.read(_BLOCK), b"")
                if (head + data).endswith(b"\0") and not any(map(any, rest)):
                    raise EOFError
                raise _damaged(path, place)
            yield place, kind, data


def _damaged(path: Path, place: int) -> TableError:
    return TableError(f"{path} is damaged at byte {place:,}. Copy it again.")


def _too_large(path: Path, what: str) -> TableError:
    return TableError(f"{path} is too large: {what}. Sync the run, and read it from W&B.")
