"""How fast 12 budgets of 10 sizes are fitted with 1,000 draws: python benchmarks/fit.py"""

import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

from timing import best_seconds

import isoflop
from isoflop import Audit
from isoflop.analyses.fit.estimator import Estimator
from isoflop.laws.porian.law import size_line
from isoflop.points.gather import gather
from isoflop.points.noise import Noise

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from simulation import finals, scattered_runs


def python(*arguments):
    return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


runs = finals(budgets=[1.25e16 * 2**i for i in range(12)], sizes=10, noise=0.002)
seconds = best_seconds(lambda: isoflop.fit(runs, method="akima", interval="paper"), 30)
default = best_seconds(lambda: isoflop.fit(runs), 30)
points = gather(isoflop.read(runs)).budgets
estimator = Estimator("akima", "paper", 0.002)
laws = best_seconds(
    lambda: size_line(
        estimator.optima(points, Noise((1,), (0.002,), "")), 12, calibrated=False, seed=0
    ),
    30,
)
print(f"The paper's estimator alone, from points: {1000 * laws:.0f} ms")
print(f"The whole default fit, with loss law and audit: {1000 * default:.0f} ms")
print(f"The same with --interval paper: {1000 * seconds:.0f} ms")

for count in (100, 1000, 10_000):
    scattered = scattered_runs(count)
    taken = best_seconds(lambda runs=scattered: isoflop.fit(runs), 3)
    print(f"{count:,} scattered runs: {taken:.2f} s, {1000 * taken / count:.2f} ms a run")


def forecast(table):
    return best_seconds(lambda: isoflop.fit(table).predict(flops=1e23), 10)


for count in (6, 30, 100):
    checked = forecast(table := scattered_runs(count))
    with (
        patch.object(Estimator, "suspect", lambda *arguments: None),
        patch("isoflop.api.fitter._SAFE_SURPRISE", float("inf")),
        patch("isoflop.api.fitter.run_checks", lambda evidence: Audit((), ())),
    ):
        print(f"A forecast from {count} runs: {checked / forecast(table):.2f} times it unchecked")

with tempfile.TemporaryDirectory() as folder:
    runs.to_csv(path := Path(folder) / "runs.csv", index=False)
    imports = best_seconds(python("-c", "import numpy, scipy.interpolate, pandas"))
    command = best_seconds(python("-m", "isoflop", "fit", str(path)))
print(f"isoflop fit: {command:.2f} s, {command / imports:.2f} times the imports ({imports:.2f} s)")
