"""The commands that analyse runs."""

from pathlib import Path

import isoflop
from isoflop.cli.options import Fitting, Json, Reading, Runs
from isoflop.cli.output import say, show
from isoflop.errors import InputError
from isoflop.text import wrap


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


def import_(runs: Runs, /, *, out: Path, reading: Reading = Reading()) -> None:
    """Write the run table as it was understood.

    Example: isoflop import logs/ --name-pattern '{params}' --out runs.csv

    Args:
        out: A file that ends in .csv, .tsv, .parquet, .json, .jsonl or .xlsx.
    """
    table = reading.read(runs)
    table.save(out)
    for finding in table.findings:
        say(str(finding))
    try:
        table.usable("params", "tokens", "flops")
    except InputError as error:
        say(wrap(f"Not yet enough for a fit. {error}", rest="    "))
    say(f"Wrote {out}")


COMMANDS = (fit, predict, import_)
