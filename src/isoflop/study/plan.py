"""From a study's settings to its runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from isoflop.accounting import Shape
from isoflop.corpus.order import sequence_count
from isoflop.corpus.tokens import Corpus
from isoflop.errors import InputError
from isoflop.study.ladder import geometric, ladder
from isoflop.study.prepare import code_fingerprint
from isoflop.study.recipes import beta2_for
from isoflop.study.run import Job, Run
from isoflop.study.schedule import Schedule
from isoflop.study.settings import Study
from isoflop.study.values import value_at
from isoflop.units import count

MAX_RUNS = 20_000
# With fewer steps, rounding up to a whole one would overshoot the budget by more than 10%.
MIN_STEPS = 10
# With cosine per budget, warmup is at most this share of the run (paper, section 3.4).
MAX_WARMUP_SHARE = 0.2


@dataclass(frozen=True)
class Plan:
    study: Study
    corpus: Corpus | None
    """None while the text is not tokenized; the runs' ids are then provisional."""
    jobs: list[Job]

    @property
    def flops(self) -> float:
        return sum(job.flops for job in self.jobs)

    @property
    def checkpoint_bytes(self) -> int:
        """At most. A checkpoint holds the weights and Adam's two moments, in float32."""
        weights = sum(job.run.shape.size("total") for job in self.jobs)
        return 12 * weights * self.study.launch.keep_checkpoints


def make_plan(
    study: Study, corpus: Corpus | None, counted: Callable[[Shape], Shape] = lambda shape: shape
) -> Plan:
    shapes, budgets = list(map(counted, study_shapes(study, corpus))), study_budgets(study)
    if len(shapes) * len(budgets) * len(study.seeds) > 10 * MAX_RUNS:
        raise InputError(f"The grid of sizes, budgets and seeds exceeds {10 * MAX_RUNS:,} points.")
    measured: dict[Run, dict[int, float]] = {}
    for seed in dict.fromkeys(study.seeds):
        for shape in shapes:
            for budget in budgets:
                tokens = budget / shape.flops(1, study.models.size_convention)
                run = make_run(study, corpus, shape, tokens, seed)
                steps = math.ceil(tokens / run.batch_tokens)
                if steps >= MIN_STEPS and _in_window(study, shape, tokens):
                    measured.setdefault(run, {})[steps] = budget
    if not measured:
        raise InputError(
            "No size suits any budget: each pair is outside the window of tokens per parameter, or "
            f"has fewer than {MIN_STEPS} steps. A size N suits budgets near 120·N², which for "
            f"{count(shapes[0].size())} parameters is {120 * shapes[0].size() ** 2:.1e} FLOPs."
        )
    if len(measured) > MAX_RUNS:
        raise InputError(f"The study has {len(measured):,} runs; the limit is {MAX_RUNS:,}.")
    plan = Plan(study, corpus, [Job(run, steps) for run, steps in measured.items()])
    if corpus:
        _check_corpus(plan, corpus)
    return plan


def study_shapes(study: Study, corpus: Corpus | None) -> list[Shape]:
    models = study.models
    vocab_size = models.vocab_size or (corpus.vocab_size if corpus else None)
    if not vocab_size:
        raise InputError("The corpus is not tokenized yet, so set vocab_size under [models].")
    settings = (vocab_size, models.seq_len, models.heads, models.ffn_multiple)
    if models.min_params and models.max_params:
        ends = models.min_params, models.max_params
        like = Shape(1, 1, *settings)
        return ladder(*ends, like, ratio=models.ratio, aspect_ratio=models.aspect_ratio)
    return sorted(
        (Shape(*pair, *settings) for pair in dict.fromkeys(models.shapes)), key=Shape.size
    )


def study_budgets(study: Study) -> list[float]:
    grid = study.budgets
    if grid.min_flops and grid.max_flops:
        return geometric(grid.min_flops, grid.max_flops, grid.ratio)
    return sorted(set(grid.flops))


