"""Terms of the law: each says how one more thing than size and tokens changes the loss."""

import numpy as np
import pandas as pd

from isoflop.laws.estimate import Floats
from isoflop.laws.terms.experts import EXPERTS
from isoflop.laws.terms.repeats import REPEATS
from isoflop.laws.terms.schedule import SCHEDULE

TERMS = (REPEATS, EXPERTS, SCHEDULE)
PLAIN = {name: value for term in TERMS for name, value in term.columns.items()}


def columns_of(runs: pd.DataFrame) -> dict[str, Floats]:
    """What the law reads of each run."""
    logs = {f"log_{role}": np.log(runs[role].to_numpy(float)) for role in ("params", "tokens")}
    return logs | {name: values for term in TERMS for name, values in term.read(runs).items()}
