"""From runs to all that a page shows."""

import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from isoflop.analyses.compare.result import compare_groups
from isoflop.analyses.fit.result import Fit, Source
from isoflop.analyses.watch.result import Watch
from isoflop.api.commands import Call, as_typed, without_secrets
from isoflop.api.fitter import Fitter
from isoflop.api.options import Options, for_each_group
from isoflop.api.provenance import Tracer
from isoflop.messages.errors import InputError, OptionError, TableError
from isoflop.messages.spelling import option
from isoflop.points.axis import only_axis
from isoflop.reporting.experiment import Experiment, Origin, Report
from isoflop.runs.load import Runs, Texts
from isoflop.runs.table import RunTable, group_label

PAGE_ENDINGS = (".html", ".htm")


def gather(
    runs: Runs,
    by: Texts | None,
    options: Options,
    call: Call,
    *,
    baseline: str | None,
    cost: str | None,
    flops: float | None,
) -> Report:
    fitters, left_out, tracer = [], [], Tracer(options)

    def experiment(table: RunTable) -> Experiment:
        fitters.append(fitter := Fitter(table, options))
        try:
            if axis := only_axis(table):
                raise InputError(
                    f"{axis.lack()}, and a report shows how to split compute between size and "
                    f"tokens. `isoflop fit`, `predict` and `backtest` work without. {axis.remedy()}"
                )
            return _experiment(fitter, tracer)
        except InputError as error:
            reason = str(error).removeprefix(table.name if isinstance(error, TableError) else "")
            left_out.append(f"{group_label(table.group)}: {reason.lstrip(':, ')}")
            raise

    found = for_each_group(runs, by, options, experiment)
    experiments = found if isinstance(found, list) else [found]
    origin = _origin(call, _sources(experiments[0].fit))
    report = Report(experiments, origin, flops=flops, left_out=left_out)
    groups = []
    for fitter in fitters if by else ():
        with suppress(InputError):  # the page says that it leaves this group out
            groups.append(fitter.as_group())
    is_asked = baseline is not None or cost is not None
    if len(groups) < 2 and not is_asked:
        return report
    try:
        return replace(report, comparisons=compare_groups(groups, baseline, cost, flops)[1:])
    except InputError as error:
        if is_asked:
            raise
        return replace(report, why_no_comparisons=str(error))


def check_watch_file(out: str | os.PathLike[str] | None, title: str | None) -> None:
    ending = Path(out or "").suffix.lower()
    if out is not None and ending not in (*PAGE_ENDINGS, ".png", ".svg", ".pdf"):
        raise OptionError(f"{option('out', str(out))}: end the name in .png, .svg, .pdf or .html.")
    if title is not None and ending not in PAGE_ENDINGS:
        raise OptionError(f"{option('title')} names a page, so end {option('out')} in .html.")


def of_watch(watch: Watch, run: RunTable, ladder: Fitter, call: Call) -> Report:
    experiment = _experiment(ladder, tracer := Tracer({}))
    sources = [*tracer.of(run).sources, *_sources(experiment.fit)]
    return Report([experiment], _origin(call, list(dict.fromkeys(sources))), watch=watch)


def _experiment(fitter: Fitter, tracer: Tracer) -> Experiment:
    fit, test = fitter.shown_fit(tracer), None
    with suppress(InputError):  # too few runs to hold any back
        test = fitter.backtest(fit)
    return Experiment(fitter.table, fit, test)


def _sources(fit: Fit) -> Sequence[Source]:
    return fit.provenance.sources if fit.provenance else ()


def _origin(call: Call, sources: Sequence[Source]) -> Origin:
    call = as_typed(call)
    of_the_page = dict.fromkeys(("out", "title", "figures"))
    flags = replace(call, options={**call.options, **of_the_page}).flags()
    return Origin(
        str(call),
        list(map(shlex.join, flags)),
        [(without_secrets(source.path), source.sha256) for source in sources],
        call.from_files,
    )
