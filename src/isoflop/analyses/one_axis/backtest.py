"""Forecasting the largest runs of one axis from the smaller ones."""

import math
from dataclasses import dataclass
from typing import Any

from isoflop.analyses.backtest import HELD_OUT_FACTORS, MAX_HELD_OUT, Backtest, Forecast, up_to
from isoflop.analyses.fit.estimator import Estimator
from isoflop.analyses.fit.methods import MIN_RUNS
from isoflop.analyses.one_axis.result import fit_along
from isoflop.messages.answers import INTERVALS
from isoflop.messages.errors import InputError
from isoflop.messages.layout import columns, wrap
from isoflop.messages.units import decimals, distance
from isoflop.points.axis import AXES, Axis
from isoflop.points.points import Points


@dataclass(frozen=True)
class AxisForecast(Forecast):
    """`fitted_to` and `at` are amounts of the axis. Other amounts are NaN, and null in JSON."""

    fitted_to: float
    at: float


@dataclass(frozen=True, repr=False)
class AxisBacktest(Backtest):
    forecasts: tuple[AxisForecast, ...]
    axis: str = "flops"

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"axis": self.axis}

    def answer(self) -> str:
        axis = AXES[self.axis]
        rows = [
            (axis.style(f.fitted_to), axis.style(f.at), f.loss.text(), decimals(f.measured_loss))
            for f in self.forecasts
        ]
        scores = "\n".join(wrap(line, "  ", "    ") for line in self.summary())
        table = columns([("fit up to", axis.unit, "loss", "true"), *rows])
        reach = distance(max(f.at / f.fitted_to for f in self.forecasts))
        trust = wrap(f"{INTERVALS} This tests forecasts over {reach} in {axis.noun}, and no more.")
        return f"{wrap(self.headline())}\n{scores}\n\nThe largest runs:\n{table}\n\n{trust}"


def backtest_along(axis: Axis, points: Points, estimator: Estimator) -> AxisBacktest:
    flops = points.frame["flops"]
    cuts = [flops.max() / factor for factor in HELD_OUT_FACTORS]
    if not (cut := next((cut for cut in cuts if (flops <= cut).sum() >= MIN_RUNS), None)):
        raise InputError(f"a backtest needs {MIN_RUNS} runs well below the largest. Add runs.")
    fit = fit_along(axis, up_to(points, cut), estimator)
    last = getattr(fit.runs[-1], axis.name)

    def forecast(at: float, loss: float) -> AxisForecast:
        first, then = (last, at) if axis.name == "flops" else (math.nan, math.nan)
        size = at if axis.name == "params" else math.nan
        asked: dict[str, Any] = {axis.name: at}
        expected = fit.predict(**asked).loss
        return AxisForecast(first, then, None, size, expected, loss, last, at)

    hidden = points.frame[flops > cut].tail(MAX_HELD_OUT)
    return AxisBacktest(tuple(map(forecast, hidden[axis.name], hidden["loss"])), axis=axis.name)
