"""A fitted compute-optimal law, and its forecasts."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from isoflop.findings import Finding
from isoflop.laws.estimate import Estimate
from isoflop.laws.noise import Noise
from isoflop.laws.optima import Optimum
from isoflop.laws.power import PowerLaw
from isoflop.runs.table import Scalar
from isoflop.text import Printable, columns, wrap
from isoflop.units import count, parse_positive, scientific


@dataclass(frozen=True, repr=False)
class Prediction(Printable):
    flops: float
    params: Estimate
    tokens: Estimate
    tokens_per_param: Estimate

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        rows = [
            ("parameters", self.params.text(count)),
            ("tokens", self.tokens.text(count)),
            ("tokens per parameter", self.tokens_per_param.text(count)),
        ]
        return f"For {scientific(self.flops)} FLOPs, with 95% intervals:\n{columns(rows)}"


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Printable):
    """N*(C) = coefficient · C^exponent, with the evidence behind it."""

    params_law: PowerLaw
    r2: float
    optima: tuple[Optimum, ...]
    method: str
    interval: str
    noise: Noise
    seed: int
    size_convention: str | None
    findings: tuple[Finding, ...] = ()
    group: dict[str, Scalar] = field(default_factory=dict)

    @property
    def exponent(self) -> Estimate:
        return self.params_law.exponent

    def predict(self, flops: float | str) -> Prediction:
        budget = parse_positive(flops, "--flops")
        used = [optimum for optimum in self.optima if optimum.used]
        cost = np.interp(budget, [o.flops for o in used], [o.flops_per_param_token for o in used])
        params = self.params_law.at(budget)
        tokens = params.map(lambda size: budget / (cost * size))
        return Prediction(
            budget, params, tokens, params.map(lambda size: budget / (cost * size**2))
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "exponent": asdict(self.exponent),
            "coefficient": asdict(self.params_law.coefficient),
            "tokens_exponent": asdict(self.exponent.map(lambda a: 1 - a)),
            "tokens_per_param_exponent": asdict(self.exponent.map(lambda a: 1 - 2 * a)),
            "r2": self.r2,
            "optima": [asdict(optimum) for optimum in self.optima],
            "method": self.method,
            "interval": self.interval,
            "noise": asdict(self.noise),
            "seed": self.seed,
            "size_convention": self.size_convention,
            "findings": [asdict(finding) for finding in self.findings],
        }

    def __str__(self) -> str:
        used = [optimum for optimum in self.optima if optimum.used]
        rows = [("FLOPs", "best size", "tokens", "per param", "loss")] + [
            (
                scientific(o.flops),
                o.params.text(count),
                count(o.tokens.value),
                count(o.tokens.value / o.params.value),
                f"{o.loss.value:.3f}",
            )
            for o in used
        ]
        head = f"N* = {self.params_law.coefficient.value:.4g} · C^a with a = {self.exponent.text()}"
        about = f"{len(used)} budgets, R² {self.r2:.3f}; loss noise {self.noise}"
        return "\n\n".join([head + "\n" + wrap(about), columns(rows), *map(str, self.findings)])
