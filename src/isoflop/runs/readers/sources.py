"""From what the user names to logs: files, folders, trackers, standard input, frames."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from isoflop.messages.errors import InputError, TableError, listing
from isoflop.messages.findings import Finding
from isoflop.messages.progress import counted
from isoflop.messages.spelling import option
from isoflop.messages.units import plural
from isoflop.runs.readers import LinePatterns, opening_of, read_file, study_layout
from isoflop.runs.readers.configs import HYDRA, add_configs, read_config
from isoflop.runs.readers.console import rename_stages
from isoflop.runs.readers.frames import read_frame
from isoflop.runs.readers.limits import MAX_FILES, check_size
from isoflop.runs.readers.log import Log, UnknownFormatError
from isoflop.runs.readers.run_folders import columns_for, run_path, with_parts_joined
from isoflop.runs.readers.study_folder import read_study_folder
from isoflop.runs.readers.trackers.address import is_address
from isoflop.runs.readers.trackers.stores import (
    check_not_artifacts,
    is_store,
    read_stores,
    repeats_of_stores,
)
from isoflop.runs.readers.trackers.wandb_project import read_project
from isoflop.runs.vocabulary.losses import is_loss
from isoflop.runs.vocabulary.roles import find_column

# A vocabulary has the word "loss" too.
_OF_A_MODEL = re.compile(
    r"(?i)(?:tokenizer.*|vocab|encoder|merges|added_tokens|special_tokens_map|generation_config"
    r"|.*\.index)\.(?:json|txt|model|bpe)"
)
# Hugging Face's summaries and events repeat its state, or give a mean over the whole run.
_STATE, _REPEAT_STATE = "trainer_state.json", ("runs", "train_results.json", "all_results.json")
_FIELD = re.compile(r"""(?<![\w/.-])([\w/.()-]{1,80}+)["']? ?[:=,;|\t\r\n]""")
# Never logs, and often large.
_SKIPPED_ENDINGS = {
    *(".pt", ".pth", ".bin", ".ckpt", ".safetensors", ".npy"),
    *(".py", ".sh", ".md", ".tex", ".png", ".html"),
}
_CONFIG_ENDINGS = (".yaml", ".yml", ".toml")
# Two curves are one if this share of their common steps agree, and there are enough of those.
AGREEING, FEWEST_STEPS = 0.9, 3
# Rising steps, and the loss at each.
Curve = tuple[np.ndarray, np.ndarray]


def read_sources(
    sources: Sequence[object],
    line_patterns: LinePatterns,
    loss_column: str | None,
    encoding: str | None = None,
) -> list[Log]:
    logs: list[Log] = []
    for source in counted(sources, "Reading"):
        if hasattr(source, "columns"):
            name = f"data frame {len(logs) + 1}" if len(sources) > 1 else "the data frame"
            logs.append(read_frame(source, name))
        elif not isinstance(source, str | os.PathLike):
            raise InputError(f"Runs are paths or data frames, not {type(source).__name__}.")
        elif is_address(source):
            logs.append(read_project(source, loss_column))
        elif is_store(path := _as_path(source)):
            logs.append(read_stores([path], str(path), loss_column))
        elif path.is_dir():
            logs += _read_folder(path, line_patterns, loss_column, encoding)
        elif path.exists() or str(path) == "-":
            logs.append(read_file(path, line_patterns, encoding))
        else:
            raise TableError(f"{path}: no such file or folder. Check the path.")
    if not logs:
        raise InputError("No runs were given. Name a table, a log or a study folder.")
    logs = with_parts_joined(logs, loss_column)
    _name_runs(logs)
    return logs


def _as_path(source: str | os.PathLike[str]) -> Path:
    """MLflow's users know their database by its address."""
    return Path(os.fspath(source).removeprefix("sqlite:///")).expanduser()


