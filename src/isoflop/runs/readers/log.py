"""What every reader returns."""

from dataclasses import dataclass, field

import pandas as pd

from isoflop.findings import Finding
from isoflop.units import DecimalMark


@dataclass
class Log:
    """One source's records under its own column names. The index holds line or row numbers."""

    frame: pd.DataFrame
    source: str
    decimal_mark: DecimalMark | None = "."
    run: str | None = None
    """The name for its rows if it turns out to hold a single run."""
    findings: list[Finding] = field(default_factory=list)
