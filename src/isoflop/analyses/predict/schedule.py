"""The loss under a schedule: from the law of curves where rates were logged, or from the term."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from isoflop.analyses.fit.curves import CurveLaws
from isoflop.analyses.predict.conditions import law_for
from isoflop.analyses.predict.question import Question
from isoflop.analyses.predict.result import Prediction
from isoflop.laws.curve import CurveLaw
from isoflop.laws.estimate import Draws, Estimate
from isoflop.laws.scaling import ScalingLaw
from isoflop.laws.surface import SurfaceLaw
from isoflop.laws.terms.schedule import SCHEDULE
from isoflop.messages.errors import InputError, OptionError
from isoflop.messages.findings import Finding, bears_on_answers
from isoflop.messages.spelling import option
from isoflop.messages.units import count, number, parse_positive, percent, plural
from isoflop.points.schedules import NEAR_PEAK
from isoflop.runs.completing.sparse import DECAYED
from isoflop.runs.rates import COOLDOWN_FRACTION, Rates
from isoflop.runs.schedule import Schedule, read_schedule

# Sizes are typed as round numbers.
_SAME_SIZE = 0.02
# Beyond this many times the longest curve, the law of curves is untested.
_FAR = 10
_FIXING = ("flops", "gpus", "loss", "params", "tokens", "tokens_per_param")
_MOST_SEARCHES = 12


def completed(asked: Mapping[str, Any], curves: CurveLaws) -> dict[str, Any]:
    """With the length that a schedule's table gives, and the size if the curves have only one."""
    if asked.get("schedule") is None:
        return dict(asked)
    schedule, asked = read_schedule(asked["schedule"]), dict(asked)
    given = {name for name in _FIXING if asked.get(name) is not None}
    if given <= {"tokens"} and len(curves) == 1:
        asked["params"], given = curves.sizes[0], {*given, "params"}
    if schedule.table and not given:
        raise OptionError(f"Say whose schedule it is, with {option('params')} or a budget.")
    if schedule.table and "loss" in given and len(given) > 1 and "tokens" not in given:
        raise OptionError(f"A table gives the length, so {option('loss')} leaves the size open.")
    if schedule.table and len(given) < 2 and "tokens" not in given:
        size, batch = (
            None if asked.get(name) is None else parse_positive(asked[name], option(name))
            for name in ("params", "batch_tokens")
        )
        table = schedule.counted(batch or _batch_at(curves, size), None).table
        asked["tokens"] = table and table.length
    return asked | {"schedule": schedule}


def counted(question: Question, law: ScalingLaw, curves: CurveLaws) -> Question:
    """With a table of steps turned into tokens."""
    if not question.schedule:
        return question
    batch = question.batch_tokens or _batch_at(curves, question.params)
    return replace(question, schedule=question.schedule.counted(batch, question.length(law.cost)))


def _batch_at(curves: CurveLaws, params: float | None) -> float | None:
    law = curves.nearest(params) if curves and params else None
    return law.curves[0].batch_tokens if law and params and _is_of(law, params) else None


def _is_of(law: CurveLaw, params: float) -> bool:
    return bool(abs(np.log(params / law.params)) < _SAME_SIZE)


def scheduled(
    answer: Callable[[Question], Prediction], question: Question, law: ScalingLaw, curves: CurveLaws
) -> Prediction:
    """`answer` is the main law's, which knows of a schedule only how far its rate has decayed."""
    forecast = answer(question)
    if not question.schedule:
        return _beside_the_default(forecast, question, law)
    if not curves:
        sentence = (
            f"The loss is for {question.schedule}. Without curves with a logged rate, a schedule "
            "counts only by how far its rate has fallen at the end."
        )
        return replace(forecast, schedule=sentence)
    found, aim = _by_curves(forecast, question, law, curves), question.loss
    for _ in range(_MOST_SEARCHES):
        if not question.loss or not aim or abs(found.loss.value / question.loss - 1) < 2e-5:
            return found
        # The main law searches, so its target moves until the curves' loss meets the real one.
        aim *= question.loss / found.loss.value
        found = _by_curves(answer(replace(question, loss=aim)), question, law, curves)
    raise InputError(
        f"Under {question.schedule} no model is found for a loss of {question.loss:g}. Ask with "
        f"{option('params')} and {option('tokens')}."
    )


