"""Experts: a model is as good as a dense one between its active and its total size.

The effective size is N · (total/N)^γ at first, and the gain levels off with the sparsity total/N.
As Clark et al. (2022) find, it also shrinks with the size.
"""

import numpy as np
import pandas as pd

from isoflop.laws.engine.objective import Parameter, Values
from isoflop.laws.estimate import Floats
from isoflop.laws.terms.term import Effect, TableTerm, column_of

_LOG_SIZE = np.log(3e8)  # at which γ is stated


def _read(runs: pd.DataFrame) -> Values:
    times = np.fmax(column_of(runs, "total_params") / column_of(runs, "params"), 1)
    return {"log_sparsity": np.log(times), "log_total": np.full(len(runs), np.inf)}


def _log_sparsity(run: Values) -> Floats:
    """A question may fix the sparsity, the total, or a limit for both."""
    return np.minimum(run["log_sparsity"], run["log_total"] - run["log_params"])


def _effect(theta: Values, run: Values) -> Effect:
    sparsity, most = _log_sparsity(run), np.exp(theta["gain_most"])
    size = np.clip(run["log_params"] - _LOG_SIZE, -7, 7)
    power = 1 / (1 + np.exp(-theta["gain"] - theta["gain_by_size"] * size))
    # Active parameters beyond the total add nothing, which keeps a search within it.
    gain = most * np.tanh(power * np.maximum(sparsity, 0) / most)
    return Effect(size=gain + np.minimum(sparsity, 0))


EXPERTS = TableTerm(
    name="experts",
    columns={"log_sparsity": 0.0, "log_total": np.inf},
    parameters={
        "gain": Parameter(0.4, 0.6, -5, 5),
        "gain_by_size": Parameter(-0.15, 0.12, -1, 0.5),
        "gain_most": Parameter(np.log(4), 0.4, -1, 2.5),
    },
    effect=_effect,
    role="total_params",
    read=_read,
    amount=_log_sparsity,
    least=np.log(1.5),
)
