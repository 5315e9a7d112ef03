"""What a plan will cost, as `isoflop plan` shows it."""

from dataclasses import asdict, dataclass
from typing import Any

from isoflop.study.plan import Plan
from isoflop.text import Printable, columns, wrap
from isoflop.units import count, plural, scientific


@dataclass(frozen=True)
class PlannedRun:
    id: str
    depth: int
    width: int
    params: int
    lr: float
    batch_size: int
    beta2: float
    warmup_tokens: int
    seed: int
    steps: int
    tokens: int
    flops: float
    budgets: list[float]


@dataclass(frozen=True, repr=False)
class Summary(Printable):
    flops: float
    tokens: int
    corpus_tokens_needed: int
    corpus_tokens: int | None
    disk_bytes: int
    budgets: list[float]
    runs: list[PlannedRun]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        there = count(self.corpus_tokens) if self.corpus_tokens else "not been tokenized yet"
        lines = [
            f"{plural(len(self.runs), 'run')} cost {scientific(self.flops)} FLOPs and read "
            f"{count(self.tokens)} tokens, for {plural(len(self.budgets), 'budget')} from "
            f"{scientific(self.budgets[0])} to {scientific(self.budgets[-1])} FLOPs.",
            f"The longest needs {count(self.corpus_tokens_needed)} tokens; the corpus has {there}.",
            f"Checkpoints take {self.disk_bytes / 1e9:,.3g} GB.",
        ]
        head = ("depth", "width", "params", "lr", "batch", "beta2", "tokens", "FLOPs", "budgets")
        rows = [
            (
                *map(str, (run.depth, run.width)),
                *(count(run.params), f"{run.lr:.3g}", str(run.batch_size), f"{run.beta2:g}"),
                *(count(run.tokens), scientific(run.flops), str(len(run.budgets))),
            )
            for run in self.runs
        ]
        return "\n".join(map(wrap, lines)) + "\n\n" + columns([head, *rows])


def summarise(plan: Plan) -> Summary:
    runs = [
        PlannedRun(
            id=run.id,
            depth=run.shape.depth,
            width=run.shape.width,
            params=run.shape.size(plan.study.models.size_convention),
            lr=run.lr,
            batch_size=run.batch_size,
            beta2=run.beta2,
            warmup_tokens=run.schedule.warmup_steps * run.batch_tokens,
            seed=run.seed,
            steps=job.steps,
            tokens=job.tokens,
            flops=job.flops,
            budgets=list(job.budgets.values()),
        )
        for job in plan.jobs
        for run in [job.run]
    ]
    return Summary(
        flops=plan.flops,
        tokens=sum(run.tokens for run in runs),
        corpus_tokens_needed=max(run.tokens for run in runs),
        corpus_tokens=plan.corpus.train_tokens if plan.corpus else None,
        disk_bytes=plan.checkpoint_bytes,
        budgets=sorted({budget for run in runs for budget in run.budgets}),
        runs=runs,
    )