def _by_curves(
    forecast: Prediction, question: Question, law: ScalingLaw, curves: CurveLaws
) -> Prediction:
    model = params, tokens = forecast.params.value, forecast.tokens.value
    schedule, own = question.schedule, curves.nearest(params)
    rates = schedule.rates(tokens, own.peak, own.warmup)

    def main(last_rate: float, asked: Question = question) -> Draws:
        return np.log(law_for(law, asked, last_rate=last_rate).loss_of(*model))

    last_rate, shapes = _measured_shapes(own, rates)
    basis = f"{plural(len(own.curves), 'curve')} of {count(own.params)} parameters"
    findings = [f for f in forecast.findings if f.code != "schedule-assumed"]
    # One schedule throughout is what the main law describes, if it has runs enough.
    is_usual = all(
        c.rates.scaled(tokens, own.peak, rates.warmup).is_like(rates) for c in own.curves
    )
    if is_usual and (len(curves) > 1 or len(own.curves) > 2 or rates.is_held):
        sentence = f"The loss is for {schedule}, which is the runs' own."
        return replace(forecast, schedule=sentence, findings=tuple(findings))
    if _is_of(own, params):
        plain = Question(params=params, tokens=tokens)
        log_loss = own.log_loss(rates) + main(last_rate) - main(last_rate, plain)
        sentence = f"The loss is for {schedule}, by the law of {basis}."
        findings = [f for f in findings if f.code != "far-from-optimum"]
        findings += _beyond(own, rates)
    else:
        rates = Rates(rates.tokens, rates.lr * own.peak / rates.peak)
        log_loss = main(last_rate) + own.difference(rates, shapes, params)
        sentence = (
            f"The loss is for {schedule}. What its shape changes is carried over from {basis}, "
            "with a wider interval; its peak rate is taken to suit the model."
        )
    loss, free = Estimate.of_log_draws(log_loss), forecast.unlimited_loss
    return replace(
        forecast,
        loss=loss,
        unlimited_loss=free and free.map(lambda value: value * loss.value / forecast.loss.value),
        schedule=sentence,
        findings=(*findings, *_never_decayed(curves, own, rates)),
    )


def bearing(
    of_the_fit: Iterable[Finding], question: Question, params: float, curves: CurveLaws
) -> list[Finding]:
    """Its warnings. That too few runs have finished is nothing to a size's own curves."""
    is_own = question.schedule and curves and _is_of(curves.nearest(params), params)
    idle = ("trend-not-measured", "mid-schedule") if is_own else ()
    return [f for f in of_the_fit if bears_on_answers(f) and f.code not in idle]


def _measured_shapes(own: CurveLaw, asked: Rates) -> tuple[float, list[Rates]]:
    """The term's column, and at the asked length the schedules that the main law means by it."""
    ends = [(float(c.rates.undecayed(c.rates.length)), c.rates) for c in own.curves]
    is_held = asked.is_held and any(rates.is_held for _, rates in ends)
    end = 1.0 if is_held else min(end for end, _ in ends)
    shapes = [rates for own_end, rates in ends if abs(own_end - end) < 0.05]
    last_rate = float(end > DECAYED)
    return last_rate, [rates.scaled(asked.length, own.peak, asked.warmup) for rates in shapes]


def _beyond(own: CurveLaw, rates: Rates) -> Iterator[Finding]:
    peak, reach = rates.peak / own.peak, rates.length / own.longest
    apart = [
        *([f"peaks at {number(peak, 2)} times their rate"] * (max(peak, 1 / peak) > NEAR_PEAK)),
        *([f"is {number(reach, 2)} times as long as the longest"] * (reach > _FAR)),
        *(["ends before their first loss after the warmup"] * (rates.length < own.first_tokens)),
    ]
    if apart:
        yield Finding(
            "schedule-beyond-curves",
            "warning",
            f"This schedule is unlike the curves: it {' and '.join(apart)}.",
            "The law of curves knows neither a best rate nor one that is too high.",
            "Add a curve that is more like it.",
            {"peak": peak, "length": reach},
        )


def _never_decayed(curves: CurveLaws, own: CurveLaw, rates: Rates) -> Iterator[Finding]:
    if not curves.decayed_sizes and not rates.is_held:
        yield Finding(
            "schedule-assumed",
            "warning",
            "No curve has a falling rate, so what that does to the loss comes from other studies.",
            "The intervals are wider for it.",
            f"To measure it, {_branch(own.params, own.longest)}.",
        )


def _branch(params: float, tokens: float) -> str:
    start = count((1 - COOLDOWN_FRACTION) * tokens)
    return f"take {count(params)} at {start} tokens and cool it down until {count(tokens)}"


def _beside_the_default(forecast: Prediction, question: Question, law: ScalingLaw) -> Prediction:
    """Where some runs did not decay their rate, it says which kind of run the loss is for."""
    if not isinstance(law, SurfaceLaw) or not law.is_coupled:
        return forecast
    low, high = law.amounts.get(SCHEDULE.name, (0, 0))
    if high <= SCHEDULE.least:
        return forecast
    if not law.given.get("last_rate"):
        sentence = (
            "The loss is that of a finished run with a decayed rate. For one before its cooldown, "
            f"ask with {option('schedule', 'constant')}."
        )
        return replace(forecast, schedule=sentence)
    cooled = law_for(law, replace(question, schedule=Schedule("cooldown")))
    loss = Estimate.of_draws(cooled.loss_of(forecast.params.value, forecast.tokens.value))
    gain = percent(1 - loss.value / forecast.loss.value)
    sentence = f"The loss is that before a cooldown, like the runs'. One would take off {gain}"
    if high - low <= SCHEDULE.least:
        size = law.best_size(flops := law.flops_range[1] / 4)
        branch = _branch(size, law.cost.tokens(flops, size))
        sentence += f", by other studies alone. To measure it, {branch}"
    return replace(forecast, cooled_loss=loss, schedule=f"{sentence}.")
