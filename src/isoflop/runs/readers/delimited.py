"""CSV, TSV and their relatives."""

import contextlib
import csv
import io
import itertools
import re

import pandas as pd

from isoflop.messages.errors import InputError, TableError
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.runs.readers import grid
from isoflop.runs.readers.limits import MAX_COLUMNS, check_size
from isoflop.runs.readers.log import Log, UnknownFormatError, cut_off, looks_cut, maybe_cut_off

_DELIMITERS = (",", ";", "\t", "|", " ")
_SAMPLE_CHARS = 2**21


def _rows(text: str, delimiter: str, most: int) -> list[tuple[int, list[str]]]:
    """The first rows, each with the number of the line that it ends on."""
    sample = text[: text.find("\n", _SAMPLE_CHARS) + 1 or len(text)]
    reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[int, list[str]]] = []
    with contextlib.suppress(csv.Error):
        rows.extend((reader.line_num, row) for row in itertools.islice(reader, most))
    return rows


def _check_width(text: str, source: str) -> None:
    """Before any cell is looked at."""
    quotes = 0
    for line in itertools.islice(re.finditer(r".+", text), grid.HEAD_ROWS):
        if len(line[0]) > MAX_COLUMNS and quotes % 2 == 0:
            cells = re.sub(r'"[^"]*"', "_", line[0]).rstrip("".join(_DELIMITERS))
            marks = max(map(cells.count, _DELIMITERS[:-1]))
            check_size(source, 1, marks + 1 if marks else len(cells.split()))
        quotes += line[0].count('"')


def _layout(text: str) -> tuple[str, int, list[str]] | None:
    """The delimiter, header line and header that make the text most like a table."""
    best, found = (0, (0, 0)), None
    for delimiter in _DELIMITERS:
        may_split = not found if delimiter == " " else delimiter in text
        if may_split and (rows := _rows(text, delimiter, grid.HEAD_ROWS)):
            index = grid.find_header([row for _, row in rows])
            line, header = rows[index]
            below = [row for _, row in rows[index + 1 :] if any(row)]
            fitting = sum(len(row) == len(header) for row in below)
            # Any sentence splits at its spaces, so those count only if the rows line up.
            if delimiter == " " and (fitting < 0.8 * len(below) or not below):
                continue
            score = (2 * fitting >= len(below), grid.header_score(header))
            if score[1] > (0, 0) and score > best:
                best, found = score, (delimiter, line, header)
    return found


def read_delimited(text: str, source: str) -> Log:
    _check_width(text, source)
    if not (layout := _layout(text)):
        raise UnknownFormatError(
            f"{source} is neither a table with a header nor a known log. For a text log, describe "
            f"a line with {option('line_pattern')}, such as 'step {{step}} loss {{loss}}'."
        )
    delimiter, header_line, header = layout
    check_size(source, text.count("\n", 0, -1) + 1 - header_line, len(header))
    body = "".join(text.split("\n", header_line)[header_line:])
    is_cut, remarks = _ending(body, delimiter, len(header), source)
    if is_cut:
        body = body[: body.rfind("\n") + 1]
    frame = _parse(body, delimiter, len(header), header_line, source)
    if re.search(r"'[-=+@]", body):
        frame = frame.apply(lambda column: column.str.replace(grid.FORMULA_QUOTE, "", regex=True))
    log = grid.to_log(frame, header, source)
    if log.decimal_mark is None and delimiter == ";" and "," in body:
        log.decimal_mark = ","
    log.findings += remarks
    return log


def _ending(body: str, delimiter: str, width: int, source: str) -> tuple[bool, list[Finding]]:
    """Whether the last line is cut off, and what is to be said about it."""
    if not body or body.endswith("\n"):
        return False, []
    lines = body[-_SAMPLE_CHARS:].split("\n")[-20:]
    *earlier, last = [row for line in lines for _, row in _rows(line + "\n", delimiter, 1)] or [[]]
    if lines[-1].count('"') % 2 or len(last) < width:
        return True, [cut_off(source)]
    cell, above = last[-1].strip(), [row[-1].strip() for row in earlier if len(row) == len(last)]
    if looks_cut(cell, above):
        return True, [cut_off(source)]
    return False, maybe_cut_off(source, cell, above)


def _parse(body: str, delimiter: str, width: int, header_line: int, source: str) -> pd.DataFrame:
    def too_many(line: int) -> InputError:
        return TableError(
            f"{source}, line {line}: more cells than the header's {width}. If a cell holds "
            f"'{delimiter}', as a decimal mark for instance, put it in double quotes."
        )

    # One spare column takes a trailing delimiter, and shows cells that have no header.
    spare = delimiter.join(['""'] * (width + 1)) + "\n"
    try:
        frame = pd.read_csv(
            io.BytesIO((spare + body).encode(errors="replace")),
            sep=delimiter,
            header=None,
            dtype="str",
            keep_default_na=False,
            na_values=[""],
            skipinitialspace=True,
            skip_blank_lines=False,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        if line := re.search(r"in line (\d+)", str(error)):
            raise too_many(header_line + int(line[1]) - 1) from None
        raise TableError(f"{source}: a double quote is never closed. Mend the file.") from None
    frame.index = pd.RangeIndex(header_line + 1, header_line + 1 + len(frame), name="line")
    if (extra := frame.pop(width).notna()).any():
        raise too_many(extra.idxmax())
    return frame
