"""What a plan will cost, as `isoflop plan` shows it."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd

from isoflop.accounting.hardware import FLASH_HEAD_WIDTH
from isoflop.accounting.shapes import SizeConvention
from isoflop.checks import DESIGN_CHECKS, run_checks
from isoflop.checks.evidence import Evidence
from isoflop.messages.answers import Answer
from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding, merged
from isoflop.messages.layout import columns, wrap
from isoflop.messages.spelling import option
from isoflop.messages.units import (
    count,
    decay_rate,
    disk_space,
    duration,
    integer,
    number,
    plural,
    scientific,
    span,
)
from isoflop.points.points import Points
from isoflop.points.repeats import NO_REPEATS
from isoflop.study.planning.ledger import Ledger
from isoflop.study.planning.plan import Plan

CHECKPOINT_BYTES_PER_WEIGHT = 12  # the weight and Adam's two moments, in float32
MAX_AUDITED_ARMS, MAX_SHOWN_RUNS = 10, 40


@dataclass(frozen=True)
class PlannedRun:
    id: str
    arm: str | None
    stage: str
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
    """Empty for a rung of a fixed-ratio ladder."""
    tokens_per_param: list[float]
    """At each of its validations."""


@dataclass(frozen=True)
class DroppedSize:
    arm: str | None
    depth: int
    width: int
    params: int
    reason: str


@dataclass(frozen=True, repr=False)
class StudyPlan(Answer):
    """What a study will train, and what that costs."""

    _ROWS = "runs"

    flops: float
    body_flops: float
    head_flops: float
    attention_flops: float
    """On top of `flops`, which is the body's and the head's."""
    tokens: int
    corpus_tokens_needed: int
    corpus_tokens: int | None
    disk_bytes: int
    seconds: float | None
    is_guess: bool
    """The runs depend on results, and these are the ones that typical results lead to."""
    budgets: list[float]
    runs: list[PlannedRun]
    dropped: list[DroppedSize]
    findings: tuple[Finding, ...]
    tokens_per_param: list[float]
    """The ratios of a fixed-ratio ladder, which has no `budgets`."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def caveats(self) -> list[Finding]:
        """An arm's findings begin with its name, and stand once for all arms that share them."""
        arms: dict[str, list[Finding]] = {run.arm: [] for run in self.runs if run.arm}
        general = []
        for finding in self.findings:
            arm, _, message = finding.message.partition(": ")
            if arm in arms and len(arms) > 1:
                arms[arm].append(replace(finding, message=message))
            else:
                general.append(finding)
        return [*merged(list(arms.items())), *general]

    def next_step(self) -> str:
        return "Train it with `isoflop run`."

    def yields_to_remedies(self) -> bool:
        return len({run.arm for run in self.runs}) < 2  # arms may be biased by design

    def answer(self) -> str:
        there = count(self.corpus_tokens) if self.corpus_tokens else "not been tokenized yet"
        designs = []
        if self.budgets:
            designs.append(
                f"{plural(len(self.budgets), 'budget')} from {scientific(self.budgets[0])} to "
                f"{scientific(self.budgets[-1])} FLOPs"
            )
        if self.tokens_per_param:
            ratios = _few(list(map(number, self.tokens_per_param)), " and ")
            designs.append(f"a ladder at {ratios} tokens a parameter")
        lines = [
            f"{plural(len(self.runs), 'run')} cost {scientific(self.flops)} FLOPs and read "
            f"{count(self.tokens)} tokens, for {', and '.join(designs)}.",
            f"The body takes {scientific(self.body_flops)} of them and the head "
            f"{scientific(self.head_flops)}; attention adds {scientific(self.attention_flops)}.",
            f"The longest needs {count(self.corpus_tokens_needed)} tokens; the corpus has {there}.",
            f"Checkpoints take up to {disk_space(self.disk_bytes)}.",
        ]
        if self.seconds:
            lines.insert(
                2,
                f"What is left takes about {duration(self.seconds)} on this machine, or less where "
                "torch.compile works.",
            )
        last = "per param" if self.tokens_per_param else "budgets"
        head = ("depth", "width", "params", "lr", "batch", "beta2", "tokens", "FLOPs", last)
        rows = [
            (
                *map(str, (run.depth, run.width)),
                *(
                    count(run.params),
                    number(run.lr),
                    integer(run.batch_size),
                    decay_rate(run.beta2),
                ),
                *(count(run.tokens), scientific(run.flops)),
                _ratios(run) if self.tokens_per_param else str(len(run.budgets)),
            )
            for run in self.runs[:MAX_SHOWN_RUNS]
        ]
        if self.is_guess:
            lines.append("The runs depend on results, so these are a guess.")
        table = [head, *rows]
        if len(self.runs) > MAX_SHOWN_RUNS and 1 < len(arms := self._by_arm()) <= MAX_SHOWN_RUNS:
            lines.append(f"A shared run counts for its first arm; {option('json')} lists all runs.")
            table = [("arm", "runs", "params", "tokens", "FLOPs"), *arms]
        elif len(self.runs) > MAX_SHOWN_RUNS:
            lines.append(f"The first {MAX_SHOWN_RUNS} follow; {option('json')} lists all.")
        parts = ["\n".join(map(wrap, lines)), columns(table)]
        return "\n\n".join([*parts, *filter(None, [self._left_out()])])

    def _left_out(self) -> str:
        """Under each reason its sizes, each once for all the arms that leave it out."""
        arms: dict[str, dict[tuple[int, int, int], list[str]]] = {}
        for size in self.dropped:
            shape = size.params, size.depth, size.width
            arms.setdefault(size.reason, {}).setdefault(shape, []).append(size.arm or "")
        lines, every = [], {run.arm or "" for run in self.runs}
        for reason, sizes in arms.items():
            names = [
                f"{count(params)} (depth {depth}, width {width})"
                + ("" if set(own) >= every else f" in {listing(own, 10)}")
                for (params, depth, width), own in sorted(sizes.items())
            ]
            if len(names) == 1:
                lines.append(wrap(f"{names[0]}: {reason}.", "  ", "    "))
            else:
                lines.append(wrap(f"Each of these, since {reason}:", "  ", "    "))
                lines += [wrap(name, "    ", "      ") for name in names]
        if len(lines) > MAX_SHOWN_RUNS:
            lines[MAX_SHOWN_RUNS:] = [f"  {option('json')} lists the rest."]
        return "\n".join(["The ladder leaves out these sizes:", *lines]) if lines else ""

    def _by_arm(self) -> list[tuple[str, ...]]:
        arms: dict[str, list[PlannedRun]] = {}
        for run in self.runs:
            arms.setdefault(run.arm or "", []).append(run)
        return [
            (
                *(arm, integer(len(runs))),
                span(min(run.params for run in runs), max(run.params for run in runs), count),
                count(sum(run.tokens for run in runs)),
                scientific(sum(run.flops for run in runs)),
            )
            for arm, runs in arms.items()
        ]


