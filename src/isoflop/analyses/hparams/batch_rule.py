"""How the best rate moves when the batch is not the best one: a power on either side of it."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from isoflop.analyses.hparams.cells import MIN_VALUES
from isoflop.analyses.hparams.optimum import best_along
from isoflop.analyses.hparams.records import BestSetting
from isoflop.laws.estimate import DRAWS, Draws, Floats, student

# The power below and above the best batch, and its standard deviation, from benchmarks/sweeps.py.
POWERS = {-1: (0.61, 0.38), 1: (0.18, 0.51)}
MIN_CELLS = 3


def powers(optima: Sequence[BestSetting], side: int) -> Floats:
    """In each cell that shows it, the power of the batch in the best rate, on one side."""
    found = []
    for best in optima:
        x, y = np.reshape([*_best_rates(best)], (-1, 2)).T
        if len(x) > 1 and best.batch_size:
            # The batch nearest to the best one belongs to both sides.
            centre = x[np.argmin(np.abs(x - np.log(best.batch_size)))]
            if (own := side * (x - centre) >= 0).sum() > 1:
                found.append(np.polyfit(x[own], y[own], 1)[0])
    return np.array(found)


def _best_rates(best: BestSetting) -> Iterator[tuple[float, float]]:
    """Logs of each batch whose best rate lies inside the sweep, and of that rate."""
    for batch, own in pd.DataFrame(best.trials, columns=["lr", "batch", "loss"]).groupby("batch"):
        if len(own) >= MIN_VALUES:
            rate = best_along(own.set_index("lr")["loss"], np.zeros((0, len(own))))
            if not rate.side:
                yield np.log(batch), rate.logs[0]


def log_factor(optima: Sequence[BestSetting], ratio: float) -> tuple[Draws, bool]:
    """On the rate, for `ratio` times the batch, and whether the sweep itself showed it."""
    side, rng = 1 if ratio > 1 else -1, np.random.default_rng(0)
    own = powers(optima, side)
    if is_measured := len(own) >= MIN_CELLS:
        # The interval is for the power of one more cell.
        power, spread = own.mean(), own.std(ddof=1) * np.sqrt(1 + 1 / len(own))
        errors = student(len(own) - 1, DRAWS, rng)
    else:
        (power, spread), errors = POWERS[side], rng.standard_normal(DRAWS)
    return (power + spread * np.append(0, errors)) * np.log(ratio), is_measured
