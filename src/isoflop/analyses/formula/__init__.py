"""A formula of the user's own, fitted by the engine of every law."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

from numpy.typing import ArrayLike

from isoflop.analyses.formula.fitting import fit
from isoflop.analyses.formula.result import FormulaFit
from isoflop.analyses.formula.signature import Bounds, declare
from isoflop.analyses.formula.table import Table
from isoflop.messages.errors import InputError
from isoflop.messages.keywords import checked
from isoflop.messages.units import plural
from isoflop.runs.load import Runs

# Rows times parameters. The intervals take a thousand refits.
MOST_CELLS = 200_000


@checked
def fit_formula(
    function: Callable[..., Any],
    runs: Runs,
    *,
    target: str = "loss",
    start: Mapping[str, ArrayLike] | None = None,
    bounds: Bounds | None = None,
    seed: int = 0,
) -> FormulaFit:
    """Fit a Python function of named columns and parameters, under a robust loss.

    Args:
        function: Returns a number for each row. An argument with a default, or in `start`, is a
            parameter: a number or a vector. Any other names a column, or, as `w` does for all
            `w_*`, a matrix with one row for each of the table's.
        runs: A data frame, a run table, or the path of a table.
        target: The column that the function is to give.
        start: Starting values, which take the place of defaults.
        bounds: For a parameter, `(low, high)`. None leaves an end open, and equal ends fix it.
        seed: Of the draws behind the intervals.
    """
    if not isinstance(target, str):
        raise InputError(f"`target` is the name of one column, not {type(target).__name__}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"`seed` is a whole number from 0 up, not {seed!r}.")
    if not callable(function):
        kind = type(function).__name__
        raise InputError(f"The formula comes first, as a Python function, not {kind}.")
    table = Table.of(runs)
    targets = table.numbers(target)
    formula = declare(function, table, target, start, bounds)
    rows, parameters = len(targets), plural(formula.free.sum(), "parameter")
    if rows < formula.fewest_rows:
        raise InputError(
            f"{table.source} has {plural(rows, 'row')}, and a fit of {parameters} needs "
            f"{formula.fewest_rows}. Add runs, or fix a parameter with equal `bounds`."
        )
    if rows > (most := MOST_CELLS // len(formula.start)):
        raise InputError(
            f"{table.source} has {plural(rows, 'row')}, and a fit of {parameters} takes at most "
            f"{most:,}. Fit a sample of them."
        )
    formula.check(table)
    return FormulaFit(target, table, fit(formula, formula.inputs(table), targets, seed))
