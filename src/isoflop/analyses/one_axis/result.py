"""The forecaster along one axis, as a fit that shows nothing of its stand-ins."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from isoflop.analyses.fit.estimator import Estimator
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.fit.shown import ShownRun
from isoflop.analyses.one_axis.forecast import floor, forecast, log_excess, loss_at
from isoflop.analyses.predict.question import Question
from isoflop.analyses.predict.result import Prediction
from isoflop.laws.estimate import Estimate
from isoflop.laws.power import LossLaw, PowerLaw, Walk
from isoflop.laws.scaling import FAR
from isoflop.messages.answers import INTERVALS
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding, by_severity
from isoflop.messages.layout import columns, wrap
from isoflop.messages.spelling import option
from isoflop.messages.units import decimals, number, plural, span
from isoflop.points.axis import AMOUNTS, AXES, Axis
from isoflop.points.points import Points
from isoflop.runs.vocabulary.loss_units import in_words

_UNKNOWN = Estimate(math.nan, math.nan, math.nan)
_LEAST_RANGE = 2
_GROWTHS = (0, 0.5, 1)
_ASSUMED = {
    "params": "whose tokens stay fixed, or grow with the size,",
    "tokens": "whose size stays fixed, or grows with the tokens,",
    "flops": "that split compute between size and tokens",
}


@dataclass(frozen=True, repr=False, eq=False)
class AxisFit(Fit):
    """`loss_law` is a function of `axis`. The law of the best size is unknown: NaN, and null."""

    _COLUMNS = """axis loss_law.irreducible loss_law.exponent loss_law.coefficient loss_unit r2
        method findings"""

    axis: str = "flops"
    growth: float = 1
    """That of the stand-ins."""

    @property
    def exponent(self) -> Estimate:
        return _UNKNOWN

    @property
    def coefficient(self) -> Estimate:
        return _UNKNOWN

    @property
    def flops_range(self) -> tuple[float, float]:
        return self.law.flops_range if self.axis == "flops" else (math.nan, math.nan)

    @property
    def _ends(self) -> tuple[float, float]:
        return getattr(self.runs[0], self.axis), getattr(self.runs[-1], self.axis)

    @property
    def _axis(self) -> Axis:
        return replace(AXES[self.axis], growth=self.growth, top=self._ends[1])

    @property
    def loss_law(self) -> LossLaw:
        """From the largest run onwards."""
        law, axis = self.law, self._axis
        x, least = np.log(axis.top) + np.log([[1], [FAR]]) / axis.power, floor(law, axis)
        near, far = np.log(np.maximum(law.with_floor(log_excess(law, axis, x)) - least, 1e-300))
        if isinstance(drift := law.loss_drift, Walk):
            first, last = np.log(self._ends).tolist()
            drift = replace(drift, first=first, last=last, walk=drift.walk * axis.power**0.5)
        return LossLaw(least, PowerLaw(float(x[0, 0]), near, (far - near) / np.ptp(x)), None, drift)

    def _forecast(self, question: Question) -> Prediction:
        found = forecast(self.law, self._axis, self._ends, question)
        own = (finding for finding in self.findings if finding.severity != "info")
        return replace(found, findings=by_severity([*found.findings, *own]))

    def _fitted(self, runs: pd.DataFrame) -> np.ndarray:
        rung = self._axis.ladder(runs[self.axis].to_numpy(float))
        return self.law.central.trend(rung["params"], rung["tokens"])

    def to_dict(self) -> dict[str, Any]:
        of_the_size = ("exponent", "coefficient", "tokens_exponent", "tokens_per_param_exponent")
        whole: dict[str, Any] = super().to_dict() | dict.fromkeys(of_the_size)
        whole["forecaster"] |= dict.fromkeys(("exponent", "coefficient", "surface"))
        whole["forecaster"]["loss_law"] = whole["loss_law"]
        return whole | {"axis": self.axis, "cost_flops": self.cost_flops or None}

    def headline(self) -> str:
        axis, top = self._axis, self._ends[1]
        here, ahead = (Estimate.of_draws(loss_at(self.law, axis, x)) for x in (top, 10 * top))
        return (
            f"Ten times the {axis.noun} of the largest run, {axis.text(10 * top)}, would lower the "
            f"loss from {decimals(here.value)} to {ahead.text()} {in_words(self.loss_unit)}."
        )

    def formulas(self) -> list[tuple[str, str]]:
        law, x = self.loss_law, self._axis.symbol
        loss = f"L = E + {number(law.coefficient.value, 4)} · {x}^−ℓ with ℓ = {law.exponent.text()}"
        floor = f"E = {law.irreducible.text()}{'' if law.identified else ', not identified'}"
        return [("the loss", loss), ("its floor", floor)]

    def trust(self) -> list[str]:
        axis = self._axis
        return [
            f"The law follows {plural(len(self.runs), 'run')} of {span(*self._ends, axis.style)} "
            f"{axis.unit}, and is fitted to the largest."
        ]

    def answer(self) -> str:
        axis = self._axis
        title = f"In a formula, for {axis.symbol} {axis.unit} from the largest run onwards:"
        trust = wrap(" ".join([INTERVALS, *self.trust()]))
        return f"{wrap(self.headline())}\n\n{title}\n{columns(self.formulas())}\n\n{trust}"

    def next_step(self) -> str:
        return f"Forecast a loss with `isoflop predict` and {option(self.axis)}."


def fit_along(axis: Axis, points: Points, estimator: Estimator) -> AxisFit:
    rows = points.frame
    if len(rows) >= 2 and rows["loss"].iloc[-1] >= rows["loss"].iloc[0]:
        raise InputError(f"the loss does not fall with the {axis.noun}. {axis.remedy()}")
    top = float(rows[axis.name].max())

    def fitted(growth: float) -> Fit:
        stand_ins = replace(axis, growth=growth, top=top).ladder(rows[axis.name])
        return estimator.fit(replace(points, frame=rows.assign(**stand_ins)))

    # The loss levels off sooner where the other amount stays fixed, which the runs' bend shows.
    fits = {growth: fitted(growth) for growth in ((1,) if axis.name == "flops" else _GROWTHS)}
    growth, ladder = max(fits.items(), key=lambda entry: entry[1].r2)
    note = Finding(
        "one-axis",
        "warning",
        f"{axis.lack()}, so the law says nothing of the best size. It holds for runs "
        f"{_ASSUMED[axis.name]} as in these.",
        remedy=axis.remedy(),
    )
    findings = [note, *ladder.findings]
    if (amounts := rows[axis.name]).max() < _LEAST_RANGE * amounts.min():
        findings.append(
            Finding(
                "trend-not-measured",
                "warning",
                f"All runs have about {axis.text(amounts.max())}, so they show no trend.",
                "Forecasts come mostly from other studies.",
                f"Add a run with {axis.text(amounts.max() / 10)}.",
            )
        )
    unknown: dict[str, Any] = dict.fromkeys(AMOUNTS, math.nan)
    runs = [
        ShownRun(str(row.get("run", "")), **unknown | {axis.name: row[axis.name]}, loss=row["loss"])
        for row in rows.to_dict("records")
    ]
    own: dict[str, Any] = {
        "axis": axis.name,
        "growth": growth,
        "cost_flops": ladder.cost_flops if axis.name == "flops" else 0.0,
        "findings": tuple(findings),
        "runs": tuple(runs),
    }
    return AxisFit(**vars(ladder) | own)
