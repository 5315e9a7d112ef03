"""What a table says about its rows: their stage, their budgets and how sizes are counted."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import SizeConvention
from isoflop.messages.errors import InputError, TableError, listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import decimals, plural
from isoflop.points.budgets import cluster
from isoflop.points.curves import NEAREST
from isoflop.runs.table import Floats, RunTable, has

# A run that spent less than this share of what the others of its budget did has stopped early.
MIN_BUDGET_SHARE = 0.55


class Budgeted(NamedTuple):
    """The rows that reached a stated budget."""

    rows: pd.DataFrame
    budgets: Floats
    comparable: bool
    """Whether the rows' FLOPs are counted as the budgets are."""
    findings: list[Finding]


def ladder_stage(frame: pd.DataFrame) -> pd.DataFrame:
    """Of a study folder the ladder, without its sweep and its check; of other tables all rows."""
    if has(frame, "stage") and (ladder := frame["stage"] == "ladder").any():
        return frame[ladder]
    return frame


def is_fixed_ratio(frame: pd.DataFrame) -> bool:
    """Whether these are the rungs of a study that has ratios in place of budgets."""
    is_study = has(frame, "stage") and bool(frame["stage"].eq("ladder").all())
    return is_study and not has(frame, "flop_budget")


def at_stated_budgets(frame: pd.DataFrame) -> Budgeted:
    rows = frame[frame["flop_budget"] > 0]
    if rows.empty:
        raise InputError("no flop_budget is above 0. Give budgets in FLOPs, like 3e19.")
    if "run" in rows:
        rows = rows.drop_duplicates(["run", "flop_budget"], keep="last")
    budgets = cluster(rows["flop_budget"].to_numpy(), rows["params"].to_numpy())
    spent = rows["flops"].to_numpy() / budgets
    # Where most runs spent their budget, the FLOPs are comparable with it, and a shortfall is real.
    comparable = bool(np.mean(np.abs(np.log(spent)) <= NEAREST) >= 0.8)
    short = spent < (1 - 2 * NEAREST if comparable else MIN_BUDGET_SHARE * np.median(spent))
    findings = []
    if short.any():
        names = f": {listing(rows['run'][short], 3)}" if "run" in rows else ""
        message = (
            f"Left out {plural(int(short.sum()), 'run')} that stopped far short of the "
            f"budget{names}."
        )
        findings.append(Finding("crashed", "warning", message))
        rows, budgets, spent = rows[~short], budgets[~short], spent[~short]
    if not comparable:
        message = (
            f"The runs' FLOPs are {decimals(spent.min(), 2)} to {decimals(spent.max(), 2)} times "
            f"their stated budgets. The law, and so each forecast, is in the stated budgets."
        )
        remedy = "To use the FLOPs, give no flop_budget."
        findings.append(Finding("flops-disagree", "warning", message, remedy=remedy))
    return Budgeted(rows, budgets, comparable, findings)


def unbudgeted(frame: pd.DataFrame) -> list[Finding]:
    """In a log most steps stand for no budget, but in a table of points each row should."""
    stated = frame["flop_budget"] > 0
    if "run" in frame and "step" in frame:
        lacking = set(frame["run"].unique()) - set(frame["run"][stated].unique())
        noun, places = "run", sorted(lacking)
    else:
        noun = "row"
        places = [f"{frame.index.name or 'row'} {place}" for place in sorted(frame.index[~stated])]
    if not places:
        return []
    message = f"Left out {plural(len(places), noun)} without a budget: {listing(places, 3)}."
    return [Finding("no-budget", "warning", message)]


def stated_convention(table: RunTable) -> SizeConvention | None:
    if "size_convention" not in table.frame:
        return None
    stated = sorted(table.frame["size_convention"].dropna().unique())
    if len(stated) > 1:
        raise TableError(
            f"{table.name} mixes the size conventions {listing(stated)}, so its sizes cannot be "
            f"compared. Keep one experiment with {option('where')}, or fit each with "
            f"{option('by')}."
        )
    return stated[0] if stated else None
