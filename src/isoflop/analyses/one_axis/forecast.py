"""A loss at an amount of the one axis, or the amount that reaches a loss."""

from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np

from isoflop.analyses.predict.question import Question
from isoflop.analyses.predict.result import Prediction
from isoflop.laws.engine.search import root
from isoflop.laws.estimate import Estimate, Floats
from isoflop.laws.scaling import FAR, ScalingLaw
from isoflop.messages.answers import brackets
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding
from isoflop.messages.layout import columns, wrap
from isoflop.messages.spelling import option
from isoflop.messages.units import decimals, distance, number, span
from isoflop.points.axis import AXES, Axis
from isoflop.runs.vocabulary.loss_units import in_words

_LOG_AMOUNTS = (0.0, 138.0)


@dataclass(frozen=True, repr=False)
class AxisPrediction(Prediction):
    """Whatever needs another amount than `axis` is None. `extrapolation` is along the axis."""

    _COLUMNS = "axis flops params tokens loss loss_unit perplexity level extrapolation findings"

    axis: str = "flops"

    def rows(self) -> list[tuple[str, str]]:
        axis = AXES[self.axis]
        return [
            (axis.unit, getattr(self, axis.name).text(axis.style)),
            ("loss", f"{self.loss.text()} {in_words(self.loss_unit)}"),
            *([("perplexity", self.perplexity.text(number))] if self.perplexity else ()),
        ]

    def headline(self) -> str:
        amount = AXES[self.axis].text(getattr(self, self.axis).value)
        return f"Expect a loss of {decimals(self.loss.value)} from {amount}."

    def trust(self) -> str:
        times = self.extrapolation
        side = f"{distance(times)} {'above' if times > 1 else 'below'}"
        place = "among" if number(times, 2) == "1" else side
        return f"{brackets(self.level)} This lies {place} the runs. {self.hardware or ''}".strip()

    def answer(self) -> str:
        return f"{wrap(self.headline())}\n{columns(self.rows())}\n\n{wrap(self.trust())}"

    def next_step(self) -> str:
        return "Test the forecast on your own runs with `isoflop backtest`."


def log_excess(law: ScalingLaw, axis: Axis, log_amount: Floats) -> Floats:
    rung = axis.ladder(np.exp(log_amount))
    return law.log_excess(np.log(rung["params"]), np.log(rung["tokens"]))


def floor(law: ScalingLaw, axis: Axis) -> Floats:
    """With what the other amount leaves, if that stays fixed."""
    return law.with_floor(log_excess(law, axis, np.array(_LOG_AMOUNTS[1])))


def loss_at(law: ScalingLaw, axis: Axis, amount: float) -> Floats:
    rung = axis.ladder(amount)
    return law.loss_of(rung["params"], rung["tokens"])


def forecast(
    law: ScalingLaw, axis: Axis, ends: tuple[float, float], question: Question
) -> AxisPrediction:
    asked = {name for name, value in vars(question).items() if value} - {
        "hardware",
        "with_overhead",
    }
    if asked not in ({axis.name}, {"loss"}):
        raise InputError(
            f"{axis.lack()}, so ask with {option(axis.name)} alone or with {option('loss')} "
            f"alone. {axis.remedy()}"
        )
    if question.loss:
        amount = _reaching(law, axis, question.loss)
    else:
        amount = Estimate(*[getattr(question, axis.name)] * 3)
    low, high = ends
    times, findings = amount.value / min(max(amount.value, low), high), []
    if round(max(times, 1 / times) ** axis.power, 6) > np.clip((high / low) ** axis.power, 10, FAR):
        findings.append(
            Finding(
                "far-extrapolation",
                "warning",
                f"The forecast for {axis.text(amount.value)} lies {distance(times)} "
                f"{'above' if times > 1 else 'below'} the runs ({span(low, high, axis.style)}).",
                "Any bias of the study grows with that distance, in either direction.",
                "Check the forecast with a run between the measured ones and this one.",
                {"times": max(times, 1 / times)},
            )
        )
    unknown: dict[str, Any] = {
        f.name: None for f in fields(Prediction) if f.default is f.default_factory is MISSING
    }
    known: dict[str, Any] = {
        axis.name: amount,
        "loss": Estimate.of_draws(loss_at(law, axis, amount.value)),
        "extrapolation": times,
    }
    return AxisPrediction(
        **unknown | known, findings=tuple(findings), axis=axis.name, hardware=question.hardware
    )


def _reaching(law: ScalingLaw, axis: Axis, loss: float) -> Estimate:
    def logs(law: ScalingLaw, loss: Floats | float) -> Floats:
        target = np.log(np.maximum(loss - law.floor, 1e-300))
        start = np.full_like(target, np.log(axis.top))
        return root(lambda x: target - log_excess(law, axis, x), start, *_LOG_AMOUNTS)

    (x,) = logs(law.central, loss)
    if x in _LOG_AMOUNTS:
        raise InputError(
            f"{option('loss', loss)} is out of this law's reach, which ends at "
            f"{Estimate.of_draws(floor(law, axis)).text()}. Ask for another loss."
        )
    # Each draw must reach the loss with the error that it has at the estimate's amount.
    error = loss_at(law, axis, np.exp(x)) / law.with_floor(log_excess(law, axis, x))
    draws = logs(law, loss / error)
    return Estimate.of_draws(draws).map(lambda x: np.exp(x) if x < _LOG_AMOUNTS[1] else np.inf)
