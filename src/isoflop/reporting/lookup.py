"""The table in which the budget field looks up its answers, so no statistics are written twice.

It holds forecasts at budgets so close that interpolating between them stays within rounding.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from isoflop.analyses.fit.result import Fit
from isoflop.analyses.predict.question import Question
from isoflop.analyses.predict.result import Prediction
from isoflop.laws.estimate import LEVEL, Estimate
from isoflop.messages import units
from isoflop.reporting.reach import own_ratio
from isoflop.runs.vocabulary.loss_units import in_words

# The field reaches this many times below and above the runs, and at most to about MAX_FLOPS.
BELOW, ABOVE, MAX_FLOPS = 10, 1e12, 1e28
# A step, as in β₂, is located to within this share of the budget.
_NARROWEST = 0.01
# The least that the last of three digits, and of any number, is worth as a share of it.
_THREE_DIGITS, _FINEST = 1e-3, 1e-4
# In last digits of a value and its two ends, if every other budget were missing from the table.
# Ends are quantiles of draws, whose own jitter would take thousands of budgets to follow.
_TOLERANCE = np.array([1, 2, 2])
_LARGEST = 1e300
_WITHIN = 1.05


def _amount(value: float) -> str:
    return "under 1" if value < 1 else units.count(value)


# templates/numbers.js has the same styles under the same names.
STYLES: dict[str, Callable[[float], str]] = {
    "amount": _amount,
    "number": units.number,
    "integer": units.integer,
    **{f"decimals{places}": partial(units.decimals, places=places) for places in (1, 2, 3)},
}


@dataclass(frozen=True)
class Quantity:
    estimate: Estimate
    style: str
    unit: str = ""
    only_ends: bool = False
    is_setting: bool = False

    def text(self, part: str) -> str:
        value, low, high = self.estimate.value, self.estimate.low, self.estimate.high
        style = STYLES[self.style]
        if part == "ends":
            return "" if low == high else units.span(low, high, style)
        return style(value)

    def last_digit(self, size: float) -> float:
        """What the last digit that is shown is worth at this size, as a share of it."""
        if self.style.startswith("decimals") and size < 1000:
            return max(10.0 ** -int(self.style[-1]) / size, _FINEST)
        three_digits = 10.0 ** (math.floor(math.log10(size)) - 2) / size
        return max(1 / size, _THREE_DIGITS) if self.style == "integer" else three_digits


@dataclass(frozen=True)
class Answer:
    """What the page says at one budget."""

    quantities: dict[str, Quantity]
    scores: dict[str, Quantity]
    words: dict[str, str]

    def all(self) -> dict[str, Quantity]:
        return self.quantities | {f"score {name}": q for name, q in self.scores.items()}

    @cached_property
    def logs(self) -> np.ndarray:
        estimates = (quantity.estimate for quantity in self.all().values())
        return np.log(
            np.clip([(e.value, e.low, e.high) for e in estimates], 1 / _LARGEST, _LARGEST)
        )

    @cached_property
    def last_digits(self) -> np.ndarray:
        rows = zip(self.all().values(), np.exp(self.logs).tolist(), strict=True)
        return np.array([list(map(quantity.last_digit, values)) for quantity, values in rows])


def answers(fit: Fit) -> Callable[[float], Answer]:
    """At the ladder's own ratio, if the runs cannot measure the best one."""
    ratio = own_ratio(fit)
    # The page shows no shape, and among widths this coarse the search for one costs nothing.
    fit = replace(fit, family=None, largest_shape=replace(fit.largest_shape, heads=2**14))
    if fit.hparams:  # the style rounds, and a table would need a row for every whole batch
        fit = replace(fit, hparams=replace(fit.hparams, whole_batches=False))
    most = math.inf if ratio else 1.01 * fit.forecaster.under().most_useful_flops

    @cache
    def at(flops: float) -> Answer:
        question = Question(flops, tokens_per_param=ratio, with_overhead=False)
        return _answer(fit, fit._answer(question, LEVEL))

    return lambda flops: at(min(flops, most))


