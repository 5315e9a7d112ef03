"""From the run table to points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import SizeConvention
from isoflop.messages.findings import Finding
from isoflop.points import budgets as grid
from isoflop.points.choosing import (
    best_of_each,
    best_settings,
    far_above_the_rest,
    without_counters,
    without_spikes,
)
from isoflop.points.convention import told_convention
from isoflop.points.curves import MIN_LOG_ROWS, at_budgets, run_ends, smoothed
from isoflop.points.findings import grid_chosen, mid_schedule, off_budget, unbudgeted, unvalidated
from isoflop.points.points import Layout, Points
from isoflop.points.repeats import Repeats, seed_repeats, with_seeds
from isoflop.points.stated import (
    Budgeted,
    after_warmup,
    at_stated_budgets,
    could_have_stopped,
    decays,
    is_fixed_ratio,
    ladder_stage,
)
from isoflop.points.unlike import refuse_unlike
from isoflop.runs.table import RunTable, codes, curves, has

# Every row is looked at for a grid only in a table of checkpoints, not in long logs.
MAX_GRID_ROWS = 100_000
CHECKPOINTS = 8
# The law has terms for these, so runs that differ in one are different points.
TERM_ROLES = ("corpus_tokens", "total_params", "schedule")
# Checkpoints reach back to this share of a run. Earlier losses follow no scaling law.
EARLIEST_SHARE = 1 / 32
# Batch sizes round one planned length differently, by up to about this much (natural log).
SAME_LENGTH = 0.01


def gather(table: RunTable) -> "Gathered":
    """The table, prepared once for both views of its points."""
    usable, repeated = with_seeds(table.usable("params", "tokens", "flops"))
    logged = ladder_stage(usable)
    refuse_unlike(logged, table.name)
    smooth = smoothed(logged).reset_index(drop=True)
    records = logged.reset_index(drop=True).assign(loss=smooth["loss"])
    has_budgets = has(records, "flop_budget")
    return Gathered(
        logged=logged,
        records=records,
        smooth=smooth,
        is_end=run_ends(records),
        stated=at_stated_budgets(records) if has_budgets else None,
        unbudgeted=unbudgeted(logged) if has_budgets else [],
        remarks=[*unvalidated(table, usable), *repeated],
        size_convention=told_convention(table),
        repeats=seed_repeats(usable),
    )


@dataclass(frozen=True, eq=False)
class Gathered:
    """A table's points in two views, `runs` and `budgets`, each worked out when it is asked for."""

    logged: pd.DataFrame
    records: pd.DataFrame
    """The logged rows with smoothed losses, indexed by their place."""
    smooth: pd.DataFrame
    """The same rows, with each training loss in the middle of the steps that it averages."""
    is_end: np.ndarray
    stated: Budgeted | None
    unbudgeted: list[Finding]
    remarks: list[Finding]
    """What is said of both views."""
    size_convention: SizeConvention | None
    repeats: Repeats

    @cached_property
    def runs(self) -> Points:
        """One loss for each size and length, where it was measured: what a surface is fitted to.

        The column `finished` tells final losses from checkpoints in the middle of a schedule.
        """
        records, is_end, findings = self.records, self.is_end, list(self.remarks)
        rows, logs = self._measured(findings)
        rows = rows.assign(finished=is_end[rows.index] | could_have_stopped(rows, in_log=False))
        rows = best_settings(*_by_length(without_counters(rows, records)), findings)
        rows = _without_diverged(rows, is_end, findings)
        # Only the logs of the settings that won give checkpoints.
        kept = set(rows.index)
        if places := [_checkpoints(self.smooth, log) for log in logs if log.stop - 1 in kept]:
            early = self.smooth.iloc[np.concatenate(places)]
            early = early.assign(finished=could_have_stopped(early, in_log=True))
            rows = without_counters(pd.concat([rows, early[rows.columns]]), records)
        rows = best_of_each(*_by_length(rows), [])
        rows = rows.take(np.lexsort((rows["params"], rows["flops"])))
        return Points(rows, "scattered", self.size_convention, tuple(findings), self.repeats)

    @cached_property
    def budgets(self) -> Points:
        """One loss for each size at each budget, if the runs share budgets or have curves."""
        finals, findings = self.records[self.is_end], list(self.unbudgeted)
        rows, layout = self._at_budgets(finals, findings)
        if not self.is_end.all():
            findings += mid_schedule(rows, finals)
        findings += self.remarks
        rows = without_counters(rows.set_axis(self.logged.index[rows.index]), self.records)
        rows = best_of_each(rows, codes(rows, ["flops", "params"]), findings)
        rows = rows if layout == "scattered" else without_spikes(rows, findings)
        return Points(rows, layout, self.size_convention, tuple(findings), self.repeats)

    def _measured(self, findings: list[Finding]) -> tuple[pd.DataFrame, list[slice]]:
        """The rows that stand for themselves, and the logs that give checkpoints besides."""
        records = self.records
        if self.stated is None:
            logs = [] if is_fixed_ratio(records) else curves(records, MIN_LOG_ROWS)
            in_log = np.zeros(len(records), bool)
            for log in logs:
                in_log[log] = True
            return records[self.is_end | (~in_log & after_warmup(records))], logs
        rows = self.stated.rows
        findings += off_budget(self.stated)
        if not self.stated.comparable:
            findings += self.unbudgeted
            return rows.assign(flops=self.stated.budgets), []
        # FLOPs can stand in for a budget, so the ends of runs without one count too.
        has_budget = (records["flop_budget"] > 0).to_numpy()
        others = records[self.is_end & ~has_budget]
        if "run" in records:
            crashed = set(records["run"][has_budget].unique()) - set(rows["run"].unique())
            others = others[~others["run"].isin(crashed)]
        return pd.concat([rows, others]) if len(others) else rows, []

    def _at_budgets(
        self, finals: pd.DataFrame, findings: list[Finding]
    ) -> tuple[pd.DataFrame, Layout]:
        smooth = self.smooth
        if self.stated is not None:
            rows, budgets, comparable, _ = self.stated
            findings += off_budget(self.stated)
            rows = grid.moved_to(rows, budgets) if comparable else rows.assign(flops=budgets)
            return rows, "budgets"
        if is_fixed_ratio(smooth):
            return smooth, "scattered"
        if (shared := _on_a_grid(self.logged.reset_index(drop=True))) is not None:
            return shared, "budgets"
        if (shared := _on_a_grid(finals, smooth)) is not None:
            return shared, "budgets"
        if (
            _use_curves(smooth, finals)
            and len(budgets := grid.choose_grid(smooth))
            and len(rows := at_budgets(smooth, budgets))
        ):
            findings.append(grid_chosen(len(budgets)))
            return rows, "curves"
        return finals, "scattered"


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