def make_run(study: Study, corpus: Corpus | None, shape: Shape, tokens: float, seed: int) -> Run:
    """The run of `shape` that is to be measured after `tokens`."""
    optimizer, params = study.optimizer, shape.size()
    if optimizer.batch_size is not None:
        sequences = value_at(optimizer.batch_size, params)
    else:
        sequences = value_at(optimizer.batch_tokens or 0, params) / shape.seq_len
    batch_size = max(1, round(sequences))
    batch_tokens = batch_size * shape.seq_len
    lr = _rounded(value_at(optimizer.lr, params))
    beta2 = (
        beta2_for(batch_tokens) if optimizer.beta2 is None else value_at(optimizer.beta2, params)
    )
    if lr <= 0 or sequences <= 0 or beta2 >= 1:
        raise InputError(
            f"For {count(params)} parameters [optimizer] gives lr {lr:g}, batch size {sequences:g} "
            f"and beta2 {beta2:g}. The first two must be above 0, and beta2 below 1."
        )
    available = corpus.holdout_tokens - 1 if corpus else math.inf
    validation_sequences = max(1, min(study.corpus.validation_tokens, available) // shape.seq_len)
    return Run(
        shape=shape,
        schedule=_schedule(study, params, tokens, batch_tokens),
        lr=lr,
        batch_size=batch_size,
        beta1=float(optimizer.beta1),
        beta2=_rounded(beta2),
        weight_decay=float(optimizer.weight_decay),
        z_loss=float(optimizer.z_loss),
        max_grad_norm=float(optimizer.max_grad_norm),
        seed=seed,
        corpus_fingerprint=corpus.fingerprint if corpus else "",
        validation_tokens=int(validation_sequences) * shape.seq_len,
        model_factory=study.trainer.model,
        optimizer_factory=study.trainer.optimizer,
        command=tuple(study.trainer.command) or None,
        code_fingerprint=code_fingerprint(study),
    )


def _rounded(value: float) -> float:
    """Powers differ in their last bit between machines, and a run's id must not."""
    return float(f"{value:.8g}")


def _schedule(study: Study, params: int, tokens: float, batch_tokens: int) -> Schedule:
    settings = study.schedule
    if settings.warmup_tokens is not None:
        warmup_tokens = value_at(settings.warmup_tokens, params)
    else:
        warmup_tokens = (settings.warmup_tokens_per_param or 0) * params
    if settings.kind == "cosine":
        warmup_tokens = min(warmup_tokens, MAX_WARMUP_SHARE * tokens)
    warmup_steps = math.ceil(warmup_tokens / batch_tokens)
    if settings.kind == "constant":
        return Schedule("constant", warmup_steps)
    end = tokens if settings.kind == "cosine" else settings.decay_tokens or 0
    decay_steps = math.ceil(end / batch_tokens)
    return Schedule(settings.kind, warmup_steps, decay_steps, float(settings.final_lr_fraction))


def _in_window(study: Study, shape: Shape, tokens: float) -> bool:
    tokens_per_param = tokens / shape.size(study.models.size_convention)
    window = study.budgets
    return window.min_tokens_per_param <= tokens_per_param <= window.max_tokens_per_param


def _check_corpus(plan: Plan, corpus: Corpus) -> None:
    longest = max(plan.jobs, key=lambda job: job.tokens)
    shape, epochs = longest.run.shape, plan.study.corpus.max_epochs
    if shape.vocab_size < corpus.vocab_size:
        raise InputError(
            f"models.vocab_size is {shape.vocab_size:,}, but the tokens in {corpus.folder} need "
            f"{corpus.vocab_size:,}. Raise it, or leave it out."
        )
    available = sequence_count(corpus.train_tokens, shape.seq_len) * shape.seq_len
    if longest.tokens > available * epochs:
        raise InputError(
            f"The longest run needs {longest.tokens:,} tokens, but the corpus has {available:,}"
            + (f" and max_epochs is {epochs:g}" if epochs > 1 else "")
            + ". Add text, lower budgets.max_flops or budgets.max_tokens_per_param, or allow "
            "repeats with corpus.max_epochs."
        )
    if not sequence_count(corpus.holdout_tokens, shape.seq_len):
        raise InputError(
            f"The holdout has {corpus.holdout_tokens:,} tokens, less than one sequence of "
            f"{shape.seq_len:,}. Tokenize more text, or with a larger holdout fraction."
        )
