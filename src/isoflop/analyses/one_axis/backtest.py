"""Forecasting the largest runs of one axis from the smaller ones."""

import math
from dataclasses import dataclass

from isoflop.analyses.backtest import Backtest, Forecast
from isoflop.messages.answers import INTERVALS
from isoflop.messages.layout import columns, wrap
from isoflop.messages.units import decimals, distance
from isoflop.points.axis import AXES, Axis


@dataclass(frozen=True)
class AxisForecast(Forecast):
    """`fitted_to` and `at` are amounts of the axis. Other amounts are NaN, and null in JSON."""

    fitted_to: float
    at: float


@dataclass(frozen=True, repr=False)
class AxisBacktest(Backtest):
    forecasts: tuple[AxisForecast, ...]
    axis: str = "flops"

    @classmethod
    def _of(cls, ladder: Backtest, axis: Axis) -> "AxisBacktest":
        def own(f: Forecast) -> AxisForecast:
            cut, at = (float(f"{axis.at(x):.12g}") for x in (f.fitted_to_flops, f.flops))
            flops = (cut, at) if axis.name == "flops" else (math.nan, math.nan)
            size = at if axis.name == "params" else math.nan
            return AxisForecast(*flops, None, size, f.loss, f.measured_loss, cut, at)

        return cls(tuple(map(own, ladder.forecasts)), axis=axis.name)

    def to_dict(self) -> dict[str, object]:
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
