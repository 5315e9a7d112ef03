"""Roles that follow from others, and losses on the scale that is fitted."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import FLOPS_PER_PARAM_TOKEN
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.runs.columns.assignment import Assigned
from isoflop.runs.columns.loss_choice import is_implausible
from isoflop.runs.completing import cross_checks
from isoflop.runs.completing.sparse import settle_sizes, sum_batches
from isoflop.runs.table import TOTAL_PARAMS, Origin, RunTable, has
from isoflop.runs.vocabulary.loss_units import LOG_PERPLEXITY, NATS, PERPLEXITY, in_words
from isoflop.runs.vocabulary.roles import words

_RATIO = re.compile(
    r"tok(?:en)?s?(?:per|to)?param(?:eter)?s?(?:ratio)?|tpp|d(?:over|per)?n(?:ratio)?"
)
# A usual block has 4 × width² weights for attention, and 8 × width² in its feed-forward layer.
_BLOCK = 12
# Under the text that shows the user where a role came from.
_FORMULAS = {
    "{}×{}": lambda first, second: first * second,
    "{}/{}": lambda first, second: first / second,
    "6×{}×{}": lambda first, second: FLOPS_PER_PARAM_TOKEN * first * second,
    "{}/(6×{})": lambda first, second: first / (FLOPS_PER_PARAM_TOKEN * second),
}


def derive(part: Assigned) -> None:
    """Fill in tokens, size and FLOPs from one another and from steps."""
    frame = part.frame

    def fill(role: str, formula: str, first: str, second: str) -> None:
        lacking = role not in frame or frame[role].isna().any()
        if not lacking or first not in frame or second not in frame:
            return
        with np.errstate(all="ignore"):
            values = _FORMULAS[formula](frame[first], frame[second])
        frame[role] = frame[role].fillna(values) if role in frame else values
        origin = Origin(formula.format(first, second), "formula", (first, second))
        part.origins.setdefault(role, []).append(origin)

    if TOTAL_PARAMS in frame and "params" in frame:  # a dense model may state its total alone
        frame["params"] = frame["params"].fillna(frame[TOTAL_PARAMS])
    _rescale_losses(part)
    cross_checks.check_batch(part)
    cross_checks.check_flops(part)
    cross_checks.check_accumulation(part)
    fill("batch_tokens", "{}×{}", "batch_size", "seq_len")
    fill("batch_size", "{}/{}", "batch_tokens", "seq_len")
    fill("warmup_tokens", "{}×{}", "warmup_steps", "batch_tokens")
    sum_batches(part)
    fill("tokens", "{}×{}", "step" if "step" in frame else "total_steps", "batch_tokens")
    fill("tokens", "{}/(6×{})", "flops", "params")
    if "step" not in frame:
        fill("tokens", "{}/(6×{})", "flop_budget", "params")
    fill("params", "{}/(6×{})", "flops", "tokens")
    if "step" not in frame:
        fill("params", "{}/(6×{})", "flop_budget", "tokens")
    settle_sizes(part)
    _from_ratio(part)
    fill("flops", "6×{}×{}", "params", "tokens")
    cross_checks.check_units(part)
    cross_checks.check_shape(part)
    cross_checks.check_tokens(part)
    cross_checks.check_experts(part)


def _from_ratio(part: Assigned) -> None:
    """Tokens per parameter give a finished run's size and tokens from any one amount."""
    frame = part.frame
    name = next((name for name in frame if _RATIO.fullmatch("".join(words(name)))), None)
    known = [role for role in ("params", "tokens", "flops", "flop_budget") if has(frame, role)]
    is_curve = "step" in frame and "run" in frame and frame["run"].duplicated().any()
    if not name or len(known) != 1 or is_curve:
        return
    ratio = pd.to_numeric(frame[name].astype(str).str.rstrip("xX× "), errors="coerce")
    ratio, (role,) = ratio.where(ratio > 0), known
    if ratio.isna().all():
        return
    if role == "tokens":
        frame["params"] = frame[role] / ratio
    elif role != "params":
        frame["params"] = (frame[role] / (FLOPS_PER_PARAM_TOKEN * ratio)) ** 0.5
    if role != "tokens":
        frame["tokens"] = frame["params"] * ratio
    for derived in {"params", "tokens"} - {role}:
        part.origins[derived] = [Origin(f"(from {role} and {name})", "inferred")]


def sized_by_shape(table: RunTable) -> RunTable:
    """A table without sizes, with the weights of usual blocks for them if it has their shape."""
    frame = table.frame
    if has(frame, "params") or not (has(frame, "depth") and has(frame, "width")):
        return table
    params = _BLOCK * frame["depth"] * frame["width"] ** 2
    frame = frame.assign(params=params, size_convention="no-head")
    formula = f"{_BLOCK}×depth×width²"
    origins = table._origins | {"params": [Origin(formula, "formula", ("depth", "width"))]}
    stated = next((role for role in ("flops", "flop_budget") if has(frame, role)), None)
    if stated and not has(frame, "tokens"):
        frame["tokens"] = frame[stated] / (FLOPS_PER_PARAM_TOKEN * params)
    if has(frame, "tokens") and not has(frame, "flops"):
        frame["flops"] = FLOPS_PER_PARAM_TOKEN * params * frame["tokens"]
    message = (
        f"No size is stated, so each is counted as {formula}. That assumes dense blocks with full "
        "attention and a feed-forward layer 4 times as wide, or 8/3 times if it is gated."
    )
    if stated and not has(table.frame, "tokens"):
        message += " The tokens follow if the FLOPs are 6ND of that size."
    remedy = f"If the models differ, give their sizes in a column or with {option('join')}."
    assumed = Finding("size-assumed", "warning", message, remedy=remedy)
    return replace(table, frame=frame, _origins=origins, findings=(*table.findings, assumed))


def _rescale_losses(part: Assigned) -> None:
    """Perplexities become their logs; nats and bits stay as they are."""
    frame, unit = part.frame, NATS
    losses = frame["loss"]
    if "loss_unit" in frame and len(frame):
        units = frame["loss_unit"].astype(object).fillna(NATS)
        if (is_perplexity := (units == PERPLEXITY).to_numpy()).any():
            with np.errstate(all="ignore"):
                frame["loss"] = np.where(is_perplexity, np.log(losses), losses)
            units = units.mask(is_perplexity, LOG_PERPLEXITY)
        frame["loss_unit"] = units.astype("str").astype("category")
        unit = units.iloc[-1]
        losses = frame["loss"][(units == unit).to_numpy()]
    if is_implausible(losses, unit):
        name = part.origins["loss"][0].text
        message = f"The values in '{name}' are too high for a loss in {in_words(unit)}."
        remedy = (
            f"If they are perplexities, say so with {option('column', {'loss': f'{name}:ppl'})}; "
            f"if sums, name another column with {option('column', {'loss': 'NAME'})}."
        )
        part.findings.append(Finding("implausible-loss", "warning", message, remedy=remedy))
