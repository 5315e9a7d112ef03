"""A forecast, as it is returned and printed."""

from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from isoflop.analyses.hparams.result import Advice
from isoflop.laws.estimate import LEVEL, Estimate
from isoflop.messages.answers import Answer, brackets
from isoflop.messages.findings import Finding
from isoflop.messages.layout import columns, wrap
from isoflop.messages.units import (
    count,
    decimals,
    factor,
    number,
    percent,
    scientific,
    span,
)
from isoflop.runs.table import Scalar
from isoflop.runs.vocabulary.loss_units import NATS, LossUnit, in_words


@dataclass(frozen=True)
class SuggestedShape:
    depth: int
    width: int
    params: int


@dataclass(frozen=True)
class ForInference:
    """The model of the same loss for which training and inference together cost least."""

    inference_tokens: float
    params: Estimate
    tokens: Estimate
    training_flops: Estimate
    saving: Estimate
    """The share of all FLOPs that it saves over the model that is best for training alone."""


@dataclass(frozen=True, repr=False)
class Prediction(Answer):
    """The model to train and the loss to expect.

    Intervals are for what a study at this budget would measure.
    """

    _COLUMNS = """flops params tokens tokens_per_param loss loss_unit perplexity metrics level
        unique_tokens epochs unlimited_loss total_params
        compute_overhead near_optimal_params shape hparams.lr hparams.batch_size hparams.batch_unit
        hparams.beta2 hparams.warmup_tokens hparams.extrapolated inference extrapolation findings"""

    flops: Estimate
    params: Estimate
    tokens: Estimate
    tokens_per_param: Estimate
    loss: Estimate
    near_optimal_params: tuple[float, float]
    """The sizes around the best estimate that waste less than 5% of compute."""
    compute_overhead: Estimate | None
    """With a fixed size or amount of data: its compute over the best size's, for the same loss."""
    shape: SuggestedShape
    hparams: Advice | None
    inference: ForInference | None
    extrapolation: float
    """The budget over the nearest measured one; 1 inside the measured range."""
    findings: tuple[Finding, ...] = ()
    group: dict[str, Scalar] = field(default_factory=dict)
    loss_unit: LossUnit = NATS
    perplexity: Estimate | None = None
    """Where the runs gave perplexities: e to the power of `loss`."""
    metrics: dict[str, Estimate] = field(default_factory=dict)
    """For the model of the central size and tokens, each in its column's unit."""
    metric_rows: tuple[tuple[str, str], ...] = ()
    """The same as they are printed."""
    level: float = LEVEL
    """The share of the draws that each interval holds."""
    unique_tokens: float | None = None
    epochs: Estimate | None = None
    """Where the data is limited: the tokens over the unique ones."""
    unlimited_loss: Estimate | None = None
    """Where the model repeats data: the loss that answers the same question without that limit."""
    total_params: Estimate | None = None
    """Where the runs or the question have experts. `params` are the active ones."""

    def to_dict(self) -> dict[str, Any]:
        hidden = ("group", "metric_rows")
        return {key: value for key, value in asdict(self).items() if key not in hidden}

    def rows(self) -> list[tuple[str, str]]:
        perplexity = self.perplexity and self.perplexity.text(partial(decimals, places=2))
        return [
            ("parameters", self.params.text(_amount)),
            *([("with all experts", total.text(_amount))] if (total := self.total_params) else ()),
            ("tokens", self.tokens.text(_amount)),
            *self._limit_rows()[:1],
            ("tokens per parameter", self.tokens_per_param.text(number)),
            ("loss", f"{self.loss.text()} {in_words(self.loss_unit)}"),
            *self._limit_rows()[1:],
            *([("perplexity", perplexity)] if perplexity else ()),
            ("sizes wasting under 5%", span(*self.near_optimal_params, _amount)),
            *(self.hparams.rows() if self.hparams else ()),
        ]

    def _limit_rows(self) -> list[tuple[str, str]]:
        if not (self.epochs and self.unique_tokens and self.epochs.high > 1):
            return []
        rows = [("epochs", f"{self.epochs.text(number)} of {count(self.unique_tokens)} tokens")]
        if free := self.unlimited_loss:
            cost = decimals(self.loss.value - free.value)
            rows.append(
                ("with unlimited data", f"{decimals(free.value)}, so the limit costs {cost}")
            )
        return rows

    def headline(self) -> str:
        """The answer in one sentence."""
        flops, loss = scientific(self.flops.value), decimals(self.loss.value)
        model = f"{_amount(self.params.value)} parameters on {_amount(self.tokens.value)} tokens"
        if self.compute_overhead:
            return f"Expect a loss of {loss} from {model} ({flops} FLOPs)."
        return f"With {flops} FLOPs, train {model}, for a loss of {loss}."

    def trust(self) -> str:
        """How far the forecast reaches. A finding says so where that is too far."""
        sentences = [brackets(self.level)] if self._has_intervals else []
        if sentences and self.findings and self.level != LEVEL:
            sentences.append("Warnings go by 95%.")
        if all(finding.code != "far-extrapolation" for finding in self.findings):
            times = number(max(self.extrapolation, 1 / self.extrapolation), 2)
            if times == "1":
                sentences.append("The budget lies among the measured ones.")
            elif self.extrapolation > 1:
                sentences.append(f"The budget is {times} times the largest one measured.")
            else:
                sentences.append(f"The smallest budget measured is {times} times this one.")
        return " ".join(sentences)

    @property
    def _has_intervals(self) -> bool:
        return self.loss.low < self.loss.high or self.params.low < self.params.high

    def answer(self) -> str:
        rows, shape = self.rows(), self.shape
        if shape.params > self.params.value / 10:  # no shape is sought for an absurd size
            rows.insert(
                1, ("depth, width", f"{shape.depth}, {shape.width} ({count(shape.params)})")
            )
        if self.flops.low < self.flops.high:
            rows.insert(0, ("FLOPs", self.flops.text(scientific)))
        if self.compute_overhead:
            rows.append(("compute against the best", self.compute_overhead.text(factor)))
        parts = [f"{wrap(self.headline())}\n{columns(rows)}"]
        parts += [f"Its metrics:\n{columns(self.metric_rows)}"] if self.metrics else []
        if best := self.inference:
            rows = [
                ("parameters", best.params.text(_amount)),
                ("tokens", best.tokens.text(_amount)),
                ("training FLOPs", best.training_flops.text(scientific)),
                ("saves in all", best.saving.text(partial(percent, places=0))),
            ]
            served = count(best.inference_tokens)
            parts.append(f"The same loss, with {served} tokens of inference:\n{columns(rows)}")
        trust = " ".join(filter(None, [self.trust(), self.hparams.note() if self.hparams else ""]))
        return "\n\n".join(filter(None, [*parts, wrap(trust)]))

    def next_step(self) -> str:
        if not self._has_intervals:
            return ""
        return "Test the forecast on your own runs with `isoflop backtest`."


def _amount(value: float) -> str:
    return "under 1" if value < 1 else count(value)