def _ratios(run: PlannedRun) -> str:
    return _few([number(r, 2) if r < 10 else integer(r) for r in run.tokens_per_param], ", ")


def _few(numbers: list[str], between: str) -> str:
    return between.join(numbers) if len(numbers) <= 2 else f"{numbers[0]} to {numbers[-1]}"


def summarise(plan: Plan, seconds: float | None) -> StudyPlan:
    # A run that arms share is listed under the first of them.
    owners = {
        request.run: (ledger, request.stage)
        for ledger in reversed(plan.ledgers)
        for request in ledger.requests
    }
    requests = [request for ledger in plan.ledgers for request in ledger.requests]
    budgeted = {(request.run, request.step) for request in requests if request.budget}
    runs = []
    for job in plan.jobs:
        ledger, stage = owners[job.run]
        known = ledger.columns(job.run)
        names = ("depth", "width", "params", "lr", "batch_size", "beta2", "warmup_tokens", "seed")
        runs.append(
            PlannedRun(
                job.run.id,
                known.get("arm"),
                stage,
                steps=job.steps,
                tokens=job.tokens,
                flops=job.flops,
                budgets=sorted(c for step, c in job.budgets.items() if (job.run, step) in budgeted),
                tokens_per_param=[
                    step * job.run.batch_tokens / known["params"] for step in sorted(job.budgets)
                ],
                **{name: known[name] for name in names},
            )
        )
    longest = max(plan.jobs, key=lambda job: job.steps * job.run.batch_tokens)
    weights = sum(job.run.shape.size("total") for job in plan.jobs)

    def flops(convention: SizeConvention) -> float:
        return sum(job.run.shape.flops(job.tokens, convention) for job in plan.jobs)

    return StudyPlan(
        flops=flops("with-head"),
        body_flops=flops("no-head"),
        head_flops=flops("with-head") - flops("no-head"),
        attention_flops=flops("with-attention") - flops("with-head"),
        tokens=sum(run.tokens for run in runs),
        corpus_tokens_needed=longest.steps * longest.run.batch_tokens,
        corpus_tokens=longest.corpus.train_tokens if longest.corpus else None,
        disk_bytes=CHECKPOINT_BYTES_PER_WEIGHT * weights * plan.study.launch.keep_checkpoints,
        seconds=seconds,
        is_guess=plan.ledgers[0].imagine,
        budgets=sorted({r.budget for r in requests if r.budget and r.stage == "ladder"}),
        tokens_per_param=sorted(
            {ratio for ledger in plan.ledgers for ratio in ledger.study.budgets.tokens_per_param}
        ),
        runs=runs,
        dropped=[
            DroppedSize(
                ledger.study.labels.get("arm"),
                *(shape.depth, shape.width, shape.size(ledger.study.models.size_convention)),
                reason,
            )
            for ledger in plan.ledgers
            for shape, reason in ledger.dropped.items()
        ],
        findings=(
            *(f for ledger in plan.ledgers[:MAX_AUDITED_ARMS] for f in design_findings(ledger)),
            *_unused_budgets(plan),
            *_wide_heads(plan),
        ),
    )