def _answer(fit: Fit, forecast: Prediction) -> Answer:
    quantities = {
        "parameters": Quantity(forecast.params, "amount"),
        "tokens": Quantity(forecast.tokens, "amount"),
        "tokens per parameter": Quantity(forecast.tokens_per_param, "number"),
        "loss": Quantity(forecast.loss, "decimals3", in_words(forecast.loss_unit)),
    }
    if (total := forecast.total_params) and total.value > forecast.params.value:
        quantities["with all experts"] = Quantity(total, "amount")
    if forecast.perplexity:
        quantities["perplexity"] = Quantity(forecast.perplexity, "decimals2")
    departs = any(finding.code == "departs-from-law" for finding in forecast.findings)
    words = {"departs": "departs" if departs else "", "limits": _limits(forecast)}
    if advice := forecast.hparams:
        warmup = advice.warmup_tokens
        for name, estimate, style, unit in (
            ("learning rate", advice.lr, "number", ""),
            ("batch size", advice.batch_size, "integer", advice.batch_unit),
            ("warmup", Estimate(warmup, warmup, warmup) if warmup else None, "amount", "tokens"),
        ):
            if estimate:
                quantities[name] = Quantity(estimate, style, unit, is_setting=True)
        words |= {
            "beta2": units.decay_rate(advice.beta2) if advice.beta2 else "",
            "outside": "\N{NO-BREAK SPACE}*" if advice.extrapolated else "",
            "note": advice.note(),
        }
    scores = {
        metric.name: Quantity(
            forecast.metrics[metric.name],
            "decimals1" if metric.full_marks > 1 else "decimals3",
            only_ends=bool(metric.doubt),
        )
        for metric in fit.metrics
    }
    return Answer(quantities, scores, words)


def _limits(forecast: Prediction) -> str:
    """Without a number that changes with the budget, since the table holds each wording once."""
    if not (forecast.unique_tokens and forecast.epochs and forecast.epochs.value > 1):
        return ""
    codes = {finding.code for finding in forecast.findings}
    said = f"This model repeats the table's corpus of {units.count(forecast.unique_tokens)} tokens"
    if "repeats-assumed" in codes:
        said += ", more often than any run did, so what that costs comes from other studies"
    if "compute-buys-nothing" in codes:
        said += (
            f". It spends only {units.scientific(forecast.flops.value)} FLOPs: more buys nothing"
        )
    return f"{said}."


def reach(fit: Fit, flops: float) -> tuple[str, str]:
    """Where a budget lies, as the page's `data-when` names it, and how far outside the runs."""
    low, high = fit.flops_range
    times = max(flops / high, low / flops)
    side = "inside" if times < _WITHIN else "above" if flops > high else "below"
    return f"{side} {'far' if times > fit.forecaster.far else 'near'}", units.distance(times)


def lookup(fit: Fit, answer: Callable[[float], Answer], opening: float) -> dict[str, Any]:
    """As the page's script reads it. `opening` is the budget that the field starts with."""
    low, high = fit.flops_range
    last = max(min(ABOVE * high, MAX_FLOPS), 1e3 * high)
    # Intervals bend where the runs end, and a factor of e further out.
    bends = {low / BELOW, low / math.e, low, high, high * math.e, last, opening}
    powers = range(math.floor(math.log10(min(bends))), math.ceil(math.log10(max(bends))))
    typed = (float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5))
    inside = {flops for flops in typed if min(bends) < flops < max(bends)}
    budgets = _refined(answer, sorted(bends | inside))
    rows = [answer(flops) for flops in budgets]
    logs = np.array([row.logs for row in rows])
    wordings = list({tuple(row.words.items()): None for row in rows})
    return {
        "logFlops": np.log(budgets).tolist(),
        "styles": {name: quantity.style for name, quantity in rows[0].all().items()},
        # Whole numbers, such as a batch in tokens, show more digits.
        "logs": {
            name: logs[:, place].round(11 if quantity.style == "integer" else 6).tolist()
            for place, (name, quantity) in enumerate(rows[0].all().items())
        },
        "wordings": list(map(dict, wordings)),
        "wording": [wordings.index(tuple(row.words.items())) for row in rows],
        "range": fit.flops_range,
        "within": _WITHIN,
        "far": fit.forecaster.far,
    }


def _refined(answer: Callable[[float], Answer], budgets: list[float]) -> list[float]:
    """Halves the gaps beside each budget whose answer its two neighbours do not give."""
    while True:
        rows, x = [answer(flops) for flops in budgets], np.log(budgets)
        logs = np.array([row.logs for row in rows])
        digits = np.array([row.last_digits for row in rows])
        share = ((x[1:-1] - x[:-2]) / np.maximum(x[2:] - x[:-2], 1e-12))[:, None, None]
        error = np.abs((1 - share) * logs[:-2] + share * logs[2:] - logs[1:-1])
        digit = np.minimum.reduce([digits[:-2], digits[1:-1], digits[2:]])
        bends = np.pad((error > _TOLERANCE * digit).any(axis=(1, 2)), 1)
        steps = np.array([before.words != after.words for before, after in pairwise(rows)])
        (gaps,) = np.nonzero((bends[:-1] | bends[1:] | steps) & (np.diff(x) > _NARROWEST))
        if not len(gaps):
            return budgets
        budgets = sorted([*budgets, *np.exp((x[gaps] + x[gaps + 1]) / 2).tolist()])
