"""Forecasts of metrics for runs that the fit did not see."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from isoflop.analyses.scores.metric import Metric
from isoflop.analyses.scores.scorer import Scorer
from isoflop.laws.estimate import Estimate
from isoflop.laws.scaling import ScalingLaw


@dataclass(frozen=True)
class Outcome:
    flops: float
    params: float
    forecast: Estimate
    measured: float


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Errors and half-widths are means, in the metric's own unit."""

    metric: Metric
    fitted_to_flops: float
    runs: tuple[Outcome, ...] = field(repr=False)

    @property
    def covered(self) -> int:
        return sum(run.forecast.covers(run.measured) for run in self.runs)

    @property
    def error(self) -> float:
        return float(np.mean([abs(run.forecast.value - run.measured) for run in self.runs]))

    @property
    def half_width(self) -> float:
        return float(np.mean([run.forecast.high - run.forecast.low for run in self.runs]) / 2)

    def row(self) -> tuple[str, ...]:
        metric, largest = self.metric, self.runs[-1]
        return (
            *(metric.name, f"{self.covered} of {len(self.runs)}", metric.number(self.error)),
            *(metric.text(largest.forecast), metric.number(largest.measured)),
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "forecasts": len(self.runs),
            "covered": self.covered,
            "half_width": self.half_width,
            "error": self.error,
            "doubt": self.metric.doubt,
            "fitted_to_flops": self.fitted_to_flops,
            "runs": [asdict(run) for run in self.runs],
        }


def held_out(scorer: Scorer, cut: float, general: ScalingLaw, most: int) -> list[HeldOut]:
    """The `most` largest runs above the cut. `general` has seen only those below it."""
    runs = scorer.evaluations.finished
    flops, params, tokens = (runs[role].to_numpy() for role in ("flops", "params", "tokens"))
    values = {reading.name: reading.values for reading in scorer.readings}
    tests = []
    for metric in scorer.up_to(cut).fit()[0]:
        measured = scorer.evaluations.finals(values[metric.name])
        outcomes = [
            Outcome(
                float(flops[run]),
                float(params[run]),
                metric.at(general, params[run], tokens[run]),
                float(measured[run]),
            )
            for run in np.flatnonzero((flops > cut) & ~np.isnan(measured))[-most:]
        ]
        if outcomes:
            tests.append(HeldOut(metric, general.flops_range[1], tuple(outcomes)))
    return tests
