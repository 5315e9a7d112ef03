"""From the run table to a few losses of each curve whose rate was logged."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoflop.points.curves import roughness
from isoflop.points.stated import ladder_stage
from isoflop.runs.rates import Rates, logged_rates
from isoflop.runs.table import Floats, RunTable, has

MIN_LOSSES, MOST_LOSSES, MOST_CURVES = 4, 32, 10
# Runs of a sweep follow one law of curves only this near the best one's peak rate and batch.
NEAR_PEAK, _NEAR_BATCH = 1.5, 1.1
_EARLIEST_SHARE = 1 / 32
# A noisy loss is averaged over this share of its run to either side.
_WINDOW = 0.004
_MOST_RATES = 400


@dataclass(frozen=True, eq=False)
class LoggedCurve:
    run: str
    params: float
    batch_tokens: float | None
    rates: Rates
    tokens: Floats
    loss: Floats
    noise: Floats
    """As a share of the loss."""


def logged_curves(table: RunTable) -> dict[float, list[LoggedCurve]]:
    """For each size the curve that ends lowest, and then those that were trained like it."""
    if table._rates is None:
        return {}
    rows = ladder_stage(table.usable("params", "tokens"))
    rates = logged_rates(table, rows)
    runs = rows.groupby("run", observed=True)
    found = (logged_curve(own, rates[name]) for name, own in runs if name in rates)
    sizes: dict[float, list[LoggedCurve]] = {}
    for curve in sorted(filter(None, found), key=lambda curve: curve.loss[-1]):
        alike = sizes.setdefault(curve.params, [])
        if not alike or _is_trained_like(curve, alike[0]):
            alike.append(curve)
    return {
        size: [alike[place] for place in _spread(np.arange(len(alike)), MOST_CURVES)]
        for size, alike in sizes.items()
    }


def _is_trained_like(curve: LoggedCurve, best: LoggedCurve) -> bool:
    peaks, batches = curve.rates.peak / best.rates.peak, (curve.batch_tokens, best.batch_tokens)
    apart = batches[0] / batches[1] if batches[0] and batches[1] else 1
    return 1 / NEAR_PEAK < peaks < NEAR_PEAK and 1 / _NEAR_BATCH < apart < _NEAR_BATCH


def logged_curve(rows: pd.DataFrame, rates: Rates) -> LoggedCurve | None:
    """None if the run has too few losses after its warmup."""
    last = rows.iloc[-1]
    rows = rows[rows["tokens"] >= max(rates.warmup, _EARLIEST_SHARE * rates.length)]
    if len(rows) < MIN_LOSSES or not rates.peak > 0:
        return None
    tokens, loss = rows.sort_values("tokens")[["tokens", "loss"]].to_numpy(float).T
    reach = np.minimum(_WINDOW * rates.length, np.minimum(tokens - tokens[0], tokens[-1] - tokens))
    low = np.searchsorted(tokens, tokens - reach)
    high = np.searchsorted(tokens, tokens + reach, side="right")
    sums = np.cumsum(np.append(0, loss))
    mean = (sums[high] - sums[low]) / (high - low)
    # Half of the losses are spread over the tokens, and half over the descent.
    descent = mean[0] - np.minimum.accumulate(mean)
    kept = _spread(descent / max(descent[-1], 1e-12) + tokens / tokens[-1], MOST_LOSSES)
    noise = roughness(np.log(loss)) / np.sqrt(high - low)
    batch = last["tokens"] / last["step"] if has(rows, "step") else last.get("batch_tokens", 0)
    return LoggedCurve(
        run=str(last["run"]),
        params=float(last["params"]),
        batch_tokens=float(batch) if 0 < batch < np.inf else None,
        rates=_thinned(rates),
        tokens=tokens[kept],
        loss=mean[kept],
        noise=noise[kept],
    )


def _spread(rising: np.ndarray, most: int) -> np.ndarray:
    if len(rising) <= most:
        return np.arange(len(rising))
    return np.unique(np.searchsorted(rising, np.linspace(rising[0], rising[-1], most)))


def _thinned(rates: Rates) -> Rates:
    """A sudden change keeps the records on both of its sides."""
    change = np.cumsum(np.abs(np.diff(rates.lr, prepend=rates.lr[0])))
    kept = _spread(change / rates.peak + rates.tokens / rates.length, _MOST_RATES)
    top = np.searchsorted(rates.tokens, rates.warmup)
    kept = np.unique([*kept, *np.maximum(kept - 1, 0), top])
    return Rates(rates.tokens[kept], rates.lr[kept])
