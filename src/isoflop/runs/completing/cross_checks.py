"""Sizes, steps, batches, tokens and FLOPs constrain each other; these checks hold them to it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import FLOPS_PER_PARAM_TOKEN
from isoflop.messages.errors import TableError
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decimals, integer, number
from isoflop.runs.columns.assignment import Assigned, FlopsRatios
from isoflop.runs.columns.experts import experts_column
from isoflop.runs.table import ACTIVE_PARAMS, TOTAL_PARAMS, has
from isoflop.runs.vocabulary.roles import ROLES, ROW_COUNTER, is_active, words

# Stated FLOPs may count attention or leave out embeddings, which moves them this far from 6ND.
FLOPS_TOLERANCE = 1.1
# No batch has this many sequences, and few have fewer tokens.
MOST_SEQUENCES = 2**16
MANY_SEQUENCES = 2**13
# A transformer has about 12 × depth × width² parameters. Shared layers do not save this much.
LEAST_SHARE_OF_SHAPE = 0.01
# The most over-trained small models have about a tenth of this.
MOST_TOKENS_PER_PARAM = 1e6
FEWEST_PARAMS = 500
# No finished study stays below this, though a log may stop anywhere.
FEWEST_TOKENS_PER_PARAM = 0.01
_NO_TOTAL = {"per", "sec", "s", "second", "rate", "batch", "step", "warmup", "unique", "corpus"}
_NO_TOTAL |= {"eval", "val", "valid", "validation", "test", "max", "decay", "original"}


def _sample(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[:: 1 + len(frame) // 10_000]


def _is_stated(part: Assigned, role: str) -> bool:
    return role in part.origins and part.origins[role][0].kind != "formula"


def check_accumulation(part: Assigned) -> None:
    frame = part.frame
    if "batch_size" not in frame or {"batch_tokens", "tokens", "flops"} & set(frame.columns):
        return
    origin, kind, _ = part.origins["batch_size"][0]
    if kind == "set" or (kind == "column" and re.search(r"(?i)global|gbs", origin)):
        return
    for name in frame.columns:
        multiplies = re.search(r"(?i)accum|world.?size|n(um)?.?(gpus|devices)|data.?parallel", name)
        if multiplies and frame[name].dtype.kind in "fi" and (frame[name] > 1).any():
            raise TableError(
                f"{part.source}: beside '{name}', '{origin}' may be only a part of the batch. Give "
                f"the tokens of a whole step with {option('set', {'batch_tokens': 'N'})} or "
                f"{option('join')}, or a column global_batch_size."
            )


def check_units(part: Assigned) -> None:
    """Sizes in millions or tokens in billions would give a wrong law that looks right."""
    frame = _sample(part.frame)
    if not has(frame, "params") or not (params := frame["params"].max()) > 0:
        return
    typical = frame["params"][frame["params"] > 0].median()
    tokens = frame["tokens"].max() if has(frame, "tokens") else np.nan
    ratio = (frame["tokens"] / frame["params"]).max() if has(frame, "tokens") else np.nan
    is_log = "step" in frame
    few_tokens = 0 < tokens < (1000 if is_log else 1e4)
    wrong = []
    if typical < FEWEST_PARAMS or tokens / params > MOST_TOKENS_PER_PARAM:
        wrong = ["params", "tokens"] if few_tokens else ["params"]
    elif few_tokens and not is_log:
        wrong = ["params", "tokens"] if params < 1e6 else ["tokens"]
    elif 0 < ratio < (1e-3 if few_tokens else 1e-5 if is_log else FEWEST_TOKENS_PER_PARAM):
        wrong = ["tokens"]
    if wrong:
        ways = dict.fromkeys(_way_to_state_unit(part, role) for role in wrong)
        longest = f" and the longest run {count(tokens)} tokens" if tokens > 0 else ""
        raise TableError(
            f"{part.source}: the largest model has {number(params, 6)} parameters{longest}, so the "
            f"numbers have another unit. State it, as in {' '.join(ways)}, or in a header such as "
            "'params (M)' or 'params (B)'."
        )


def check_shape(part: Assigned) -> None:
    """Sizes in thousands look like those of small models, except beside their shape."""
    frame = _sample(part.frame)
    if not _is_stated(part, "params") or not (has(frame, "depth") and has(frame, "width")):
        return
    share = (frame["params"] / (12 * frame["depth"] * frame["width"] ** 2)).dropna()
    if 0 < share.max() < LEAST_SHARE_OF_SHAPE:
        raise TableError(
            f"{part.source}: the sizes are {number(share.median(), 2)} times what their depth and "
            f"width make, so they have another unit. State it, as in "
            f"{_way_to_state_unit(part, 'params', 'thousands')}, or ignore the shape with "
            f"{option('column', {'width': ''})}."
        )


def _way_to_state_unit(part: Assigned, role: str, unit: str | None = None) -> str:
    if not _is_stated(part, role):
        stated = [name for name in ("flops", "flop_budget") if _is_stated(part, name)]
        if not stated:
            return option("set", {"batch_tokens": "0.5M"})
        role = stated[0]
    origin, kind, _ = part.origins[role][0]
    in_billions = part.frame[role].max() < (20 if role == "params" else 1e4)
    unit = unit or ("pf-days" if "flop" in role else "billions" if in_billions else "millions")
    if kind == "set":
        return option("set", {role: "6e18" if "flop" in role else "124M"})
    if kind == "name_pattern":
        return option("name_pattern", f"{{{role}:{unit}}}")
    return option("column", {role: f"{origin if kind == 'column' else 'NAME'}:{unit}"})


def check_batch(part: Assigned) -> None:
    frame = part.frame
    if not has(frame, "batch_size") or has(frame, "batch_tokens"):
        return
    in_tokens = frame["batch_size"].median() >= MOST_SEQUENCES
    steps = "step" if "step" in frame else "total_steps"
    if has(frame, steps) and has(frame, "tokens"):
        per_step = (frame["tokens"] / (frame[steps] * frame["batch_size"])).dropna()
        in_tokens = bool(per_step.between(0.9, 1.1).mean() > 0.5)
    if in_tokens:
        frame["batch_tokens"] = frame.pop("batch_size")
        part.origins["batch_tokens"] = part.origins.pop("batch_size")
        origin = part.origins["batch_tokens"][0].text
        message = f"The batch size in '{origin}' counts tokens, not sequences, and is read so."
        part.findings.append(Finding("batch-in-tokens", "warning", message))
    elif has(frame, "seq_len") and not has(frame, "tokens"):
        batch = frame["batch_size"]
        if ((batch >= MANY_SEQUENCES) & (batch % frame["seq_len"] == 0)).all():
            message = (
                f"The batch size of {integer(batch.iloc[0])} is read as sequences, but is so large "
                "that it may count tokens."
            )
            remedy = f"To settle it: {option('set', {'batch_tokens': 'N'})} or {option('join')}"
            finding = Finding("maybe-batch-in-tokens", "warning", message, remedy=remedy)
            part.findings.append(finding)


def check_tokens(part: Assigned) -> None:
    """Stated tokens against steps and batch, and derived ones against what else is logged."""
    frame = _sample(part.frame)
    if not has(frame, "tokens"):
        return
    origin, _, inputs = part.origins["tokens"][0]
    if not _is_stated(part, "tokens"):
        part.findings += _unused_tokens(frame, origin)
        if "step" in inputs and part.step_counts_records and not _ends_as_planned(frame):
            message = (
                f"Tokens are counted from '{ROW_COUNTER}', which is the training step only if "
                "every step was logged exactly once."
            )
            remedy = f"Otherwise name the step or the tokens with {option('column')}."
            part.findings.append(Finding("row-counter", "warning", message, remedy=remedy))
    elif has(frame, "step") and has(frame, "batch_tokens") and not part.step_counts_records:
        ratio = (frame["tokens"] / (frame["step"] * frame["batch_tokens"]))[frame["step"] >= 20]
        # A batch that grows changes the ratio, and a batch size may well be one device's.
        is_steady = 0 < ratio.max() < 1.1 * ratio.min()
        is_off = ratio.max() < 0.6 or (ratio.min() > 1.7 and _is_stated(part, "batch_tokens"))
        if is_steady and is_off:
            message = (
                f"The tokens in '{origin}' are {number(ratio.median())} times the steps times the "
                "batch, so one of them may count a single device or micro-batch."
            )
            remedy = f"To count tokens from the steps: {option('column', {'tokens': ''})}"
            part.findings.append(Finding("tokens-disagree", "warning", message, remedy=remedy))


def _ends_as_planned(frame: pd.DataFrame) -> bool:
    return "total_steps" in frame and 0.97 < (frame["step"] / frame["total_steps"]).max() < 1.03


def _unused_tokens(frame: pd.DataFrame, origin: str) -> list[Finding]:
    for name, dtype in frame.dtypes.items():
        parts = set(words(name))
        if name in ROLES or dtype.kind not in "fiu" or parts & _NO_TOTAL:
            continue
        if parts & {"tokens", "token", "toks", "tok"}:
            ratio = frame[name].max() / frame["tokens"].max()
            if 0.01 < ratio < 100 and abs(ratio - 1) > 0.02:
                message = f"Tokens are taken as {origin}; '{name}' could be them too."
                remedy = f"To change it: {option('column', {'tokens': name})}"
                return [Finding("other-columns", "warning", message, remedy=remedy)]
    return []


def check_experts(part: Assigned) -> None:
    frame = part.frame
    if "params" not in part.origins:
        return
    origin, kind, _ = part.origins["params"][0]
    if TOTAL_PARAMS in frame:
        _check_total(part, origin)
    elif ACTIVE_PARAMS in frame or kind != "column" or is_active(origin):
        return
    elif name := experts_column(frame):
        message = f"Beside '{name}', '{origin}' may count parameters that are not active."
        remedy = f"6ND needs the active ones: {option('column', {'params': 'NAME'})}"
        part.findings.append(Finding("maybe-total-params", "warning", message, remedy=remedy))


def _check_total(part: Assigned, size: str) -> None:
    active, total = part.frame["params"], part.frame[TOTAL_PARAMS]
    # A dense model's two counts may be rounded differently.
    if (below := total < 0.95 * active).any():
        raise TableError(
            f"{part.source}: a model has {count(total[below].iloc[0])} parameters in total "
            f"('{part.origins[TOTAL_PARAMS][0].text}'), fewer than its "
            f"{count(active[below].iloc[0])} active ones ('{size}'). Mend the number, state a unit "
            f"as in {option('column', {TOTAL_PARAMS: 'NAME:billions'})}, or ignore the totals with "
            f"{option('column', {TOTAL_PARAMS: ''})}."
        )


def check_flops(part: Assigned) -> None:
    frame = part.frame
    stated = "flops" if "flops" in frame else "flop_budget"
    if not all(role in frame for role in ("params", "tokens", stated)) or (
        stated != "flops" and "step" in frame
    ):
        return
    with np.errstate(all="ignore"):
        ratio = (
            frame[stated] / (FLOPS_PER_PARAM_TOKEN * frame["params"] * frame["tokens"])
        ).to_numpy()
    if not len(ratio := ratio[np.isfinite(ratio) & (ratio > 0)]):
        return
    off = float(np.mean((ratio > FLOPS_TOLERANCE) | (ratio < 1 / FLOPS_TOLERANCE)))
    part.flops_ratios = FlopsRatios(stated, float(ratio.min()), float(ratio.max()), off)
    if off > 0.5 and not 1e-2 < np.median(ratio) < 1e2:
        raise TableError(
            f"{part.source}: the FLOPs are {number(np.median(ratio))} times 6ND "
            f"({_origins(part, stated)}), so one column has another unit or meaning. State a "
            f"unit as in {option('column', {'params': 'NAME:millions'})}, or name other columns; "
            f"{option('column', {stated: ''})} ignores the stated FLOPs."
        )


def _origins(part: Assigned, stated: str) -> str:
    return ", ".join(
        f"{role} is '{part.origins[role][0].text}'" for role in ("params", "tokens", stated)
    )


def flops_disagree(parts: Sequence[Assigned]) -> list[Finding]:
    """One finding for all sources, with the whole range of their ratios."""
    checked = [(part, ratios) for part in parts if (ratios := part.flops_ratios)]
    if not (off := [(part, ratios) for part, ratios in checked if ratios.share_off >= 0.05]):
        return []
    low, high = min(r.lowest for _, r in checked), max(r.highest for _, r in checked)
    part, stated = off[0][0], off[0][1].role
    return [
        Finding(
            "flops-disagree",
            "warning",
            f"The stated FLOPs are {decimals(low, 2)} to {decimals(high, 2)} times 6ND "
            f"({_origins(part, stated)}). Budgets, and so forecasts, are in the stated FLOPs.",
            remedy=f"To use 6ND instead: {option('column', {stated: ''})}",
            evidence={"lowest_ratio": low, "highest_ratio": high},
        )
    ]
