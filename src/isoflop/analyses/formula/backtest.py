"""A formula refitted without some rows, and tried on them."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from isoflop.analyses.formula.findings import NOT_CONVERGED
from isoflop.analyses.formula.fitting import Fitted, fit
from isoflop.analyses.formula.table import Table
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding
from isoflop.messages.layout import columns, wrap
from isoflop.messages.results import Result
from isoflop.messages.units import decimals, number, plural

FOLDS = 5


@dataclass(frozen=True, repr=False, eq=False)
class FormulaBacktest(Result):
    """How well a formula forecasts rows that it was not fitted to.

    Its frame has each hidden `row`, by the table's index, with what was `measured` and `forecast`.
    """

    highest: str | None
    """The column whose highest rows were hidden, or None for cross-validation."""
    rows: int
    coverage: float
    """The share of hidden rows within their 95% intervals."""
    error: float
    """The mean absolute error, in the target's unit."""
    rank_correlation: float | None
    """Spearman's, or None where forecasts or measurements are all alike."""
    findings: tuple[Finding, ...]
    _frame: pd.DataFrame

    def _rows(self) -> pd.DataFrame:
        return self._frame.set_axis(self._frame.index.to_flat_index()).reset_index(names="row")

    def to_dict(self) -> dict[str, Any]:
        names = ("highest", "rows", "coverage", "error", "rank_correlation")
        findings = [asdict(finding) for finding in self.findings]
        return {name: getattr(self, name) for name in names} | {"findings": findings}

    def __str__(self) -> str:
        rows, rank = plural(self.rows, "row"), self.rank_correlation
        title = (
            f"Forecast the {rows} highest in {self.highest} from the others."
            if self.highest
            else f"Forecast {rows} by cross-validation."
        )
        figures = [
            ("Intervals that held", f"{round(self.coverage * self.rows):,} of {self.rows:,}"),
            ("Mean error", number(self.error)),
            ("Rank correlation", "none" if rank is None else decimals(rank)),
        ]
        return "\n".join([wrap(title), columns(figures), *map(str, self.findings)])


def _folds(whole: Fitted, table: Table, highest: str | None) -> list[np.ndarray]:
    """For each refit, whether each row is hidden."""
    rows, fewest = len(whole.targets), whole.chart.formula.fewest_rows
    if highest is None:
        fold = np.random.default_rng(whole.seed).permutation(rows) % FOLDS
        folds = [fold == one for one in np.unique(fold)]
    elif isinstance(highest, str):
        values = table.numbers(highest)
        folds = [values >= np.sort(values)[-max(rows // FOLDS, 1)]]
    else:
        raise InputError(f"`highest` is the name of one column, not {type(highest).__name__}.")
    if (left := min((~hidden).sum() for hidden in folds)) < fewest:
        which = f"the rows highest in '{highest}'" if highest else "a fifth of the rows"
        raise InputError(
            f"Hiding {which} leaves {plural(left, 'row')}, and the fit needs {fewest}. Add runs."
        )
    return folds


def backtest(whole: Fitted, table: Table, highest: str | None) -> FormulaBacktest:
    folds, forecasts = _folds(whole, table, highest), np.zeros((len(whole.targets), 3))
    converged = True
    for hidden in folds:
        known, asked = ({k: v[rows] for k, v in whole.inputs.items()} for rows in (~hidden, hidden))
        refit = fit(whole.chart.formula, known, whole.targets[~hidden], whole.seed)
        forecasts[hidden] = [(e.value, e.low, e.high) for e in refit.forecast(asked)]
        converged &= refit.converged
    names = ["forecast", "forecast_low", "forecast_high"]
    frame = pd.DataFrame(forecasts, table.frame.index, names)
    frame.insert(0, "measured", whole.targets)
    frame = frame[np.any(folds, axis=0)]
    rank = frame[["measured", "forecast"]].corr("spearman").iloc[0, 1]
    return FormulaBacktest(
        highest,
        len(frame),
        float(frame["measured"].between(frame["forecast_low"], frame["forecast_high"]).mean()),
        float((frame["forecast"] - frame["measured"]).abs().mean(skipna=False)),
        None if np.isnan(rank) else float(rank),
        () if converged else (NOT_CONVERGED,),
        frame,
    )
