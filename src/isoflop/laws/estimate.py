"""A number with its interval, and the draws behind it."""

from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy.special import stdtrit

from isoflop.messages.units import Style, decimals, interval, number, parse_level, without_draws
from isoflop.runs.table import Floats

# An estimate in entry 0, followed by draws from its distribution.
Draws: TypeAlias = Floats

DRAWS = 1000
# Where each draw takes a fit of its own, a fifth of them do.
REFITS = DRAWS // 5
LEVEL = 0.95
QUANTILES = np.array([0.025, 0.975])


def student(dof: float, size: int, rng: np.random.Generator) -> Floats:
    """Draws of Student's t at even quantiles, so that few of them describe its tails."""
    return rng.permutation(stdtrit(dof, (np.arange(size) + 0.5) / size))


@dataclass(frozen=True)
class Estimate:
    """A number with its interval from `low` to `high`: at 95%, unless another was asked for."""

    value: float
    low: float
    high: float

    # These are no fields, so that JSON, equality and saved fits see three numbers.
    _level = LEVEL
    _source: ClassVar[tuple[float, Floats] | None] = None
    _maps: ClassVar[tuple[Callable[[float], float], ...]] = ()
    """From the source's value and draws to this quantity's. Draws pass them only on demand."""

    @classmethod
    def of(cls, value: float, draws: Floats, level: float = LEVEL) -> "Estimate":
        """The interval is the middle of the draws, widened if need be to hold the value."""
        ordered = np.sort(draws)  # np.quantile gives the same at five times the cost
        shares = np.round([(1 - level) / 2, (1 + level) / 2], 12)
        low, high = np.interp(shares * (len(draws) - 1), np.arange(len(draws)), ordered)
        estimate = cls(float(value), float(min(low, value)), float(max(high, value)))
        vars(estimate).update(_level=level, _source=(value, draws))
        return estimate

    @classmethod
    def of_draws(cls, draws: Draws) -> "Estimate":
        return cls.of(draws[0], draws[1:])

    @classmethod
    def of_log_draws(cls, logs: Draws) -> "Estimate":
        return cls.of_draws(logs).map(lambda value: np.exp(np.clip(value, -300, 300)))

    def map(self, function: Callable[[float], float]) -> "Estimate":
        """The estimate of a monotonic function of this quantity."""
        low, high = sorted((float(function(self.low)), float(function(self.high))))
        mapped = Estimate(float(function(self.value)), low, high)
        maps = (*self._maps, function) if self._source else ()
        vars(mapped).update(_level=self._level, _source=self._source, _maps=maps)
        return mapped

    def covers(self, value: float) -> bool:
        return self.low <= value <= self.high

    def text(self, style: Style = decimals) -> str:
        return interval(self.value, self.low, self.high, style)

    @cached_property
    def draws(self) -> Floats:
        """The draws behind the interval, as a read-only NumPy array."""
        if self._source:
            values = self._source[1].tolist()
        elif self.low == self.high:
            values = [self.value] * DRAWS
        else:
            raise without_draws(str(self))
        for function in self._maps:
            values = [function(value) for value in values]
        draws = np.array(values, float)
        draws.flags.writeable = False
        return draws

    def interval(self, level: float | str) -> "Estimate":
        """The same value, with the interval that holds this share of the draws, such as 0.8."""
        if (share := parse_level(level)) == self._level:
            return self
        source = self._source or (self.value, self.draws)
        return reduce(Estimate.map, self._maps, Estimate.of(*source, share))

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        return self.text(partial(number, digits=4))

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __getstate__(self) -> dict[str, object]:
        """Functions cannot be pickled, so the draws pass them now."""
        return vars(self) | {"_source": self._source and (self.value, self.draws), "_maps": ()}


def at_level(part: Any, level: float) -> Any:
    """A record or a dictionary, with every estimate in it at that level."""
    if isinstance(part, Estimate):
        return part.interval(level)
    if isinstance(part, dict):
        return {name: at_level(value, level) for name, value in part.items()}
    if is_dataclass(part) and not isinstance(part, type):
        return replace(part, **at_level(vars(part), level))
    return part
