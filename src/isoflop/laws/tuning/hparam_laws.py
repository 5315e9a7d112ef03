"""Laws for the learning rate and batch size, and what they advise."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from isoflop.findings import Finding
from isoflop.laws.estimate import Draws, Estimate
from isoflop.runs.table import Scalar
from isoflop.text import Printable, columns, wrap
from isoflop.units import count, parse_positive

_THREE_DIGITS = "{:.3g}".format


@dataclass(frozen=True, eq=False)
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

    def __str__(self) -> str:
        tokens = f" · D^{self.tokens_power[0]:.3f}" if self.tokens_power.any() else ""
        return f"{self.coefficient.value:.3g} · N^e{tokens} with e = {self.exponent.text()}"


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
    trials: tuple[tuple[float, float, float], ...]
    """Learning rate, batch size and loss."""


@dataclass(frozen=True)
class FixedBeta2:
    """The sweep with β₂ held at one value (appendix G.3)."""

    beta2: float
    lr_exponent: Estimate | None
    batch_size_exponent: Estimate | None
    worst_excess_loss: float


@dataclass(frozen=True, repr=False)
class Advice(Printable):
    """Hyperparameters for one model. `extrapolated` marks a model outside the measured range."""

    lr: Estimate | None
    batch_size: Estimate | None
    batch_unit: str
    beta2: float | None
    warmup_tokens: float | None
    source: str
    extrapolated: bool

    def rows(self) -> list[tuple[str, str]]:
        rows = [
            ("learning rate", self.lr and self.lr.text(_THREE_DIGITS)),
            ("batch size", self.batch_size and f"{self.batch_size.text(count)} {self.batch_unit}"),
            ("beta2", self.beta2 and f"{self.beta2:g}"),
            ("warmup", self.warmup_tokens and f"{count(self.warmup_tokens)} tokens"),
        ]
        mark = " *" if self.extrapolated else ""
        return [(name, f"{text}{mark}") for name, text in rows if text]

    def note(self) -> str:
        return f"Hyperparameters follow {self.source}" + (
            "; * is outside the measured range." if self.extrapolated else "."
        )

    def __str__(self) -> str:
        return f"{columns(self.rows())}\n{wrap(self.note())}"


@dataclass(frozen=True, repr=False, eq=False)
class Hparams(Printable):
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

    def predict(self, params: float | str, tokens: float | str | None = None) -> Advice:
        """The settings for a model; by default at 20 tokens a parameter."""
        size = parse_positive(params, "params")
        length = 20 * size if tokens is None else parse_positive(tokens, "tokens")
        by_tokens = any(law and law.tokens_power.any() for law in (self.lr, self.batch_size))
        ranges = [(size, self.params_range), (length, self.tokens_range)][: 1 + by_tokens]
        nearest = min(self.beta2, key=lambda pair: abs(np.log(pair[0] / size)), default=None)
        return Advice(
            self.lr.at(size, length) if self.lr else None,
            self.batch_size.at(size, length) if self.batch_size else None,
            self.batch_unit,
            nearest[1] if nearest else None,
            self.warmup_tokens.at(size, length).value if self.warmup_tokens else None,
            self.source,
            any(not 0.99 * low <= value <= 1.01 * high for value, (low, high) in ranges),
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "lr": self.lr and self.lr.to_dict(),
            "batch_size": self.batch_size and self.batch_size.to_dict(),
            "batch_unit": self.batch_unit,
            "source": self.source,
            "optima": [
                {k: v for k, v in asdict(best).items() if k != "trials"} for best in self.optima
            ],
            "fixed_beta2": [asdict(fixed) for fixed in self.fixed_beta2],
            "findings": [asdict(finding) for finding in self.findings],
        }

    def __str__(self) -> str:
        laws = [("learning rate", self.lr), (f"batch ({self.batch_unit})", self.batch_size)]
        parts = ["\n".join(wrap(f"{name} = {law}", rest="    ") for name, law in laws if law)]
        if self.optima:
            head = ("size", "tokens", "lr", "batch", "beta2", "loss", "law +", "")
            parts.append(columns([head, *map(_row, self.optima)]))
        if self.fixed_beta2:
            rows = [
                (
                    f"{f.beta2:g}",
                    *(
                        e.text("{:.2f}".format) if e else ""
                        for e in (f.lr_exponent, f.batch_size_exponent)
                    ),
                    f"{f.worst_excess_loss:.3f}",
                )
                for f in self.fixed_beta2
            ]
            parts.append(
                columns([("beta2 fixed", "lr exponent", "batch exponent", "loses up to"), *rows])
            )
        return "\n\n".join([*parts, *map(str, self.findings)])


def _row(best: BestSetting) -> tuple[str, ...]:
    remarks = {
        "check": not best.used,
        "lr edge": not best.lr_bracketed,
        "batch edge": not best.batch_bracketed,
    }
    return (
        count(best.params),
        count(best.tokens),
        f"{best.lr:.3g}",
        count(best.batch_size),
        f"{best.beta2:g}" if best.beta2 else "",
        f"{best.loss:.3f}",
        "" if best.law_excess_loss is None else f"{best.law_excess_loss:.3f}",
        ", ".join(remark for remark, applies in remarks.items() if applies),
    )
