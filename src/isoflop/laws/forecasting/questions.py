"""Answering a question about a budget, a loss, a size or an amount of data from a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from isoflop.accounting import shape_near
from isoflop.errors import InputError
from isoflop.findings import Finding
from isoflop.laws.estimate import Estimate, Floats
from isoflop.laws.forecasting.prediction import ForInference, Prediction, SuggestedShape
from isoflop.units import count, scientific

if TYPE_CHECKING:
    from isoflop.laws.result import Fit

NEAR_OPTIMAL_WASTE = 0.05
INFERENCE_FLOPS_PER_PARAM_TOKEN = 2
# No curve says much about sizes this far from its minimum.
FAR_FROM_OPTIMUM = 8
_LOG_FLOPS = (0.0, 138.0)
_UNBOUNDED = 150.0


@dataclass(frozen=True)
class Question:
    """At most two of the first four are given."""

    flops: float | None = None
    loss: float | None = None
    params: float | None = None
    tokens: float | None = None
    inference_tokens: float | None = None

    def __post_init__(self) -> None:
        if not 1 <= self._given <= 2 or (self.flops and self.loss):
            raise InputError(
                "Ask with a budget (--flops, or --gpus, --gpu and --hours) or a target --loss, "
                "each optionally with --params or --tokens; or with --params, --tokens or both."
            )
        if self.inference_tokens and self.is_constrained:
            raise InputError(
                "--inference-tokens chooses the size and the tokens, so neither can be fixed."
            )

    @property
    def _given(self) -> int:
        return sum(map(bool, (self.flops, self.loss, self.params, self.tokens)))

    @property
    def is_constrained(self) -> bool:
        """Whether the answer may lie off the compute-optimal law."""
        return self._given == 2


def answer(fit: "Fit", question: Question) -> Prediction:
    log_flops = _log_flops(fit, question)
    log_ratio = log_flops - log_flops[0]
    budget = float(np.exp(log_flops[0]))
    log_product = log_flops - np.log(fit.cost_at(budget))
    if question.params:
        log_size = np.full(len(log_flops), np.log(question.params))
    elif question.tokens:
        log_size = log_product - np.log(question.tokens)
    else:
        at_budget = fit.params_law.log_draws(budget)[: len(log_flops)]
        log_size = at_budget + fit.params_law.slope[0] * log_ratio
    params = _amount(log_size, question.params)
    tokens = _amount(log_product - log_size, question.tokens)

    overhead = None
    if question.is_constrained:
        overhead, loss = _fixed_size(fit, budget, params.value)
    elif question.flops or question.loss:
        loss = fit.loss_law.at(budget)
    else:  # the budget is uncertain too
        shares = np.exp(log_ratio[: len(fit.loss_law.floor)])
        loss = Estimate.of_draws(fit.loss_law.draws(budget, shares))

    best = fit.params_law.at(budget).value
    low, high = fit.valley.offsets_within(NEAR_OPTIMAL_WASTE)
    extrapolation = float(budget / np.clip(budget, *fit.flops_range))
    warnings = (finding for finding in fit.findings if finding.severity != "info")
    served = question.inference_tokens
    return Prediction(
        flops=_amount(log_flops, question.flops),
        params=params,
        tokens=tokens,
        tokens_per_param=_amount(log_product - 2 * log_size),
        loss=loss,
        near_optimal_params=(float(best * np.exp(low)), float(best * np.exp(high))),
        compute_overhead=overhead,
        shape=_shape(fit, params.value),
        hparams=fit.hparams.predict(params.value, tokens.value) if fit.hparams else None,
        inference=_for_inference(fit, budget, served) if served else None,
        extrapolation=extrapolation,
        findings=(*_cautions(fit, extrapolation, params.value / best), *warnings),
        group=fit.group,
    )


def _shape(fit: "Fit", params: float) -> SuggestedShape:
    like, convention = fit.largest_shape, fit.size_convention or "with-head"
    shape = shape_near(
        min(params, 1e18), like, aspect_ratio=like.width / like.depth, convention=convention
    )
    return SuggestedShape(shape.depth, shape.width, shape.size(convention))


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


def _log_flops(fit: "Fit", question: Question) -> Floats:
    """The budget that the question gives or asks for, and draws of it."""
    params, tokens = question.params, question.tokens
    if question.loss:
        return _log_flops_for_loss(fit, question.loss, params, tokens)

    def best_size(flops: float) -> float:
        return float(fit.params_law.log_draws(flops)[0])

    budget = question.flops
    if params and tokens:
        budget = _solve(lambda flops: flops / fit.cost_at(flops) - params * tokens)
    elif params and not budget:
        budget = _solve(lambda flops: best_size(flops) - np.log(params))
    elif tokens and not budget:
        budget = _solve(
            lambda flops: np.log(flops / fit.cost_at(flops) / tokens) - best_size(flops)
        )
    if not budget:
        raise InputError(
            "Under this law that size or amount of data suits no budget. Give --flops too."
        )
    sizes = fit.params_law.log_draws(budget)
    slope = fit.params_law.slope[0]
    if question.flops or (params and tokens):
        return np.full(len(sizes), np.log(budget))
    # Where a draw finds a larger size best, a given size is best earlier and given tokens later.
    return np.log(budget) + (sizes - sizes[0]) / (-slope if params else 1 - slope)


def _log_flops_for_loss(
    fit: "Fit", loss: float, params: float | None, tokens: float | None
) -> Floats:
    law = fit.loss_law
    if loss <= law.floor[0] or not (budget := _solve(lambda flops: loss - law.draws(flops)[0])):
        raise InputError(
            f"--loss {loss:g} is out of this law's reach: its floor is {law.irreducible.text()}. "
            "Ask for another loss."
        )
    log_flops = law.log_flops_for(loss, near=budget)
    if params or tokens:
        size = fit.params_law.log_draws(budget)[: len(log_flops)]
        if params:
            offset, valley = np.log(params) - size, fit.valley
        else:
            offset = np.log((tokens or 1) * fit.cost_at(budget) / budget) + size
            valley = fit.valley.mirrored()
        log_flops = log_flops + offset + valley.equal_loss_tokens(offset)
        if not np.isfinite(log_flops[0]):
            raise InputError(
                f"With {count(params or tokens or 0)} {'parameters' if params else 'tokens'} no "
                f"budget reaches a loss of {loss:g}. Allow more."
            )
    # Far enough that every amount which follows from an unreachable loss is unbounded too.
    return np.minimum(log_flops, 20 * _UNBOUNDED)


def _fixed_size(fit: "Fit", flops: float, params: float) -> tuple[Estimate, Estimate]:
    """The compute overhead of a size at a budget, and its loss."""
    draws = len(fit.loss_law.floor)
    waste = np.minimum(
        fit.valley.log_waste(np.log(params) - fit.params_law.log_draws(flops)[:draws]), 50
    )
    if fit.surface:
        tokens = flops / fit.cost_at(flops) / params
        loss = fit.surface.draws(params, tokens) * fit.loss_law.scatter(flops)
    else:
        loss = fit.loss_law.draws(flops, np.exp(-waste))
    return Estimate.of_log_draws(waste), Estimate.of_draws(loss)


def _for_inference(fit: "Fit", flops: float, inference_tokens: float) -> ForInference:
    """Along the curve of equal loss, the lowest 6ND + 2N · inference tokens."""
    size = np.exp(fit.params_law.log_draws(flops)[: len(fit.loss_law.floor)])
    offsets = np.linspace(0, -6, 601)[:, None]
    training = flops * np.exp(np.minimum(offsets + fit.valley.equal_loss_tokens(offsets), 100))
    total = training + INFERENCE_FLOPS_PER_PARAM_TOKEN * inference_tokens * size * np.exp(offsets)
    best = total.argmin(axis=0), np.arange(len(size))
    params = size * np.exp(offsets[best[0], 0])

    tokens = training[best] / fit.cost_at(flops) / params
    return ForInference(
        inference_tokens,
        *map(Estimate.of_draws, (params, tokens, training[best], 1 - total[best] / total[0])),
    )


def _cautions(fit: "Fit", extrapolation: float, size_ratio: float) -> list[Finding]:
    findings = []
    low, high = fit.flops_range
    if (distance := max(extrapolation, 1 / extrapolation)) > fit.far:
        findings.append(
            Finding(
                "far-extrapolation",
                "warning",
                f"The budget lies {count(distance)} times outside the measured ones, "
                f"{scientific(low)} to {scientific(high)} FLOPs.",
                bias="Any bias of the study grows with that distance, in either direction.",
                remedy="Check the forecast with a run in between.",
                evidence={"times": distance},
            )
        )
    if (ratio := max(size_ratio, 1 / size_ratio)) > FAR_FROM_OPTIMUM:
        findings.append(
            Finding(
                "far-from-optimum",
                "warning",
                f"This size is {count(ratio)} times off the best one, where the curves' shape is "
                "assumed.",
                bias="Runs with few tokens a parameter usually do worse than this.",
                remedy="Measure a small run with the same tokens per parameter.",
                evidence={"times": ratio},
            )
        )
    return findings
