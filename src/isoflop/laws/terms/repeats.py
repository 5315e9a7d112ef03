"""Limited data: repeats lose their worth, and at last they harm, the more so for a large model.

The worth of a repeat decays as in Muennighoff et al. (2023). The harm is a power of the repeats and
of the parameters for each unique token.
"""

import numpy as np
import pandas as pd

from isoflop.laws.engine.objective import Parameter, Values
from isoflop.laws.estimate import Floats
from isoflop.laws.terms.term import Effect, TableTerm, column_of

# The harm is stated at this many repeats, and this many parameters for each unique token.
_REPEATS, _LOG_CROWDING = 30, np.log(0.3)


def _read(runs: pd.DataFrame) -> Values:
    unique = column_of(runs, "corpus_tokens")
    return {"log_unique": np.log(np.where(unique > 0, unique, np.inf))}


def _log_epochs(run: Values) -> Floats:
    return np.maximum(run["log_tokens"] - run["log_unique"], 0)


def _effect(theta: Values, run: Values) -> Effect:
    log_epochs, lasting = _log_epochs(run), np.exp(theta["repeats_lasting"])
    repeats = np.expm1(np.minimum(log_epochs, 200))
    worth = np.log1p(-lasting * np.expm1(-repeats / lasting))
    crowding = np.clip(run["log_params"] - run["log_unique"] - _LOG_CROWDING, -200, 200)
    log_harm = theta["harm"] + theta["harm_by_size"] * crowding
    log_harm = log_harm + theta["harm_by_repeats"] * np.log(repeats / _REPEATS + 1e-300)
    harm = np.where(repeats > 0, np.exp(np.minimum(log_harm, 50)), 0)
    return Effect(tokens=worth - log_epochs, penalty=np.log1p(harm))


REPEATS = TableTerm(
    name="repeats",
    columns={"log_unique": np.inf},
    parameters={
        "repeats_lasting": Parameter(np.log(15), 0.5, 0, 7),
        "harm": Parameter(np.log(0.02), 0.7, -12, 3),
        "harm_by_repeats": Parameter(1.3, 0.2, 1.01, 4),
        "harm_by_size": Parameter(1.0, 0.2, 0.1, 3),
    },
    effect=_effect,
    read=_read,
    amount=_log_epochs,
    least=np.log(1.5),
)
