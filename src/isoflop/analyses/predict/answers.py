"""From a law and a question to a forecast, by searching the law."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from isoflop.accounting.family import SuggestedShape
from isoflop.analyses.predict.cautions import cautions
from isoflop.analyses.predict.conditions import explained, law_for
from isoflop.analyses.predict.question import Question
from isoflop.analyses.predict.result import Prediction, Serving
from isoflop.analyses.predict.serving import choices, for_inference, size_to_serve
from isoflop.laws.engine.search import root
from isoflop.laws.estimate import Estimate, Floats, at_level
from isoflop.laws.flops import LOG_LIMITS
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.errors import InputError
from isoflop.messages.findings import by_severity
from isoflop.messages.spelling import option
from isoflop.messages.units import count

NEAR_OPTIMAL_WASTE = 0.05
_LOG_FLOPS = (0.0, 138.0)
_UNBOUNDED = 150.0
# In logs: how far the sizes that waste little reach at most.
_WIDEST = 5.0


class _Model(NamedTuple):
    """Draws of the model that answers a question, in logs, and of its loss if that is known."""

    log_flops: Floats
    log_params: Floats
    loss: Floats | None = None


def answer(
    law: ScalingLaw, question: Question, shape_of: Callable[[float], SuggestedShape]
) -> Prediction:
    limited = law_for(law, question)
    forecast = explained(_answer(limited, question, shape_of), limited, question)
    if forecast.total_params and forecast.total_params.value > 1.01 * forecast.params.value:
        # The shape is that of a dense model.
        forecast = replace(forecast, shape=replace(forecast.shape, advised=False))
    if forecast.epochs and forecast.epochs.value > 1:
        asked = {"flops": question.flops or forecast.flops.value}
        if question.is_constrained:
            asked = {"params": forecast.params.value, "tokens": forecast.tokens.value}
        free = law_for(law, replace(question, unique_tokens=np.inf))
        loss = free.loss_of(**asked) if question.is_constrained else free.best_loss(**asked)
        return replace(forecast, unlimited_loss=Estimate.of_draws(loss))
    return forecast


def with_serving(
    best: Prediction, law: ScalingLaw, question: Question, ask: Callable[[Question], Prediction]
) -> Prediction:
    """With the model to serve, if there are tokens to serve. `ask` gives its whole forecast."""
    if not (same_loss := best.inference):
        return best
    law, served = law_for(law, question), same_loss.inference_tokens
    if question.loss:
        flops, size = same_loss.training_flops.value, same_loss.params.value
    else:
        flops = best.flops.value
        size = size_to_serve(law, flops, best.params.value, served)
    free: dict[str, Any] = dict.fromkeys(("loss", "tokens", "inference_tokens"))
    advised = ask(replace(question, flops=flops, params=size, **free))
    first, second = ((m.params.value, m.tokens.value) for m in (best, advised))
    offered = choices(law, first, second, served)
    said = {finding.code for finding in advised.findings}
    return replace(
        best,
        serving=Serving(advised, tuple(at_level(choice, best.level) for choice in offered)),
        findings=by_severity(
            [*(f for f in best.findings if f.code not in said), *advised.findings]
        ),
    )


def _answer(
    law: ScalingLaw, question: Question, shape_of: Callable[[float], SuggestedShape]
) -> Prediction:
    question = _without_ratio(law, question)
    if question.flops and not question.is_constrained:
        question = replace(question, flops=min(question.flops, law.most_useful_flops))
    model = _fixed(law, question) if question.is_constrained else _best(law, question)
    log_flops, log_params = np.broadcast_arrays(model.log_flops, model.log_params)
    log_tokens = law.cost.log_tokens(log_flops, log_params)
    flops = _amount(log_flops, question.flops)
    params, tokens = _amount(log_params, question.params), _amount(log_tokens, question.tokens)
    budget, chosen = flops.value, (params.value, tokens.value)

    served = question.inference_tokens
    inference = for_inference(law, budget, served) if served else None
    models = [chosen, *([(inference.params.value, inference.tokens.value)] if inference else [])]
    return Prediction(
        flops=flops,
        params=params,
        tokens=tokens,
        tokens_per_param=_amount(log_tokens - log_params),
        loss=Estimate.of_draws(law.loss_of(*chosen) if model.loss is None else model.loss),
        near_optimal_params=_near_optimal(law.central, budget),
        compute_overhead=(
            Estimate.of_log_draws(law.log_waste(*chosen))
            if question.is_constrained and question.with_overhead
            else None
        ),
        shape=shape_of(params.value),
        hparams=None,
        inference=inference,
        hardware=question.hardware,
        extrapolation=float(budget / np.clip(budget, *law.flops_range)),
        findings=tuple(cautions(law, models)),
    )


def _without_ratio(law: ScalingLaw, question: Question) -> Question:
    """The same question, with tokens per parameter turned into a size or an amount of data."""
    if not (ratio := question.tokens_per_param):
        return question
    if question.flops:
        size = law.cost.params(question.flops, ratio)
        return replace(question, params=size, tokens_per_param=None)
    params = question.params or (question.tokens or 0) / ratio
    return replace(
        question, params=params, tokens=question.tokens or params * ratio, tokens_per_param=None
    )


def _amount(logs: Floats, given: float | None = None) -> Estimate:
    if given or len(logs) == 1:
        return Estimate(*[given or float(np.exp(logs[0]))] * 3)
    bounded = Estimate.of(logs[0], np.clip(logs[1:], -_UNBOUNDED, _UNBOUNDED))
    return bounded.map(lambda value: np.exp(value) if value < _UNBOUNDED - 1 else np.inf)


def _best(law: ScalingLaw, question: Question) -> _Model:
    """The best model of a budget, or of the budget that a loss, a size or some tokens imply."""
    if flops := question.flops:
        return _Model(np.log([flops]), law.log_best_sizes(flops), law.best_loss(flops))
    if loss := question.loss:
        budget = _budget_for(law, loss)
        log_flops = law.log_flops_for(_log_excess(law, loss / law.loss_error(budget)), budget)
        growth = _growth(law, budget)[0] * (log_flops - log_flops[0])
        return _Model(
            log_flops, law.paired(law.log_best_sizes(budget)) + growth, law.best_loss(budget)
        )

    which, given = int(not question.params), np.log([question.params or question.tokens or 1])

    def beyond(log_flops: Floats) -> Floats:
        size = law.central.frontier(log_flops).log_params
        return (size, law.cost.log_tokens(log_flops, size))[which] - given

    limits = _LOG_FLOPS[0], min(_LOG_FLOPS[1], np.log(law.most_useful_flops))
    (x,) = root(beyond, np.log(law.flops_range[1:]), *limits)
    if x in limits:
        raise InputError(
            "Under this law that size or amount of data suits no budget. Give "
            f"{option('flops')} too."
        )
    # Where a draw finds a larger size best, a given size is best earlier and given tokens later.
    sizes = law.log_best_sizes(budget := float(np.exp(x)))
    own = (sizes, law.cost.log_tokens(x, sizes))[which]
    log_flops = x - (own - own[0]) / _growth(law, budget)[which]
    loss_draws = law.with_floor(law.frontier(law.paired(log_flops)).log_excess) * law.loss_error(
        budget
    )
    return _Model(log_flops, law.cost.log_params(log_flops, given) if which else given, loss_draws)


def _growth(law: ScalingLaw, flops: float) -> Floats:
    """The local exponents of the best size and of its tokens."""
    x = np.log(flops) + np.array([[-0.5], [0.5]])
    sizes = law.central.frontier(x).log_params
    return np.diff(np.hstack([sizes, law.cost.log_tokens(x, sizes)]), axis=0)[0]


def _log_excess(law: ScalingLaw, loss: Floats | float) -> Floats:
    """A loss under a draw's floor is so far off that no amount reaches it."""
    return np.log(np.maximum(loss - law.floor, 1e-300))


