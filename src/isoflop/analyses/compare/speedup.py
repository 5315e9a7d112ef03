"""How many times the cost the baseline needs for a variant's loss, and what would settle it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from isoflop.analyses.compare.group import Group
from isoflop.analyses.compare.pairing import PAIRED, Readings, read_rungs
from isoflop.analyses.compare.pooling import SeedNoise, pool, with_more_seeds
from isoflop.laws.estimate import Estimate, Floats
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, percent
from isoflop.points.noise import given_noise
from isoflop.points.repeats import Repeats

Verdict = Literal["better", "worse", "cannot-tell"]
Trend = Literal["grows", "shrinks", "cannot-tell"]

_LEVELS = 5
_MORE_SEEDS = (2, 3, 4, 6, 8)
_OUT_OF_REACH = Finding(
    "out-of-reach",
    "warning",
    "The baseline's curve gets to some of these losses at no plausible scale.",
    remedy="Check that both losses measure the same thing, or add baseline runs near them.",
)


@dataclass(frozen=True)
class Rung:
    """The speed-up that one scale shows by itself."""

    flops: float
    params: float
    tokens: float
    paired: bool
    """Whether the baseline has a run of about this size and length."""
    speedup: Estimate


@dataclass(frozen=True)
class AtScale:
    """The speed-up that all rungs together give for a run of the variant with these FLOPs."""

    flops: float
    speedup: Estimate


@dataclass(frozen=True)
class Saving:
    """The speed-up in FLOPs at one loss."""

    loss: float
    baseline_flops: float
    multiplier: Estimate
    """The baseline's compute over this group's; above 1, this group is ahead."""
    extrapolated: bool
    """Whether the baseline's runs are all far from that compute."""


@dataclass(frozen=True)
class Speedup:
    headline: AtScale
    forecast: AtScale | None
    rungs: tuple[Rung, ...]
    savings: tuple[Saving, ...]
    trend: Trend
    advice: str
    findings: tuple[Finding, ...]


def verdict_of(speedup: Estimate) -> Verdict:
    return "cannot-tell" if speedup.covers(1) else "better" if speedup.value > 1 else "worse"


def measure_speedup(
    variant: Group, baseline: Group, cost: str | None, flops: float | None
) -> Speedup | Finding:
    """The speed-up, or why there is none."""
    if variant.runs.empty:
        raise InputError(f"'{variant.name}' has no finished run. Compare it when one has ended.")
    readings, seed = read_rungs(variant, baseline, cost), baseline.estimator.seed
    if readings.out_of_reach:
        return _OUT_OF_REACH
    x = readings.log_flops
    shared = np.clip(np.log(baseline.runs["flops"].max()), x[0], x[-1])
    if abs((nearest := x[np.abs(x - shared).argmin()]) - shared) <= 2 * PAIRED:
        shared = nearest
    noise, assumed = _seed_noise(variant, baseline)
    scales = np.append(np.linspace(x[0], shared, _LEVELS), x[-1])
    pooled = pool(readings, noise, scales, seed)
    headline = Estimate.of_log_draws(pooled.trend[-2])
    in_flops = pool(read_rungs(variant, baseline, None), noise, scales, seed) if cost else pooled
    savings = _savings(readings, baseline, scales[:-1], in_flops.trend[:-1])
    change = Estimate.of_draws(pooled.trend[-1] - pooled.trend[0])
    trend: Trend = "cannot-tell"
    if len(x) > 1 and not change.covers(0):
        trend = "grows" if change.value > 0 else "shrinks"
    forecast = None
    if flops:
        far = pool(readings, noise, np.log([flops]), seed).trend[0]
        forecast = AtScale(flops, Estimate.of_log_draws(far))
    places = readings.runs[["flops", "params", "tokens", "paired"]].itertuples(index=False)
    rungs = tuple(
        Rung(float(c), float(n), float(d), bool(paired), Estimate.of_log_draws(draws))
        for (c, n, d, paired), draws in zip(places, pooled.alone, strict=True)
    )
    if headline.covers(1):
        advice = _to_settle(readings, rungs, pooled.noise, shared, seed)
    else:
        advice = _to_extend(rungs, trend)
    findings = []
    if assumed:
        message = (
            f"No seeds measure the noise. From a prior and the rungs, it is taken to be about "
            f"{percent(pooled.noise, 2)} of the loss."
        )
        remedy = f"Repeat a run with another seed, or give {option('noise')}."
        findings.append(Finding("noise-assumed", "info", message, remedy=remedy))
    at = AtScale(float(f"{np.exp(shared):.12g}"), headline)
    return Speedup(at, forecast, rungs, savings, trend, advice, tuple(findings))