def _unused_budgets(plan: Plan) -> list[Finding]:
    unused = sorted({flops for ledger in plan.ledgers for flops in ledger.unused_budgets})
    if not unused:
        return []
    where = ", in one arm or more" if len(plan.ledgers) > 1 else ""
    return [
        Finding(
            "budget-unused",
            "info",
            f"No size suits {listing(map(scientific, unused))} FLOPs{where}.",
            remedy="Add sizes, or widen the window of tokens per parameter.",
        )
    ]


def _wide_heads(plan: Plan) -> list[Finding]:
    built_in = [job.run for job in plan.jobs if not job.run.model_factory and not job.run.command]
    widths = {run.shape.width // run.shape.heads for run in built_in}
    wide = sorted(width for width in widths if width > FLASH_HEAD_WIDTH)
    if not wide or plan.study.launch.device == "cpu":
        return []
    return [
        Finding(
            "heads-too-wide",
            "info",
            f"Heads of width {listing(wide)} are past flash attention's limit of "
            f"{FLASH_HEAD_WIDTH} on CUDA, so their runs use a slower kernel.",
            remedy="More models.heads make them narrower.",
        )
    ]


def design_findings(ledger: Ledger) -> list[Finding]:
    """The audit's checks that need no losses, with a grid's optimum at 20 tokens a parameter."""
    rows = [
        ledger.columns(request.run)
        | {
            "flops": request.flops,
            "flop_budget": request.budget,
            "tokens": request.tokens,
            "batch_tokens": request.run.batch_tokens,
            "stage": request.stage,
        }
        for request in ledger.requests
        if request.stage == "ladder"
    ]
    if len({row["flops"] for row in rows}) < 2:  # an ablation, with no law to bias
        return []
    frame = pd.DataFrame(rows).sort_values(["flops", "params"])
    points = Points(frame, "budgets", ledger.study.models.size_convention, (), NO_REPEATS)
    findings = run_checks(Evidence(points), DESIGN_CHECKS).findings
    arm = f"{ledger.study.labels['arm']}: " if ledger.study.labels else ""
    return [
        replace(finding, message=arm + finding.message)
        for finding in findings
        if not (ledger.study.tuning and finding.code in ("hparams-not-scaled", "beta2-too-low"))
    ]
