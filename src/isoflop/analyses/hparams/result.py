"""Laws for the learning rate and batch size, and what they advise."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from isoflop.laws.estimate import Draws, Estimate
from isoflop.messages.answers import INTERVALS, Answer
from isoflop.messages.findings import Finding
from isoflop.messages.keywords import checked
from isoflop.messages.layout import columns, wrap
from isoflop.messages.results import Result
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decay_rate, decimals, integer, number, parse_positive
from isoflop.runs.table import Scalar

SETTINGS = {"lr": "learning rate", "batch": "batch size"}
# β₂ = 0.95 did harm at 128 sequences of 2,048 tokens and below, and 0.99 mended it (section 1).
LOW_BETA2, SMALL_BATCH_TOKENS, SMALL_BATCH_BETA2 = 0.95, 128 * 2048, 0.99
# Tokens per parameter within this factor of the measured ones count as measured.
RATIO_SLACK = 2


def span(values: ArrayLike) -> tuple[float, float]:
    return float(np.min(values)), float(np.max(values))


def whole(batch: float) -> float:
    return float(max(round(batch), 1))


@dataclass(frozen=True, eq=False, repr=False)
class HparamLaw:
    """coefficient · N^exponent · D^tokens_exponent. Entry 0 is the estimate; the rest are draws."""

    log_coefficient: Draws
    params_power: Draws
    tokens_power: Draws

    @property
    def coefficient(self) -> Estimate:
        return self.at(1, 1)

    @property
    def tokens_exponent(self) -> Estimate:
        return Estimate.of_draws(self.tokens_power)

    @property
    def exponent(self) -> Estimate:
        return Estimate.of_draws(self.params_power)

    def at(self, params: float, tokens: float) -> Estimate:
        draws = (
            self.log_coefficient
            + self.params_power * np.log(params)
            + self.tokens_power * np.log(tokens)
        )
        return Estimate.of_log_draws(draws)

    def to_dict(self) -> dict[str, Any]:
        names = ("coefficient", "exponent", "tokens_exponent")
        return {name: asdict(getattr(self, name)) for name in names}

    def __repr__(self) -> str:
        return self._text(" ")

    def _text(self, separator: str) -> str:
        powers = [("N", "e", self.params_power), ("D", "f", self.tokens_power)]
        powers = [(base, name, draws) for base, name, draws in powers if draws.any()]
        factors = "".join(f" · {base}^{name}" for base, name, _ in powers)
        values = ", ".join(
            f"{name} = {Estimate.of_draws(draws).text()}" for _, name, draws in powers
        )
        law = f"{number(self.coefficient.value)}{factors}"
        return f"{law}{separator}with {values}" if values else law


@dataclass(frozen=True)
class BestSetting:
    """The optimum of one size and token count, with every setting that was tried there."""

    params: float
    tokens: float
    lr: float
    batch_size: float
    beta2: float | None
    loss: float
    lr_bracketed: bool
    batch_bracketed: bool
    used: bool
    law_excess_loss: float | None
    """What the laws' setting loses against the optimum; for a size that is not used, a check."""
    trials: tuple[tuple[float, float, float], ...] = field(repr=False)
    """Learning rate, batch size and loss."""


@dataclass(frozen=True)
class FixedBeta2:
    """The sweep with β₂ held at one value (appendix G.3)."""

    beta2: float
    lr_exponent: Estimate | None
    batch_size_exponent: Estimate | None
    worst_excess_loss: float


@dataclass(frozen=True, repr=False)
class Advice(Result):
    """Hyperparameters for one model. `extrapolated` marks a model outside the measured range."""

    _COLUMNS = "lr batch_size batch_unit beta2 warmup_tokens extrapolated source remarks"

    lr: Estimate | None
    batch_size: Estimate | None
    batch_unit: str
    beta2: float | None
    warmup_tokens: float | None
    source: str
    extrapolated: bool
    remarks: tuple[str, ...] = ()

    def rows(self) -> list[tuple[str, str]]:
        batch = self.batch_size
        rows = [
            ("learning rate", self.lr and self.lr.text(number)),
            ("batch size", batch and f"{batch.text(integer)} {self.batch_unit}"),
            ("beta2", self.beta2 and decay_rate(self.beta2)),
            ("warmup", self.warmup_tokens and f"{count(self.warmup_tokens)} tokens"),
        ]
        mark = " *" if self.extrapolated else ""
        return [(name, f"{text}{mark}") for name, text in rows if text]

    def mindful_of_small_batches(self) -> "Advice":
        """Beside a warning of a low β₂, says for which batches that β₂ is still advised."""
        if not self.beta2 or self.beta2 > LOW_BETA2:
            return self
        remark = (
            f"β₂ = {decay_rate(self.beta2)} suits only batches above {count(SMALL_BATCH_TOKENS)} "
            f"tokens; with a smaller one, use {decay_rate(SMALL_BATCH_BETA2)}."
        )
        return replace(self, remarks=(*self.remarks, remark))

    def note(self) -> str:
        if not self.rows():
            return " ".join(self.remarks)
        end = "; * is outside the measured range." if self.extrapolated else "."
        return " ".join([f"Hyperparameters follow {self.source}{end}", *self.remarks])

    def __str__(self) -> str:
        return f"{columns(self.rows())}\n{wrap(self.note())}"


