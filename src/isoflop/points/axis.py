"""Runs that give only their compute, only their size or only their tokens.

They are fitted as a ladder that ends at the usual ratio. That ladder's other amounts merely stand
in for what is unknown, so no answer may show them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import FLOPS_PER_PARAM_TOKEN
from isoflop.messages.errors import TableError, listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import Style, count, scientific
from isoflop.points.choosing import best_of_each
from isoflop.points.points import Points
from isoflop.points.repeats import seed_repeats
from isoflop.points.unlike import refuse_unlike
from isoflop.runs.table import RunTable, codes, curves, has, labels
from isoflop.runs.vocabulary.roles import SETTING_ROLES

AMOUNTS = ("params", "tokens", "flops")
_RATIO = 20
# A loss this many times that of a run with no more of the axis is not explained by the axis.
_BEHIND = 1.02


@dataclass(frozen=True)
class Axis:
    name: str
    """Its role, and its keyword in a question."""
    noun: str
    unit: str
    symbol: str
    style: Style
    lacking: str
    """The role that would complete the table."""
    growth: float = 1
    """Of size and tokens, the unknown one is taken to grow as this power of the other."""
    top: float = 1
    """The amount at which the stand-in has the usual ratio."""

    def text(self, amount: float) -> str:
        return f"{self.style(amount)} {self.unit}"

    @property
    def power(self) -> int:
        """How many factors of compute a factor of the axis counts as, in a forecast's reach."""
        return 1 if self.name == "flops" else 2

    def ladder(self, amount: Any) -> dict[str, Any]:
        """The stand-in for a run with this amount."""
        if self.name == "flops":
            params = (amount / FLOPS_PER_PARAM_TOKEN / _RATIO) ** 0.5
            return {"params": params, "tokens": _RATIO * params, "flops": amount}
        other = self.top * (amount / self.top) ** self.growth
        other = other * _RATIO if self.name == "params" else other / _RATIO
        flops = FLOPS_PER_PARAM_TOKEN * amount * other
        return {self.name: amount, self.lacking: other, "flops": flops}

    def lack(self) -> str:
        return f"These runs give only their {self.noun}"

    def remedy(self) -> str:
        role = self.lacking
        return (
            f"If you know their {AXES[role].noun}, add a column '{role}', name one with "
            f"{option('column', {role: 'NAME'})}, or give a value that all share with "
            f"{option('set', {role: '1B'})}."
        )


AXES = {
    axis.name: axis
    for axis in (
        Axis("params", "size", "parameters", "N", count, "tokens"),
        Axis("tokens", "tokens", "tokens", "D", count, "params"),
        Axis("flops", "compute", "FLOPs", "C", scientific, "params"),
    )
}


def only_axis(table: RunTable) -> Axis | None:
    """None also for logs, lengths in steps and shapes, from which more can be made known."""
    frame = _with_flops(table).frame
    known = [role for role in AMOUNTS if has(frame, role)]
    if len(known) != 1 or has(frame, "step") or has(frame, "total_steps") or curves(frame, 2):
        return None
    if known != ["params"] and has(frame, "depth") and has(frame, "width"):
        return None
    return AXES[known[0]] if frame[known[0]].nunique() > 1 else None


def _with_flops(table: RunTable) -> RunTable:
    frame = table.frame
    if has(frame, "flops") or not has(frame, "flop_budget"):
        return table
    return replace(table, frame=frame.assign(flops=frame["flop_budget"].where(lambda x: x > 0)))


def along(table: RunTable, axis: Axis) -> Points:
    """One loss for each amount: the mean over seeds, and of several settings the best."""
    usable = _with_flops(table).usable(axis.name)
    refuse_unlike(usable, table.name)
    # Other columns, such as the tokens of the corpus, would be held against the stand-ins.
    kept = [*labels(usable), *SETTING_ROLES, "seed", "loss", "loss_unit"]
    rows = usable[[name for name in dict.fromkeys(kept) if name in usable]]
    rows = rows.assign(**axis.ladder(usable[axis.name]))
    findings: list[Finding] = []
    best = best_of_each(rows, codes(rows, [axis.name]), findings)
    findings = [
        replace(f, message="Left out a seed whose loss is far above that of another.")
        if f.code == "diverged"
        else f
        for f in findings
    ]
    is_behind = best["loss"] > _BEHIND * best["loss"].cummin()
    if axis.name != "flops":
        alike = rows["loss"].groupby(codes(rows, [axis.name, "seed", *SETTING_ROLES]))
        _refuse(table, axis, rows[rows["loss"] > _BEHIND * alike.transform("min")])
        _refuse(table, axis, best[is_behind])
    elif is_behind.any():  # compute can be spent badly, and the law is that of the best runs
        message = (
            f"Left out the runs at {listing(map(scientific, best['flops'][is_behind]), 3)} FLOPs: "
            "a cheaper run has a lower loss."
        )
        findings.append(Finding("behind-cheaper-run", "warning", message))
    return Points(best[~is_behind], "scattered", None, tuple(findings), seed_repeats(rows))


def _refuse(table: RunTable, axis: Axis, behind: pd.DataFrame) -> None:
    if behind.empty:
        return
    try:
        table.usable(axis.lacking)
    except TableError as missing:
        amounts = listing(map(axis.style, np.unique(behind[axis.name])), 3)
        raise TableError(
            f"{missing} The {axis.noun} alone cannot explain the losses, since a run of {amounts} "
            f"{axis.unit} does worse than one with no more. For a law of the {axis.noun}, keep one "
            f"sound series with {option('where')} or {option('by')}."
        ) from None
