"""A fitted formula."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from isoflop.analyses.formula.backtest import FormulaBacktest, backtest
from isoflop.analyses.formula.findings import NOT_CALIBRATED, NOT_CONVERGED, unsettled
from isoflop.analyses.formula.fitting import Fitted
from isoflop.analyses.formula.signature import Formula
from isoflop.analyses.formula.table import Table
from isoflop.laws.estimate import Estimate
from isoflop.messages.errors import InputError, did_you_mean, listing
from isoflop.messages.findings import Finding, by_severity
from isoflop.messages.layout import columns, wrap
from isoflop.messages.results import Result
from isoflop.messages.units import number, plural
from isoflop.runs.load import Runs, as_list

_MOST_SHOWN = 20


@dataclass(frozen=True, repr=False, eq=False)
class FormulaFit(Result):
    """A formula of one's own, fitted to runs. Its intervals assume that the formula is right."""

    target: str
    _table: Table
    _fitted: Fitted

    @property
    def _formula(self) -> Formula:
        return self._fitted.chart.formula

    @property
    def columns(self) -> dict[str, list[str]]:
        """The columns behind each argument, in the order in which the function gets them."""
        return {name: as_list(own) for name, own in self._formula.columns.items()}

    @cached_property
    def parameters(self) -> dict[str, Estimate]:
        """A vector `t` gives `t[0]`, `t[1]` and so on. What is not settled spans its bounds."""
        return dict(zip(self._formula.labels, self._fitted.parameters(), strict=True))

    @property
    def converged(self) -> bool:
        """Whether the search ended at a minimum, which may be a local one."""
        return self._fitted.converged

    @property
    def scatter(self) -> float:
        """How far a measurement lies from the formula, as a robust standard deviation."""
        return self._fitted.scatter

    @property
    def findings(self) -> tuple[Finding, ...]:
        """They always say that the intervals are not calibrated on public studies."""
        found = [*self._table.findings, NOT_CALIBRATED]
        if not self.converged:
            found.append(NOT_CONVERGED)
        if names := np.array(self._formula.labels)[self._fitted.unsettled].tolist():
            found.append(unsettled(names))
        return by_severity(found)

    def predict(self, runs: Runs | None = None, /, **values: ArrayLike) -> Any:
        """Forecast a new measurement.

        Keywords give one row, by the function's arguments or the table's columns, and the answer
        is an `Estimate`. A table gives a frame with its index, and the columns TARGET, TARGET_low
        and TARGET_high.
        """
        if (runs is None) == (not values):
            raise InputError(f"Give a table, or else keywords: {listing(self.columns, 10)}.")
        table = self._row(values) if runs is None else Table.of(runs)
        forecasts = self._fitted.forecast(self._formula.inputs(table))
        if (bad := np.array([not np.isfinite(one.value) for one in forecasts])).any():
            place = table.source if runs is None else table.place(bad)
            raise InputError(f"{place}: {self._formula.name} has no finite value there.")
        if runs is None:
            return forecasts[0]
        names = [self.target + end for end in ("", "_low", "_high")]
        rows = [(one.value, one.low, one.high) for one in forecasts]
        return pd.DataFrame(rows, table.frame.index, names, float)

    def _row(self, values: dict[str, ArrayLike]) -> Table:
        known = self.columns | {name: [name] for own in self.columns.values() for name in own}
        cells: dict[str, Any] = {}
        for name, value in values.items():
            if name not in known:
                raise InputError(f"The formula takes no '{name}'. {did_you_mean(name, known)}")
            names, entries = known[name], np.atleast_1d(np.asarray(value, object))
            if entries.shape != (len(names),):
                raise InputError(
                    f"`{name}` takes {plural(len(names), 'number')}, for {listing(names)}. "
                    "For several forecasts, give a data frame."
                )
            if isinstance(value, pd.Series) and set(value.index) == set(names):
                entries = value[names].to_numpy()
            if twice := cells.keys() & names:
                raise InputError(f"'{min(twice)}' is given twice, alone and in its family.")
            cells.update(zip(names, entries, strict=True))
        if missing := [name for own in self.columns.values() for name in own if name not in cells]:
            raise InputError(f"The forecast also needs {listing(missing)}.")
        return Table(pd.DataFrame([cells]), "predict()")

    def residuals(self) -> pd.DataFrame:
        """Each row's `measured` and `fitted` value, the `residual` between them, and its `weight`.

        The weight falls from 1 towards 0 as the robust loss discounts the row.
        """
        measured, fitted = self._fitted.targets, self._fitted.values
        content = {"measured": measured, "fitted": fitted, "residual": measured - fitted}
        return pd.DataFrame(content | {"weight": self._fitted.weights}, self._table.frame.index)

    def backtest(self, highest: str | None = None) -> FormulaBacktest:
        """Refit without the fifth of the rows that is `highest` in a column, and forecast those.

        Rows that tie are hidden together. Without a column, each random fifth is hidden in turn.
        """
        return backtest(self._fitted, self._table, highest)

    def _records(self) -> list[dict[str, Estimate]]:
        return [self.parameters]

    def to_dict(self) -> dict[str, Any]:
        """The numbers and findings, without the function."""
        return {
            "target": self.target,
            "columns": self.columns,
            "parameters": {name: asdict(one) for name, one in self.parameters.items()},
            "scatter": self.scatter,
            "converged": self.converged,
            "findings": [asdict(finding) for finding in self.findings],
        }

    def _title(self) -> str:
        rows, scatter = plural(len(self._table.frame), "row"), number(self.scatter, 2)
        return (
            f"Fitted {self._formula.name} to {self.target} in {rows}, with a scatter of {scatter}."
        )

    def __repr__(self) -> str:
        # Without the intervals, which take a thousand refits.
        return f"<FormulaFit: {self._title()}>"

    def __str__(self) -> str:
        families = "".join(
            f" {name} is {listing(own)}." for name, own in self.columns.items() if own != [name]
        )
        rows = [(name, str(one)) for name, one in self.parameters.items()]
        if len(rows) > _MOST_SHOWN:
            rows[_MOST_SHOWN - 1 :] = [("…", f"{len(rows) - _MOST_SHOWN + 1} more in .parameters")]
        title = wrap(self._title() + families)
        return "\n".join([title, columns(rows), *map(str, self.findings)])
