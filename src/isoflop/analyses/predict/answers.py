"""From a law and a question to a forecast."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from isoflop.accounting.shapes import Shape, SizeConvention, shape_near
from isoflop.analyses.predict.cautions import cautions
from isoflop.analyses.predict.question import Question
from isoflop.analyses.predict.result import ForInference, Prediction, SuggestedShape
from isoflop.laws.estimate import Estimate, Floats
from isoflop.laws.law import ScalingLaw
from isoflop.messages.errors import InputError
from isoflop.messages.spelling import option
from isoflop.messages.units import count

NEAR_OPTIMAL_WASTE = 0.05
INFERENCE_FLOPS_PER_PARAM_TOKEN = 2
_LOG_FLOPS = (0.0, 138.0)
_UNBOUNDED = 150.0


def answer(
    law: ScalingLaw, question: Question, like: Shape, convention: SizeConvention
) -> Prediction:
    """The suggested shape keeps to the family of `like`."""
    question = _without_ratio(law, question)
    log_flops = _log_flops(law, question)
    log_ratio = log_flops - log_flops[0]
    budget = float(np.exp(log_flops[0]))
    log_product = log_flops - np.log(law.cost_at(budget))
    if question.params:
        log_size = np.full(len(log_flops), np.log(question.params))
    elif question.tokens:
        log_size = log_product - np.log(question.tokens)
    else:
        at_budget = law.params_law.log_draws(budget)[: len(log_flops)]
        log_size = at_budget + law.params_law.slope[0] * log_ratio
    params = _amount(log_size, question.params)
    tokens = _amount(log_product - log_size, question.tokens)

    overhead = None
    if question.is_constrained:
        overhead = Estimate.of_log_draws(law.log_waste(budget, params.value))
        loss = Estimate.of_draws(law.loss(budget, params.value))
    elif question.flops or question.loss:
        loss = Estimate.of_draws(law.best_loss(budget))
    else:  # the budget is uncertain too
        shares = np.exp(log_ratio[: len(law.loss_law.floor)])
        loss = Estimate.of_draws(law.loss_law.draws(budget, shares))

    best = law.params_law.at(budget).value
    low, high = law.curve.offsets_within(NEAR_OPTIMAL_WASTE)
    served = question.inference_tokens
    inference = _for_inference(law, budget, served) if served else None
    models = [(budget, params.value)]
    if inference:
        models.append((inference.training_flops.value, inference.params.value))
    shape = shape_near(
        min(params.value, 1e18), like, aspect_ratio=like.width / like.depth, convention=convention
    )
    return Prediction(
        flops=_amount(log_flops, question.flops),
        params=params,
        tokens=tokens,
        tokens_per_param=_amount(log_product - 2 * log_size),
        loss=loss,
        near_optimal_params=(float(best * np.exp(low)), float(best * np.exp(high))),
        compute_overhead=overhead,
        shape=SuggestedShape(shape.depth, shape.width, shape.size(convention)),
        hparams=None,
        inference=inference,
        extrapolation=float(budget / np.clip(budget, *law.flops_range)),
        findings=tuple(cautions(law, models)),
    )


def _without_ratio(law: ScalingLaw, question: Question) -> Question:
    """The same question, with tokens per parameter turned into a size or an amount of data."""
    if not (ratio := question.tokens_per_param):
        return question
    if flops := question.flops:
        params = float(np.sqrt(flops / law.cost_at(flops) / ratio))
        return replace(question, params=params, tokens_per_param=None)
    params = question.params or (question.tokens or 0) / ratio
    return Question(params=params, tokens=question.tokens or params * ratio)


def _solve(rising: Callable[[float], float]) -> float | None:
    """The budget at which a function of the budget crosses zero."""
    if not rising(np.exp(_LOG_FLOPS[0])) < 0 < rising(np.exp(_LOG_FLOPS[1])):
        return None
    return float(np.exp(brentq(lambda log_flops: rising(np.exp(log_flops)), *_LOG_FLOPS)))


def _amount(logs: Floats, given: float | None = None) -> Estimate:
    if given:
        return Estimate(given, given, given)
    bounded = Estimate.of(logs[0], np.clip(logs[1:], -_UNBOUNDED, _UNBOUNDED))
    return bounded.map(lambda value: np.exp(value) if value < _UNBOUNDED - 1 else np.inf)


def _log_flops(law: ScalingLaw, question: Question) -> Floats:
    """The budget that the question gives or asks for, and draws of it."""
    params, tokens = question.params, question.tokens
    if question.loss:
        return _log_flops_for_loss(law, question.loss, params, tokens)

    def best_size(flops: float) -> float:
        return float(law.params_law.log_draws(flops)[0])

    budget = question.flops
    if params and tokens:
        budget = _solve(lambda flops: flops / law.cost_at(flops) - params * tokens)
    elif params and not budget:
        budget = _solve(lambda flops: best_size(flops) - np.log(params))
    elif tokens and not budget:
        budget = _solve(
            lambda flops: np.log(flops / law.cost_at(flops) / tokens) - best_size(flops)
        )
    if not budget:
        raise InputError(
            "Under this law that size or amount of data suits no budget. Give "
            f"{option('flops')} too."
        )
    sizes = law.params_law.log_draws(budget)
    slope = law.params_law.slope[0]
    if question.flops or (params and tokens):
        return np.full(len(sizes), np.log(budget))
    # Where a draw finds a larger size best, a given size is best earlier and given tokens later.
    return np.log(budget) + (sizes - sizes[0]) / (-slope if params else 1 - slope)


def _log_flops_for_loss(
    law: ScalingLaw, loss: float, params: float | None, tokens: float | None
) -> Floats:
    budget = _solve(lambda flops: loss - law.best_loss(flops)[0])
    if loss <= law.loss_law.floor[0] or not budget:
        raise InputError(
            f"{option('loss', loss)} is out of this law's reach: its floor is "
            f"{law.loss_law.irreducible.text()}. Ask for another loss."
        )
    log_flops = law.loss_law.log_flops_for(loss, near=budget)
    log_flops += np.log(budget) - log_flops[0]
    if params or tokens:
        size = law.params_law.log_draws(budget)[: len(log_flops)]
        if params:
            offset, curve = np.log(params) - size, law.curve
        else:
            offset = np.log((tokens or 1) * law.cost_at(budget) / budget) + size
            curve = law.curve.mirrored()
        log_flops = log_flops + offset + curve.equal_loss_tokens(offset)
        if not np.isfinite(log_flops[0]):
            raise InputError(
                f"With {count(params or tokens or 0)} {'parameters' if params else 'tokens'} no "
                f"budget reaches a loss of {loss:g}. Allow more."
            )
    # Far enough that every amount which follows from an unreachable loss is unbounded too.
    return np.minimum(log_flops, 20 * _UNBOUNDED)


def _for_inference(law: ScalingLaw, flops: float, inference_tokens: float) -> ForInference:
    """Along the curve of equal loss, the lowest 6ND + 2N · inference tokens."""
    size = np.exp(law.params_law.log_draws(flops)[: len(law.loss_law.floor)])
    offsets = np.linspace(0, -6, 601)[:, None]
    training = flops * np.exp(np.minimum(offsets + law.curve.equal_loss_tokens(offsets), 100))
    total = training + INFERENCE_FLOPS_PER_PARAM_TOKEN * inference_tokens * size * np.exp(offsets)
    best = total.argmin(axis=0), np.arange(len(size))
    params = size * np.exp(offsets[best[0], 0])

    tokens = training[best] / law.cost_at(flops) / params
    return ForInference(
        inference_tokens,
        *map(Estimate.of_draws, (params, tokens, training[best], 1 - total[best] / total[0])),
    )
