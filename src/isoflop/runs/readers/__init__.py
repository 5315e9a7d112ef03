"""One small reader for each format, and the recognition of a format from the content."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from isoflop.runs.readers.console import HEAD_BYTES, read_console
from isoflop.runs.readers.console.lines import blocks, mask, unpacked_start
from isoflop.runs.readers.console.settings import may_hold_settings
from isoflop.runs.readers.delimited import read_delimited
from isoflop.runs.readers.encodings import encoding_doubts
from isoflop.runs.readers.exports import reshape_export
from isoflop.runs.readers.frames import read_parquet
from isoflop.runs.readers.json_records import read_among_strays, read_json_records
from isoflop.runs.readers.latex import is_latex, read_latex
from isoflop.runs.readers.limits import MAX_TEXT_BYTES, gunzip, read_all, too_large
from isoflop.runs.readers.log import Log, UnknownFormatError
from isoflop.runs.readers.markdown import is_page_of_runs, read_markdown
from isoflop.runs.readers.matrix import unfold_matrix
from isoflop.runs.readers.tensorboard import is_event_file, read_events
from isoflop.runs.readers.workbook import read_workbook
from isoflop.storage.encodings import decode, is_binary

LinePatterns = Sequence[re.Pattern[str]]
_GZIP, _PARQUET, _ZIP = b"\x1f\x8b", b"PAR1", b"PK\x03\x04"

# JSON, after any comments or a code fence that came along when it was copied.
_JSON_START = re.compile(r'\s*+(?:(?:#|//|```).*\n\s*+){0,20}(?=\{\s*["}]|\[\s*[\[{\]])')
# A log may begin with its settings in JSON, but JSON has no line with a loss and without quotes.
_BARE_LOSS = re.compile(r'(?im)^(?![ \t]*(?:#|//))(?=[^"\n]*+$).*?(?:loss|bpb)')


def read_file(path: Path, line_patterns: LinePatterns = (), encoding: str | None = None) -> Log:
    source = str(path)
    if source == "-":
        return _read_stream(b"", sys.stdin.buffer, "standard input", line_patterns, encoding)
    with path.open("rb") as file:
        head = file.read(4096)
        if path.is_file() and head.startswith(_PARQUET):
            return reshape_export(read_parquet(path, source), path)
        return _read_stream(head, file, source, line_patterns, encoding, path)


def opening_of(path: Path, encoding: str | None) -> str:
    """The start of a file of text, and nothing of any other."""
    with path.open("rb") as file:
        start = unpacked_start(file.read(HEAD_BYTES), HEAD_BYTES)
    return decode(start, encoding) if _is_text(start, encoding) else ""


def _is_text(start: bytes, encoding: str | None) -> bool:
    is_packed = is_event_file(start) or start.startswith((_PARQUET, _ZIP))
    return not (is_packed or is_binary(decode(start[:4096], encoding)))


def _read_stream(
    head: bytes,
    rest: IO[bytes],
    source: str,
    line_patterns: LinePatterns,
    encoding: str | None,
    path: Path | None = None,
) -> Log:
    """A console log a block at a time, and anything else whole."""
    size = path.stat().st_size if path else 0
    head += rest.read(HEAD_BYTES)
    start = unpacked_start(head, HEAD_BYTES)
    text = decode(start[:4096], encoding)
    is_text = _is_text(start, encoding)
    opening = decode(start[: 2**16], encoding)
    is_page = (
        is_text
        and not line_patterns
        and (is_page_of_runs(opening, source) or is_latex(opening, source))
    )
    if (
        is_text
        and text
        and not is_page
        and (line_patterns or size > MAX_TEXT_BYTES or not _is_json_lines(opening))
        and (not _JSON_START.match(opening) or _BARE_LOSS.search(opening))
    ):
        data = blocks(head, rest, source, size)
        if log := read_console(start, data, source, line_patterns, encoding):
            log.findings += encoding_doubts(start, source, encoding)
            return log
    if size > MAX_TEXT_BYTES:
        if is_binary(text) and not is_event_file(head):
            raise _binary(source)
        raise too_large(source, f"the limit is {MAX_TEXT_BYTES // 2**20:,} MiB")
    return _read_bytes(head + read_all(rest, source), source, encoding, path)


def _read_bytes(data: bytes, source: str, encoding: str | None, path: Path | None) -> Log:
    if data.startswith(_GZIP):
        data = gunzip(data, source)
    if is_event_file(data):
        return read_events(data, source)
    if data.startswith(_PARQUET):
        log = read_parquet(data, source)
    elif data.startswith(_ZIP):
        log = read_workbook(data, source)
    elif is_binary(decode(data[:4096], encoding)):
        raise _binary(source)
    elif not (text := decode(data, encoding).replace("\0", "").rstrip("\x1a")).strip():
        raise UnknownFormatError(f"{source} is empty. Name a file that holds runs.")
    elif start := _JSON_START.match(text):
        log = read_json_records(text[start.end() :].rstrip().removesuffix("```"), source)
    elif _is_json_lines(text[: 2**16]):
        log = read_among_strays(text, source)
    else:
        log = (
            read_latex(text, source) or read_markdown(text, source) or read_delimited(text, source)
        )
        log = unfold_matrix(log, text)
    if not data.startswith((_PARQUET, _ZIP)):
        log.findings += encoding_doubts(data, source, encoding)
    return reshape_export(log, path)


def _is_json_lines(opening: str) -> bool:
    """Whether nearly all lines are JSON, and the others hold nothing that a console log would."""
    lines = [line for line in map(str.strip, opening.split("\n")) if line]
    strays = [line for line in lines if not line.startswith('{"')]
    return 0 < 4 * len(strays) <= len(lines) and not any(
        _BARE_LOSS.search(line) or "{" in line or may_hold_settings(mask(line)) for line in strays
    )


def _binary(source: str) -> UnknownFormatError:
    return UnknownFormatError(
        f"{source} is a binary file of no known format. Save it as CSV, xlsx, JSON or Parquet; "
        "pickles are never loaded."
    )
