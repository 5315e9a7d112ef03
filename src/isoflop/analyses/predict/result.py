"""A forecast, as it is returned and printed."""

from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from isoflop.accounting.family import SuggestedShape
from isoflop.accounting.hardware import Hardware
from isoflop.analyses.hparams.recipe import Recipe
from isoflop.analyses.hparams.result import Advice
from isoflop.analyses.predict.serving import Choice, ForInference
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
)
from isoflop.runs.table import Scalar
from isoflop.runs.vocabulary.loss_units import NATS, LossUnit, in_words


@dataclass(frozen=True)
class Serving:
    """The choice of a model to serve, within the budget or at the target loss."""

    recommended: "Prediction"
    choices: tuple[Choice, ...]


@dataclass(frozen=True, repr=False)
class Prediction(Answer):
    """The model to train and the loss to expect.

    Intervals are for what a study at this budget would measure.
    """

    _COLUMNS = """flops params tokens tokens_per_param loss loss_unit perplexity metrics level
        unique_tokens epochs unlimited_loss total_params schedule cooled_loss
        compute_overhead near_optimal_params shape hparams.lr hparams.batch_size hparams.batch_unit
        hparams.beta2 hparams.warmup_tokens hparams.extrapolated inference extrapolation findings
        hardware serving.recommended.params serving.recommended.tokens serving.recommended.loss
        recipe.steps recipe.batch_tokens recipe.lr recipe.warmup_tokens recipe.beta2"""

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
    hardware: Hardware | None = None
    serving: Serving | None = None
    """With tokens to serve. The other members stay those of the model that is best to train."""
    recipe: Recipe | None = None
    """The settings to launch with. `hparams` has only those that the runs or a sweep give a law."""
    schedule: str | None = None
    """Where it matters: which schedule the loss is for, and what that rests on."""
    cooled_loss: Estimate | None = None
    """Where no run decayed its rate: the loss of the same model after a cooldown."""

    def to_dict(self) -> dict[str, Any]:
        hidden = ("group", "metric_rows")
        whole = {key: value for key, value in asdict(self).items() if key not in hidden}
        if self.serving:
            whole["serving"]["recommended"] = self.serving.recommended.to_dict()
        return whole

    def rows(self) -> list[tuple[str, str]]:
        return [*self._model_rows(), *(self.hparams.rows() if self.hparams else ())]

    def _model_rows(self) -> list[tuple[str, str]]:
        total = self.total_params
        perplexity = self.perplexity and self.perplexity.text(partial(decimals, places=2))
        return [
            ("parameters", self.params.text(_amount)),
            *(
                [("with all experts", total.text(_amount))]
                if total and total != self.params
                else ()
            ),
            ("tokens", self.tokens.text(_amount)),
            *self._limit_rows()[:1],
            ("tokens per parameter", self.tokens_per_param.text(number)),
            ("loss", f"{self.loss.text()} {in_words(self.loss_unit)}"),
            *([("with a cooldown", cooled.text())] if (cooled := self.cooled_loss) else ()),
            *self._limit_rows()[1:],
            *([("perplexity", perplexity)] if perplexity else ()),
        ]

    def _limit_rows(self) -> list[tuple[str, str]]:
        if not (self.epochs and self.unique_tokens and self.epochs.high > 1):
            return []
        rows = [("epochs", f"{self.epochs.text(number)} of {count(self.unique_tokens)} tokens")]
        if (free := self.unlimited_loss) and round(self.loss.value - free.value, 3):
            cost = decimals(self.loss.value - free.value)
            rows.append(
                ("with unlimited data", f"{decimals(free.value)}, so the limit costs {cost}")
            )
        return rows

    def headline(self) -> str:
        """The answer in one sentence."""
        own = self.serving.recommended if self.serving else self
        flops, loss = scientific(own.flops.value), decimals(own.loss.value)
        model = f"{_amount(own.params.value)} parameters on {_amount(own.tokens.value)} tokens"
        if self.compute_overhead:
            return f"Expect a loss of {loss} from {model} ({flops} FLOPs)."
        served = self.inference and f" and {count(self.inference.inference_tokens)} tokens to serve"
        return f"With {flops} FLOPs{served or ''}, train {model}, for a loss of {loss}."

    def trust(self) -> str:
        """How far the forecast reaches. A finding says so where that is too far."""
        sentences = [brackets(self.level)] if self._has_intervals else []
        if sentences and self.findings and self.level != LEVEL:
            sentences.append("Warnings go by 95%.")
        sentences += [self.schedule] if self.schedule else []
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
        model = self.serving.recommended if self.serving else self
        parts = [f"{wrap(self.headline())}\n{columns([*model._plan(), *self._price()])}"]
        parts += [f"To launch it:\n{columns(model.recipe.rows())}"] if model.recipe else []
        parts += [f"Its metrics:\n{columns(model.metric_rows)}"] if model.metrics else []
        parts += self._choice() if self.serving else []
        trust = [
            model.trust(),
            str(self.hardware or ""),
            model.recipe.note() if model.recipe else "",
        ]
        return "\n\n".join(filter(None, [*parts, wrap(" ".join(filter(None, trust)))]))

    def _plan(self) -> list[tuple[str, str]]:
        rows, shape = self._model_rows(), self.shape
        if shape.advised:
            rows.insert(
                1, ("depth, width", f"{shape.depth}, {shape.width} ({count(shape.params)})")
            )
        return rows

    def _price(self) -> list[tuple[str, str]]:
        rows = [("FLOPs", self.flops.text(scientific))] if self.flops.low < self.flops.high else []
        if self.serving and self.inference:
            rows = [("FLOPs", self.inference.training_flops.text(scientific))] * self._keeps_loss
        elif self.compute_overhead:
            rows.append(("compute against the best", self.compute_overhead.text(factor)))
        else:
            low, high = (number(size / self.params.value, 2) for size in self.near_optimal_params)
            rows.append(("sizes wasting under 5%", f"{low} to {high} times the best"))
        return rows

    @property
    def _keeps_loss(self) -> bool:
        """Whether the model to serve answers a target loss, and so has a budget of its own."""
        return bool(
            self.serving and self.serving.recommended.flops.value > 1.001 * self.flops.value
        )

    def _choice(self) -> list[str]:
        assert self.serving
        assert self.inference
        rows = [
            (
                *(_amount(c.params), _amount(c.tokens), c.loss_given_up.text()),
                *(percent(c.serving_saved, 0), "recommended" if c.recommended else ""),
            )
            for c in self.serving.choices
        ]
        table = columns([("size", "tokens", "loss given up", "serving saved", ""), *rows])
        rule = "No model reaches the recommended one's loss for less training and serving together."
        if self._keeps_loss:
            saving = self.inference.saving.text(partial(percent, places=0))
            return [wrap(f"{rule} It saves {saving} of both over the size that is best to train.")]
        rule += f" The best size for training alone is {self.params.text(_amount)}."
        is_spent = all(finding.code != "compute-buys-nothing" for finding in self.findings)
        if is_spent and (needs := self.inference.training_flops.value) > 1.01 * self.flops.value:
            rule += (
                f" For its loss, {_amount(self.inference.params.value)} would need "
                f"{scientific(needs)} FLOPs, which is more than the budget."
            )
        return [f"Within this budget:\n{table}\n{wrap(rule)}"]

    def next_step(self) -> str:
        if not self._has_intervals:
            return ""
        return "Test the forecast on your own runs with `isoflop backtest`."


def _amount(value: float) -> str:
    return "under 1" if value < 1 else count(value)
