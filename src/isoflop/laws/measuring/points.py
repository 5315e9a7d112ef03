"""From the run table to IsoFLOP points: one loss for each size at each budget."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from isoflop.accounting import SizeConvention
from isoflop.errors import InputError, listing
from isoflop.findings import Finding
from isoflop.laws.measuring import budgets as grid
from isoflop.laws.measuring.choosing import best_of_each, without_spikes
from isoflop.laws.measuring.curves import NEAREST, at_budgets, final_losses, smoothed
from isoflop.laws.measuring.repeats import Repeats, seed_repeats
from isoflop.laws.measuring.schedules import decays, mid_schedule, unvalidated
from isoflop.runs.table import RunTable, codes, has, numeric_labels
from isoflop.units import plural

# Every row is looked at for a grid only in a table of checkpoints, not in long logs.
MAX_GRID_ROWS = 100_000
# A run that spent less than this share of what the others of its budget did has stopped early.
MIN_BUDGET_SHARE = 0.55

Layout = Literal["budgets", "curves", "scattered"]


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of the run table, ordered by `flops` (now the budget) and `params`.

    Each has `seeds`, how many its loss is the mean of. With the layout
    `scattered` the runs share no budgets, and `flops` are their own.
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


def isoflop_points(table: RunTable, *, as_measured: bool = False) -> Points:
    """With `as_measured`, final losses are not gathered into budgets: a surface needs none."""
    everything = logged = table.usable("params", "tokens", "flops")
    if has(logged, "stage") and (ladder := logged["stage"] == "ladder").any():
        logged = logged[ladder]
    frame = smoothed(logged)
    finals = final_losses(logged, frame)
    findings: list[Finding] = []
    layout: Layout = "budgets"
    if as_measured and len(finals) == len(frame):
        rows, layout = finals, "scattered"
    elif has(frame, "flop_budget"):
        rows = _at_stated_budgets(logged.assign(loss=frame["loss"].to_numpy()), findings)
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
    rows = rows.drop(columns=_counters(rows, logged))
    rows = best_of_each(rows, ["flops", "params"], findings)
    rows = rows if layout == "scattered" else without_spikes(rows, findings)
    return Points(rows, layout, stated_convention(table), tuple(findings), seed_repeats(everything))


def _at_stated_budgets(frame: pd.DataFrame, findings: list[Finding]) -> pd.DataFrame:
    rows = frame[frame["flop_budget"] > 0]
    if rows.empty:
        raise InputError("no flop_budget is above 0. Give budgets in FLOPs, like 3e19.")
    findings += _unbudgeted(frame, rows)
    if "run" in rows:
        rows = rows.drop_duplicates(["run", "flop_budget"], keep="last")
    budgets = grid.cluster(rows["flop_budget"].to_numpy(), rows["params"].to_numpy())
    spent = rows["flops"].to_numpy() / budgets
    # Where most runs spent their budget, the FLOPs are comparable with it, and a shortfall is real.
    comparable = np.mean(np.abs(np.log(spent)) <= NEAREST) >= 0.8
    short = spent < (1 - 2 * NEAREST if comparable else MIN_BUDGET_SHARE * np.median(spent))
    if short.any():
        names = f": {listing(rows['run'][short], 3)}" if "run" in rows else ""
        message = (
            f"Left out {plural(int(short.sum()), 'run')} that stopped far short of the "
            f"budget{names}."
        )
        findings.append(Finding("crashed", "warning", message))
        rows, budgets, spent = rows[~short], budgets[~short], spent[~short]
    if comparable:
        return grid.moved_to(rows, budgets)
    low, high = spent.min(), spent.max()
    message = (
        f"The runs' FLOPs are {low:.2f} to {high:.2f} times their stated budgets. "
        "The law, and so each forecast, is in the stated budgets."
    )
    findings.append(
        Finding(
            "flops-disagree", "warning", message, remedy="To use the FLOPs, give no flop_budget."
        )
    )
    return rows.assign(flops=budgets)


def _unbudgeted(frame: pd.DataFrame, budgeted: pd.DataFrame) -> list[Finding]:
    """In a log most steps stand for no budget, but in a table of points each row should."""
    if "run" in frame and "step" in frame:
        noun, places = "run", sorted(set(frame["run"].unique()) - set(budgeted["run"].unique()))
    else:
        lacking = frame.index[~(frame["flop_budget"] > 0)]
        noun, places = "row", [f"{frame.index.name or 'row'} {place}" for place in sorted(lacking)]
    if not places:
        return []
    message = f"Left out {plural(len(places), noun)} without a budget: {listing(places, 3)}."
    return [Finding("no-budget", "warning", message)]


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


def _counters(rows: pd.DataFrame, logged: pd.DataFrame) -> list[str]:
    """Columns that would pass for labels, but that change during a run, as an epoch does."""
    if "run" not in logged or not (names := numeric_labels(rows)):
        return []
    changes = logged.groupby("run", observed=True)[names].nunique() > 1
    return [name for name in names if changes[name].any()]


def _use_curves(frame: pd.DataFrame, finals: pd.DataFrame) -> bool:
    """Finished runs of several lengths say more than checkpoints from the middle of a schedule."""
    if len(finals) == len(frame):
        return False
    scheduled = decays(finals).any() or ("total_steps" in finals and not has(finals, "schedule"))
    lengths = finals.groupby("params")["tokens"].nunique()
    return not (scheduled and (lengths >= 2).sum() >= grid.MIN_SIZES)


def stated_convention(table: RunTable) -> SizeConvention | None:
    if "size_convention" not in table.frame:
        return None
    stated = sorted(table.frame["size_convention"].dropna().unique())
    if len(stated) > 1:
        raise InputError(
            f"{table.name} mixes the size conventions {listing(stated)}, so its sizes cannot be "
            "compared. Keep one experiment with --where, or fit each with --by."
        )
    return stated[0] if stated else None
