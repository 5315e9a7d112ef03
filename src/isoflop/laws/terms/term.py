"""What a term declares, and how terms combine."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from isoflop.laws.engine.objective import Parameter, Values
from isoflop.laws.estimate import Floats


class Effect(NamedTuple):
    """What is added to the logs of a run's size, of its tokens and, if anything, of its loss."""

    size: Floats | float = 0.0
    tokens: Floats | float = 0.0
    penalty: Floats | float = 0.0


@dataclass(frozen=True, eq=False)
class Term:
    """`effect(parameters, run)` finds `log_params`, `log_tokens` and its own columns in the run."""

    name: str
    columns: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    effect: Callable[[Values, Values], Effect]


def effective(
    terms: Iterable[Term], theta: Values, run: Values
) -> tuple[Floats, Floats, Floats | float]:
    """The log size and log tokens of the plain run that is as good, but for the penalty."""
    size, tokens = run["log_params"], run["log_tokens"]
    penalty: Floats | float = 0.0
    for term in terms:
        effect = term.effect(theta, run)
        size, tokens, penalty = size + effect.size, tokens + effect.tokens, penalty + effect.penalty
    return size, tokens, penalty
