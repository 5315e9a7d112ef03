"""Checks of how a study was set up, the paper's three biases first."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from isoflop.analyses.hparams.result import LOW_BETA2, SMALL_BATCH_BETA2, SMALL_BATCH_TOKENS
from isoflop.checks.evidence import Evidence, Unchecked, is_common
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decay_rate, integer, number, percent
from isoflop.points.convention import infer_convention, recount
from isoflop.points.stated import non_embedding_header
from isoflop.runs.table import has

# A head whose share changes by less than this along the ladder only shifts the law.
HEAD_SHARE_CHANGE = 0.05
# The paper's sound runs last at least five warmups (section 3.3).
MIN_WARMUPS = 4
# "Only a few hundred steps ... is likely too little" (section 3.5).
MIN_STEPS = 500
# Over a smaller range of sizes the best rate and batch size hardly change.
MIN_SIZE_RANGE = 4
# Up to four epochs cost little (Muennighoff et al., as the paper's appendix C cites them).
HARMFUL_EPOCHS = 4

_TOO_HIGH = "That raises the exponent, so forecasts give too large a model and too few tokens."
_TOO_STEEP = "The loss then falls too steeply along the ladder, so forecasts are too low."


def _at(evidence: Evidence, affected: np.ndarray) -> str:
    return f"At {affected.sum()} of {len(affected)} {'rungs' if evidence.is_ladder else 'budgets'}"


def _the_run(evidence: Evidence) -> str:
    return "the run" if evidence.is_ladder else "the best run"


def _held_back(evidence: Evidence) -> str:
    """What follows when the small runs end too high."""
    return _TOO_STEEP if evidence.is_ladder else _TOO_HIGH


def head_not_counted(evidence: Evidence) -> Finding | None:
    points = evidence.points
    if not (convention := points.size_convention or infer_convention(points.frame)):
        raise Unchecked("size_convention (or depth, width and vocab_size that match the sizes)")
    if convention != "no-head":
        return None
    message, numbers = "Sizes leave out the head", {}
    remedy = f"Add width and vocab_size, and refit with {option('size', 'with-head')}."
    table = evidence.table
    if table and not has(table.frame, "size_convention") and (name := non_embedding_header(table)):
        message = f"By the header '{name}', sizes leave out the head"
        with_head = option("set", {"size_convention": "with-head"})
        remedy += f" If they do count the head, say so with {with_head}."
    if has(points.frame, "width") and has(points.frame, "vocab_size"):
        head = evidence.column("width") * evidence.column("vocab_size")
        share = head / (head + evidence.column("params"))
        most, least = float(np.nanmax(share)), float(np.nanmin(share))
        if most - least < HEAD_SHARE_CHANGE:
            return None
        message += (
            f", which is {percent(most, 0)} of the smallest model's FLOPs and "
            f"{percent(least, 0)} of the largest's"
        )
        numbers = {"largest_share": most, "smallest_share": least}
        remedy = (
            f"Refit with {option('size', 'with-head')}."
            if evidence.fit
            else 'Use the size convention "with-head".'
        )
        if evidence.fit:
            with suppress(InputError):  # too few budgets may remain
                counted = recount(replace(points, size_convention="no-head"), "with-head")
                # Interpolation roughens the curves, so the noise is not estimated anew.
                estimator = replace(evidence.estimator, noise=evidence.fit.noise)
                exponent = estimator.fit(counted).exponent
                message += f". With it counted, a = {exponent.text()}"
                numbers["exponent_with_head"] = exponent.value
    return Finding(
        "head-not-counted",
        "error",
        f"{message}.",
        f"Small models look cheaper than they are. {_TOO_HIGH}",
        remedy,
        numbers,
    )


def head_dominates(evidence: Evidence) -> Finding | None:
    """The cause is measured in docs/reproduction.md. The paper's studies stay under this limit."""
    fit, frame = evidence.fit, evidence.points.frame
    if not (fit and evidence.used and has(frame, "width") and has(frame, "vocab_size")):
        return None
    if evidence.is_ladder or fit.size_convention != "with-head":
        return None
    share = evidence.at_best("width") * evidence.at_best("vocab_size") / evidence.at_best("params")
    if (most := share > 0.5).mean() <= 0.5:
        return None
    return Finding(
        "head-dominates",
        "warning",
        f"{_at(evidence, most)} the head is over half of the best model, up to "
        f"{percent(share.max(), 0)}.",
        "That can lower the exponent, so forecasts may give too small a model.",
        "Add larger budgets, or use a smaller vocabulary.",
        {"budgets": int(most.sum()), "largest_share": float(share.max())},
    )