def _read_folder(
    folder: Path, line_patterns: LinePatterns, loss_column: str | None, encoding: str | None
) -> list[Log]:
    logs, stores, skipped, configs, rows = [], [], [], {}, 0

    def has_loss(names: Iterable[str]) -> bool:
        return bool(find_column(loss_column, names)) if loss_column else any(map(is_loss, names))

    _check_count(folder)
    for path in counted(list(_walk(folder)), f"Reading the files in {folder}"):
        if is_store(path):
            stores.append(path)
        elif path.is_dir():
            logs.append(read_study_folder(path))
        elif settings := read_config(path):
            configs[path] = settings
        elif path.suffix not in _CONFIG_ENDINGS:
            log = _read_if_runs(path, has_loss, line_patterns, encoding)
            # Without a loss, a series may still be a part of a run.
            if log and (has_loss(log.frame) or columns_for("step", log.frame)):
                logs.append(log)
                check_size(str(folder), rows := rows + len(log.frame), 1)
            else:
                skipped.append(path)
    logs = with_parts_joined(logs, loss_column)
    skipped += [Path(log.source) for log in logs if not has_loss(log.frame)]
    logs = _without_repeats([log for log in logs if has_loss(log.frame)])
    skipped += add_configs(logs, configs)
    if stores and not logs:
        logs.append(read_stores(stores, str(folder), loss_column))
    elif stores:
        message = (
            f"{folder} holds logs, and also a tracker's records, which may repeat them and are "
            f"skipped: {listing((path.relative_to(folder) for path in stores), 3)}."
        )
        remedy = "To read those, name the tracker's own folder or database."
        logs[0].findings.append(Finding("tracker-skipped", "warning", message, remedy=remedy))
    if not logs:
        check_not_artifacts(folder)
        raise TableError(
            f"{folder} holds no table or log with a loss. Name one of its files to see why, or "
            f"use {option('column', {'loss': 'NAME'})} or {option('line_pattern')}."
        )
    if skipped:
        message = (
            f"Skipped {plural(len(skipped), 'file')} without losses in {folder}: "
            f"{listing((path.relative_to(folder) for path in sorted(skipped)), 3)}."
        )
        logs[0].findings.append(Finding("files-skipped", "info", message))
    return logs


def _read_if_runs(
    path: Path,
    has_loss: Callable[[Iterable[str]], bool],
    line_patterns: LinePatterns,
    encoding: str | None,
) -> Log | None:
    """What is wrong with a file, or too large in it, matters only if it names a loss."""
    if _OF_A_MODEL.fullmatch(path.name):
        return None
    try:
        return read_file(path, line_patterns, encoding)
    except UnknownFormatError:
        return None
    except TableError:
        text = opening_of(path, encoding)
        if not text or line_patterns or has_loss(set(_FIELD.findall(text))):
            raise
        return None


def _check_count(folder: Path) -> None:
    """Before any file is read, and only of those that could be."""
    count = 0
    for root, folders, files in os.walk(folder):
        is_whole = study_layout.INDEX in files or is_store(Path(root))
        folders[:] = [name for name in folders if not is_whole and not name.startswith(".")]
        count += sum(not name.endswith((*_SKIPPED_ENDINGS, *_CONFIG_ENDINGS)) for name in files)
        if count > MAX_FILES:
            raise TableError(f"{folder} holds more than {MAX_FILES:,} files. Name the logs in it.")


