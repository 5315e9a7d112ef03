"""What can be asked of a law."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from isoflop.accounting.hardware import Hardware
from isoflop.laws.flops import TokenCost
from isoflop.messages.errors import OptionError
from isoflop.messages.spelling import option
from isoflop.messages.units import parse_positive

Amount: TypeAlias = float | str | None
Amounts: TypeAlias = Amount | Iterable[float | str]

_HARDWARE = ("gpus", "gpu", "hours", "utilization")


@dataclass(frozen=True)
class Question:
    """At most two of the first five are given."""

    flops: float | None = None
    loss: float | None = None
    params: float | None = None
    tokens: float | None = None
    tokens_per_param: float | None = None
    inference_tokens: float | None = None
    unique_tokens: float | None = None
    total_params: float | None = None
    max_total_params: float | None = None
    schedule: Any = None
    batch_tokens: float | None = None
    hardware: Hardware | None = None
    """What gives `flops`, if anything."""
    with_overhead: bool = True
    """A page does not show it, and under limits it is by far the longest search."""

    def __post_init__(self) -> None:
        flops, params, tokens = map(option, ("flops", "params", "tokens"))
        if self.tokens_per_param and (self._given != 2 or self.loss):
            raise OptionError(
                f"{option('tokens_per_param')} goes with one of {flops}, {params} and {tokens}."
            )
        if not 1 <= self._given <= 2 or (self.flops and self.loss):
            raise OptionError(
                f"Ask with a budget ({flops}, or {option('gpus')}, {option('gpu')} and "
                f"{option('hours')}) or a target {option('loss')}, each optionally with {params} "
                f"or {tokens}; or with {params}, {tokens} or both."
            )
        if self.inference_tokens and self.is_constrained:
            raise OptionError(
                f"{option('inference_tokens')} chooses the size and the tokens, so neither can be "
                "fixed."
            )
        if self.total_params and self.max_total_params:
            raise OptionError(
                f"Give {option('total_params')} or {option('max_total_params')}, not both."
            )
        if (self.params or 0) > (self.total_params or self.max_total_params or np.inf):
            raise OptionError(f"{params} counts the active parameters, and is above the total.")

    @classmethod
    def typed(cls, asked: Mapping[str, Amount]) -> "Question":
        """From numbers as people type them, with a budget in FLOPs or in hardware."""
        given = {name: value for name, value in asked.items() if value is not None}
        known: dict[str, Any] = {"schedule": given.pop("schedule", None)}
        if given.keys() & _HARDWARE:
            if "flops" in given:
                raise OptionError(
                    f"Give the budget either as {option('flops')} or as hardware, not both."
                )
            known["hardware"] = Hardware.typed(*(given.pop(name, None) for name in _HARDWARE))
            given["flops"] = known["hardware"].flops
        if str(given.get("unique_tokens")).strip().lower() in ("unlimited", "inf"):
            known["unique_tokens"], _ = np.inf, given.pop("unique_tokens")
        known |= {name: parse_positive(value, option(name)) for name, value in given.items()}
        return cls(**known)

    def length(self, cost: TokenCost) -> float | None:
        """The tokens, where the question fixes them without a search."""
        params, ratio = self.params, self.tokens_per_param
        if self.flops and ratio:
            params = cost.params(self.flops, ratio)
        if self.tokens or not params:
            return self.tokens
        return cost.tokens(self.flops, params) if self.flops else ratio and params * ratio

    @property
    def _given(self) -> int:
        fixed = (self.flops, self.loss, self.params, self.tokens, self.tokens_per_param)
        return sum(map(bool, fixed))

    @property
    def is_constrained(self) -> bool:
        """Whether the answer may lie off the compute-optimal law."""
        return self._given == 2


def questions(
    asked: Mapping[str, Any], complete: Callable[[Mapping[str, Any]], Mapping[str, Any]]
) -> Question | list[Question]:
    """One question, or a list where any value is a list. Single values go with each entry."""
    lists = {
        name: list(value)
        for name, value in asked.items()
        if isinstance(value, Iterable)
        and not isinstance(value, str)
        and not (name == "schedule" and not isinstance(value, list | tuple))
        and getattr(value, "shape", None) != ()
    }
    if not lists:
        return Question.typed(complete(asked))
    for name, values in lists.items():
        if any(isinstance(value, list | tuple | np.ndarray) for value in values):
            raise OptionError(f"{option(name)} takes a number or a flat list of numbers.")
    lengths = {len(values) for values in lists.values()}
    if len(lengths - {1}) > 1:
        counts = " and ".join(f"{len(values)} for {option(name)}" for name, values in lists.items())
        raise OptionError(f"There are {counts}. Give as many of each, or a single one.")
    length = max(lengths - {1}, default=1)
    return [
        Question.typed(
            complete({**asked, **{name: v[place % len(v)] for name, v in lists.items()}})
        )
        for place in range(length)
    ]
