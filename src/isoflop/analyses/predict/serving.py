"""Smaller models that are cheaper to serve: within the budget, and at the same loss."""

from dataclasses import dataclass

import numpy as np

from isoflop.laws.engine.search import lowest, root
from isoflop.laws.estimate import Estimate, Floats
from isoflop.laws.scaling import ScalingLaw

INFERENCE_FLOPS_PER_PARAM_TOKEN = 2
# In logs: how far below the best size a served one lies at most, and the most tokens beyond.
_SMALLEST, _UNBOUNDED = 6.0, 150.0
_NUDGE = 0.01
# A choice this near the recommended size is none.
_DISTINCT = 1.25


@dataclass(frozen=True)
class ForInference:
    """The model of the same loss for which training and inference together cost least."""

    inference_tokens: float
    params: Estimate
    tokens: Estimate
    training_flops: Estimate
    saving: Estimate
    """The share of all FLOPs that it saves over the model that is best for training alone."""


@dataclass(frozen=True)
class Choice:
    """A model to serve, against the one that is best for training alone."""

    params: float
    tokens: float
    loss_given_up: Estimate
    serving_flops: float
    serving_saved: float
    """As a share."""
    recommended: bool


def size_to_serve(law: ScalingLaw, flops: float, best: float, served: float) -> float:
    """Of the models that spend a budget, the one whose loss no model trains and serves for less.

    There size and tokens buy the same loss for a further FLOP, if the size also pays for serving
    (Sardana et al., arXiv:2401.00448).
    """
    law, cost, x = law.central, law.cost, np.log(flops)

    def too_large(size: Floats) -> Floats:
        tokens = cost.log_tokens(x, size)
        by_size, by_tokens = (
            law.log_excess(size + ahead, tokens + _NUDGE - ahead)
            - law.log_excess(size - ahead, tokens - _NUDGE + ahead)
            for ahead in (_NUDGE, 0)
        )
        training = 1 + (cost.log_at(size + _NUDGE) - cost.log_at(size - _NUDGE)) / (2 * _NUDGE)
        serving = INFERENCE_FLOPS_PER_PARAM_TOKEN * served * np.exp(size - x)
        return by_size / (training + serving) - by_tokens

    top = np.log([best])
    return float(np.exp(root(too_large, top, top - _SMALLEST, top)[0]))


def choices(
    law: ScalingLaw, best: tuple[float, float], advised: tuple[float, float], served: float
) -> tuple[Choice, ...]:
    """The best and the advised model, and on the best one's budget a size between and one below."""
    flops, (top, size) = law.cost.flops(*best), (best[0], advised[0])
    between = [np.sqrt(top * size)] if top > _DISTINCT**2 * size else []
    others = [(float(n), _useful_tokens(law, flops, n)) for n in (*between, size / 2)]
    if law.cost.flops(*advised) > 1.001 * flops:  # it keeps a loss, and no budget
        others = []
    # Where the best size lies off its trend, the whole valley moves with it.
    error = law.paired(law.size_error(flops))

    def loss(params: float, tokens: float) -> Floats:
        return law.with_floor(law.log_excess(np.log(params) - error, np.log(tokens) + error))

    return tuple(
        Choice(
            *model,
            loss_given_up=Estimate.of_draws(loss(*model) - loss(*best)),
            serving_flops=INFERENCE_FLOPS_PER_PARAM_TOKEN * model[0] * served,
            serving_saved=abs(round(1 - model[0] / top, 4)),
            recommended=model == advised,
        )
        for model in sorted(
            {advised, *others, *([best] if top > 1.01 * size else [])}, reverse=True
        )
    )


def _useful_tokens(law: ScalingLaw, flops: float, params: float) -> float:
    """All that the budget buys, unless the last of them would harm, as repeats do."""
    tokens = law.cost.tokens(flops, params)
    fewer = tokens * np.geomspace(1, 1e-3, 200)
    return float(fewer[law.central.trend(params, fewer).argmin()])


def for_inference(law: ScalingLaw, flops: float, inference_tokens: float) -> ForInference:
    """Along the curve of equal loss, the least FLOPs of training and inference together."""
    cost, (best, excess) = law.cost, law.frontier(np.log(flops))
    fewest, error = cost.log_tokens(np.log(flops), best), law.paired(law.size_error(flops))
    serving = np.log(INFERENCE_FLOPS_PER_PARAM_TOKEN * inference_tokens) + error

    def size_for(tokens: Floats) -> Floats:
        start = best + 0 * tokens
        return root(
            lambda size: excess - law.log_excess(size, tokens),
            start,
            best - _SMALLEST,
            best + 1,
        )

    def total(tokens: Floats) -> Floats:
        return np.logaddexp(cost.log_flops(size := size_for(tokens), tokens), serving + size)

    tokens = lowest(total, fewest, fewest, fewest + _UNBOUNDED)
    training, size = cost.log_flops(size_for(tokens), tokens), size_for(tokens) + error
    amounts = map(Estimate.of_log_draws, (size, cost.log_tokens(training, size), training))
    saving = Estimate.of_draws(-np.expm1(total(tokens) - total(fewest)))
    return ForInference(inference_tokens, *(*amounts, saving))
