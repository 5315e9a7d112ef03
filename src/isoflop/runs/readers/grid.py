"""Cells as people lay them out: titles above the header, empty rows and columns, notes below."""

import re
from collections.abc import Sequence

import pandas as pd

from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.units import DecimalMark, plural, readings
from isoflop.runs.readers.log import Log
from isoflop.runs.vocabulary.losses import is_loss
from isoflop.runs.vocabulary.roles import matches, unit_of

HEAD_ROWS = 60
# Of a wider row, this many cells at each end tell whether it is the header.
_END_CELLS = 200
# The quote that keeps a spreadsheet from running text as a formula.
FORMULA_QUOTE = re.compile(r"^'(?='*[-=+@])")


def header_score(row: Sequence[object]) -> tuple[int, int]:
    """How much a row looks like a header: its known names, then its cells that are not numbers."""
    if len(row) > 2 * _END_CELLS:
        row = [*row[:_END_CELLS], *row[-_END_CELLS:]]
    names = [text for cell in row if cell is not None and (text := str(cell).strip())]
    names = [name for name in names if len(name) < 300 and not readings(name)]
    known = sum(bool(matches(name)) or is_loss(name) for name in names)
    return (known, len(names)) if len(names) > 1 else (0, 0)


def find_header(rows: Sequence[Sequence[object]]) -> int:
    return max(range(min(len(rows), HEAD_ROWS)), key=lambda row: header_score(rows[row]), default=0)


def unique_names(header: Sequence[object]) -> list[str]:
    names: dict[str, None] = {}
    for number, cell in enumerate(header, start=1):
        name = (
            FORMULA_QUOTE.sub("", " ".join(str(cell if cell is not None else "").split()))
            or f"column {number}"
        )
        names[f"{name} ({number})" if name in names else name] = None
    return list(names)


def to_log(body: pd.DataFrame, header: Sequence[object], source: str) -> Log:
    """The rows below a header. `body` has a column for each header cell, and NaN in empty cells."""
    if len(body) and _is_units(body.iloc[0]) and _stands_above_numbers(body):
        units = (str(cell).strip("()[] -") if pd.notna(cell) else "" for cell in body.iloc[0])
        header = [
            f"{name} ({unit})" if name and unit_of(f"params {unit}", "params") != 1 else name
            for name, unit in zip(header, units, strict=True)
        ]
        body = body.iloc[1:]
    body.columns = unique_names(header)
    filled = body.notna().to_numpy()
    titled = [cell is not None and bool(str(cell).strip()) for cell in header]
    kept = filled.any(axis=0) | titled
    body, filled = body.loc[:, kept], filled[:, kept]
    first = body.iloc[:, 0].astype(str).str.strip()
    # Files that were joined end to end repeat their header.
    repeated = (first == body.columns[0]).to_numpy() & (
        body.iloc[:, -1].astype(str).str.strip() == body.columns[-1]
    ).to_numpy()
    alone = filled[:, 0] & (filled.sum(axis=1) == 1)
    notes = alone.copy()
    notes[alone] = [not readings(text) for text in first[alone]]
    notes |= first.str.match(r"(?i)#\s|(?:grand )?(?:totals?|sum|mean|average):?$").to_numpy(
        bool, na_value=False
    )
    log = Log(body[filled.any(axis=1) & ~repeated & ~notes], source, _decimal_mark(body))
    if notes.any():
        places = f"{body.index.name} {listing(body.index[notes])}"
        message = f"Skipped {plural(int(notes.sum()), 'note or total')} in {source}, at {places}."
        log.findings.append(Finding("notes-skipped", "info", message))
    return log


def _is_units(row: pd.Series) -> bool:
    cells = [str(cell).strip("()[] ") for cell in row.dropna()]
    return len(cells) > 1 and not any(re.search(r"(?i)\d|^nan$", cell) for cell in cells)


def _stands_above_numbers(body: pd.DataFrame) -> bool:
    """In a table of words alone, the first row is one like any other."""
    below = body.iloc[1:HEAD_ROWS, body.iloc[0].notna().to_numpy()].to_numpy(object).ravel()
    return any(readings(str(cell)) for cell in below if pd.notna(cell))


def _decimal_mark(body: pd.DataFrame) -> DecimalMark | None:
    """The mark that the cells with only one reading agree on."""
    cells = pd.unique(body.iloc[:200, :200].to_numpy(object).ravel())
    found = (
        readings(cell) for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)
    )
    marks = {mark for options in found if len(options) == 1 for mark in options}
    return marks.pop() if len(marks) == 1 else None