def _budget_for(law: ScalingLaw, loss: float) -> float:
    (x,) = law.central.log_flops_for(_log_excess(law.central, loss), law.flops_range[1])
    if x > _LOG_FLOPS[1] and (most := law.most_useful_flops) < np.inf:
        raise InputError(
            f"{option('loss', loss)} is out of reach within these limits, where no budget gets "
            f"below {Estimate.of_draws(law.best_loss(most)).text()}. Ask for another loss."
        )
    if not _LOG_FLOPS[0] < x < _LOG_FLOPS[1]:
        raise InputError(
            f"{option('loss', loss)} is out of this law's reach: its floor is "
            f"{law.loss_law.irreducible.text()}. Ask for another loss."
        )
    return float(np.exp(x))


def _fixed(law: ScalingLaw, question: Question) -> _Model:
    """The model that two of budget, loss, size and tokens leave."""
    cost, params, tokens = law.cost, question.params, question.tokens
    given = np.log([params or tokens or 1])
    if params and tokens:
        return _Model(np.log([cost.flops(params, tokens)]), given)
    if question.flops:
        log_flops = np.log([question.flops])
        return _Model(log_flops, given if params else cost.log_params(log_flops, given))

    assert question.loss
    best = _budget_for(law, question.loss)

    def logs(free: Floats) -> tuple[Floats, Floats]:
        return (given, free) if params else (free, given)

    def reaching(law: ScalingLaw, loss: Floats | float, start: float) -> Floats:
        target = _log_excess(law, loss)
        starts = np.full_like(target, start)
        return root(lambda free: target - law.log_excess(*logs(free)), starts, *LOG_LIMITS)

    free = reaching(law.central, question.loss, np.log(best / cost.level) - given[0])[0]
    if abs(free) > _UNBOUNDED - 1:
        raise InputError(
            f"With {count(params or tokens or 0)} {'parameters' if params else 'tokens'} no "
            f"budget reaches a loss of {question.loss:g}. Allow more."
        )
    # Each draw must reach the loss with the error that it has at the estimate's model.
    model = [np.exp(amount).item() for amount in logs(free)]
    size, length = logs(
        reaching(law, question.loss * law.trend(*model) / law.loss_of(*model), free)
    )
    return _Model(cost.log_flops(size, length), size)


def _near_optimal(law: ScalingLaw, flops: float) -> tuple[float, float]:
    x, sides = np.log(flops), np.array([[-1], [1]])
    sizes, excess = law.frontier(x - np.log1p([[0.0], [NEAR_OPTIMAL_WASTE]]))

    def above(offset: Floats) -> Floats:
        size = sizes[0, 0] + sides * offset
        return law.log_excess(size, law.cost.log_tokens(x, size)) - excess[1, 0]

    offsets = root(above, np.full((2, 1), 0.3), 0, _WIDEST)
    low, high = np.exp(sizes[0, 0] + sides * offsets).ravel().tolist()
    return low, high
