"""Whether the runs differ in more than what the law models."""

from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.analyses.fit.methods import finished_runs
from isoflop.analyses.fit.screening import Doubt
from isoflop.analyses.hparams.result import SMALL_BATCH_TOKENS
from isoflop.checks.evidence import Evidence
from isoflop.laws.estimate import Floats
from isoflop.messages.errors import InputError, listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decimals, percent
from isoflop.points.curves import run_ends
from isoflop.points.varying import Change, changes, off_the_trend, trend_basis
from isoflop.runs.table import codes, has

# Runs stand apart if they lie this share of the loss, and so many standard errors, off the rest.
MIN_OFFSET, MIN_ERRORS = 0.01, 4.5
# Neighbouring runs share their misfit, so many runs do not prove an offset below their scatter.
MIN_SCATTERS = 1.5
# A usual scatter, which counts as two runs.
USUAL_SCATTER = 0.003


def recipe_differs(evidence: Evidence) -> Finding | None:
    return _finding(found) if (found := _changed(evidence)) else None


def usual_recipe(evidence: Evidence) -> Doubt | None:
    """That finding with the law of the other runs, if they are enough for one."""
    if not evidence.fit or not (found := _changed(evidence)):
        return None
    change = found[0][0]
    odd = change.rows[change.odd]
    others = replace(evidence.measured, frame=_runs(evidence).drop(odd.index))
    try:
        law = evidence.estimator.inference(others, evidence.fit.noise).law(evidence.fit.seed)
    except InputError:
        return None
    finding, top = _finding(found), odd.nlargest(1, "flops")
    params, tokens, measured = top[["params", "tokens", "loss"]].to_numpy(float)[0].tolist()
    loss = float(law.central.like(top).trend(params, tokens).item())
    bias = (
        f"The others give {decimals(loss)} for {count(params)} on {count(tokens)} tokens, where "
        f"{decimals(measured)} was measured."
    )
    numbers = finding.evidence | {"forecast": loss, "measured": measured}
    return Doubt(replace(finding, bias=bias, evidence=numbers), law)


def _runs(evidence: Evidence) -> pd.DataFrame:
    return finished_runs(evidence.measured).reset_index(drop=True)


def _changed(evidence: Evidence) -> list[tuple[Change, float | None]]:
    """The steps, and then what lines up with the residuals, with its offset."""
    found = []
    for change in changes(_runs(evidence)) if evidence.fit else ():
        is_step = change.is_step and not _follows_the_batch(change)
        offset = None if is_step else _offset(evidence, change)
        if (is_step or offset) and not _competes(evidence, change.name):
            found.append((change, offset))
    return sorted(found, key=lambda pair: -abs(pair[1] or np.inf))


def _finding(found: list[tuple[Change, float | None]]) -> Finding:
    change, offset = found[0]
    message, numbers = str(change), {"runs": float(change.odd.sum())}
    if offset:
        side = "higher" if offset > 0 else "lower"
        message += f" Their losses are {percent(abs(offset))} {side} than the others suggest."
        numbers["offset"] = offset
    if more := sorted({f"'{other.name}'" for other, _ in found if other.name != change.name}):
        message += f" The runs also differ in {listing(more, 6)}."
    keep = option("where", change.condition) if change.condition else option("where")
    return Finding(
        "recipe-differs",
        "warning",
        f"{message} The law takes any effect of that for one of size and length.",
        remedy=f"Keep one recipe with {keep}, or train one size both ways.",
        evidence=numbers,
    )


def _follows_the_batch(change: Change) -> bool:
    """Whether this is β₂, and higher for small batches, as the paper advises."""
    rows = change.rows
    batch = "batch_tokens" if has(rows, "batch_tokens") else "batch_size"
    if change.name != "beta2" or not has(rows, batch):
        return False
    batches = rows[batch].groupby(rows["beta2"]).median()
    is_small = batch == "batch_size" or batches.iloc[-1] <= SMALL_BATCH_TOKENS
    return bool(is_small and batches.iloc[-1] < batches.iloc[0])


def _competes(evidence: Evidence, name: str) -> bool:
    """Whether runs of one size and length differ in it. Choosing among them has its own finding."""
    if not evidence.table or name not in (rows := evidence.table.usable()):
        return False
    rows = rows[run_ends(rows)]
    cell = codes(rows.assign(tokens=np.log(rows["tokens"]).round(2)), ["params", "tokens"])
    is_swept = rows[name].groupby(cell).nunique() > 1
    if pd.api.types.is_numeric_dtype(rows[name]) and is_swept.mean() >= 0.5:
        return True
    said = (f.message for f in evidence.measured.findings if f.code == "mixed-groups")
    return any(f"'{name}'" in message for message in said)


def _offset(evidence: Evidence, change: Change) -> float | None:
    """How far the odd runs lie off the others in log loss, beyond what a smooth trend allows."""
    assert evidence.fit
    rows, law = change.rows, evidence.fit.forecaster.central
    params, tokens, loss = (rows[[role]].to_numpy(float) for role in ("params", "tokens", "loss"))
    residuals = np.log(loss / law.like(rows).trend(params, tokens))
    terms = _quadratic(np.log(params), np.log(tokens))
    left, odd = off_the_trend(np.column_stack([residuals, change.odd]), terms).T
    if (weight := odd @ odd) < 1e-6:
        return None
    offset = left @ odd / weight
    dof = max(len(rows) - trend_basis(terms).shape[1] - 2, 0)
    scatter = np.sqrt((np.sum((left - offset * odd) ** 2) + 2 * USUAL_SCATTER**2) / (dof + 2))
    least = max(MIN_OFFSET, scatter * max(MIN_SCATTERS, MIN_ERRORS / np.sqrt(weight)))
    return float(offset) if abs(offset) > least else None


def _quadratic(x: Floats, y: Floats) -> Floats:
    x, y = x - x.mean(), y - y.mean()
    return np.hstack([x, y, x * x, x * y, y * y])
