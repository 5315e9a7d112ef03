"""The schedule: a run whose rate has not decayed ends higher, by what a cooldown would give."""

from operator import itemgetter

import numpy as np
import pandas as pd

from isoflop.laws.engine.objective import Parameter, Values
from isoflop.laws.terms.term import Effect, TableTerm
from isoflop.runs.rows.left_out import FIXED_SCHEDULES

_UNDECAYED = [name for name in FIXED_SCHEDULES if name != "cooldown"]
_LOG_PRODUCT = np.log(1e19)  # the N · D about which the gap stops growing
_SMALLEST = np.log(2e17) - _LOG_PRODUCT  # no source shows that it shrinks below this


def _read(runs: pd.DataFrame) -> Values:
    stated = runs["schedule"].isin(_UNDECAYED) if "schedule" in runs else np.zeros(len(runs))
    return {"last_rate": np.asarray(stated, float)}


def _effect(theta: Values, run: Values) -> Effect:
    scale = np.clip(run["log_params"] + run["log_tokens"] - _LOG_PRODUCT, -15, 15)
    small = np.log1p(np.exp(-np.maximum(scale, _SMALLEST)))
    slopes = theta["gap_by_scale"] * scale - theta["gap_when_small"] * small
    return Effect(penalty=run["last_rate"] * np.exp(theta["gap"] + slopes))


SCHEDULE = TableTerm(
    name="schedule",
    columns={"last_rate": 0.0},
    parameters={
        # Two sources show 1 to 5.5% of the loss, and powers of N · D from 0.17 to 0.33, but end at
        # an N · D of 2e19 (`benchmarks/schedules.py DATA prior`).
        "gap": Parameter(np.log(0.038), 0.35, -8, -1),
        "gap_when_small": Parameter(0.2, 0.12, -0.2, 0.6),
        "gap_by_scale": Parameter(0, 0.04, -0.1, 0.1),
    },
    effect=_effect,
    role="schedule",
    read=_read,
    amount=itemgetter("last_rate"),
    least=0.3,
)
