"""The parts of a sweep's result: a setting's law, a cell's optimum, and their tables."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from isoflop.laws.estimate import Draws, Estimate
from isoflop.messages.layout import columns
from isoflop.messages.units import count, decay_rate, decimals, integer, number

SETTINGS = {"lr": "learning rate", "batch": "batch size"}


def in_words(setting: str) -> str:
    return SETTINGS.get(setting, setting.replace("_", " "))


def amount(value: float) -> str:
    """The value of a setting of any kind."""
    return count(value) if value >= 1e5 else integer(value) if value >= 100 else number(value)


def joined(parts: Sequence[str]) -> str:
    return " and ".join(parts) if len(parts) < 3 else f"{', '.join(parts[:-1])}, and {parts[-1]}"


def cell_in_words(role: str | None, size: float, lengths: Sequence[float]) -> str:
    model = f"width {integer(size)}" if role == "width" else count(size) if role else "this size"
    if not lengths:
        return f"{model} parameters" if role == "params" else model
    return f"{model} on {', '.join(map(count, lengths))} tokens"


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
        return Estimate.of_log_draws(self._logs(params, tokens))

    def _logs(self, params: float, tokens: float) -> Draws:
        return (
            self.log_coefficient
            + self.params_power * np.log(params)
            + self.tokens_power * np.log(tokens)
        )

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

    params: float | None
    tokens: float | None
    lr: float | None
    batch_size: float | None
    """Each of these four is None where the table does not state it."""
    beta2: float | None
    loss: float
    lr_bracketed: bool
    batch_bracketed: bool
    used: bool
    law_excess_loss: float | None
    """What the laws' setting loses against the optimum; for a size that is not used, a check."""
    trials: tuple[tuple[float, float, float], ...] = field(repr=False)
    """Learning rate, batch size and loss."""
    width: float | None = None
    """Only where the sweep goes by width, for lack of sizes."""
    settings: dict[str, float] = field(default_factory=dict)
    """The best values of the other swept settings, under the names of their columns."""
    unbracketed: tuple[str, ...] = ()
    """Those of them that lie near an edge of the sweep."""

    @property
    def _key(self) -> tuple[float, float]:
        return self.params or self.width or 1.0, self.tokens or 1.0

    def _swept(self, setting: str) -> bool:
        if setting not in SETTINGS:
            return setting in self.settings
        return len({trial[setting == "batch"] for trial in self.trials}) > 1

    @property
    def _edges(self) -> list[str]:
        own = [n for n in SETTINGS if self._swept(n) and not getattr(self, f"{n}_bracketed")]
        return [*own, *self.unbracketed]


@dataclass(frozen=True)
class FixedBeta2:
    """The sweep with β₂ held at one value (appendix G.3)."""

    beta2: float
    lr_exponent: Estimate | None
    batch_size_exponent: Estimate | None
    worst_excess_loss: float


def optima_table(optima: Sequence[BestSetting]) -> str:
    """Without the columns that are empty."""
    names = list(dict.fromkeys(name for best in optima for name in best.settings))
    head = ("size", "width", "tokens", "lr", "batch", "beta2", *names, "loss", "law +", "")
    table = zip(head, *(_row(best, names) for best in optima), strict=True)
    return columns(list(zip(*(column for column in table if any(column[1:])), strict=True)))


def _row(best: BestSetting, names: list[str]) -> tuple[str, ...]:
    cells = [
        *((best.params, count), (best.width, integer), (best.tokens, count)),
        *((best.lr, number), (best.batch_size, integer), (best.beta2, decay_rate)),
        *((best.settings.get(name), amount) for name in names),
        *((best.loss, decimals), (best.law_excess_loss, decimals)),
    ]
    remarks = [*([] if best.used else ["check"]), *(f"{name} edge" for name in best._edges)]
    return *("" if value is None else style(value) for value, style in cells), ", ".join(remarks)


def fixed_beta2_table(fits: Sequence[FixedBeta2]) -> str:
    rows = [
        (
            decay_rate(fit.beta2),
            *(
                exponent.text(lambda x: decimals(x, 2)) if exponent else ""
                for exponent in (fit.lr_exponent, fit.batch_size_exponent)
            ),
            decimals(fit.worst_excess_loss),
        )
        for fit in fits
    ]
    return columns([("beta2 fixed", "lr exponent", "batch exponent", "loses up to"), *rows])
