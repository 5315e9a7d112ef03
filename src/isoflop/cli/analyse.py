"""The commands that analyse runs."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import isoflop
from isoflop.cli.options import Asking, By, Fitting, Json, Reading, Runs
from isoflop.cli.output import say, show
from isoflop.cli.report import report
from isoflop.cli.watch import watch
from isoflop.messages.errors import InputError, did_you_mean
from isoflop.messages.findings import by_severity
from isoflop.messages.layout import wrap
from isoflop.messages.progress import working


def fit(
    runs: Runs,
    /,
    *,
    out: Path | None = None,
    reading: Reading = Reading(),
    fitting: Fitting = Fitting(),
    json: Json = False,
) -> None:
    """Fit the compute-optimal law.

    Example: isoflop fit runs.csv --by dataset --out law.json

    Args:
        out: Save the fit to this file, for predict.
    """
    fits = isoflop.fit(reading.read(runs), **fitting.keywords())
    if out:
        isoflop.save_fit(fits, out)
    show(fits, json)


def predict(
    source: Annotated[
        list[str],
        Parameter(help="Runs, a saved fit, or hoffmann, porian, kaplan or kaplan-adjusted."),
    ],
    /,
    *,
    asking: Asking = Asking(),
    reading: Reading = Reading(),
    fitting: Fitting = Fitting(),
    json: Json = False,
) -> None:
    """Forecast size, tokens, loss and hyperparameters.

    Example: isoflop predict runs.csv --gpus 64 --gpu H100 --hours 240
    """
    from isoflop.analyses.fit.published import NAMES
    from isoflop.api.questions import is_made

    first = source[0]
    made = len(source) == 1 and is_made(first)
    if made and reading != Reading():
        raise InputError(f"{first} is a fit, so options for reading runs cannot apply. Drop them.")
    if not made and first.isalpha() and not Path(first).exists():
        raise InputError(
            f"{first} is neither a file nor a published law. {did_you_mean(first, NAMES)}"
        )
    runs = first if made else reading.read(source)
    show(isoflop.predict(runs, **asking.keywords(), **fitting.keywords()), json)


def audit(
    runs: Runs, /, *, reading: Reading = Reading(), fitting: Fitting = Fitting(), json: Json = False
) -> None:
    """Say what may bias a study, and what to do about it.

    Example: isoflop audit runs.csv --set warmup_tokens=1.5B
    """
    show(isoflop.audit(reading.read(runs), **fitting.keywords()), json)


def backtest(
    runs: Runs, /, *, reading: Reading = Reading(), fitting: Fitting = Fitting(), json: Json = False
) -> None:
    """Forecast the largest budget and runs from the smaller ones.

    Example: isoflop backtest runs.csv
    """
    show(isoflop.backtest(reading.read(runs), **fitting.keywords()), json)


def compare(
    runs: Runs,
    /,
    *,
    baseline: str | None = None,
    cost: str | None = None,
    flops: str | None = None,
    reading: Reading = Reading(),
    fitting: Fitting = Fitting(),
    json: Json = False,
) -> None:
    """Say whether a change is better, and how much compute it saves.

    Example: isoflop compare runs.csv --by optimizer --baseline adamw

    Args:
        baseline: The group that the others are measured against (default: the first).
        cost: Measure the speed-up in this column, such as GPU hours, and not in FLOPs.
        flops: Also forecast the speed-up at this budget.
    """
    base, *others = isoflop.compare(
        reading.read(runs), baseline=baseline, cost=cost, flops=flops, **fitting.keywords()
    )
    show([base, *others] if json else [*others, base], json)


def hparams(
    runs: Runs,
    /,
    *,
    min_params: str | None = None,
    max_params: str | None = None,
    reading: Reading = Reading(),
    fitting: Fitting = Fitting(),
    json: Json = False,
) -> None:
    """Fit laws to a sweep of learning rates, batch sizes or other settings.

    Example: isoflop hparams sweep.csv --max-params 110M

    Args:
        min_params: Smaller sizes are left out of the laws, and check them.
        max_params: Larger sizes are left out of the laws, and check them.
    """
    show(
        isoflop.hparams(
            reading.read(runs), min_params=min_params, max_params=max_params, **fitting.keywords()
        ),
        json,
    )


def suggest(
    runs: Runs,
    /,
    *,
    flops: str | None = None,
    by: By = None,
    reading: Reading = Reading(),
    json: Json = False,
) -> None:
    """Say which runs to train next with your own trainer.

    Example: isoflop suggest runs.csv

    Args:
        flops: The budget to measure; by default the one that is due.
    """
    show(isoflop.suggest(reading.read(runs), flops, by=by), json)


def noise(
    runs: Runs, /, *, by: By = None, reading: Reading = Reading(), json: Json = False
) -> None:
    """Measure the spread between seeds as a function of the loss.

    Example: isoflop noise repeats.csv
    """
    show(isoflop.noise(reading.read(runs), by=by), json)


def paper(
    *, data: Path | None = None, out: Path = Path("isoflop-paper"), json: Json = False
) -> None:
    """Recompute the paper's table 1 and figures from the authors' IsoFLOP points.

    Example: isoflop paper --out figures

    Args:
        data: A folder with the authors' summary files; by default they are downloaded.
        out: The folder for the figures (default: isoflop-paper).
    """
    from isoflop.paper.figures import save_figures
    from isoflop.paper.release import read_release
    from isoflop.paper.results import recompute

    with working("Reading the authors' points"):
        points = read_release(data)
    with working("Fitting the paper's experiments"):
        results = recompute(points)
    show(results, json)
    with working("Drawing the figures"):
        figures = save_figures(results, out)
    say(f"Wrote {len(figures)} figures to {out}")


def import_(runs: Runs, /, *, out: Path, reading: Reading = Reading(), json: Json = False) -> None:
    """Write the run table as it was understood.

    Example: isoflop import logs/ --name-pattern '{params}' --out runs.csv

    Args:
        out: A file that ends in .csv, .tsv, .parquet, .json, .jsonl or .xlsx.
    """
    from isoflop.points.axis import AMOUNTS, only_axis

    table = reading.read(runs, in_full=True)
    table.save(out)
    if json:
        show(table, json)
    for finding in by_severity(table.findings):
        say(str(finding))
    try:
        table.usable(*(() if only_axis(table) else AMOUNTS))
    except InputError as error:
        say(wrap(f"Not yet enough for a fit. {error}", rest="    "))
    say(f"Wrote {out}")


COMMANDS = (
    *(fit, predict, audit, backtest, compare, watch),
    *(hparams, noise, suggest, report, import_, paper),
)
