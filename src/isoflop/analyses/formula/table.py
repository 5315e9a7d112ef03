"""A table under its own column names, which need not hold sizes, tokens or a loss."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoflop.messages.errors import InputError, TableError, did_you_mean
from isoflop.messages.findings import Finding
from isoflop.messages.units import DecimalMark, plural
from isoflop.runs.load import Runs
from isoflop.runs.readers.sources import read_sources
from isoflop.runs.table import Floats, RunTable
from isoflop.runs.vocabulary.numbers import to_numbers


@dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame
    source: str
    mark: DecimalMark | None = "."
    findings: tuple[Finding, ...] = ()

    @classmethod
    def of(cls, runs: Runs) -> "Table":
        if isinstance(runs, RunTable):
            return cls(runs.usable(), runs.name, findings=runs.findings)
        log, *others = read_sources([runs], [], None)
        if others:
            raise InputError(f"{runs} holds several tables. Name one, or join them with read().")
        if isinstance(runs, pd.DataFrame):
            if runs.columns.has_duplicates:
                twice = runs.columns[runs.columns.duplicated()][0]
                raise TableError(f"{log.source} has two columns named '{twice}'. Drop one.")
            log.frame.index = runs.index
        return cls(log.frame, log.source, log.decimal_mark, tuple(log.findings))

    def family(self, name: str) -> tuple[str, ...]:
        return tuple(column for column in self.frame if column.startswith(f"{name}_"))

    def numbers(self, names: str | Sequence[str]) -> Floats:
        """One column as a vector, or several as a matrix."""
        if not isinstance(names, str):
            return np.column_stack([self.numbers(name) for name in names])
        if names not in self.frame:
            hint = did_you_mean(names, self.frame)
            raise TableError(f"{self.source} has no column '{names}'. {hint}")
        column = self.frame[names]
        if pd.api.types.is_bool_dtype(column):
            column = column.astype(float)
        values = to_numbers(column, self.source, mark=self.mark).to_numpy(float, copy=True)
        if (bad := ~np.isfinite(values)).any():
            raise TableError(
                f"{self.place(bad)}: '{names}' is missing or not finite, in "
                f"{plural(bad.sum(), 'row')} in all. Fill the cells in, or drop the rows."
            )
        return values

    def place(self, rows: np.ndarray) -> str:
        """The first of these rows, for a message."""
        return f"{self.source}, {self.frame.index.name or 'row'} {self.frame.index[rows.argmax()]}"
