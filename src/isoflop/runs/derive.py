"""Roles that follow from others, and numbers that contradict their column's name."""

import numpy as np

from isoflop.accounting import FLOPS_PER_PARAM_TOKEN
from isoflop.errors import InputError
from isoflop.findings import Finding
from isoflop.runs.assign import Assigned
from isoflop.runs.table import has

# Stated FLOPs may count attention or leave out embeddings, which moves them this far from 6ND.
FLOPS_TOLERANCE = 1.1
# No batch has this many sequences, and few have fewer tokens.
MOST_SEQUENCES = 2**16


def derive(part: Assigned) -> None:
    """Fill in tokens, size and FLOPs from one another and from steps."""
    frame = part.frame

    def fill(role: str, formula: str, *needs: str) -> None:
        lacking = role not in frame or frame[role].isna().any()
        if not lacking or not all(need in frame for need in needs):
            return
        first, second = (frame[need] for need in needs)
        with np.errstate(all="ignore"):
            values = {
                "{} × {}": lambda: first * second,
                "{} / {}": lambda: first / second,
                "6 × {} × {}": lambda: FLOPS_PER_PARAM_TOKEN * first * second,
                "{} / 6 {}": lambda: first / (FLOPS_PER_PARAM_TOKEN * second),
            }[formula]()
        frame[role] = frame[role].fillna(values) if role in frame else values
        part.origins.setdefault(role, []).append(formula.format(*needs).replace(" ", ""))

    _check_batch(part)
    _check_flops(part)
    fill("batch_tokens", "{} × {}", "batch_size", "seq_len")
    fill("batch_size", "{} / {}", "batch_tokens", "seq_len")
    fill("warmup_tokens", "{} × {}", "warmup_steps", "batch_tokens")
    fill("tokens", "{} × {}", "step" if "step" in frame else "total_steps", "batch_tokens")
    fill("tokens", "{} / 6 {}", "flops", "params")
    if "step" not in frame:
        fill("tokens", "{} / 6 {}", "flop_budget", "params")
    fill("params", "{} / 6 {}", "flops", "tokens")
    fill("flops", "6 × {} × {}", "params", "tokens")


def _check_batch(part: Assigned) -> None:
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
        origin = part.origins["batch_tokens"] = part.origins.pop("batch_size")
        message = f"The batch size in '{origin[0]}' counts tokens, not sequences, and is read so."
        part.findings.append(Finding("batch-in-tokens", "warning", message))


def _check_flops(part: Assigned) -> None:
    frame, source = part.frame, part.source
    if has(frame, "params") and 0 < frame["params"].max() < 100:
        raise InputError(
            f"{source}: no model in '{part.origins['params'][0]}' has even 100 parameters. Put the "
            "unit in the header, as in 'params (B)', or name another column with --column "
            "params=NAME."
        )
    stated = "flops" if "flops" in frame else "flop_budget"
    if not all(role in frame for role in ("params", "tokens", stated)) or (
        stated != "flops" and "step" in frame
    ):
        return
    with np.errstate(all="ignore"):
        ratio = (
            frame[stated] / (FLOPS_PER_PARAM_TOKEN * frame["params"] * frame["tokens"])
        ).to_numpy()
    ratio = ratio[np.isfinite(ratio) & (ratio > 0)]
    if not len(ratio) or np.mean(np.abs(np.log(ratio)) > np.log(FLOPS_TOLERANCE)) < 0.05:
        return
    low, high = ratio.min(), ratio.max()
    names = ", ".join(
        f"{role} is '{part.origins[role][0]}'" for role in ("params", "tokens", stated)
    )
    if not 1e-2 < np.median(ratio) < 1e2:
        raise InputError(
            f"{source}: the FLOPs are {np.median(ratio):.3g} times 6ND ({names}), so one column "
            "has "
            "another unit or meaning. Put the unit in its header, as in 'params (M)', or choose "
            "columns with --column; --column flops= ignores the stated FLOPs."
        )
    part.findings.append(
        Finding(
            "flops-disagree",
            "warning",
            f"The stated FLOPs are {low:.2f} to {high:.2f} times 6ND ({names}). Budgets, and so "
            "forecasts, are in the stated FLOPs.",
            remedy=f"To use 6ND instead: --column {stated}=",
            evidence={"lowest_ratio": float(low), "highest_ratio": float(high)},
        )
    )
