"""The commands that analyse runs."""

import isoflop
from isoflop.cli.options import Fitting, Json, Reading, Runs
from isoflop.cli.output import show


def fit(
    runs: Runs, /, *, reading: Reading = Reading(), fitting: Fitting = Fitting(), json: Json = False
) -> None:
    """Fit the compute-optimal law.

    Example: isoflop fit runs.csv --by dataset
    """
    show(isoflop.fit(reading.read(runs), **fitting.keywords()), json)


def predict(
    runs: Runs,
    /,
    *,
    flops: str,
    reading: Reading = Reading(),
    fitting: Fitting = Fitting(),
    json: Json = False,
) -> None:
    """Forecast the best size and tokens for a budget.

    Example: isoflop predict runs.csv --flops 1e21
    """
    show(isoflop.predict(reading.read(runs), flops, **fitting.keywords()), json)


COMMANDS = (fit, predict)
