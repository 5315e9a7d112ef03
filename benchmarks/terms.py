"""How well the terms forecast: python benchmarks/terms.py DATA"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import isoflop


def marks(shown, hidden, column):
    """The hidden runs, each asked for with its own value of the term's column."""
    law = isoflop.fit(shown)
    found = law.predict(hidden[["params", "tokens", column]])
    error = found.loss / hidden.loss - 1
    return {
        "runs": len(hidden),
        "held": hidden.loss.between(found.loss_low, found.loss_high).mean(),
        "median_error": error.abs().median(),
        "mean_error": error.abs().mean(),
        "bias": error.median(),
        "half_width": np.median(np.log(found.loss_high / found.loss_low)) / 2,
    }


def public(data):
    runs = pd.read_csv(data / "epochs/datablations-c4.csv").drop(columns=["split", "run"])
    flops = 6.0 * runs.params * runs.tokens
    shown, hidden = runs[flops <= 1e21], runs[flops > 2e21]
    yield "data", marks(shown, hidden, "unique_tokens")
    plain = shown[shown.tokens <= shown.unique_tokens]
    yield "data, from the prior", marks(plain, hidden, "unique_tokens")

    runs = pd.read_csv(data / "experts/routing.csv").rename(columns={"active_params": "params"})
    dense = runs.router == "Dense"
    for router in runs.router[~dense].unique():
        own = runs[dense | (runs.router == router)][["params", "total_params", "tokens", "loss"]]
        shown, hidden = own[own.params < 1e9], own[own.params >= 1e9]
        yield f"experts, {router}", marks(shown, hidden, "total_params")
    shown, hidden = runs[dense & (runs.params < 1e9)], runs[~dense]
    yield "experts, from the prior", marks(shown[own.columns], hidden, "total_params")


if __name__ == "__main__":
    print(pd.DataFrame(dict(public(Path(sys.argv[1])))).T.round(4).to_string())
