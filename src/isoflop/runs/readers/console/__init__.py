"""Logs that trainers print, read as a stream: lines, their fields, records, stages, columns."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, percent
from isoflop.runs.readers.console import columns, trainers
from isoflop.runs.readers.console.fields import layout_of
from isoflop.runs.readers.console.lines import Lines, mask
from isoflop.runs.readers.console.records import Inferred, by_patterns, matched, values_in
from isoflop.runs.readers.console.settings import number, size_of
from isoflop.runs.readers.console.stages import MAX_RECORDS, Stages
from isoflop.runs.readers.limits import check_size
from isoflop.runs.readers.log import Log, UnknownFormatError, cut_off
from isoflop.runs.vocabulary.losses import is_loss
from isoflop.runs.vocabulary.roles import matches
from isoflop.storage.encodings import encoding_of, is_legacy

# A log shows its first loss within this many bytes.
HEAD_BYTES = 2**23
# A size that rounding may have moved by more than this share is pointed out.
COARSE = 0.02
Patterns = Sequence[re.Pattern[str]]


def read_console(
    start: bytes, data: Iterable[bytes], source: str, patterns: Patterns, encoding: str | None
) -> Log | None:
    """The log, or None with `data` untouched if its first bytes, `start`, show that it is none."""
    encoding = encoding_of(start, encoding)
    if encoding == "utf-8-sig" and is_legacy(start.decode(encoding, "replace")):
        encoding = "cp1252"

    def sample() -> Iterator[tuple[str, str]]:
        pieces = (start[at : at + 2**16] for at in range(0, len(start), 2**16))
        yield from (lines := Lines(pieces, encoding, source))
        yield lines.unfinished, mask(lines.unfinished)

    findings = []
    if not (patterns and any(by_patterns(sample(), patterns))):
        text = start[: 2**20].decode(encoding, "replace")
        if _is_table(text):
            return None
        if patterns and trainers.SIGN.search(start.decode(encoding, "replace")):
            message = f"{option('line_pattern')} matches no line of {source}, which needs none."
            findings.append(Finding("pattern-unused", "warning", message))
            patterns = ()
        if not patterns and not _has_records(sample(), source):
            return None
    lines = Lines(data, encoding, source)

    def finished_lines() -> Iterator[tuple[str, str]]:
        yield from lines
        if re.search(r"\d", last := lines.unfinished):
            if _is_whole(last.strip(), lines.recent, patterns):
                yield last, mask(last)
            else:
                findings.append(cut_off(source))

    records = by_patterns(finished_lines(), patterns) if patterns else Inferred(finished_lines())
    stages = Stages(records, source)
    if not stages.stages[0].series:
        raise _no_records(source, patterns, lines.unfinished)
    if isinstance(records, Inferred) and records.unplaced:
        message = (
            f"Skipped validation losses in {source} that follow no step of their own stage, as "
            f"at line {listing(records.unplaced)}."
        )
        findings.append(Finding("losses-skipped", "warning", message))
    frame = _frame(stages, source, tidy=not patterns)
    return Log(frame, source, findings=findings + _remarks(stages, frame, source), is_console=True)


def rename_stages(log: Log) -> None:
    """Once the log has a name among the others, call its stages by it."""
    old, new = f"{_stem(log.source)} (stage ", f"{log.run} (stage "
    for at, finding in enumerate(log.findings):
        if finding.code == "stages-split":
            log.frame["run"] = log.frame["run"].str.replace(old, new, n=1, regex=False)
            log.findings[at] = replace(finding, remedy=_keep_first_stage(log.frame))


def _stem(source: str) -> str:
    return re.sub(r"(?:\.[a-zA-Z]{2,7})?(?:\.gz)?$", "", Path(source).name)


def _keep_first_stage(frame: pd.DataFrame) -> str:
    return (
        "A stage that starts from trained weights does not belong in a scaling law. To keep "
        f"the first only: {option('where', 'run=' + frame['run'].iloc[0])}"
    )


def _is_table(text: str) -> bool:
    """Whether a header that names a role stands above rows of as many cells, with numbers."""
    lines = [line for line in text.splitlines()[:80] if line.strip()]
    for delimiter in ",;\t| ":
        rows: list[list[str]] = []
        with contextlib.suppress(csv.Error):
            rows.extend(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        numeric = [
            any(re.fullmatch(r"[-+\d.,eE]*\d[KMBGT]? *", cell) for cell in row) for row in rows
        ]
        for at, header in enumerate(rows[:50]):
            below = range(at + 1, min(at + 21, len(rows)))
            fitting = sum(numeric[row] and len(rows[row]) == len(header) for row in below)
            if len(header) > 1 and not numeric[at] and 2 * fitting > len(below):
                names = [cell for cell in header[:1000] if not re.search(r"[:=]", cell)]
                # Any sentence splits at its spaces, and one about steps may precede a log.
                is_log = delimiter == " " and (
                    not {":", "="}.isdisjoint(header)
                    or any(Inferred([(lines[at + 1], mask(lines[at + 1]))]))
                )
                if not is_log and any(is_loss(name) or matches(name) for name in names):
                    return True
    return False


def _has_records(sample: Iterable[tuple[str, str]], source: str) -> bool:
    records = Inferred(sample)
    if any(record.values for record in records):
        return True
    if records.losses_without_step > 2:
        raise UnknownFormatError(
            f"{source} prints losses, but no step or count of tokens that isoflop knows. Describe "
            f"a line with {option('line_pattern')}, such as 'batch {{step}} loss {{loss}}'."
        )
    return False


def _no_records(source: str, patterns: Patterns, last: str) -> UnknownFormatError:
    if not patterns or matched(last, patterns):
        return UnknownFormatError(
            f"{source} holds no finished line with a loss. Wait for one, or end its last line."
        )
    return UnknownFormatError(
        f"{option('line_pattern')} matches no line of {source}. A pattern describes one line, with "
        "* for any text. Logs of keys and values, also over several lines, need no pattern."
    )


def _is_whole(last: str, earlier: list[str], patterns: Patterns) -> bool:
    """Whether a line without a line end ends as the earlier ones of its kind do."""

    def wording(line: str) -> str:
        return re.sub(r"[-+\d\s]+", "", line)

    def ending(line: str) -> str:
        return "".join(itertools.takewhile(str.isdecimal, reversed(line.rstrip())))[::-1]

    def values(line: str) -> dict[str, str]:
        return matched(line, patterns) if patterns else values_in(line, layout_of(line))

    peers = [line for line in earlier if wording(line) == wording(last)]
    lengths = {len(ending(line)) for line in peers}
    if len(ending(last)) not in lengths:
        return False
    if not ending(last) or values(last) == values(last + "0"):
        return True
    if re.search(r"(?i)(?:\.|e[-+])\d+$", last):
        return len(lengths) == 1
    # A counter that has lost a digit is below the one before.
    now, before = (number(re.split(r"[^\d,]", line.rstrip())[-1]) for line in (last, peers[-1]))
    return now >= before


def _frame(stages: Stages, source: str, *, tidy: bool) -> pd.DataFrame:
    frames: list[pd.DataFrame] = []
    for stage in stages.stages:
        frame = columns.completed(stage, source) if tidy else columns.as_printed(stage)
        if stage.continues:
            columns.count_on(frames[-1], frame, source)
        frames.append(frame)
    if len(frames) > 1:
        for place, frame in enumerate(frames, start=1):
            if "run" not in frame:
                frame["run"] = f"{_stem(source)} (stage {place})"
    frame = pd.concat(frames)
    check_size(source, *frame.shape)
    return columns.with_main_losses(frame) if tidy else frame


def _remarks(stages: Stages, frame: pd.DataFrame, source: str) -> list[Finding]:
    findings = []
    if len(stages.stages) > 1:
        line = frame.index[frame["run"] != frame["run"].iloc[0]][:1]
        message = (
            f"{source} is read as {len(stages.stages)} runs, since its steps start over or its "
            f"settings change{''.join(f', first at line {at}' for at in line)}."
        )
        remedy = _keep_first_stage(frame)
        findings.append(Finding("stages-split", "warning", message, remedy=remedy))
    if stages.ranks_differ:
        message = f"The ranks in {source} print different losses for a step; the first is taken."
        findings.append(Finding("ranks-differ", "warning", message))
    stride = max(series.stride for stage in stages.stages for series in stage.series.values())
    if stride > 1:
        message = (
            f"{source} has more than {MAX_RECORDS:,} records. Its longest curves are thinned to "
            f"one record in {stride}, and keep their last."
        )
        findings.append(Finding("log-thinned", "info", message))
    sizes = filter(None, (size_of(stage.settings) for stage in stages.stages))
    for size, error in itertools.islice((s for s in sizes if s[1] > COARSE * s[0]), 1):
        message = (
            f"{source} rounds the model's size to {count(size)}, which may be "
            f"{percent(error / size, 0)} off."
        )
        remedy = f"To give the exact one: {option('set', {'params': 'N'})} or {option('join')}"
        findings.append(Finding("size-rounded", "warning", message, remedy=remedy))
    return findings