def warmup_too_long(evidence: Evidence) -> Finding | None:
    warmups = evidence.best[1] / np.maximum(evidence.at_best("warmup_tokens"), 1)
    if not is_common(short := warmups < MIN_WARMUPS):
        return None
    return Finding(
        "warmup-too-long",
        "error",
        f"{_at(evidence, short)} {_the_run(evidence)} ends within {MIN_WARMUPS} warmups, "
        f"the shortest after {number(warmups.min(), 2)}.",
        f"Small models need extra tokens to get out of the warmup. {_held_back(evidence)}",
        "Warm up for about as many tokens as the model has parameters.",
        {"budgets": int(short.sum()), "fewest_warmups": float(warmups.min())},
    )


def hparams_not_scaled(evidence: Evidence) -> Finding | None:
    frame = evidence.points.frame
    params = evidence.column("params")
    batch_role = "batch_tokens" if has(frame, "batch_tokens") else "batch_size"
    problems, numbers = [], {}
    if (
        has(frame, "lr")
        and has(frame, batch_role)
        and params.max() >= MIN_SIZE_RANGE * params.min()
    ):
        lr, batch = evidence.column("lr"), evidence.column(batch_role)
        if all(np.nanmax(values) < 1.1 * np.nanmin(values) for values in (lr, batch)):
            problems.append(
                f"Sizes from {count(params.min())} to {count(params.max())} share one learning "
                f"rate ({number(np.nanmax(lr))}) and one batch size."
            )
            numbers["size_range"] = float(params.max() / params.min())
    # Settings that a sweep chose need no rule of thumb.
    swept = evidence.fit and evidence.fit.hparams and evidence.fit.hparams.optima and not problems
    if has(frame, "batch_tokens") and not swept:
        steps = evidence.best[1] / evidence.at_best("batch_tokens")
        if is_common(few := steps < MIN_STEPS):
            problems.append(
                f"{_at(evidence, few)} {_the_run(evidence)} has under {MIN_STEPS} steps, "
                f"the shortest {integer(steps.min())}."
            )
            numbers["fewest_steps"] = float(steps.min())
    if not problems:
        evidence.need("lr", batch_role)
        return None
    return Finding(
        "hparams-not-scaled",
        "error",
        " ".join(problems),
        f"A batch that suits large models leaves small ones too few steps. {_held_back(evidence)}",
        "Sweep the rate and batch size on the smaller sizes, and follow `isoflop hparams`.",
        numbers,
    )


def beta2_too_low(evidence: Evidence) -> Finding | None:
    evidence.need("beta2", "batch_tokens")
    beta2, batch = evidence.at_best("beta2"), evidence.at_best("batch_tokens")
    if not is_common(low := (beta2 <= LOW_BETA2) & (batch <= SMALL_BATCH_TOKENS)):
        return None
    return Finding(
        "beta2-too-low",
        "warning",
        f"{_at(evidence, low)} β₂ is {decay_rate(beta2[low].min())} with batches of "
        f"{count(batch[low].min())} tokens or so.",
        f"Small batches then train worse. {_TOO_STEEP}"
        if evidence.is_ladder
        else "Small batches then train worse, which favours larger models at small budgets and "
        "lowers the exponent.",
        f"Use β₂ = {SMALL_BATCH_BETA2} for batches of up to {count(SMALL_BATCH_TOKENS)} tokens.",
        {"beta2": float(beta2[low].min()), "batch_tokens": float(batch[low].min())},
    )


def repeated_data(evidence: Evidence) -> Finding | None:
    evidence.need("corpus_tokens")
    epochs = evidence.column("tokens") / evidence.column("corpus_tokens")
    if (most := float(np.nanmax(epochs))) <= 1.01:
        return None
    message = (
        f"{(epochs > 1.01).sum()} of {len(epochs)} points saw data twice or more, up to "
        f"{number(most, 2)} epochs."
    )
    if evidence.fit and "repeats" in evidence.fit.law.fitted_terms:
        message += " The law has a term for that."
        return Finding("repeated-data", "info", message, evidence={"epochs": most})
    return Finding(
        "repeated-data",
        "error" if most > HARMFUL_EPOCHS else "warning",
        message,
        f"Repeated tokens are worth less, most of all at large budgets. {_TOO_HIGH}",
        f"Use a larger corpus, or lower the largest {'ratio' if evidence.is_ladder else 'budget'}.",
        {"epochs": most},
    )
