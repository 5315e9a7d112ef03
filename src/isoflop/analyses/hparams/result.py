"""Laws for the learning rate, the batch size and other settings, and what they advise."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from isoflop.analyses.hparams.records import (
    BestSetting,
    FixedBeta2,
    HparamLaw,
    amount,
    cell_in_words,
    fixed_beta2_table,
    in_words,
    joined,
    optima_table,
    whole,
)
from isoflop.laws.estimate import Estimate
from isoflop.messages.answers import INTERVALS, Answer
from isoflop.messages.errors import OptionError
from isoflop.messages.findings import Finding
from isoflop.messages.keywords import checked
from isoflop.messages.layout import columns, wrap
from isoflop.messages.results import Result
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decay_rate, integer, number, parse_positive
from isoflop.runs.table import Scalar

# β₂ = 0.95 did harm at 128 sequences of 2,048 tokens and below, and 0.99 mended it (section 1).
LOW_BETA2, SMALL_BATCH_TOKENS, SMALL_BATCH_BETA2 = 0.95, 128 * 2048, 0.99
# Tokens per parameter within this factor of the measured ones count as measured.
RATIO_SLACK = 2


def small_batch_remarks(beta2: float | None) -> tuple[str, ...]:
    if not beta2 or beta2 > LOW_BETA2:
        return ()
    return (
        f"β₂ = {decay_rate(beta2)} suits only batches above {count(SMALL_BATCH_TOKENS)} "
        f"tokens; with a smaller one, use {decay_rate(SMALL_BATCH_BETA2)}.",
    )


@dataclass(frozen=True, repr=False)
class Advice(Result):
    """Hyperparameters for one model. `extrapolated` marks a model outside the measured range."""

    _COLUMNS = "lr batch_size batch_unit beta2 warmup_tokens settings extrapolated source remarks"

    lr: Estimate | None
    batch_size: Estimate | None
    batch_unit: str
    beta2: float | None
    warmup_tokens: float | None
    source: str
    extrapolated: bool
    remarks: tuple[str, ...] = ()
    settings: dict[str, Estimate] = field(default_factory=dict)
    """The other swept settings that have a law, such as the weight decay."""

    def rows(self) -> list[tuple[str, str]]:
        batch = self.batch_size
        rows = [
            ("learning rate", self.lr and self.lr.text(number)),
            ("batch size", batch and f"{batch.text(integer)} {self.batch_unit}"),
            ("beta2", self.beta2 and decay_rate(self.beta2)),
            ("warmup", self.warmup_tokens and f"{count(self.warmup_tokens)} tokens"),
            *((in_words(name), value.text(amount)) for name, value in self.settings.items()),
        ]
        mark = " *" if self.extrapolated else ""
        return [(name, f"{text}{mark}") for name, text in rows if text]

    def mindful_of_small_batches(self) -> "Advice":
        """Beside a warning of a low β₂, says for which batches that β₂ is still advised."""
        return replace(self, remarks=self.remarks + small_batch_remarks(self.beta2))

    def note(self) -> str:
        if not self.rows():
            return " ".join(self.remarks)
        end = "; * is outside the measured range." if self.extrapolated else "."
        return " ".join([f"Hyperparameters follow {self.source}{end}", *self.remarks])

    def __str__(self) -> str:
        return f"{columns(self.rows())}\n{wrap(self.note())}"


@dataclass(frozen=True, repr=False, eq=False)
class Hparams(Answer):
    """Power laws for the rate, the batch size and other settings, and the optima behind them."""

    _ROWS, _COLUMNS = "optima", "batch_unit"

    lr: HparamLaw | None
    batch_size: HparamLaw | None
    batch_unit: str
    warmup_tokens: HparamLaw | None
    beta2: tuple[tuple[float, float], ...]
    """Pairs of size and β₂; the nearest size applies."""
    params_range: tuple[float, float]
    tokens_range: tuple[float, float]
    source: str
    optima: tuple[BestSetting, ...] = ()
    fixed_beta2: tuple[FixedBeta2, ...] = ()
    findings: tuple[Finding, ...] = ()
    group: dict[str, Scalar] = field(default_factory=dict)
    selection: str | None = None
    """How each optimum was picked; None where nothing was swept."""
    remarks: tuple[str, ...] = ()
    """What the advice leaves out or cannot show."""
    ratio_range: tuple[float, float] | None = None
    seq_len: float | None = None
    smallest_batch: float | None = None
    """In `batch_unit`. It stands for the batch size where that has no law."""
    whole_batches: bool = False
    """Off only in a saved fit of format 1, which keeps its numbers."""
    settings: dict[str, HparamLaw | None] = field(default_factory=dict)
    """The laws of the other swept settings, under the names of their columns."""
    size: str | None = "params"
    """What N stands for: "params", "width", or None where the table states neither."""

    @property
    def _laws(self) -> dict[str, HparamLaw]:
        laws = {"lr": self.lr, "batch": self.batch_size, **self.settings}
        return {name: law for name, law in laws.items() if law}

    @checked
    def predict(self, params: float | str, tokens: float | str | None = None) -> Advice:
        """The settings for a model, or for a width; by default at 20 tokens a parameter."""
        size = parse_positive(params, "params")
        if tokens is None and self.size != "params" and self._in_tokens:
            raise OptionError("These laws depend on the length of a run. Give its tokens too.")
        length = 20 * size if tokens is None else parse_positive(tokens, "tokens")
        batch = self.batch_size.at(size, length) if self.batch_size else None
        if batch and self.whole_batches:
            batch = batch.map(whole)
        beta2, remarks = self._beta2_at(size), self.remarks
        if beta2 and beta2 <= LOW_BETA2 and self._is_small(batch):
            remarks += (
                f"β₂ is raised from the runs' {decay_rate(beta2)}, which harms batches of up to "
                f"{count(SMALL_BATCH_TOKENS)} tokens.",
            )
            beta2 = SMALL_BATCH_BETA2
        return Advice(
            self.lr.at(size, length) if self.lr else None,
            batch,
            self.batch_unit,
            beta2,
            self.warmup_tokens.at(size, length).value if self.warmup_tokens else None,
            self.source,
            self._is_outside(size, length),
            remarks,
            {name: law.at(size, length) for name, law in self.settings.items() if law},
        )

    @property
    def _in_tokens(self) -> bool:
        return any(law.tokens_power.any() for law in self._laws.values())

    def _beta2_at(self, size: float) -> float | None:
        nearest = min(self.beta2, key=lambda pair: abs(np.log(pair[0] / size)), default=None)
        return nearest[1] if nearest else None

    def _is_small(self, batch: Estimate | None) -> bool:
        if self.smallest_batch is None:  # as in a saved fit of format 1
            return False
        units = batch.value if batch else self.smallest_batch
        unit_tokens = 1 if self.batch_unit == "tokens" else self.seq_len
        return bool(units and unit_tokens and units * unit_tokens <= SMALL_BATCH_TOKENS)

    def _is_outside(self, size: float, length: float) -> bool:
        ranges = [(size, self.params_range)] if self.size else []
        if self._in_tokens:
            ranges.append((length, self.tokens_range))
        if self.ratio_range:
            low, high = self.ratio_range
            ranges.append((length / size, (low / RATIO_SLACK, high * RATIO_SLACK)))
        return any(not 0.99 * low <= value <= 1.01 * high for value, (low, high) in ranges)

    def filled_from(self, study: "Hparams | None") -> "Hparams":
        """With the study's warmup, β₂ and sequence length where the sweep states none."""
        if study is None:
            return self
        return replace(
            self,
            warmup_tokens=self.warmup_tokens or study.warmup_tokens,
            beta2=self.beta2 or study.beta2,
            seq_len=self.seq_len or study.seq_len,
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "lr": self.lr and self.lr.to_dict(),
            "batch_size": self.batch_size and self.batch_size.to_dict(),
            "settings": {name: law and law.to_dict() for name, law in self.settings.items()},
            "size": self.size,
            "batch_unit": self.batch_unit,
            "seq_len": self.seq_len,
            "source": self.source,
            "selection": self.selection,
            "remarks": list(self.remarks),
            "optima": [
                {k: v for k, v in asdict(best).items() if k != "trials"} for best in self.optima
            ],
            "fixed_beta2": [asdict(fixed) for fixed in self.fixed_beta2],
            "findings": [asdict(finding) for finding in self.findings],
        }

    def headline(self) -> str:
        """The laws in plain words, or without any, the best settings of the largest cell."""
        sentences = []
        size = "width" if self.size == "width" else "parameters"
        for what, power in ((size, "params_power"), ("tokens", "tokens_power")):
            changes = [
                f"the {in_words(name)} by {number(2.0 ** min(getattr(law, power)[0], 1000))}"
                for name, law in self._laws.items()
                if getattr(law, power).any()
            ]
            if changes:
                sentences.append(f"For twice the {what}, multiply {joined(changes)}.")
        return " ".join(sentences) or self._best_in_words()

    def _best_in_words(self) -> str:
        if not self.optima:
            return ""
        best = max(self.optima, key=lambda own: (own.used, own._key))
        values = {"lr": best.lr, "batch": best.batch_size} | best.settings
        parts = [
            f"the best {in_words(name)} is {amount(value)}"
            for name, value in values.items()
            if value is not None and best._swept(name)
        ]
        if best.beta2 and self.fixed_beta2:
            parts.append(f"the best β₂ is {decay_rate(best.beta2)}")
        where = cell_in_words(self.size, best._key[0], [best.tokens] if best.tokens else [])
        return f"At {where}, {joined(parts)}. The sweep gives no law."

    def next_step(self) -> str:
        if not self.optima or self.size != "params" or not self.optima[0].tokens:
            return ""
        return f"For a model's settings, give these runs to `isoflop predict` as {option('sweep')}."

    def answer(self) -> str:
        parts = [wrap(self.headline())]
        if laws := self._laws:
            names = {"batch": f"batch ({self.batch_unit})"}
            # Each law's exponents go on a line of their own.
            lines = [
                f"{names.get(name, in_words(name))} = " + law._text("\n    ")
                for name, law in laws.items()
            ]
            parts.append("\n".join([*lines, wrap(self._symbols())]))
        if self.optima:
            parts.append(optima_table(self.optima))
        if any(fit.lr_exponent or fit.worst_excess_loss for fit in self.fixed_beta2):
            parts.append(fixed_beta2_table(self.fixed_beta2))
        trust = [INTERVALS] if laws else []
        trust += [self.selection or f"The laws follow {self.source}.", *self.remarks]
        if any(best.law_excess_loss is not None for best in self.optima):
            trust.append("'law +' is the loss that the laws' setting adds to the best one's.")
        return "\n\n".join(filter(None, [*parts, wrap(" ".join(trust))]))

    def _symbols(self) -> str:
        unit = self.batch_unit
        if unit == "sequences" and self.seq_len:
            unit += f" of {integer(self.seq_len)} tokens"
        parts = [f"N is {'the width' if self.size == 'width' else 'parameters'}"] * bool(self.size)
        parts += ["D is training tokens"] * all(best.tokens for best in self.optima)
        parts += [f"batches are in {unit}"] * all(best.batch_size for best in self.optima)
        return f"{joined(parts)}."
