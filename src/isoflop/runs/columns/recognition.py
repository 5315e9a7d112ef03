"""Finding each role's column: names propose candidates, and the numbers decide between them."""

import re
from collections.abc import Collection, Mapping
from itertools import product

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import FLOPS_PER_PARAM_TOKEN
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.runs.columns.experts import total_beside
from isoflop.runs.columns.sample import Sample
from isoflop.runs.table import ACTIVE_PARAMS, LEFT_OUT, TOTAL_PARAMS
from isoflop.runs.vocabulary import roles
from isoflop.runs.vocabulary.phrases import USUAL

# Where the largest value of each amount can lie.
PLAUSIBLE = {"params": (1e3, 1e14), "tokens": (1e5, 1e16), "flops": (1e9, 1e30)}
# A product confirms its factors within the first share, and refutes them beyond the second.
CONFIRMS, REFUTES = 0.02, 0.1
# Budgets are told from sizes and counts of tokens by their magnitude alone.
BUDGETS = (1e14, 1e28)
_MOST_RIVALS = 4
_PART_OR_OTHER = re.compile(
    r"(?i)emb|vocab|head|att|mlp|ffn|layer|block|expert|rout|bias|lora|adapter|frozen|shard|local"
    r"|coder|teacher|byte|mem|flop|token"
)

# For each role its columns, the best first.
Candidates = dict[str, list[str]]


def recognise(
    raw: pd.DataFrame, named: Mapping[str, str], taken: Collection[str], skip: Collection[str]
) -> tuple[dict[str, str], list[Finding]]:
    """The column of each role, with those that the user has `named`, and remarks on the choice."""
    rivals = _by_name(raw, {*taken, *named.values()}, skip)
    if LEFT_OUT in raw:  # a run table, whose roles are settled
        if {ACTIVE_PARAMS, TOTAL_PARAMS} <= set(raw.columns) - set(named.values()) - set(skip):
            rivals[TOTAL_PARAMS] = [TOTAL_PARAMS]
        return {role: role for role, names in rivals.items() if role in names} | dict(named), []
    rivals |= {role: [name] for role, name in named.items()}
    sample = Sample(raw, rivals.get("run", [None])[0])
    _drop_implausible(rivals, sample, named, skip)
    _sort_steps(rivals, sample, named, skip)
    reasons: dict[str, str] = {}
    for judge in (_by_progress, _by_batch, _by_length, _by_flops, _by_experts):
        for role, (name, reason) in judge(rivals, sample).items():
            rivals[role].sort(key=lambda rival: rival != name)
            reasons[role] = reason
    found: dict[str, str] = {}
    for role in filter(rivals.get, roles.ROLES):
        if role in named or rivals[role][0] not in found.values():
            found[role] = rivals[role][0]
    if "params" in found and TOTAL_PARAMS not in skip:
        total = total_beside(found["params"], raw, {*taken, *found.values()}, sample)
        found |= {TOTAL_PARAMS: total} if total else {}
    findings = [
        remark
        for role in ("step", *PLAUSIBLE, "flop_budget")
        if role in found and role not in named
        for remark in _remarks(role, rivals, reasons.get(role), raw, sample, found)
    ]
    if "params" not in skip:
        findings += _find_size(raw, found, taken, sample)
    if {"flops", "flop_budget"}.isdisjoint(skip):
        findings += _find_budget(raw, found, taken, sample)
    return found, findings


def _by_name(raw: pd.DataFrame, taken: set[str], skip: Collection[str]) -> Candidates:
    ranked: dict[str, list[tuple[int, str]]] = {}
    for name in raw.columns:
        for role, rank in roles.matches(name):
            if name not in taken and role not in skip and not raw[name].array.isna().all():
                ranked.setdefault(role, []).append((rank, name))
    # Of `D` and `d`, or `N` and `n`, the capital is the field's notation.
    return {role: [name for _, name in sorted(names)] for role, names in ranked.items()}


def _drop_implausible(
    rivals: Candidates, sample: Sample, named: Collection[str], skip: Collection[str]
) -> None:
    """A lone implausible column stays, so that its unit is asked for."""
    for role in rivals.keys() - {*named, *roles.TEXT_ROLES}:
        rivals[role] = [
            name
            for name in rivals[role]
            if dict(roles.matches(name))[role] < USUAL or sample.is_numeric(name)
        ]
    if "d" in rivals.get("tokens", ()) and "tokens" not in named:
        values = sample.known("d")
        if ((values % 8 == 0) & (values >= 32) & (values <= 2**16)).all():
            rivals["tokens"].remove("d")
            if "width" not in skip:
                rivals.setdefault("width", []).append("d")
    # `it` is also Italian, among the scores of several languages.
    if "it" in rivals.get("step", ()) and "step" not in named:
        values = sample.known("it")
        if not len(values) or (values % 1).any():
            rivals["step"].remove("it")
    for role, (low, high) in PLAUSIBLE.items():
        if len(names := rivals.get(role, [])) > 1:
            sound = [name for name in names if low <= sample.known(name).max(initial=0) < high]
            sparse = [n for n in names if not len(sample.known(n)) and sample.is_numeric(n)]
            rivals[role] = [name for name in names if name in sound + sparse] or names


