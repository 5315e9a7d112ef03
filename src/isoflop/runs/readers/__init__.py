"""One small reader for each format."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from isoflop.errors import InputError
from isoflop.runs.readers import study_layout
from isoflop.runs.readers.log import Log
from isoflop.runs.readers.study_folder import read_study_folder


def read_source(source: object) -> Iterator[Log]:
    if isinstance(source, pd.DataFrame):
        yield Log(source.reset_index(drop=True), "the data frame")
    elif ((path := Path(str(source))) / study_layout.INDEX).exists():
        yield read_study_folder(path)
    elif path.is_file():
        frame = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""])
        frame.index = pd.RangeIndex(2, len(frame) + 2, name="line")
        yield Log(frame, str(path), run=path.stem)
    else:
        raise InputError(f"{path}: no such file or study folder.")
