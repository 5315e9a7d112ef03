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
from isoflop.laws.measuring.curves import NEAREST, at_budgets, smoothed
from isoflop.laws.measuring.repeats import Repeats, seed_repeats
from isoflop.runs.clean import FIXED_SCHEDULES
from isoflop.runs.roles import ROLES, SETTING_ROLES
from isoflop.runs.table import RunTable, codes, curves, has, labels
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
    ends = np.array([curve.stop - 1 for curve in curves(frame)])
    # A run's last loss is smoothed, but it stands where the run ended.
    finals = logged.iloc[ends].assign(loss=frame["loss"].to_numpy()[ends])
    findings: list[Finding] = []
    layout: Layout = "budgets"
    if as_measured and len(finals) == len(frame):
        rows, layout = finals, "scattered"
    elif has(frame, "flop_budget"):
        rows = _at_stated_budgets(logged.assign(loss=frame["loss"].to_numpy()), findings)
    elif (rows := _on_a_grid(logged)) is not None or (
        rows := _on_a_grid(finals, frame)
    ) is not None:
        pass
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
    rows = best_of_each(rows, ["flops", "params"], findings)
    return Points(
        rows, layout, _size_convention(table, rows), tuple(findings), seed_repeats(everything)
    )


def _at_stated_budgets(frame: pd.DataFrame, findings: list[Finding]) -> pd.DataFrame:
    rows = frame[frame["flop_budget"] > 0]
    if "run" in rows:
        if unbudgeted := sorted(set(frame["run"].unique()) - set(rows["run"].unique())):
            message = (
                f"Left out {plural(len(unbudgeted), 'run')} without a budget: "
                f"{listing(unbudgeted, 3)}."
            )
            findings.append(Finding("no-budget", "warning", message))
        rows = rows.drop_duplicates(["run", "flop_budget"], keep="last")
    budgets = grid.cluster(rows["flop_budget"].to_numpy(), rows["params"].to_numpy())
    spent = rows["flops"].to_numpy() / budgets
    if (short := spent < MIN_BUDGET_SHARE * np.median(spent)).any():
        names = f": {listing(rows['run'][short], 3)}" if "run" in rows else ""
        message = (
            f"Left out {plural(int(short.sum()), 'run')} that stopped far short of the "
            f"budget{names}."
        )
        findings.append(Finding("crashed", "warning", message))
        rows, budgets, spent = rows[~short], budgets[~short], spent[~short]
    if np.abs(np.log(spent)).max() <= NEAREST:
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
        if few_budgets or (has(rows, "schedule") and not _decays(rows).any()):
            return None
    return grid.moved_to(rows, budgets)


def _decays(rows: pd.DataFrame) -> np.ndarray:
    if "schedule" not in rows:
        return np.zeros(len(rows), bool)
    return (rows["schedule"].notna() & ~rows["schedule"].isin(FIXED_SCHEDULES)).to_numpy()


def _use_curves(frame: pd.DataFrame, finals: pd.DataFrame) -> bool:
    """Finished runs of several lengths say more than checkpoints from the middle of a schedule."""
    if len(finals) == len(frame):
        return False
    scheduled = _decays(finals).any() or ("total_steps" in finals and not has(finals, "schedule"))
    lengths = finals.groupby("params")["tokens"].nunique()
    return not (scheduled and (lengths >= 2).sum() >= grid.MIN_SIZES)


def mid_schedule(rows: pd.DataFrame, finals: pd.DataFrame) -> list[Finding]:
    end = rows["run"].map(dict(zip(finals["run"], finals["tokens"], strict=True))).to_numpy(float)
    early = rows["tokens"].to_numpy() < (1 - 1.5 * NEAREST) * end
    known = has(rows, "schedule")
    if not (affected := early & _decays(rows) if known else early).any():
        return []
    share = f"{affected.sum():,} of {len(rows):,} points are checkpoints from the middle of a"
    return [
        Finding(
            "mid-schedule",
            "warning",
            f"{share} decaying schedule, not finished runs."
            if known
            else f"{share} run. If the learning rate decays, they are not finished runs.",
            bias="Their losses are too high, most of all early in a run.",
            remedy="Train with a constant rate, or a schedule for each budget."
            if known
            else "If the rate is constant, say so with --set schedule=constant.",
            evidence={"points": int(affected.sum())},
        )
    ]


def best_of_each(rows: pd.DataFrame, key: list[str], findings: list[Finding]) -> pd.DataFrame:
    """One row for each `key`: the mean over seeds, of the setting for which that is lowest."""
    cell = codes(rows, key)
    if len(np.unique(cell)) == len(rows):
        return rows.assign(seeds=1).take(np.argsort(cell))
    groupings = _groupings(rows, cell)
    setting = codes(rows, [*key, *SETTING_ROLES, "warmup_tokens", *groupings])
    # Rows of one setting without different seeds differ in something unrecorded.
    rows = rows.assign(cell=cell, setting=setting, repeat=codes(rows, ["seed"]))
    rows = rows.sort_values(["setting", "repeat", "loss"], kind="stable")
    distinct = rows.drop_duplicates(["setting", "repeat"])
    losses = distinct.groupby("setting")["loss"]
    means = distinct.assign(
        loss=losses.transform("mean"),
        seeds=losses.transform("size"),
    ).drop_duplicates("setting")
    best = means.sort_values(["cell", "loss"], kind="stable").drop_duplicates("cell")
    if len(distinct) > len(means):
        message = f"Losses are means over up to {means['seeds'].max()} seeds."
        findings.append(Finding("seeds-averaged", "info", message))
    if dropped := len(rows) - int(best["seeds"].sum()):
        message = (
            f"Where a size has several settings the best is taken; {plural(dropped, 'point')} lost "
            "to a better one."
        )
        findings.append(Finding("best-setting", "info", message))
    if groupings:
        name = groupings[0]
        findings.append(
            Finding(
                "mixed-groups",
                "warning",
                f"Runs with different '{name}' "
                f"({listing(sorted(map(str, rows[name].unique())), 3)}) compete in one law.",
                remedy=(
                    f"If they are separate experiments, use --by {name} or --where {name}=VALUE."
                ),
            )
        )
    return best.drop(columns=["cell", "setting", "repeat"])


def _groupings(rows: pd.DataFrame, cell: np.ndarray) -> list[str]:
    """Labels, such as a data set, that tell apart rows of the same size and budget."""
    names = sorted(name for name in labels(rows) if name not in ROLES)
    cells = len(np.unique(cell))
    return [
        name
        for name in names
        if rows[name].nunique() <= min(20, len(rows) / 3)
        and len(np.unique(cell + 1j * codes(rows, [name]))) > cells
    ]


def _size_convention(table: RunTable, rows: pd.DataFrame) -> SizeConvention | None:
    if "size_convention" not in rows:
        return None
    stated = sorted(table.frame["size_convention"].dropna().unique())
    if len(stated) > 1:
        raise InputError(
            f"{table.name} mixes the size conventions {listing(stated)}, so its sizes cannot be "
            "compared. Keep one experiment with --where, or fit each with --by."
        )
    return stated[0] if stated else None
