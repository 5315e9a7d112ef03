"""How well a mixing law ranks RegMix's unseen mixtures: python benchmarks/mixtures.py DATA"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import isoflop

TARGET = "loss_pile_cc"


def mixing(w, t, floor=4.0):
    return floor + np.exp(w @ t)


runs = pd.read_csv(Path(sys.argv[1]) / "mixtures/regmix.csv.gz")
train, test = runs[runs["split"] == "train"], runs[runs["split"] == "test"]
fit_formula, began = isoflop.fit_formula, time.perf_counter()
fit = fit_formula(mixing, train, target=TARGET, start={"t": np.zeros(17)})
fitted = time.perf_counter()
forecasts = fit.predict(test)
print(f"Fit of {len(train)} mixtures: {fitted - began:.2f} s, converged: {fit.converged}")
print(f"Intervals and {len(test)} forecasts: {time.perf_counter() - fitted:.2f} s")
for size, rows in test.groupby("params"):
    own, measured = forecasts.loc[rows.index], rows[TARGET]
    rank = own[TARGET].corr(measured, method="spearman")
    line = f"{size:>13,} parameters, {len(rows):>3} mixtures: rank correlation {rank:.4f}"
    if size in train["params"].to_numpy():
        held = measured.between(own[f"{TARGET}_low"], own[f"{TARGET}_high"]).mean()
        line += f", intervals that held {held:.1%}"
    print(line)
print(fit.backtest())
