"""What the stages of a study ask for, and what is known of it so far.

A stage is written as if losses came at once. When one is not measured yet, `NotYet` ends the pass;
the runs that were asked for are trained, and the next pass starts again from the top and gets
further. So all of a study's state is in its results, and it can be stopped anywhere.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from isoflop.corpus.tokens import Corpus
from isoflop.files import read_json
from isoflop.runs.load import read
from isoflop.runs.readers import study_layout as layout
from isoflop.runs.table import RunTable
from isoflop.study.run import Job, Run
from isoflop.study.settings import Study


class NotYet(Exception):
    pass


class Request(NamedTuple):
    """The validation loss of a run after a step, which stands for a budget."""

    run: Run
    step: int
    flops: float
    stage: str


@dataclass(frozen=True)
class Result:
    loss: float
    seconds: float = 0.0


class Ledger:
    """One arm's requests. With `imagine`, every loss is made up, to foresee a study's cost."""

    def __init__(self, study: Study, corpus: Corpus | None, *, imagine: bool = False) -> None:
        self.study, self.corpus, self.imagine = study, corpus, imagine
        self.requests: dict[Request, None] = {}
        self.notes: list[str] = []
        self.extra_columns: dict[Run, dict[str, float]] = {}
        self._results: dict[Run, dict[int, Result]] = {}
        self._imagined: dict[Request, Result] = {}

    def ask(self, requests: list[Request], guesses: list[float] | None = None) -> None:
        """Without waiting for the results. `guesses` are for imagining."""
        self.requests |= dict.fromkeys(requests)
        for request, guess in zip(requests, guesses or [0.0] * len(requests), strict=True):
            size = request.run.shape.size()
            tokens = request.step * request.run.batch_tokens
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
        if (run := request.run) not in self._results:
            path = self.study.folder / layout.RUNS / run.id
            records = (
                record for record in layout.read_losses(path) if record["loss_kind"] == "val"
            )
            self._results[run] = {
                r["step"]: Result(r["loss"], r.get("seconds", 0.0)) for r in records
            }
            if (path / layout.RUN).exists() and read_json(path / layout.RUN, layout.FORMAT)[
                "outcome"
            ] == "diverged":
                self._results[run][-1] = Result(math.inf)
        return self._results[run].get(request.step) or self._results[run].get(-1)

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
        return {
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
                "run": run.id,
                "step": step,
                "tokens": step * run.batch_tokens,
                "flop_budget": flops,
                "stage": stage,
                "loss": result.loss,
                "loss_kind": "val",
                **self.columns(run),
            }
            for request in self.requests
            if (result := self.result(request))
            for run, step, flops, stage in [request]
        ]
        return read(pd.DataFrame(rows))
