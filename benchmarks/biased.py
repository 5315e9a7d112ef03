"""Backtests on studies that are biased on purpose: python benchmarks/biased.py [DATA]

Each experiment's best size and loss at its last budget are forecast from its earlier ones.
"""

import sys
from pathlib import Path

import isoflop
from isoflop.analyses.backtest import Score

folder = Path(__file__).parents[1] / "examples/reproduction"
studies = {"reproduction": ([folder / "python.csv", folder / "prose.csv"], "arm")}
if sys.argv[1:]:
    points = Path(sys.argv[1]) / "porian2024/isoflop_points.csv"
    studies["paper"] = ([points], ["dataset", "experiment"])

for name, (paths, by) in studies.items():
    for method in ("auto", "akima"):
        tests = [test for path in paths for test in isoflop.backtest(path, by=by, method=method)]
        optima = [forecast for test in tests for forecast in test.forecasts if forecast.params]
        print(name, method, "size:", Score.of([(f.params, f.measured_params) for f in optima]))
        print(name, method, "loss:", Score.of([(f.loss, f.measured_loss) for f in optima]))
