"""How often the default intervals hold in simulated studies: python benchmarks/designs.py [COUNT]

Each study is asked for the best size at 3 to 300 times its largest run, and for the loss of the
size that it recommends there.
"""

import sys
from pathlib import Path

import numpy as np

import isoflop
from isoflop.analyses.backtest import Score

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from simulation import DESIGNS, designed_study

print("design         loss: held, half-width   size: held, half-width, narrowest   exponent: held")
for design in DESIGNS:
    losses, sizes, exponents = [], [], []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 200):
        truth, runs = designed_study(design, seed)
        law = isoflop.fit(runs)
        forecast = law.predict(flops := law.flops_range[1] * (3, 10, 30, 100, 300)[seed % 5])
        losses.append((forecast.loss, truth.loss(forecast.params.value, forecast.tokens.value)))
        sizes.append((forecast.params, truth.params(flops)))
        exponents.append(law.exponent.covers(truth.exponent))
    loss, size = Score.of(losses), Score.of(sizes)
    narrowest = min(np.log(estimate.high / estimate.low) / 2 for estimate, _ in sizes)
    print(
        f"{design:14} {loss.covered / loss.forecasts:10.3f} {loss.half_width:11.3f} "
        f"{size.covered / size.forecasts:12.3f} {size.half_width:11.2f} {narrowest:10.2f} "
        f"{np.mean(exponents):16.3f}",
        flush=True,
    )
