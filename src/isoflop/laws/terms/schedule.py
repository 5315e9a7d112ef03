"""The schedule: a run whose rate has not decayed ends higher, by what a cooldown would give."""

from operator import itemgetter

import numpy as np
import pandas as pd

from isoflop.laws.engine.objective import Parameter, Values
from isoflop.laws.terms.term import Effect, TableTerm
from isoflop.runs.rows.left_out import FIXED_SCHEDULES

_UNDECAYED = [name for name in FIXED_SCHEDULES if name != "cooldown"]
_LOG_PRODUCT = np.log(1e19)  # the N · D at which the gap is stated


def _read(runs: pd.DataFrame) -> Values:
    stated = runs["schedule"].isin(_UNDECAYED) if "schedule" in runs else np.zeros(len(runs))
    return {"last_rate": np.asarray(stated, float)}


def _effect(theta: Values, run: Values) -> Effect:
    scale = np.clip(run["log_params"] + run["log_tokens"] - _LOG_PRODUCT, -15, 15)
    return Effect(penalty=run["last_rate"] * np.exp(theta["gap"] + theta["gap_by_scale"] * scale))


SCHEDULE = TableTerm(
    name="schedule",
    columns={"last_rate": 0.0},
    parameters={
        # Two sources show 1 to 5.5% of the loss (`benchmarks/schedules.py DATA prior`).
        "gap": Parameter(np.log(0.03), 0.4, -8, -1),
        "gap_by_scale": Parameter(0, 0.04, -0.1, 0.1),
    },
    effect=_effect,
    role="schedule",
    read=_read,
    amount=itemgetter("last_rate"),
    least=0.3,
)
