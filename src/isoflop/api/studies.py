"""The verbs of the Python API that take a study file."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from isoflop.analyses.fit.result import Fit
from isoflop.job.folder import RunFolder, RunStatus
from isoflop.launch import Watch, carry_out, estimate_seconds, plan_study
from isoflop.messages.errors import InputError
from isoflop.messages.keywords import checked
from isoflop.messages.layout import wrap
from isoflop.messages.results import Result
from isoflop.study.file.load import load_study
from isoflop.study.folder.tokens import find_corpus
from isoflop.study.planning.summary import StudyPlan, summarise

_watch: ContextVar[Watch] = ContextVar("watch", default=lambda folders: nullcontext(lambda: None))


@dataclass(frozen=True, repr=False)
class StudyResult(Result):
    """Where a study stands after training, and its law."""

    _ROWS = "runs"

    folder: Path
    runs: list[RunStatus]
    failures: dict[str, str]
    """The cause for the id of each run that failed."""
    fits: list[Fit]
    """One for each arm that gives a law."""
    report: Path | None = None
    why_no_law: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "folder": str(self.folder),
            "runs": [asdict(status) for status in self.runs],
            "failures": self.failures,
            "fits": [fit.to_dict() for fit in self.fits],
            "report": self.report and str(self.report),
            "why_no_law": self.why_no_law,
        }

    def __str__(self) -> str:
        done = sum(status.state == "done" for status in self.runs)
        lines = [f"{done} of {len(self.runs)} runs are done in {self.folder}."]
        lines += [f"{run_id} failed: {cause}" for run_id, cause in self.failures.items()]
        if self.why_no_law:
            lines.append(f"There is no law to report. {self.why_no_law}")
        return "\n\n".join(["\n".join(map(wrap, lines)), *map(str, self.fits)])


@checked
def plan(study: str | os.PathLike[str], *, untimed: bool = False) -> StudyPlan:
    """The runs, FLOPs, tokens, disk and time that a study file will need.

    The time comes from a few training steps, and is None with `untimed` or without PyTorch.
    """
    settings = load_study(Path(study))
    planned = plan_study(settings, find_corpus)
    if not planned.is_whole:
        planned = plan_study(settings, find_corpus, imagine=True)
    return summarise(planned, None if untimed else estimate_seconds(planned))


@checked
def run(study: str | os.PathLike[str], *, say: Callable[[str], None] | None = None) -> StudyResult:
    """Train a study, or go on with it, and fit and report its law.

    `say` gets the lines of progress; give `print` to see them. A run that fails raises nothing,
    and is listed in the result. Under torchrun, only rank 0's result has runs and fits.
    """
    from isoflop.api.questions import report
    from isoflop.reporting.style import quick_pdfs

    settings = load_study(Path(study))
    say = say or (lambda line: None)
    failures = carry_out(settings, say, _watch.get())
    folder = settings.folder
    if failures is None:
        return StudyResult(folder, [], {}, [])
    # Said first, since what failed a run, such as a full disk, may stop the report too.
    for run_id, message in failures.items():
        say(f"{run_id} failed: {message}")
    runs = [RunFolder(folder, job).status() for job in plan_study(settings, find_corpus).jobs]
    page, by = folder / "report.html", "arm" if settings.labels else None
    try:
        with quick_pdfs():
            laws = report(folder, page, figures=folder / "figures", by=by)
    except InputError as error:
        # The training that was asked for is done; a sweep or an ablation needs no law.
        return StudyResult(folder, runs, failures, [], why_no_law=str(error))
    return StudyResult(folder, runs, failures, laws if isinstance(laws, list) else [laws], page)


@contextmanager
def watched_by(watch: Watch) -> Iterator[None]:
    """Inside, `run` has `watch` follow the runs that it trains."""
    token = _watch.set(watch)
    try:
        yield
    finally:
        _watch.reset(token)
