"""The table of runs in LaTeX source."""

import re
from collections.abc import Iterator

import pandas as pd

from isoflop.messages.errors import TableError, listing
from isoflop.messages.findings import Finding
from isoflop.runs.readers import grid
from isoflop.runs.readers.limits import check_size
from isoflop.runs.readers.log import Log
from isoflop.runs.vocabulary.losses import is_loss

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*+\})*+\})*+\}"
_BEGIN = re.compile(
    rf"(?m)^[^%\n\"]*?\\begin\{{(tabular[x*]?|longtable)\}}(?:\[\w\]|{_GROUP}){{1,3}}"
)
_NO_CONTENT = re.compile(
    r"\\(?:(?:top|mid|bottom)rule|hline|addlinespace|end(?:first)?head)(?:\[[^\]]*\])?"
    r"|\\(?:c(?:midrule|line)(?:\(\w*\))?|(?:row|cell|text)?color(?:\[\w+\])?|cite[pt]?|footnote"
    rf"|tnote|label|phantom){_GROUP}"
)
_SPAN = re.compile(r"\\multi(column|row)\{(\d{1,3})\}" + _GROUP)
_SPELLINGS = (
    (r"(?<=\d)\s*\\(?:times|cdot)\s*10\^\{?([-+]?\d+)\}?", r"e\1"),
    (r"10\^\{?([-+]?\d+)\}?", r"1e\1"),
    (r"(?<=\d)\s*(?:_\{\s*)?\\pm.*|\^\{?(?:\*+|\\d?dagger|\\ast)\}?|\\[,;!]", ""),
    (r"\\times", "x"),
    (r"\\(beta|eta)", r"\1"),
    (r"\\[a-zA-Z]+|[{}$]", ""),
    (r"\\([_%&#])", r"\1"),
    (r"~|\\ ", " "),
)
Rows = dict[int, list[str | None]]


def is_latex(text: str, source: str) -> bool:
    return source.lower().endswith(".tex") or (
        "\\begin{" in text and text.lstrip().startswith(("\\", "%")) and bool(_BEGIN.search(text))
    )


def read_latex(text: str, source: str) -> Log | None:
    """The longest table with a loss."""
    if not is_latex(text, source):
        return None
    if not (logs := [_to_log(rows, source) for rows in _tables(text, source) if len(rows) > 1]):
        raise TableError(f"{source} has no whole tabular environment. Name the file with one.")
    with_loss = [log for log in logs if any(map(is_loss, log.frame.columns))]
    best = max(with_loss or logs, key=lambda log: len(log.frame))
    if others := [log.frame.index.min() for log in with_loss if log is not best]:
        message = (
            f"The table at line {best.frame.index.min()} of {source} is read. Skipped those with "
            f"a loss at line {listing(others)}."
        )
        remedy = "To read another, save it as a file of its own."
        best.findings.append(Finding("notes-skipped", "warning", message, remedy=remedy))
    return best


def _tables(text: str, source: str) -> Iterator[Rows]:
    text = re.sub(r"(?<!\\)%.*", "", text)
    for begin in _BEGIN.finditer(text):
        if (end := text.find(f"\\end{{{begin[1]}}}", begin.end())) < 0:
            continue
        rows: Rows = {}
        line = text.count("\n", 0, begin.end()) + 1
        spans: dict[int, tuple[int, str | None]] = {}
        for row in re.split(r"\\\\(?:\[[\d.-]+\w+\])?", text[begin.end() : end]):
            line += row.count("\n")
            if any(cells := _cells(_NO_CONTENT.sub("", row), spans)):
                check_size(source, len(rows), len(cells))
                rows[max(line, next(reversed(rows), 0) + 1)] = cells
        yield rows


def _cells(row: str, spans: dict[int, tuple[int, str | None]]) -> list[str | None]:
    """`spans` holds, for each column, the cell that reaches down and how many rows further."""
    cells: list[str | None] = []
    for cell in re.split(r"(?<!\\)&", row):
        sizes = {direction: int(size) for direction, size in _SPAN.findall(cell)}
        text = _plain(_SPAN.sub("", cell))
        left, above = spans.get(len(cells), (0, None))
        if not text and left > 0:
            text, sizes["row"] = above, left
        spans[len(cells)] = sizes.get("row", 1) - 1, text
        cells += [text, *[None] * (sizes.get("column", 1) - 1)]
    return cells


def _plain(cell: str) -> str | None:
    for spelling, plain in _SPELLINGS:
        cell = re.sub(spelling, plain, cell)
    return " ".join(cell.split()) if cell.strip(" \t\r\n-") else None


def _to_log(rows: Rows, source: str) -> Log:
    width = max(map(len, rows.values()))
    cells = [row + [None] * (width - len(row)) for row in rows.values()]
    below = grid.find_header(cells) + 1
    lines = pd.Index(list(rows)[below:], name="line")
    body = pd.DataFrame(cells[below:], lines, range(width), dtype="str")
    return grid.to_log(body, cells[below - 1], source)
