"""A fitted compute-optimal law, and its forecasts."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from isoflop.findings import Finding
from isoflop.laws.cost import Accuracy
from isoflop.laws.estimate import Estimate
from isoflop.laws.hparam_laws import Advice, Hparams
from isoflop.laws.ideal_tuning import IdealTuning
from isoflop.laws.loss_law import LossLaw
from isoflop.laws.noise import Noise
from isoflop.laws.optima import Optimum
from isoflop.laws.power import PowerLaw
from isoflop.laws.surface import Surface
from isoflop.runs.table import Scalar
from isoflop.text import Printable, columns, wrap
from isoflop.units import count, parse_positive, scientific


@dataclass(frozen=True, repr=False)
class Prediction(Printable):
    flops: float
    params: Estimate
    tokens: Estimate
    tokens_per_param: Estimate
    loss: Estimate
    hparams: Advice | None
    extrapolation: float
    """The budget over the nearest measured one; 1 inside the measured range."""
    group: dict[str, Scalar] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "group"}

    def rows(self) -> list[tuple[str, str]]:
        return [
            ("parameters", self.params.text(count)),
            ("tokens", self.tokens.text(count)),
            ("tokens per parameter", self.tokens_per_param.text(count)),
            ("loss", self.loss.text()),
            *(self.hparams.rows() if self.hparams else ()),
        ]

    def __str__(self) -> str:
        notes = [wrap(self.hparams.note())] if self.hparams else []
        return "\n".join(
            [
                f"For {scientific(self.flops)} FLOPs, with 95% intervals:",
                columns(self.rows()),
                *notes,
            ]
        )


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Printable):
    """N*(C) = coefficient · C^exponent, with the evidence behind it."""

    params_law: PowerLaw
    loss_law: LossLaw
    r2: float
    optima: tuple[Optimum, ...]
    flops_per_param_token: tuple[tuple[float, float], ...]
    """At each used budget, 6 unless the study counts FLOPs in its own way."""
    method: str
    interval: str
    noise: Noise
    seed: int
    size_convention: str | None
    cost_flops: float
    surface: Surface | None = None
    accuracy: tuple[Accuracy, ...] = ()
    hparams: Hparams | None = None
    ideal_tuning: IdealTuning | None = None
    findings: tuple[Finding, ...] = ()
    group: dict[str, Scalar] = field(default_factory=dict)

    @property
    def exponent(self) -> Estimate:
        return self.params_law.exponent

    @property
    def flops_range(self) -> tuple[float, float]:
        return self.flops_per_param_token[0][0], self.flops_per_param_token[-1][0]

    def predict(self, flops: float | str) -> Prediction:
        budget = parse_positive(flops, "--flops")
        cost = np.interp(budget, *np.array(self.flops_per_param_token).T)
        params = self.params_law.at(budget)
        tokens = params.map(lambda size: budget / (cost * size))
        return Prediction(
            flops=budget,
            params=params,
            tokens=tokens,
            tokens_per_param=params.map(lambda size: budget / (cost * size**2)),
            loss=self.loss_law.at(budget),
            hparams=self.hparams.predict(params.value, tokens.value) if self.hparams else None,
            extrapolation=float(budget / np.clip(budget, *self.flops_range)),
            group=self.group,
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "exponent": asdict(self.exponent),
            "coefficient": asdict(self.params_law.coefficient),
            "tokens_exponent": asdict(self.exponent.map(lambda a: 1 - a)),
            "tokens_per_param_exponent": asdict(self.exponent.map(lambda a: 1 - 2 * a)),
            "r2": self.r2,
            "optima": [asdict(optimum) for optimum in self.optima],
            "loss_law": self.loss_law.to_dict(),
            **({"surface": self.surface.to_dict()} if self.surface else {}),
            "hparams": self.hparams and self.hparams.to_dict(),
            "ideal_tuning": self.ideal_tuning and asdict(self.ideal_tuning),
            "cost_flops": self.cost_flops,
            "accuracy": [asdict(accuracy) for accuracy in self.accuracy],
            "method": self.method,
            "interval": self.interval,
            "noise": self.noise.to_dict(),
            "seed": self.seed,
            "size_convention": self.size_convention,
            "findings": [asdict(finding) for finding in self.findings],
        }

    def summary(self) -> list[str]:
        used = sum(optimum.used for optimum in self.optima)
        basis = f"{used} budgets, loss noise {self.noise}" if not self.surface else self.method
        lines = [
            f"N* = {self.params_law.coefficient.value:.4g} · C^a with a = {self.exponent.text()}",
            str(self.loss_law),
            *([str(self.surface)] if self.surface else []),
            f"R² {self.r2:.3f}, {basis}; the runs cost {scientific(self.cost_flops)} FLOPs.",
        ]
        if ideal := self.ideal_tuning:
            lines.append(
                f"With ideal tuning a = {ideal.exponent.text()}, against "
                f"{ideal.observed_exponent.value:.3f} on the same points."
            )
        return lines

    def __str__(self) -> str:
        rows = [
            (
                scientific(o.flops),
                o.params.text(count),
                count(o.tokens.value),
                count(o.tokens.value / o.params.value),
                f"{o.loss.value:.3f}",
            )
            for o in self.optima
            if o.used
        ]
        table = (
            [columns([("FLOPs", "best size", "tokens", "per param", "loss"), *rows])]
            if rows
            else []
        )
        head = "\n".join(wrap(line, rest="    ") for line in self.summary())
        return "\n\n".join([head, *table, *map(str, self.findings)])
