"""The report: one HTML file with nothing to fetch."""

import platform
import re
from dataclasses import dataclass
from datetime import date
from decimal import ROUND_DOWN, Context
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from isoflop.analyses.suggest import TARGET_FACTOR
from isoflop.analyses.watch.result import Watch
from isoflop.messages import units
from isoflop.messages.errors import listing
from isoflop.messages.progress import counted
from isoflop.messages.spelling import option
from isoflop.reporting.comparisons import with_speedups
from isoflop.reporting.decision import Decision, choice, decide, leading, next_step
from isoflop.reporting.experiment import Experiment, Report
from isoflop.reporting.figures import PLOTS, Source, plot
from isoflop.reporting.grids import losses_together, side_by_side, sizes_together
from isoflop.reporting.lookup import Answer, answers, lookup, reach
from isoflop.reporting.pictures import Picture, named_picture, picture
from isoflop.reporting.reach import measured_optima, own_ratio
from isoflop.reporting.remarks import remarks, unchecked
from isoflop.reporting.style import panels, rendered, styled
from isoflop.runs.table import group_label
from isoflop.storage.files import check_figure, check_replaceable, replacing

# The group that the answer is for gets every figure, of which all but the main ones are folded.
_FOR_EVERY_GROUP = (
    *("loss-law", "isoflop-curves", "loss-surface", "repeats", "experts", "scores"),
    *("residuals", "backtest-loss", "backtest"),
)
_MAIN = (*_FOR_EVERY_GROUP, "params", "schedules")
_OF_THE_BEST_SIZE = ("isoflop-curves", "params", "tokens", "tokens-per-param", "warmup", "accuracy")


@dataclass(frozen=True)
class Section:
    """One experiment, as the templates read it."""

    number: int
    experiment: Experiment
    decision: Decision
    ratio: float | None
    answer: Answer
    reach: tuple[str, str]
    lookup: dict[str, Any]
    pictures: dict[str, Picture]


def write_watch_figure(watch: Watch, path: Path) -> None:
    check_figure(path)
    with styled():
        figure, (axes,) = panels()
        figure.set_size_inches(7, 4.4)
    plot(watch, "watch", axes)
    with replacing(path) as scratch:
        scratch.write_bytes(rendered(figure, path.suffix.lower().removeprefix(".")))


def _is_report(path: Path) -> bool:
    page = path.read_bytes()
    return b"default-src 'none'; img-src data:" in page and b"isoflop" in page


def write_report(report: Report, path: Path, figure_folder: Path | None = None) -> None:
    check_replaceable(path, "a report of isoflop's", _is_report)
    experiments, lead = report.experiments, leading(report)
    top = max(experiment.fit.flops_range[1] for experiment in experiments)
    budget = report.flops or _rounded_down(TARGET_FACTOR * top)
    sections = [
        _section(number, experiment, budget, experiment is lead, figure_folder)
        for number, experiment in enumerate(counted(experiments, "Drawing the report"), start=1)
    ]
    template = _environment().get_template("report.html")
    page = template.render(
        report=report,
        title=report.title or _title(report),
        today=date.today(),
        budget=budget,
        sections=sections,
        lead=sections[experiments.index(lead)],
        choice=choice(report, lead) if lead.label else None,
        next_step=next_step(report, sections[experiments.index(lead)].decision),
        remarks=remarks(report, lead.name),
        unchecked=unchecked(check for e in experiments for check in e.fit.not_checked),
        pictures=_shared_pictures(report, figure_folder),
        main=_MAIN,
        versions={name: version(name) for name in ("numpy", "scipy", "pandas", "matplotlib")}
        | {"Python": platform.python_version()},
        version=version("isoflop"),
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _rounded_down(flops: float) -> float:
    """Rounding up could tip a narrow study into a far extrapolation."""
    return float(Context(prec=3, rounding=ROUND_DOWN).create_decimal(f"{flops:.9g}"))


def _title(report: Report) -> str:
    if report.watch:
        return "Is the run on track?"
    columns = report.experiments[0].fit.group
    return f"What to train, by {' and '.join(columns)}" if columns else "What to train"


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("isoflop.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    styles = ("count", "decimals", "number", "plural", "scientific")
    environment.filters |= {name: getattr(units, name) for name in styles}
    environment.filters |= {"label": group_label, "prose": _prose, "listing": listing}
    environment.globals |= {"option": option, "units": units}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def _prose(text: str) -> Markup:
    """With isoflop's commands and flags set as code, which no line break divides."""
    code = r"`(isoflop [a-z]+)`|(?<= )(--[a-z][a-z-]{1,18})\b"
    return Markup(re.sub(code, r'<code class="word">\1\2</code>', str(escape(text))))


def _section(
    number: int, experiment: Experiment, budget: float, leads: bool, folder: Path | None
) -> Section:
    fit, ratio = experiment.fit, own_ratio(experiment.fit)
    slug = re.sub(r"[^\w.]+", "-", experiment.name).strip("-.")[:60]
    prefix = f"{number}-{slug}-" if fit.group else ""
    pictures: dict[str, Picture] = {}
    sources: list[Source | None] = [fit, experiment.table, experiment.backtest]
    shown = {*PLOTS} if leads else {*_FOR_EVERY_GROUP}
    if ratio:
        shown -= {*_OF_THE_BEST_SIZE}
    if (ratio or not leads) and experiment.backtest and experiment.backtest.params:
        shown.remove("backtest")
    for name, entry in PLOTS.items():
        is_shown = name in shown
        for source in filter(None, sources):
            if (is_shown or folder) and entry.subject(source) is not None:
                drawn = named_picture(source, name, folder and folder / f"{prefix}{name}")
                pictures |= {name: drawn} if is_shown else {}
    answer = answers(fit)
    table = lookup(fit, answer, budget)
    decision = decide(experiment)
    return Section(
        number, experiment, decision, ratio, answer(budget), reach(fit, budget), table, pictures
    )


def _shared_pictures(report: Report, folder: Path | None) -> dict[str, Picture]:
    def stem(name: str) -> Path | None:
        return folder and folder / name

    pictures = {}
    for name, source in (("watch", report.watch), ("speedup", with_speedups(report.comparisons))):
        if source:
            pictures[name] = named_picture(source, name, stem(name))
    if len(fits := {e.name: e.fit for e in report.experiments}) < 2:
        return pictures
    measured = "the measured optima" if all(map(measured_optima, fits.values())) else "measured"
    marks = f"Marks are {measured}, and lines are forecasts, dashed beyond the runs."
    caution = "Lower is better where the losses are comparable."
    if len({fit.size_convention for fit in fits.values()} - {None}) > 1:
        caution += (
            f" The groups count sizes, and so FLOPs, differently; {option('size')} aligns them."
        )
    pictures["losses"] = picture(
        losses_together(fits), "Loss of each group", f"{marks} {caution}", stem("losses")
    )
    if not all(map(own_ratio, fits.values())):
        pictures["sizes"] = picture(
            sizes_together(fits), "Advised size of each group", marks, stem("sizes")
        )
    if folder:
        picture(side_by_side(fits, ["params"]), "", "", folder / "side-by-side")
    return pictures