def _sort_steps(
    rivals: Candidates, sample: Sample, named: Collection[str], skip: Collection[str]
) -> None:
    """Beside a counter, steps that stand still are a run's length; a length that rises is none."""
    steps, lengths = rivals.get("step", []), rivals.get("total_steps", [])
    if len(steps) > 1:
        steps.sort(key=lambda name: (name == roles.ROW_COUNTER, "global" not in name.lower()))
        still = [name for name in steps if sample.stands_still(name)]
        if len(still) < len(steps):
            rivals["step"] = [name for name in steps if name not in still]
            if "total_steps" not in skip:
                plural = [name for name in still if name.lower().endswith("s")]
                rivals["total_steps"] = list(dict.fromkeys(lengths + plural))
    elif not steps and lengths and "step" not in skip and "total_steps" not in named:
        changes = sample.changes(lengths[0])
        stride = np.median(changes) if len(changes) > 16 else 0
        if stride > 0 and np.mean(changes == stride) > 0.8:
            rivals["step"] = [lengths.pop(0)]


# A judge names, for the roles that it can settle, the column and why.
Verdict = dict[str, tuple[str, str]]


def _by_progress(rivals: Candidates, sample: Sample) -> Verdict:
    verdict = {}
    for role in ("tokens", "flops"):
        if len(names := rivals.get(role, [])) < 2 or not rivals.get("step"):
            continue
        if not sample.rises(rivals["step"][0]) or not (rising := [*filter(sample.rises, names)]):
            continue
        if len(rising) == 1:
            verdict[role] = rising[0], "it alone rises with the steps"
        for name in rising[1:]:
            own, first = sample.numbers(name), sample.numbers(rising[0])
            devices = np.round(sample.known(name).max() / sample.known(rising[0]).max())
            is_total = re.search(r"(?i)total|global", name)
            if is_total and devices > 1 and sample.agree(own, devices * first, 1e-3):
                verdict[role] = name, f"it sums {devices:.0f} devices"
    return verdict


def _by_product(
    rivals: Candidates, sample: Sample, total: str, factors: tuple[str, ...], scale: float = 1
) -> dict[str, str]:
    """The first columns for which `total` is the product of `factors`, unless the first will do."""
    involved = (total, *factors)
    choices = list(product(*(rivals.get(role, [])[:_MOST_RIVALS] for role in involved)))

    def holds(names: tuple[str, ...], within: float) -> bool:
        whole, *parts = map(sample.numbers, names, involved)
        return sample.agree(whole, scale * np.prod(parts, axis=0), within)

    if len(choices) < 2:
        return {}
    choices = choices[:1] if holds(choices[0], REFUTES) else choices
    confirmed = next((names for names in choices if holds(names, CONFIRMS)), None)
    return dict(zip(involved, confirmed, strict=True)) if confirmed else {}


def _by_batch(rivals: Candidates, sample: Sample) -> Verdict:
    """The batch may be one device's, so it settles the step but not the tokens."""
    rivals = rivals | {"tokens": rivals.get("tokens", [])[:1]}
    found = _by_product(rivals, sample, "tokens", ("step", "batch_tokens")) or _by_product(
        rivals, sample, "tokens", ("step", "batch_size", "seq_len")
    )
    return {"step": (found["step"], "the tokens and the batch confirm it")} if found else {}


def _by_length(rivals: Candidates, sample: Sample) -> Verdict:
    if len(steps := rivals.get("step", [])) > 1 and rivals.get("total_steps"):
        length = sample.known(rivals["total_steps"][0], "step").max(initial=0)
        for name in steps:
            if abs(sample.known(name, "step").max(initial=0) - length) < CONFIRMS * length:
                return {"step": (name, f"it ends at '{rivals['total_steps'][0]}'")}
    return {}


def _by_flops(rivals: Candidates, sample: Sample) -> Verdict:
    total = "flops" if rivals.get("flops") else "flop_budget"
    if total == "flop_budget" and rivals.get("step"):
        return {}
    # FLOPs can be counted in many ways, so they do not overrule a column of the role's own name.
    rivals = rivals | {role: [role] for role in ("params", total) if role in rivals.get(role, ())}
    found = _by_product(rivals, sample, total, ("params", "tokens"), FLOPS_PER_PARAM_TOKEN)
    return {role: (name, "the FLOPs are then 6ND") for role, name in found.items()}


