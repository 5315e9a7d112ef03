"""What the stages of a study ask for, and what is known of it so far.

A stage is written as if losses came at once. When one is not measured yet, `NotYet` ends the pass;
the runs that were asked for are trained, and the next pass starts again from the top and gets
further. So all of a study's state is in its results, and it can be stopped anywhere.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from isoflop.accounting.shapes import Shape
from isoflop.analyses.fit.estimator import Estimator
from isoflop.analyses.fit.result import Fit
from isoflop.corpus.tokens import Corpus
from isoflop.job.run import Job, Run
from isoflop.points.gather import gather
from isoflop.runs.load import read
from isoflop.runs.readers import study_layout as layout
from isoflop.runs.table import RunTable
from isoflop.study.file.settings import Study


class NotYet(Exception):
    pass


class Request(NamedTuple):
    """The validation loss of a run after a step."""

    run: Run
    step: int
    budget: float | None
    """The FLOPs that it stands for. A rung of a fixed-ratio ladder stands only for itself."""
    stage: str

    @property
    def tokens(self) -> int:
        return self.step * self.run.batch_tokens

    @property
    def flops(self) -> float:
        return self.budget or self.run.shape.flops(self.tokens)


@dataclass(frozen=True)
class Result:
    loss: float
    seconds: float = 0.0


def _read_results(run_folder: Path) -> tuple[dict[int, Result], bool]:
    """A run's validations by step, and whether it diverged."""
    results = {
        record["step"]: Result(record["loss"], record.get("seconds", 0.0))
        for record in layout.read_losses(run_folder)
        if record["loss_kind"] == "val"
    }
    return results, layout.has_diverged(run_folder)


class Ledger:
    """One arm's requests. With `imagine`, every loss is made up, to foresee a study's cost."""

    def __init__(self, study: Study, corpus: Corpus | None, *, imagine: bool = False) -> None:
        self.study, self.corpus, self.imagine = study, corpus, imagine
        self.requests: dict[Request, None] = {}
        self.notes: list[str] = []
        self.dropped: dict[Shape, str] = {}
        """The sizes that the ladder leaves out, each with the reason."""
        self.unused_budgets: list[float] = []
        self.extra_columns: dict[Run, dict[str, float]] = {}
        self._stored: dict[Run, tuple[dict[int, Result], bool]] = {}
        self._imagined: dict[Request, Result] = {}

    def ask(self, requests: list[Request], guesses: list[float] | None = None) -> None:
        """Without waiting for the results. `guesses` are for imagining."""
        self.requests |= dict.fromkeys(requests)
        for request, guess in zip(requests, guesses or [0.0] * len(requests), strict=True):
            size = request.run.shape.size()
            tokens = request.tokens
            # A surface whose optimum lies at 20 tokens a parameter.
            self._imagined[request] = Result(2 + 100 * ((20 * size) ** -0.3 + tokens**-0.3) + guess)

    def losses(self, requests: list[Request], guesses: list[float] | None = None) -> list[float]:
        self.ask(requests, guesses)
        results = [self.result(request) for request in requests]
        if not all(results):
            raise NotYet
        return [result.loss for result in results if result]

    def result(self, request: Request) -> Result | None:
        """A diverged run's loss is infinite."""
        if self.imagine:
            return self._imagined.get(request)
        if request.run not in self._stored:
            self._stored[request.run] = _read_results(
                self.study.folder / layout.RUNS / request.run.id
            )
        results, has_diverged = self._stored[request.run]
        return results.get(request.step) or (Result(math.inf) if has_diverged else None)

    def jobs(self, *more: Request) -> list[Job]:
        steps: dict[Run, dict[int, float]] = {}
        for request in (*self.requests, *more):
            steps.setdefault(request.run, {}).setdefault(request.step, request.flops)
        return [
            Job(run, dict(sorted(budgets.items())), self.corpus) for run, budgets in steps.items()
        ]

    def columns(self, run: Run) -> dict[str, Any]:
        """What the run table says about a run."""
        shape, convention = run.shape, self.study.models.size_convention
        is_built_in = not (run.optimizer_factory or run.command)
        return {
            "optimizer": (run.optimizer_kind or "adamw") if is_built_in else None,
            **self.study.labels,
            "recipe": self.study.recipe,
            "params": shape.size(convention),
            "size_convention": convention,
            **{
                name: getattr(shape, name)
                for name in ("depth", "width", "vocab_size", "seq_len", "heads", "ffn_multiple")
            },
            **{name: getattr(run, name) for name in ("batch_size", "lr", "beta2", "seed")},
            "warmup_tokens": run.schedule.warmup_steps * run.batch_tokens,
            "schedule": run.schedule.kind,
            "corpus_tokens": self.corpus.train_tokens if self.corpus else None,
            **self.extra_columns.get(run, {}),
        }

    def table(self) -> RunTable:
        """The validation losses so far. Raises `InputError` if there are none."""
        rows = [
            {
                "run": request.run.id,
                "step": request.step,
                "tokens": request.tokens,
                "flop_budget": request.budget,
                "stage": request.stage,
                "loss": result.loss,
                "loss_kind": "val",
                **self.columns(request.run),
            }
            for request in self.requests
            if (result := self.result(request))
        ]
        return read(pd.DataFrame(rows))

    def law(self, method: str) -> Fit:
        table = self.table()
        points = gather(table)
        return Estimator(method).fit(points.budgets, points.runs)
