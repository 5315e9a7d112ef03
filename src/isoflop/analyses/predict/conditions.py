"""A question's limits on data, experts and schedule: the law under them, and what they mean."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from isoflop.analyses.predict.question import Question
from isoflop.analyses.predict.result import Prediction
from isoflop.laws.scaling import ScalingLaw
from isoflop.laws.surface import SurfaceLaw
from isoflop.laws.terms import PLAIN, TERMS
from isoflop.laws.terms.term import TableTerm
from isoflop.messages.errors import OptionError
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, number, percent, scientific

# Unless the runs go further, no model is recommended whose total is over this many times its active
# size. Published mixtures reach about half of that.
MOST_SPARSITY = 64


def law_for(law: ScalingLaw, question: Question, **fixed: float) -> ScalingLaw:
    columns: dict[str, float] = {}
    if question.unique_tokens:
        columns["log_unique"] = math.log(question.unique_tokens)
    if total := question.total_params:
        columns |= {"log_total": math.log(total), "log_sparsity": math.inf}
    elif total := question.max_total_params:
        tried = getattr(law, "amounts", {}).get("experts", (0, 0))[1]
        columns |= {
            "log_total": math.log(total),
            "log_sparsity": max(tried, math.log(MOST_SPARSITY)),
        }
    if question.schedule:
        rates = question.schedule.rates(question.length(law.cost) or 1.0)
        columns["last_rate"] = float(rates.undecayed(rates.length))
    if columns and not law.is_coupled:
        raise OptionError(
            "Only the default forecaster knows of limited data, experts and schedules. Fit runs "
            f"without {option('method')} and {option('interval')}."
        )
    return law.under(**columns | fixed)


def explained(forecast: Prediction, law: ScalingLaw, question: Question) -> Prediction:
    """With the model's epochs and total size, and what rests on a prior."""
    if not isinstance(law, SurfaceLaw) or not law.is_coupled:
        return forecast
    given: dict[str, Any] = PLAIN | law.given
    changes: dict[str, Any] = {}
    if math.isfinite(unique := float(f"{math.exp(given['log_unique']):.12g}")):
        changes |= {"unique_tokens": unique, "epochs": forecast.tokens.map(lambda d: d / unique)}
    sparsity, total = (float(np.exp(given[name])) for name in ("log_sparsity", "log_total"))
    if sparsity > 1 or "experts" in law.amounts:
        total = float(f"{total:.12g}")
        changes["total_params"] = forecast.params.map(lambda size: min(size * sparsity, total))
    findings = (*_unspent(forecast, question), *_assumed(forecast, law))
    return replace(forecast, **changes, findings=(*findings, *forecast.findings))


def _unspent(forecast: Prediction, question: Question) -> Iterator[Finding]:
    if question.flops and (spent := forecast.flops.value) < question.flops:
        yield Finding(
            "compute-buys-nothing",
            "warning",
            f"With this little data, compute beyond {scientific(spent)} FLOPs buys nothing, and "
            f"that is {percent(1 - spent / question.flops, 0)} of the budget.",
            "A larger model or more epochs would only overfit.",
            "Spend the rest on more unique data.",
            {"useful_flops": spent, "budget": question.flops},
        )


def _assumed(forecast: Prediction, law: SurfaceLaw) -> Iterator[Finding]:
    """For each term in which the model lies beyond the runs."""
    model = {
        "log_params": np.log(forecast.params.value),
        "log_tokens": np.log(forecast.tokens.value),
    }
    for term in TERMS:
        amount = float(term.amount(PLAIN | law.given | model))
        low, high = law.amounts.get(term.name, (0, 0))
        if abs(amount - min(max(amount, low), high)) > term.least:
            yield _from_the_prior(term, amount, law)


def _from_the_prior(term: TableTerm, amount: float, law: SurfaceLaw) -> Finding:
    flops = law.flops_range[1] / 4
    size = law.under(**PLAIN).best_size(flops)
    tokens, times = law.cost.tokens(flops, size), math.exp(min(amount, 100))
    run = f"{count(size)} on {count(tokens)} tokens"
    what, test = {
        "repeats": (
            f"{number(times, 2)} epochs",
            f"{run} of which {count(tokens / times)} are unique",
        ),
        "experts": (
            f"a total of {number(times, 2)} times the active size" if amount else "a dense model",
            f"{run} with {count(size * times)} parameters in all",
        ),
        "schedule": (
            "a constant rate" if amount else "a decayed rate",
            f"{run} at a constant rate, and cool a copy of it down",
        ),
    }[term.name]
    return Finding(
        f"{term.name}-assumed",
        "warning",
        f"No run has {what}, so what that does to the loss comes from other studies.",
        "The intervals are wider for it.",
        f"To measure the effect of {what}, train {test}.",
        {"amount": amount},
    )
