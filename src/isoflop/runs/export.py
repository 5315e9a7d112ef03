"""Writing the run table in the format of a file's ending."""

import gzip
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from isoflop.messages.errors import InputError
from isoflop.runs.vocabulary.roles import COUNT_ROLES
from isoflop.storage.files import check_replaceable, replacing

ENDINGS = (".csv", ".tsv", ".parquet", ".json", ".jsonl", ".xlsx")
_MAX_SHEET_ROWS = 2**20 - 1
_HEADER_BYTES = 2**21
_FORMULA = re.compile(r"^(?='*[-=+@])")


def write_table(frame: pd.DataFrame, path: Path) -> None:
    packed = path.suffix.lower() == ".gz"
    ending = (path.with_suffix("") if packed else path).suffix.lower()
    if ending not in ENDINGS or (packed and ending in (".parquet", ".xlsx")):
        raise InputError(f"{path}: end the name in one of {', '.join(ENDINGS)}; text may add .gz.")
    check_replaceable(path, "a run table that isoflop wrote", _is_run_table)
    frame = _plain(frame)
    compression = "gzip" if packed else None
    with replacing(path) as scratch:
        if ending == ".parquet":
            frame.to_parquet(scratch, index=False)
        elif ending == ".xlsx":
            _write_workbook(frame, scratch)
        elif ending in (".json", ".jsonl"):
            frame.to_json(
                scratch,
                orient="records",
                lines=ending == ".jsonl",
                double_precision=15,
                compression=compression,
            )
        else:
            separator = "\t" if ending == ".tsv" else ","
            # An empty cell would say that nothing was measured.
            frame["loss"] = frame["loss"].astype(object).fillna("NaN")
            _inert(frame).to_csv(scratch, sep=separator, index=False, compression=compression)


def _is_run_table(path: Path) -> bool:
    """Every such table has the column `left_out`."""
    ending = path.suffix.lower()
    try:
        if ending == ".parquet":
            from pyarrow.parquet import read_schema

            return "left_out" in read_schema(path).names
        if ending == ".xlsx":
            return "left_out" in pd.read_excel(path, nrows=0).columns
        with gzip.open(path) if ending == ".gz" else path.open("rb") as file:
            return bool(re.search(rb'[,\t"]left_out\b', file.readline(_HEADER_BYTES)))
    except (OSError, EOFError, ValueError, KeyError, zlib.error, zipfile.BadZipFile):
        return False


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Counts as integers, and everything that is no number as text."""
    frame = frame.reset_index(drop=True)
    for name in frame.columns:
        column = frame[name]
        if not pd.api.types.is_numeric_dtype(column):
            frame[name] = column.astype("str")
        elif name in (*COUNT_ROLES, "seed"):
            known = column.dropna().to_numpy()
            if ((known == np.round(known)) & (np.abs(known) < 2**53)).all():
                frame[name] = column.astype("Int64")
    return frame


def _inert(frame: pd.DataFrame) -> pd.DataFrame:
    """With a quote before text that a spreadsheet would run as a formula."""
    for name in frame.select_dtypes("str").columns:
        frame[name] = frame[name].str.strip().str.replace(_FORMULA, "'", regex=True)
    return frame.rename(columns=lambda name: _FORMULA.sub("'", name))


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) > _MAX_SHEET_ROWS:
        raise InputError(f"{len(frame):,} rows do not fit on a sheet. Write .parquet or .csv.")
    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("runs")

    def cell(value: object) -> object:
        if pd.isna(value):
            return None
        if not isinstance(value, str) and value not in (np.inf, -np.inf):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type = "s"  # openpyxl takes text that begins with = for a formula
        return text

    for row in (frame.columns, *frame.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    workbook.save(path)
