"""From the run table to points: one loss for each size at each budget, or at each length."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import SizeConvention
from isoflop.messages.findings import Finding
from isoflop.points import budgets as grid
from isoflop.points.choosing import best_of_each, without_counters, without_spikes
from isoflop.points.curves import at_budgets, final_losses, smoothed
from isoflop.points.measured import one_for_each_length
from isoflop.points.repeats import Repeats, seed_repeats
from isoflop.points.schedules import decays, mid_schedule, unvalidated
from isoflop.points.stated import (
    at_stated_budgets,
    is_fixed_ratio,
    ladder_stage,
    stated_convention,
    unbudgeted,
)
from isoflop.runs.table import RunTable, codes, has

# Every row is looked at for a grid only in a table of checkpoints, not in long logs.
MAX_GRID_ROWS = 100_000

Layout = Literal["budgets", "curves", "scattered"]


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of the run table, ordered by `flops` (now the budget) and `params`.

    Each has `seeds`, how many its loss is the mean of. With the layout `scattered` the rows are
    not gathered into budgets, and `flops` are their own.
    """

    frame: pd.DataFrame
    layout: Layout
    size_convention: SizeConvention | None
    findings: tuple[Finding, ...]
    repeats: Repeats
    """Every measurement of the study that was repeated with several seeds."""

    @cached_property
    def log_params(self) -> np.ndarray:
        return np.log(self.frame["params"].to_numpy())

    @cached_property
    def log_flops(self) -> np.ndarray:
        return np.log(self.frame["flops"].to_numpy())

    def by_budget(self) -> list[slice]:
        edges = np.flatnonzero(np.diff(self.frame["flops"].to_numpy(), prepend=0, append=np.inf))
        return list(map(slice, edges[:-1], edges[1:]))


def measured_points(table: RunTable) -> Points:
    """One loss for each size and length, where it was measured: what a surface is fitted to.

    The column `finished` tells final losses from checkpoints in the middle of a schedule.
    """
    everything = table.usable("params", "tokens", "flops")
    findings = unvalidated(table, everything)
    rows = one_for_each_length(ladder_stage(everything), findings)
    rows = rows.take(np.lexsort((rows["params"], rows["flops"])))
    return Points(
        rows, "scattered", stated_convention(table), tuple(findings), seed_repeats(everything)
    )


def isoflop_points(table: RunTable) -> Points:
    """One loss for each size at each budget, if the runs share budgets or have curves."""
    everything = table.usable("params", "tokens", "flops")
    logged = ladder_stage(everything)
    frame = smoothed(logged)
    finals = final_losses(logged, frame)
    findings: list[Finding] = []
    layout: Layout = "budgets"
    if has(frame, "flop_budget"):
        findings += unbudgeted(logged)
        rows, stated, comparable = at_stated_budgets(
            logged.assign(loss=frame["loss"].to_numpy()), findings
        )
        rows = grid.moved_to(rows, stated) if comparable else rows.assign(flops=stated)
    elif is_fixed_ratio(frame):
        rows, layout = frame, "scattered"
    elif (shared := _at_shared_budgets(logged, frame, finals)) is not None:
        rows = shared
    elif (
        _use_curves(frame, finals)
        and len(budgets := grid.choose_grid(frame))
        and len(rows := at_budgets(frame, budgets))
    ):
        layout = "curves"
        message = (
            f"The runs share no budgets, so their curves are read at {len(budgets)} chosen ones."
        )
        findings.append(Finding("grid-chosen", "info", message))
    else:
        rows, layout = finals, "scattered"
    if len(finals) < len(frame):
        findings += mid_schedule(rows, finals)
    findings += unvalidated(table, everything)
    rows = without_counters(rows, logged)
    rows = best_of_each(rows, codes(rows, ["flops", "params"]), findings)
    rows = rows if layout == "scattered" else without_spikes(rows, findings)
    return Points(rows, layout, stated_convention(table), tuple(findings), seed_repeats(everything))


def _at_shared_budgets(
    logged: pd.DataFrame, smooth: pd.DataFrame, finals: pd.DataFrame
) -> pd.DataFrame | None:
    """All rows if they lie on a grid of budgets, or else the runs' ends if those do."""
    rows = _on_a_grid(logged)
    return _on_a_grid(finals, smooth) if rows is None else rows


def _on_a_grid(rows: pd.DataFrame, whole_curves: pd.DataFrame | None = None) -> pd.DataFrame | None:
    """The rows at their budgets, if they were measured at shared ones."""
    if len(rows) > MAX_GRID_ROWS:
        return None
    flops, params = rows["flops"].to_numpy(), rows["params"].to_numpy()
    budgets = grid.cluster(flops, params)
    if not grid.is_grid(budgets, flops, params):
        return None
    if "run" in rows and len(np.unique(codes(rows, ["run"]) + 1j * budgets)) < 0.9 * len(rows):
        return None
    if whole_curves is not None and len(whole_curves) > len(rows):
        # Runs that all stop at the top budget still serve the lower ones through their curves.
        sizes = pd.Series(params).groupby(budgets).nunique()
        few_budgets = (sizes >= grid.MIN_SIZES).sum() < 3
        if few_budgets or (has(rows, "schedule") and not decays(rows).any()):
            return None
    return grid.moved_to(rows, budgets)


def _use_curves(frame: pd.DataFrame, finals: pd.DataFrame) -> bool:
    """Finished runs of several lengths say more than checkpoints from the middle of a schedule."""
    if len(finals) == len(frame):
        return False
    scheduled = decays(finals).any() or ("total_steps" in finals and not has(finals, "schedule"))
    lengths = finals.groupby("params")["tokens"].nunique()
    return not (scheduled and (lengths >= 2).sum() >= grid.MIN_SIZES)