def _walk(folder: Path) -> Iterator[Path]:
    """Files, and folders that are read whole, in natural order: `restart-9`, `restart-10`."""

    def natural(name: str) -> list[str]:
        return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

    for root, folders, files in os.walk(folder):
        if (study_layout.INDEX in files and study_layout.RUNS in folders) or is_store(Path(root)):
            folders.clear()
            yield Path(root)
            continue
        if Path(root, HYDRA).is_file():
            yield Path(root, HYDRA)
        repeats = {*repeats_of_stores(folders, files), *_repeats_of_state(Path(root), files)}
        for names in (folders, files):
            names[:] = [name for name in names if name not in repeats]
        folders[:] = sorted((name for name in folders if not name.startswith(".")), key=natural)
        # Each Hugging Face checkpoint repeats the history of those before it.
        states = [
            name
            for name in folders
            if Path(root, name, _STATE).exists() and re.fullmatch(r"checkpoint-\d+", name)
        ]
        superseded = states if _STATE in files else states[:-1]
        folders[:] = [name for name in folders if name not in superseded]
        paths = (
            Path(root, name)
            for name in sorted(files, key=natural)
            if not name.startswith((".", "~$"))
        )
        yield from (
            path for path in paths if path.suffix not in _SKIPPED_ENDINGS and path.is_file()
        )


def _repeats_of_state(folder: Path, files: list[str]) -> tuple[str, ...]:
    if _STATE not in files:
        return ()
    if b"eval_" in (folder / _STATE).read_bytes():
        return (*_REPEAT_STATE, "eval_results.json")
    return _REPEAT_STATE


def _name_runs(logs: list[Log]) -> None:
    """Name each log by as much of its path as tells it from the others."""
    paths = [run_path(log.source) for log in logs]
    root = Path(os.path.commonpath([path.parent for path in paths]))
    for log, path in zip(logs, paths, strict=True):
        log.run = path.relative_to(root).as_posix()
        rename_stages(log)


def _without_repeats(logs: list[Log]) -> list[Log]:
    """Without each console log whose curve a table in or below its folder has."""
    tables: dict[Path, list[int]] = defaultdict(list)
    for at, log in enumerate(logs):
        for folder in () if log.is_console else Path(log.source).parents:
            tables[folder].append(at)
    curves = cache(lambda at: _curves(logs[at].frame))
    repeats = {
        at
        for at, log in enumerate(logs)
        if log.is_console
        for table in tables[Path(log.source).parent]
        if any(_is_copy(*pair) for pair in product(curves(at), curves(table)))
    }
    kept = [log for at, log in enumerate(logs) if at not in repeats]
    if repeats:
        names = listing([logs[at].source for at in sorted(repeats)], 3)
        message = f"Skipped {names}: a table in the same folder has the same losses."
        remedy = "To read a console log instead, with the settings that it prints, name it."
        kept[0].findings.append(Finding("log-repeats-table", "info", message, remedy=remedy))
    return kept


def _curves(frame: pd.DataFrame) -> list[Curve]:
    """Each loss along each count of steps, if the frame is of one run."""
    if "run" in frame and frame["run"].nunique() > 1:
        return []
    steps = columns_for("step", frame)
    curves = []
    for step, loss in product(steps, filter(is_loss, frame)):
        pairs = frame[[step, loss]].apply(pd.to_numeric, errors="coerce").dropna()
        pairs = pairs.drop_duplicates(step, keep="last").sort_values(step)
        if len(pairs) >= FEWEST_STEPS:
            curves.append((pairs[step].to_numpy(float), pairs[loss].to_numpy(float)))
    return curves


def _is_copy(printed: Curve, saved: Curve) -> bool:
    (steps, losses), (saved_steps, saved_losses) = printed, saved
    if saved_steps[-1] + np.diff(saved_steps).max() < steps[-1]:
        return False  # The log goes further.
    decimals = next((n for n in range(2, 6) if (losses.round(n) == losses).all()), 6)
    for shift in (0, 1, -1):  # Steps may be counted from 0 or from 1.
        at = np.searchsorted(saved_steps, steps + shift).clip(max=len(saved_steps) - 1)
        gaps = np.abs(saved_losses[at] - losses)[saved_steps[at] == steps + shift]
        if len(gaps) >= FEWEST_STEPS and np.mean(gaps < 0.51 * 10.0**-decimals) >= AGREEING:
            return True
    return False