def _checkpoints(smooth: pd.DataFrame, log: slice) -> np.ndarray:
    """The places of a few records before a log's end, evenly spaced in log tokens."""
    rows = smooth.iloc[log]
    tokens = rows["tokens"].to_numpy()
    (sound,) = np.nonzero(after_warmup(rows) & (tokens >= EARLIEST_SHARE * tokens[-1]))
    if len(sound) <= CHECKPOINTS + 1:
        return log.start + sound[:-1]
    x = np.log(tokens[sound])
    nearest = np.interp(np.linspace(x[0], x[-1], CHECKPOINTS + 1), x, sound).round().astype(int)
    return log.start + np.unique(nearest)[:-1]


def _by_length(rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows and a number for each one's point. Checkpoints yield to finished runs."""
    params, x = rows["params"].to_numpy(), np.log(rows["tokens"].to_numpy())
    cell = np.empty(len(rows), int)
    number, size, start = -1, -1, 0.0
    kind = np.unique(codes(rows, ["params", *TERM_ROLES]), return_inverse=True)[1]
    for row in np.lexsort((x, kind, params)):
        if kind[row] != size or x[row] > start + SAME_LENGTH:
            number, size, start = number + 1, kind[row], x[row]
        cell[row] = number
    finished = rows["finished"].to_numpy()
    keep = finished | ~np.isin(cell, cell[finished])
    return rows[keep], cell[keep]


def _without_diverged(
    rows: pd.DataFrame, is_end: np.ndarray, findings: list[Finding]
) -> pd.DataFrame:
    diverged = far_above_the_rest(rows[is_end[rows.index]], findings)
    if diverged.empty:
        return rows
    return rows[~rows["run"].isin(diverged["run"])] if "run" in rows else rows.drop(diverged.index)
