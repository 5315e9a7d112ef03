"""What a plan will cost, as `isoflop plan` shows it."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from isoflop.checks import DESIGN_CHECKS, run_checks
from isoflop.checks.evidence import Evidence
from isoflop.findings import Finding
from isoflop.laws.points import Points
from isoflop.laws.repeats import NO_REPEATS
from isoflop.study.folder import run_columns
from isoflop.study.plan import Plan
from isoflop.text import Printable, columns, wrap
from isoflop.units import count, duration, plural, scientific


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
    seconds: float | None
    budgets: list[float]
    runs: list[PlannedRun]
    findings: tuple[Finding, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        there = count(self.corpus_tokens) if self.corpus_tokens else "not been tokenized yet"
        lines = [
            f"{plural(len(self.runs), 'run')} cost {scientific(self.flops)} FLOPs and read "
            f"{count(self.tokens)} tokens, for {plural(len(self.budgets), 'budget')} from "
            f"{scientific(self.budgets[0])} to {scientific(self.budgets[-1])} FLOPs.",
            f"The longest needs {count(self.corpus_tokens_needed)} tokens; the corpus has {there}.",
            f"Checkpoints take up to {self.disk_bytes / 1e9:,.3g} GB.",
        ]
        if self.seconds:
            lines.insert(
                1,
                f"What is left takes about {duration(self.seconds)} on this machine, or less where "
                "torch.compile works.",
            )
        head = ("depth", "width", "params", "lr", "batch", "beta2", "tokens", "FLOPs", "budgets")
        rows = [
            (
                *map(str, (run.depth, run.width)),
                *(count(run.params), f"{run.lr:.3g}", str(run.batch_size), f"{run.beta2:g}"),
                *(count(run.tokens), scientific(run.flops), str(len(run.budgets))),
            )
            for run in self.runs
        ]
        return "\n\n".join(
            ["\n".join(map(wrap, lines)), columns([head, *rows]), *map(str, self.findings)]
        )


def summarise(plan: Plan, seconds: float | None) -> Summary:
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
        seconds=seconds,
        budgets=sorted({budget for run in runs for budget in run.budgets}),
        runs=runs,
        findings=design_findings(plan),
    )


def design_findings(plan: Plan) -> tuple[Finding, ...]:
    """The audit's checks that need no losses, with the optimum at 20 tokens a parameter."""
    rows = [
        run_columns(plan, job)
        | {
            "flops": budget,
            "tokens": step * job.run.batch_tokens,
            "batch_tokens": job.run.batch_tokens,
        }
        for job in plan.jobs
        for step, budget in job.budgets.items()
    ]
    frame = pd.DataFrame(rows).sort_values(["flops", "params"])
    points = Points(frame, "budgets", plan.study.models.size_convention, (), NO_REPEATS)
    return run_checks(Evidence(points), DESIGN_CHECKS).findings
