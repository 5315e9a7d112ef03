"""What a term declares, and how terms combine."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from isoflop.laws.engine.objective import TAILS, Parameter, Values
from isoflop.laws.estimate import Floats, student


class Effect(NamedTuple):
    """What is added to the logs of a run's size, of its tokens and of its loss."""

    size: Floats | float = 0.0
    tokens: Floats | float = 0.0
    penalty: Floats | float = 0.0


NO_EFFECT = Effect()


@dataclass(frozen=True, eq=False)
class Term:
    """`effect(parameters, run)` finds `log_params`, `log_tokens` and its own columns in the run."""

    name: str
    columns: Mapping[str, float]
    """Each with its value for a plain run, on which the term has no effect."""
    parameters: Mapping[str, Parameter]
    effect: Callable[[Values, Values], Effect]

    @property
    def centres(self) -> dict[str, float]:
        return {name: parameter.centre for name, parameter in self.parameters.items()}

    def prior_draws(self, size: int, rng: np.random.Generator) -> dict[str, Floats]:
        return {
            name: np.clip(
                p.centre + p.width * np.append(0, student(TAILS, size, rng)), p.low, p.high
            )
            for name, p in self.parameters.items()
        }


@dataclass(frozen=True, eq=False)
class TableTerm(Term):
    """A term for something that runs may differ in, and that a question may name."""

    role: str
    """The role in the run table that states it."""
    read: Callable[[pd.DataFrame], Values]
    """Its columns, from rows of the run table."""
    amount: Callable[[Values], Floats]
    """How far a run is from a plain one."""
    least: float
    """Amounts that differ by less are alike. The term is fitted where the runs' are not."""


def column_of(runs: pd.DataFrame, role: str) -> Floats:
    return runs[role].to_numpy(float) if role in runs else np.full(len(runs), np.nan)


def effect_of(
    terms: Iterable[Term], theta: Values, run: Values, start: Effect = NO_EFFECT
) -> Effect:
    """Effects add up. A term finds in `log_product` the effective N · D after those before it."""
    size, tokens, penalty = start
    for term in terms:
        product = run["log_params"] + size + (run["log_tokens"] + tokens)
        effect = term.effect(theta, {**run, "log_product": product})
        size, tokens, penalty = size + effect.size, tokens + effect.tokens, penalty + effect.penalty
    return Effect(size, tokens, penalty)
