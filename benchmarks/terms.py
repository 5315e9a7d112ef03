"""How well the terms forecast: python benchmarks/terms.py [DATA]

Without DATA, only simulated studies are tried, and the fit is timed.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best_seconds

import isoflop
from isoflop.laws.priors import LEARNED

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from simulation import TERMS, study_with

STUDIES = 200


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


def simulated(terms):
    """With an exact truth, and with one that strays beyond the runs as a usual real study does."""
    rng, rows = np.random.default_rng(0), []
    for seed in range(STUDIES):
        truth, runs, asked = study_with(terms, seed)
        forecast, loss = isoflop.predict(runs, **asked), truth.loss(**asked)
        stray = LEARNED.loss_drift * np.sqrt(np.log(forecast.extrapolation)) * rng.standard_t(3)
        held = forecast.loss.covers(loss), forecast.loss.covers(loss * np.exp(stray))
        rows.append((*held, abs(forecast.loss.value / loss - 1)))
    return dict(
        zip(("held", "held_if_it_strays", "mean_error"), np.mean(rows, axis=0), strict=True)
    )


def show(rows):
    print(pd.DataFrame(dict(rows)).T.round(4).to_string(), flush=True)


if sys.argv[1:]:
    show(public(Path(sys.argv[1])))
show((" and ".join(terms), simulated(terms)) for terms in [*([term] for term in TERMS), [*TERMS]])
large = study_with(TERMS, 0, runs=300)[1]
print(f"A fit of 300 runs with all terms: {best_seconds(lambda: isoflop.fit(large), 5):.2f} s")
