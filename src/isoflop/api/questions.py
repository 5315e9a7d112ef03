"""The verbs of the Python API. Each reads runs, calls the statistics, and returns a result.

With `by`, a verb returns a list with one result for each group.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias, Unpack, overload

import pandas as pd

from isoflop.analyses.backtest import Backtest
from isoflop.analyses.compare.group import Group
from isoflop.analyses.compare.result import Comparison, compare_groups
from isoflop.analyses.fit.published import NAMES, published_fit
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.hparams.fitting import fit_hparams
from isoflop.analyses.hparams.result import Hparams
from isoflop.analyses.predict.frames import forecasts, is_frame
from isoflop.analyses.predict.question import Amount, Amounts
from isoflop.analyses.predict.result import Prediction
from isoflop.analyses.suggest import Suggestion, suggest_runs
from isoflop.analyses.watch.result import Watch
from isoflop.analyses.watch.watcher import watch_run
from isoflop.api import reports
from isoflop.api.axis_fitter import fitter_for
from isoflop.api.commands import Call
from isoflop.api.fitter import Fitter
from isoflop.api.options import Options, Reading, estimator_for, for_each_group
from isoflop.api.provenance import Tracer
from isoflop.api.saved import is_saved_fit, load_fit
from isoflop.checks import Audit
from isoflop.messages.errors import InputError, OptionError
from isoflop.messages.keywords import checked, checked_with, keywords
from isoflop.messages.spelling import option
from isoflop.messages.units import parse_positive
from isoflop.points.convention import recount_table
from isoflop.points.noise import Noise, measure_noise
from isoflop.runs.load import Runs, Texts
from isoflop.runs.pairing import read_pair
from isoflop.runs.readers.trackers.address import with_curves
from isoflop.runs.schedule import read_schedule
from isoflop.runs.table import RunTable

File: TypeAlias = str | os.PathLike[str]


@overload
def fit(runs: Runs, *, by: None = None, **options: Unpack[Options]) -> Fit: ...
@overload
def fit(runs: Runs, *, by: Texts, **options: Unpack[Options]) -> list[Fit]: ...
@checked
def fit(runs: Runs, *, by: Texts | None = None, **options: Unpack[Options]) -> Fit | list[Fit]:
    """Fit the compute-optimal law: the best size, tokens and loss for any budget.

    Args:
        runs: A path to tables, logs or a study folder; a data frame; a list of them; or a
            `RunTable`.
        by: Columns whose values split the runs into groups.
        options: The keywords of `read`, and `size`, `method`, `interval`, `noise`, `seed`, `sweep`
            and `metric`, which mean what the command's options do.

    Returns:
        A `Fit`, or with `by` a list with one for each group.
    """
    tracer = Tracer(options)
    return for_each_group(
        runs, by, options, lambda table: fitter_for(table, options).shown_fit(tracer)
    )


def is_made(source: object) -> bool:
    """Whether `source` is a fit, a saved fit or the name of a published law, and not runs."""
    is_published = isinstance(source, str) and source.lower() in NAMES and not Path(source).exists()
    return isinstance(source, Fit) or is_published or is_saved_fit(source)


def _fits(source: Any, options: Mapping[str, Any]) -> Fit | list[Fit]:
    """The fit of runs, or one that is already made."""
    if not is_made(source):
        return fit(source, **options)
    if given := [name for name, value in options.items() if value is not None]:
        raise OptionError(
            f"A fit is already made, so {option(min(given))} cannot apply. Fit the runs again with "
            "it."
        )
    if isinstance(source, Fit):
        return source
    return load_fit(source) if is_saved_fit(source) else published_fit(source.lower())


@overload
def predict(
    source: Runs | Fit, flops: pd.DataFrame, *, by: Texts | None = None, **options: Any
) -> pd.DataFrame: ...
@overload
def predict(
    source: Runs | Fit, flops: Amount = None, *, by: None = None, **options: Any
) -> Prediction: ...
@overload
def predict(
    source: Runs | Fit, flops: Amounts = None, *, by: Texts | None = None, **options: Any
) -> list[Prediction]: ...
@checked_with(*keywords(Fit.predict), *Options.__annotations__)
def predict(
    source: Runs | Fit, flops: Any = None, *, by: Texts | None = None, **options: Any
) -> Prediction | list[Prediction] | pd.DataFrame:
    """A forecast from runs, a fit, a saved fit, or the name of a published law.

    Takes the keywords of `Fit.predict`, and for runs those of `fit`. A fit that was saved with `by`
    gives a list too, and so does a list of questions: for each group in turn, all its forecasts.
    A frame of questions in the place of `flops` gives one frame.
    """
    asked = options.keys() & keywords(Fit.predict)
    if not is_made(source):
        asked.discard("metric")  # runs are fitted for their metrics, and a fit picks among its own
    question = {name: options.pop(name) for name in asked}
    fits = _fits(source, {"by": by, **options})
    if isinstance(fits, Fit):
        return fits.predict(flops, **question)
    if is_frame(flops):
        return forecasts([law.predict for law in fits], flops, question)
    answers = [law.predict(flops, **question) for law in fits]
    return [one for entry in answers for one in (entry if isinstance(entry, list) else [entry])]


@overload
def audit(runs: Runs, *, by: None = None, **options: Unpack[Options]) -> Audit: ...
@overload
def audit(runs: Runs, *, by: Texts, **options: Unpack[Options]) -> list[Audit]: ...
@checked
def audit(
    runs: Runs, *, by: Texts | None = None, **options: Unpack[Options]
) -> Audit | list[Audit]:
    """Look for what may bias a study, as an `Audit`. Runs that allow no law yet are checked too."""
    return for_each_group(runs, by, options, lambda table: fitter_for(table, options).audit())


@overload
def backtest(runs: Runs, *, by: None = None, **options: Unpack[Options]) -> Backtest: ...
@overload
def backtest(runs: Runs, *, by: Texts, **options: Unpack[Options]) -> list[Backtest]: ...
@checked
def backtest(
    runs: Runs, *, by: Texts | None = None, **options: Unpack[Options]
) -> Backtest | list[Backtest]:
    """Hide the largest budget and the largest runs, and forecast them from the rest."""
    if options.get("sweep") is not None:
        raise OptionError(
            f"{option('sweep')} changes no forecast of a size or a loss, so a backtest cannot use "
            "it. Drop it."
        )
    return for_each_group(runs, by, options, lambda table: fitter_for(table, options).backtest())


@checked
def compare(
    runs: Runs,
    *,
    by: Texts = (),
    baseline: str | None = None,
    cost: str | None = None,
    flops: Amount = None,
    **options: Unpack[Options],
) -> list[Comparison]:
    """Measure each group's speed-up over a baseline, whose own `Comparison` comes first.

    `by` names the column that tells the groups apart, and `baseline` the baseline's value in it, by
    default the first in alphabetical order.

    The speed-up is in FLOPs, or in the column `cost`. With `flops` it is also forecast there.
    """
    if options.get("metric"):
        raise OptionError(f"{option('metric')} does not apply here: losses are compared. Drop it.")
    budget = None if flops is None else parse_positive(flops, option("flops"))

    def as_group(table: RunTable) -> Group:
        return Fitter(table, options).as_group()

    groups = for_each_group(runs, by, options, as_group) if by else []
    assert isinstance(groups, list)
    return compare_groups(groups, baseline, cost, budget)


@overload
def report(
    runs: Runs,
    out: File,
    *,
    by: None = None,
    figures: File | None = None,
    title: str | None = None,
    flops: Amount = None,
    baseline: str | None = None,
    cost: str | None = None,
    **options: Unpack[Options],
) -> Fit: ...
@overload
def report(
    runs: Runs,
    out: File,
    *,
    by: Texts,
    figures: File | None = None,
    title: str | None = None,
    flops: Amount = None,
    baseline: str | None = None,
    cost: str | None = None,
    **options: Unpack[Options],
) -> list[Fit]: ...
@checked
def report(
    runs: Runs,
    out: File,
    *,
    by: Texts | None = None,
    figures: File | None = None,
    title: str | None = None,
    flops: Amount = None,
    baseline: str | None = None,
    cost: str | None = None,
    **options: Unpack[Options],
) -> Fit | list[Fit]:
    """Write the report: one HTML file that opens with the decision and works offline.

    Args:
        runs: As for `fit`, like `by` and the other options.
        out: The page to write.
        figures: A folder for each figure as SVG, PDF and PNG.
        title: The page's name.
        flops: The budget that the page opens with; by default ten times the largest measured.
        baseline: With `by`, the group that the others are measured against.
        cost: With `by`, the column in which speed-ups are measured, in the place of FLOPs.

    Returns:
        The fit that it shows, or with `by` a list of them.
    """
    from isoflop.reporting.page import write_report

    if Path(out).suffix.lower() not in reports.PAGE_ENDINGS:
        raise InputError(f"{out}: the report is a page, so end its name in .html.")
    budget = None if flops is None else parse_positive(flops, option("flops"))
    asked = {"by": by, "baseline": baseline, "cost": cost, "flops": flops, "title": title}
    call = Call("report", runs, {**options, **asked, "figures": figures, "out": out})
    content = reports.gather(
        with_curves(runs), by, options, call, baseline=baseline, cost=cost, flops=budget
    )
    write_report(replace(content, title=title), Path(out), Path(figures) if figures else None)
    fits = [experiment.fit for experiment in content.experiments]
    return fits if by else fits[0]


@overload
def suggest(
    runs: Runs, flops: Amount = None, *, by: None = None, **options: Unpack[Reading]
) -> Suggestion: ...
@overload
def suggest(
    runs: Runs, flops: Amount = None, *, by: Texts, **options: Unpack[Reading]
) -> list[Suggestion]: ...
@checked
def suggest(
    runs: Runs, flops: Amount = None, *, by: Texts | None = None, **options: Unpack[Reading]
) -> Suggestion | list[Suggestion]:
    """Name the runs that narrow the forecast of the best size most for their cost.

    `flops` is the budget to measure; by default isoflop chooses it.
    """
    budget = None if flops is None else parse_positive(flops, option("flops"))
    verb = partial(suggest_runs, flops=budget)
    return for_each_group(runs, by, options, verb)


@overload
def hparams(
    runs: Runs,
    *,
    by: None = None,
    min_params: Amount = None,
    max_params: Amount = None,
    **options: Unpack[Options],
) -> Hparams: ...
@overload
def hparams(
    runs: Runs,
    *,
    by: Texts,
    min_params: Amount = None,
    max_params: Amount = None,
    **options: Unpack[Options],
) -> list[Hparams]: ...
@checked
def hparams(
    runs: Runs,
    *,
    by: Texts | None = None,
    min_params: Amount = None,
    max_params: Amount = None,
    **options: Unpack[Options],
) -> Hparams | list[Hparams]:
    """The best values of the settings that a sweep varies, and their laws in size and tokens.

    Sizes outside `min_params` to `max_params` are left out of the laws and check them.
    """
    if options.get("sweep") is not None:
        raise OptionError(
            f"{option('sweep')} does not apply here: the runs are the sweep. Drop it."
        )
    if options.get("metric"):
        raise OptionError(f"{option('metric')} does not apply here: sweeps tune a loss. Drop it.")
    if options.get("method") not in (None, "auto", "akima"):
        raise OptionError(f"{option('method')}: a sweep takes auto or akima. Drop it.")
    low = parse_positive(min_params, option("min_params")) if min_params else 0
    high = parse_positive(max_params, option("max_params")) if max_params else float("inf")

    def verb(table: RunTable) -> Hparams:
        how, size = estimator_for(table, options), options.get("size")
        laws = fit_hparams(
            recount_table(table, size) if size else table,
            window=(low, high),
            method=how.method,
            interval=how.interval,
            noise=how.noise,
            seed=how.seed,
        )
        return replace(laws, findings=table.findings + laws.findings, group=table.group)

    return for_each_group(runs, by, options, verb)


@overload
def noise(runs: Runs, *, by: None = None, **options: Unpack[Reading]) -> Noise: ...
@overload
def noise(runs: Runs, *, by: Texts, **options: Unpack[Reading]) -> list[Noise]: ...
@checked
def noise(
    runs: Runs, *, by: Texts | None = None, **options: Unpack[Reading]
) -> Noise | list[Noise]:
    """Measure the spread between repeated seeds as a function of the loss."""
    return for_each_group(runs, by, options, measure_noise)


@checked
def watch(
    run: Runs,
    *,
    against: Runs,
    tokens: Amount,
    schedule: File | pd.DataFrame | None = None,
    out: File | None = None,
    title: str | None = None,
    **options: Unpack[Reading],
) -> Watch:
    """Whether a run of `tokens` planned tokens follows the curves of the smaller runs `against`.

    `set` describes the run, and leaves the sizes of `against` alone. `out` is an image, or a page
    with the name `title`. `schedule` asks where the run would end if it followed that from now on.
    """
    reports.check_watch_file(out, title)
    planned = parse_positive(tokens or 0, option("tokens"))
    own, ladder = read_pair(run, against, options)
    fitter_of = cache(partial(Fitter, options={}))
    future = None if schedule is None else read_schedule(schedule)
    result, ladder, _ = watch_run(own, ladder, planned, lambda table: fitter_of(table).fit, future)
    if out is None:
        return result
    from isoflop.reporting.page import write_report, write_watch_figure

    if Path(out).suffix.lower() in reports.PAGE_ENDINGS:
        asked = {"against": against, "tokens": tokens, **options, "title": title, "out": out}
        page = reports.of_watch(result, own, fitter_of(ladder), Call("watch", run, asked))
        write_report(replace(page, title=title), Path(out))
    else:
        write_watch_figure(result, Path(out))
    return result
