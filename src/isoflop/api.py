"""The verbs of the Python API. Each reads runs, calls the statistics, and returns a result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from isoflop.errors import InputError
from isoflop.laws.estimator import fit_law
from isoflop.laws.points import isoflop_points
from isoflop.laws.result import Fit
from isoflop.runs.load import Runs, read
from isoflop.runs.select import split
from isoflop.runs.table import RunTable


def fit(
    runs: Runs,
    *,
    by: str | Sequence[str] = (),
    method: str = "akima",
    interval: str = "paper",
    noise: str | float = "auto",
    seed: int = 0,
    **reading: Any,
) -> Any:
    """The compute-optimal law; with `by`, a list with one for each group."""

    def fit_one(table: RunTable) -> Fit:
        points = isoflop_points(table)
        try:
            law = fit_law(points, method=method, interval=interval, noise=noise, seed=seed)
        except InputError as error:
            raise InputError(f"{table.name}: {error}") from None
        return replace(law, findings=table.findings + law.findings, group=table.group)

    fits = [
        fit_one(table)
        for table in split(read(runs, **reading), [by] if isinstance(by, str) else by)
    ]
    return fits if by else fits[0]


def predict(runs: Runs, flops: float | str, **options: Any) -> Any:
    """Size and tokens for a budget."""
    fits = fit(runs, **options)
    return [law.predict(flops) for law in fits] if isinstance(fits, list) else fits.predict(flops)