def _savings(
    readings: Readings, baseline: Group, log_flops: Floats, log_speedups: Floats
) -> tuple[Saving, ...]:
    """At the losses that the variant has with these FLOPs."""
    losses = np.exp(np.interp(log_flops, readings.log_flops, np.log(readings.runs["loss"])))
    needed, spent = log_flops + log_speedups[:, 0], np.log(baseline.runs["flops"].to_numpy(float))
    outside = np.maximum(spent.min() - needed, needed - spent.max()) > np.log(2)
    return tuple(
        Saving(float(loss), float(np.exp(x)), Estimate.of_log_draws(draws), bool(far))
        for loss, x, draws, far in zip(losses, needed, log_speedups, outside, strict=True)
    )


def _seed_noise(*groups: Group) -> tuple[SeedNoise, bool]:
    """And whether it rests on the prior alone."""
    if given := given_noise(groups[0].estimator.noise):
        loss = groups[0].runs["loss"].to_numpy()
        return SeedNoise.known(float(np.sqrt(np.mean((given.at(loss) / loss) ** 2)))), False
    parts = []
    for group in groups:
        loss, variance, dof = group.points.repeats
        # Logs repeat at every step, but only a run's end counts, and counts once.
        ends = np.abs(np.log(loss[:, None] / group.runs["loss"].to_numpy()))
        repeated = group.runs["seeds"].to_numpy() > 1
        rows = np.unique(ends[:, repeated].argmin(axis=0)) if len(loss) else np.empty(0, int)
        parts.append([loss[rows], variance[rows], dof[rows]])
    repeats = Repeats(*np.hstack(parts))
    return SeedNoise.after(repeats), not len(repeats.dof)


def _run(params: float, tokens: float) -> str:
    return f"{count(params)} parameters on {count(tokens)} tokens"


def _to_settle(
    readings: Readings, rungs: tuple[Rung, ...], noise: float, shared: float, seed: int
) -> str:
    top = rungs[int(np.abs(readings.log_flops - shared).argmin())]
    if not top.paired:
        return (
            f"To settle it, train the baseline with {_run(top.params, top.tokens)}: a pair of "
            "runs cancels the error of the baseline's curve."
        )
    for times in _MORE_SEEDS:
        pooled = pool(
            with_more_seeds(readings, times), SeedNoise.known(noise), np.array([shared]), seed
        )
        if not Estimate.of_draws(pooled.trend[0]).covers(0):
            seeds = times * int(readings.runs["seeds"].min())
            return (
                f"If the difference is as large as it looks, {seeds} seeds of each rung in both "
                f"groups would settle it. Begin with {_run(top.params, top.tokens)}."
            )
    return (
        f"The difference looks too small for even {_MORE_SEEDS[-1]} times the seeds to settle. "
        f"To narrow the interval, repeat {_run(top.params, top.tokens)} in both groups."
    )


def _to_extend(rungs: tuple[Rung, ...], trend: Trend) -> str:
    larger = _run(2 * rungs[-1].params, 2 * rungs[-1].tokens)
    question = "whether the difference lasts" if trend == "cannot-tell" else "where the trend leads"
    return f"To see {question}, train both with {larger}."