@dataclass(frozen=True, repr=False, eq=False)
class Hparams(Answer):
    """Power laws for the learning rate and batch size, and the optima behind them."""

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

    @checked
    def predict(self, params: float | str, tokens: float | str | None = None) -> Advice:
        """The settings for a model; by default at 20 tokens a parameter."""
        size = parse_positive(params, "params")
        length = 20 * size if tokens is None else parse_positive(tokens, "tokens")
        batch = self.batch_size.at(size, length) if self.batch_size else None
        if batch and self.whole_batches:
            batch = batch.map(whole)
        nearest = min(self.beta2, key=lambda pair: abs(np.log(pair[0] / size)), default=None)
        beta2, remarks = nearest[1] if nearest else None, self.remarks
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
        )

    def _is_small(self, batch: Estimate | None) -> bool:
        if self.smallest_batch is None:  # as in a saved fit of format 1
            return False
        units = batch.value if batch else self.smallest_batch
        unit_tokens = 1 if self.batch_unit == "tokens" else self.seq_len
        return bool(units and unit_tokens and units * unit_tokens <= SMALL_BATCH_TOKENS)

    def _is_outside(self, size: float, length: float) -> bool:
        ranges = [(size, self.params_range)]
        if any(law and law.tokens_power.any() for law in (self.lr, self.batch_size)):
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
        """The laws in plain words."""
        sentences = []
        for what, power in (("parameters", "params_power"), ("tokens", "tokens_power")):
            changes = [
                f"the {name} by {number(2.0 ** min(getattr(law, power)[0], 1000))}"
                for name, law in zip(SETTINGS.values(), (self.lr, self.batch_size), strict=True)
                if law and getattr(law, power).any()
            ]
            if changes:
                sentences.append(f"For twice the {what}, multiply {' and '.join(changes)}.")
        return " ".join(sentences)

    def next_step(self) -> str:
        if not self.optima:
            return ""
        return f"For a model's settings, give these runs to `isoflop predict` as {option('sweep')}."

    def answer(self) -> str:
        laws = [("learning rate", self.lr), (f"batch ({self.batch_unit})", self.batch_size)]
        # Each law's exponents go on a line of their own.
        lines = [f"{name} = " + law._text("\n    ") for name, law in laws if law]
        parts = [wrap(self.headline()), "\n".join([*lines, wrap(self._symbols())])]
        if self.optima:
            head = ("size", "tokens", "lr", "batch", "beta2", "loss", "law +", "")
            parts.append(columns([head, *map(_row, self.optima)]))
        if self.fixed_beta2:
            rows = [
                (
                    decay_rate(f.beta2),
                    *(
                        e.text(lambda x: decimals(x, 2)) if e else ""
                        for e in (f.lr_exponent, f.batch_size_exponent)
                    ),
                    decimals(f.worst_excess_loss),
                )
                for f in self.fixed_beta2
            ]
            parts.append(
                columns([("beta2 fixed", "lr exponent", "batch exponent", "loses up to"), *rows])
            )
        trust = [INTERVALS, self.selection or f"The laws follow {self.source}.", *self.remarks]
        if self.optima:
            trust.append("'law +' is the loss that the laws' setting adds to the best one's.")
        return "\n\n".join(filter(None, [*parts, wrap(" ".join(trust))]))

    def _symbols(self) -> str:
        unit = self.batch_unit
        if unit == "sequences" and self.seq_len:
            unit += f" of {integer(self.seq_len)} tokens"
        return f"N is parameters, D is training tokens, and batches are in {unit}."


def _row(best: BestSetting) -> tuple[str, ...]:
    remarks = {
        "check": not best.used,
        "lr edge": not best.lr_bracketed,
        "batch edge": not best.batch_bracketed,
    }
    return (
        count(best.params),
        count(best.tokens),
        number(best.lr),
        integer(best.batch_size),
        decay_rate(best.beta2) if best.beta2 else "",
        decimals(best.loss),
        "" if best.law_excess_loss is None else decimals(best.law_excess_loss),
        ", ".join(remark for remark, applies in remarks.items() if applies),
    )