def _by_experts(rivals: Candidates, sample: Sample) -> Verdict:
    active = list(filter(roles.is_active, rivals.get("params", [])))
    return {"params": (active[0], "only active parameters go into 6ND")} if active else {}


def _remarks(
    role: str,
    rivals: Candidates,
    reason: str | None,
    raw: pd.DataFrame,
    sample: Sample,
    found: Mapping[str, str],
) -> list[Finding]:
    best, *rest = rivals[role]
    if role == "params":
        if roles.is_active(best):
            rest = list(filter(roles.is_active, rest))
        else:  # any other count of parameters would change the law, whatever confirms this one
            rest += [name for name in raw.columns if name != best and _counts_params(name)]
    rest = [
        name
        for name in rest
        if name != found.get(TOTAL_PARAMS)
        and not raw[name].equals(raw[best])
        and not _is_same(sample, name, best, role)
    ]
    if not rest:
        return []
    if role == "step" and rest == [roles.ROW_COUNTER] and not reason:
        changes = sample.changes(roles.ROW_COUNTER)
        if np.median(changes if len(changes) else 1) == 1 and not best.lower().endswith("s"):
            reason = "that one counts a tracker's records"
    remedy = f"To change it: {option('column', {role: rest[0]})}"
    if reason and role != "params":
        message = f"'{best}' is taken as {role}, and not '{rest[0]}': {reason}."
        return [Finding("column-chosen", "info", message, remedy=remedy)]
    # Where tokens are stated, the step only puts rows in order.
    if role == "step" and rivals.get("tokens"):
        return []
    because = f", as {reason}" if reason else ""
    message = f"'{best}' is taken as {role}{because}; '{rest[0]}' could be too."
    return [Finding("other-columns", "warning", message, remedy=remedy)]


def _is_same(sample: Sample, first: str, second: str, role: str) -> bool:
    ours, theirs = sample.numbers(first, role), sample.numbers(second, role)
    both = np.isfinite(ours + theirs)
    # Steps may be counted from 0 or from 1.
    return bool(both.any() and np.allclose(ours[both], theirs[both], rtol=1e-3, atol=1))


def _counts_params(name: str) -> bool:
    return bool(re.search(r"(?i)param|^n_(no|non|emb|act)", name)) and not re.search(
        r"(?i)per|hyper|norm|ratio|^params[./]|tok(?:en)?s? ?/ ?param", name
    )


def _find_size(
    raw: pd.DataFrame, found: dict[str, str], taken: Collection[str], sample: Sample
) -> list[Finding]:
    """If nothing else gives the size, the one count of parameters, whatever else its name says."""
    if "params" in found or ("tokens" in found and found.keys() & {"flops", "flop_budget"}):
        return []
    low, high = PLAUSIBLE["params"]
    names = [
        name
        for name in raw.columns
        if name not in (*taken, *found.values())
        and _counts_params(name)
        and not _PART_OR_OTHER.search(name)
        and len(values := sample.known(name, "params"))
        and low <= values.min() <= values.max() < high
    ]
    if len(names) != 1:
        return []
    found["params"] = names[0]
    message = f"'{names[0]}' is taken as params, for nothing else counts parameters."
    remedy = f"To ignore it: {option('column', {'params': ''})}"
    return [Finding("other-columns", "warning", message, remedy=remedy)]


def _find_budget(
    raw: pd.DataFrame, found: dict[str, str], taken: Collection[str], sample: Sample
) -> list[Finding]:
    """Beside a size or tokens alone, the one column of a budget's magnitude, whatever its name."""
    if len(found.keys() & {"params", "tokens", "flops", "flop_budget", "step"}) != 1:
        return []
    if found.keys().isdisjoint({"params", "tokens"}):
        return []
    names = [
        name
        for name in raw.columns
        if name not in (*taken, *found.values())
        and not re.search(r"(?i)time|date|stamp|(?<![a-z])(id|ns|ts|hash|per|peak)(?![a-z])", name)
        and len(values := sample.known(name, "flops"))
        and BUDGETS[0] <= values.min() <= values.max() < BUDGETS[1]
    ]
    # The hardware's FLOPs include those that were recomputed or left unused.
    of_model = [name for name in names if {"model", "flops"} <= set(roles.words(name))]
    if len(names := of_model or names) != 1:
        return []
    found["flops"] = names[0]
    reason = "it counts the model's own" if of_model else "nothing else has numbers so large"
    message = f"'{names[0]}' is taken as flops, for {reason}."
    remedy = f"To ignore it: {option('column', {'flops': ''})}"
    return [Finding("other-columns", "warning", message, remedy=remedy)]
