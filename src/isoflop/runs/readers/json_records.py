"""JSON and JSON Lines, and Hugging Face's `trainer_state.json`."""

import json
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from isoflop.messages.errors import TableError, listing
from isoflop.messages.findings import Finding
from isoflop.runs.readers.exports import downloaded_tag
from isoflop.runs.readers.frames import read_frame
from isoflop.runs.readers.json_runs import rows_of
from isoflop.runs.readers.json_series import MisalignedError, Record, is_records
from isoflop.runs.readers.limits import check_size
from isoflop.runs.readers.log import Log, UnknownFormatError, cut_off

MAX_DEPTH = 32
_BLOCK = 2**22
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def read_json_records(text: str, source: str) -> Log:
    _check_limits(text, source)
    findings = []
    try:
        content = json.loads(text)
    except ValueError as error:
        content, is_cut = _lines(text, source, error)
        findings += [cut_off(source)] * is_cut
    if isinstance(content, dict) and content.get("isoflop") == "fit":
        raise UnknownFormatError(
            f"{source} is a saved fit, which only predict takes. Name the runs themselves."
        )
    if isinstance(content, dict) and is_records(content.get("log_history")):
        content = _trainer_state(content)
    path = PurePath(source)
    try:
        rows, search = rows_of(content, source, path.stem, downloaded_tag(path.name))
    except MisalignedError as error:
        raise UnknownFormatError(f"{source}: {error}") from None
    if not any(rows):
        raise UnknownFormatError(
            f"{source} is JSON without records, parallel lists or series. Save it with one object "
            "for each loss."
        )
    if skipped := list(search.skipped):
        message = f"Skipped {listing(skipped)} in {source}: no list of steps has that length."
        findings.append(Finding("lists-skipped", "info", message))
    if unplaced := list(search.unplaced):
        message = (
            f"Skipped the final {listing(unplaced, 3)} in {source}: the run's log ends with "
            "another value, and no step is given for this one."
        )
        remedy = "If it is the run's result, add it to the log with its step."
        findings.append(Finding("losses-skipped", "warning", message, remedy=remedy))
    check_size(source, len(rows), len({key for row in rows for key in row}))
    log = read_frame(pd.DataFrame(rows), source)
    log.frame.index = pd.RangeIndex(1, len(rows) + 1, name="record")
    log.findings += findings
    return log


def read_among_strays(text: str, source: str) -> Log:
    """JSON Lines into which a program has printed a few other lines."""
    lines = list(map(str.strip, text.split("\n")))
    strays = [at for at, line in enumerate(lines, start=1) if line and not line.startswith("{")]
    log = read_json_records("\n".join(line * line.startswith("{") for line in lines), source)
    message = f"Skipped what is not JSON in {source}, at line {listing(strays)}."
    log.findings.append(Finding("lines-skipped", "info", message))
    return log


def _check_limits(text: str, source: str) -> None:
    """From the brackets outside strings, since parsing would take many times as long."""
    check_size(source, text.count("}\n{") + 1, 1)  # JSON Lines, at a glance
    depth = quotes = start = 0
    opened = np.zeros(MAX_DEPTH + 1, np.int64)
    while start < len(text):
        block = text[start : start + _BLOCK]
        if "\\" in block:
            # An escape stays in one block with the character that it escapes.
            is_parted = (len(block) - len(block.rstrip("\\"))) % 2
            block = text[start : start + _BLOCK + is_parted]
            start += is_parted
            block = block.replace("\\\\", "").replace('\\"', "")
        start += _BLOCK
        marks = np.frombuffer(block.encode("ascii", "ignore").translate(None, _NOT_STRUCTURE), "u1")
        is_quote = marks == ord('"')
        in_string = np.logical_xor.accumulate(is_quote) ^ bool(quotes % 2)
        quotes += int(np.count_nonzero(is_quote))
        brackets = marks[~(in_string | is_quote)]
        opens = (brackets == ord("[")) | (brackets == ord("{"))
        levels = depth + np.cumsum(2 * opens.astype(np.int8) - 1)
        if levels.max(initial=0) > MAX_DEPTH:
            raise TableError(f"{source} is nested more than {MAX_DEPTH} levels deep. Flatten it.")
        opened += np.bincount(levels[opens & (levels > 0)], minlength=len(opened))
        depth = int(levels[-1]) if len(levels) else depth
    # Records are the outermost values of JSON Lines, and those of the next level in an array.
    check_size(source, int(opened[2 if text.startswith("[") else 1]), 1)


def _lines(text: str, source: str, whole_error: ValueError) -> tuple[list[Record], bool]:
    lines = text.rstrip().split("\n")
    records: list[Record] = []
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        try:
            record = json.loads(line.rstrip(", "))
        except ValueError:
            record = None
        if isinstance(record, dict):
            records.append(record)
        elif not records:
            raise TableError(f"{source} is damaged or cut-off JSON ({whole_error}). Copy it again.")
        elif number < len(lines) or line.count("{") == line.count("}"):
            raise TableError(f"{source}, line {number} is not a JSON object. Mend or delete it.")
        else:
            return records, True
    return records, False


def _trainer_state(state: dict[str, Any]) -> list[Record]:
    """The closing summary is left out: its `train_loss` is a mean over the whole run.

    So is `train_batch_size`, which counts one device and no accumulation.
    """
    shared = {"total_steps": state.get("max_steps")}
    return [
        shared
        | {key: value for key, value in record.items() if value or key != "num_input_tokens_seen"}
        for record in state["log_history"]
        if "train_runtime" not in record
    ]
