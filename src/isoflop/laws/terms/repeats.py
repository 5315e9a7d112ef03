"""Limited data: repeats lose their worth, and at last they harm, the more so for a large model.

The worth of a repeat decays as in Muennighoff et al. (2023). The harm sets in as a power of the
repeats and then levels off, and it grows with the size more than it falls with the unique tokens.
"""

import numpy as np
import pandas as pd

from isoflop.laws.engine.objective import Parameter, Values
from isoflop.laws.estimate import Floats
from isoflop.laws.terms.term import Effect, TableTerm, column_of

# The harm is stated at these repeats, where it begins to level off, for 1B parameters on 1B tokens.
_REPEATS, _LOG_SIZE = 45, np.log(1e9)


def _read(runs: pd.DataFrame) -> Values:
    unique = column_of(runs, "corpus_tokens")
    return {"log_unique": np.log(np.where(unique > 0, unique, np.inf))}


def _log_epochs(run: Values) -> Floats:
    return np.maximum(run["log_tokens"] - run["log_unique"], 0)


def _effect(theta: Values, run: Values) -> Effect:
    log_epochs, lasting = _log_epochs(run), np.exp(theta["repeats_lasting"])
    repeats = np.expm1(np.minimum(log_epochs, 200))
    worth = np.log1p(-lasting * np.expm1(-repeats / lasting))
    crowding = np.clip(run["log_params"] - run["log_unique"], -200, 200)
    log_harm = (
        theta["harm"]
        + theta["harm_by_repeats"] * np.log(2 * repeats / (repeats + _REPEATS) + 1e-300)
        + theta["harm_by_crowding"] * crowding
        + theta["harm_by_size"] * np.clip(run["log_params"] - _LOG_SIZE, -5, 5)
    )
    harm = np.where(repeats > 0, np.exp(np.clip(log_harm, -200, 50)), 0)
    return Effect(tokens=worth - log_epochs, penalty=np.log1p(np.log1p(harm)))


REPEATS = TableTerm(
    name="repeats",
    columns={"log_unique": np.inf},
    parameters={
        "repeats_lasting": Parameter(np.log(20), 0.6, 0, 7),
        "harm": Parameter(-2.4, 0.7, -12, 3),
        "harm_by_repeats": Parameter(2.0, 0.3, 1.01, 5),
        "harm_by_crowding": Parameter(0.8, 0.2, 0.1, 3),
        "harm_by_size": Parameter(0.5, 0.2, 0, 2),
    },
    effect=_effect,
    role="corpus_tokens",
    read=_read,
    amount=_log_epochs,
    least=np.log(1.5),
)
