"""Hyperparameter advice for left-out (N, D) pairs: python benchmarks/sweeps.py STEPLAW.csv"""

import sys

import numpy as np

import isoflop

runs = isoflop.read(sys.argv[1]).usable()
excess = []
for (params, tokens), own in runs.groupby(["params", "tokens"]):
    others = runs[(runs.params != params) | (runs.tokens != tokens)]
    advice = isoflop.hparams(others[["params", "tokens", "lr", "batch_size", "loss"]]).predict(
        params, tokens
    )
    # Judged by the measured run nearest to the advice, not by an interpolation.
    distance = np.hypot(
        np.log(own.lr / advice.lr.value), np.log(own.batch_size / advice.batch_size.value)
    )
    excess.append(own.loss.iloc[distance.argmin()] / own.loss.min() - 1)
print(
    f"{len(excess)} pairs: loss above the best, median {np.median(excess):.2%}, worst "
    f"{max(excess):.2%}"
)
