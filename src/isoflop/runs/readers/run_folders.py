"""The files that make up one run: its name, and losses that lie in files of their own."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import pandas as pd

from isoflop.runs.readers.log import Log
from isoflop.runs.vocabulary.losses import is_loss, kind_of
from isoflop.runs.vocabulary.roles import find_column, matches

# What trainers call their files whatever the run: the folder above then names it.
_GENERIC = re.compile(
    r"(?i)main|logs?|train|training|train_log|out|output|stdout|metrics|history|trainer_state"
    r"|.*tfevents.*|checkpoint-\d+|validation|val|valid|eval|tensorboard|tb"
)
_SPLIT = re.compile(r"(?i)(train|training|val|valid|validation|eval|test)(?:_(?:log|metrics))?")
_CLOCKS = ["step", "wall_time"]


def without_ending(path: Path) -> Path:
    stem = re.sub(r"(?:\.[a-zA-Z]{2,7})?(?:\.gz)?$", "", path.name)
    return path.with_name(stem) if stem and not path.is_dir() else path


def run_path(source: str) -> Path:
    """As much of a file's path as says which run it holds."""
    path = without_ending(Path(source).absolute())
    while _GENERIC.fullmatch(path.name):
        path = path.parent
    return path


def columns_for(role: str, frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if role in dict(matches(name))]


def is_one_run(log: Log) -> bool:
    frame = log.frame
    names = [*columns_for("run", frame), *columns_for("params", frame)]
    is_curve = columns_for("step", frame) or columns_for("tokens", frame)
    return len(frame) == 1 or (bool(is_curve) and all(frame[n].nunique() <= 1 for n in names))


def with_parts_joined(logs: list[Log], loss_column: str | None) -> list[Log]:
    """One log for each run whose series lie apart, as in `train/` and `validation/`."""
    runs: dict[Path, list[tuple[str, Log]]] = defaultdict(list)
    for log in logs:
        if place := _place(log):
            runs[place[0]].append((place[1], log))
    changed: dict[int, list[Log]] = {}
    for folder, parts in runs.items():
        if len({label for label, _ in parts}) > 1:
            changed |= {id(log): [] for _, log in parts}
            changed[id(parts[0][1])] = _joined(folder, parts, loss_column)
    return [new for log in logs for new in changed.get(id(log), [log])]


def _place(log: Log) -> tuple[Path, str] | None:
    """The folder of the run that a log may be a part of, and what the path calls that part."""
    path, frame = Path(log.source), log.frame
    if log.is_console or not columns_for("step", frame) or columns_for("run", frame):
        return None
    if "loss_kind" in frame or path.is_dir() or not is_one_run(log):
        return None
    is_events, folder = "tfevents" in path.name, path.parent
    if split := _SPLIT.fullmatch(without_ending(path).name):
        return folder, split[1].lower()
    if split := _SPLIT.fullmatch(folder.name):
        return (folder.parent, split[1].lower()) if is_events or _is_generic(path) else None
    if not is_events:
        return None
    # PyTorch's `add_scalars(TAG, {KEY: ...})` writes the series TAG to the folder TAG_KEY.
    tags = [name for name in frame if name not in _CLOCKS]
    if len(tags) == 1 and folder.name.startswith(start := tags[0].replace("/", "_") + "_"):
        key = folder.name.removeprefix(start)
        # Other keys of a loss may as well be the names of runs.
        return (folder.parent, key) if kind_of(key) or not is_loss(tags[0]) else None
    return folder, ""


def _is_generic(path: Path) -> bool:
    return bool(_GENERIC.fullmatch(without_ending(path).name))


def _joined(folder: Path, parts: list[tuple[str, Log]], loss_column: str | None) -> list[Log]:
    logs = [replace(log, frame=_labelled(log.frame, label, loss_column)) for label, log in parts]
    steps = {columns_for("step", log.frame)[0] for log in logs}
    starts = [
        (label, Path(log.source).parent, str(log.frame[columns_for("step", log.frame)[0]].min()))
        for label, log in parts
    ]
    # Two files of one series that start at the same step are two runs.
    if len(steps) > 1 or len(set(starts)) < len(starts):
        return logs
    frame = pd.concat([log.frame for log in logs], ignore_index=True)
    # A counter may have been logged in another file than the loss.
    (step,) = steps
    for name in [name for name in frame if matches(name) and not is_loss(name) and name != step]:
        frame[name] = frame[name].fillna(frame.groupby(step)[name].transform("last"))
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="record")
    findings = [finding for log in logs for finding in log.findings]
    return [Log(frame, str(folder), logs[0].decimal_mark, findings=findings)]


def _labelled(frame: pd.DataFrame, label: str, loss_column: str | None) -> pd.DataFrame:
    """With the part's name on each series, unless the user has named the loss without it."""
    if loss_column and (loss := find_column(loss_column, frame.columns)):
        kind = kind_of(loss) or kind_of(label)
        return frame.assign(loss_kind=kind) if kind else frame
    own = [name for name in frame if not kind_of(name) and (is_loss(name) or not matches(name))]
    return frame.rename(columns={name: f"{label}/{name}" for name in own if label})
