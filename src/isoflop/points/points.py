"""Points: one loss for each size at each budget, or at each length."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import SizeConvention
from isoflop.messages.findings import Finding
from isoflop.points.repeats import Repeats

Layout = Literal["budgets", "curves", "scattered"]


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of the run table, ordered by `flops` (now the budget) and `params`.

    Each has `seeds`, how many its loss is the mean of. With the layout `scattered` the rows are
    not gathered into budgets, and `flops` are their own.
    """

    frame: pd.DataFrame
    layout: Layout
    size_convention: SizeConvention | None
    findings: tuple[Finding, ...]
    repeats: Repeats
    """Every measurement of the study that was repeated with several seeds."""

    @cached_property
    def log_params(self) -> np.ndarray:
        return np.log(self.frame["params"].to_numpy())

    @cached_property
    def log_flops(self) -> np.ndarray:
        return np.log(self.frame["flops"].to_numpy())

    def by_budget(self) -> list[slice]:
        edges = np.flatnonzero(np.diff(self.frame["flops"].to_numpy(), prepend=0, append=np.inf))
        return list(map(slice, edges[:-1], edges[1:]))
