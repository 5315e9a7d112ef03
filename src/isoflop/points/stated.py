"""What a table says about its rows: their stage, budgets, schedules and size convention."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from isoflop.accounting.shapes import SizeConvention
from isoflop.messages.errors import InputError, TableError, listing
from isoflop.messages.spelling import option
from isoflop.points.budgets import cluster
from isoflop.points.curves import NEAREST
from isoflop.runs.rows.left_out import FIXED_SCHEDULES
from isoflop.runs.table import Floats, RunTable, has
from isoflop.runs.vocabulary.roles import excludes_embeddings

# A run that spent less than this share of what the others of its budget did has stopped early.
MIN_BUDGET_SHARE = 0.55


class Budgeted(NamedTuple):
    """The rows that reached a stated budget."""

    rows: pd.DataFrame
    budgets: Floats
    comparable: bool
    """Whether the rows' FLOPs are counted as the budgets are."""
    stopped_early: pd.DataFrame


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
    return Budgeted(rows[~short], budgets[~short], comparable, rows[short])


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


def non_embedding_header(table: RunTable) -> str | None:
    """The name of the column of sizes, if it says that they leave the embeddings out."""
    names = [o.text for o in table._origins.get("params", ()) if o.kind != "formula"]
    return names[0] if names and all(map(excludes_embeddings, names)) else None


def decays(rows: pd.DataFrame) -> np.ndarray:
    if "schedule" not in rows:
        return np.zeros(len(rows), bool)
    return (rows["schedule"].notna() & ~rows["schedule"].isin(FIXED_SCHEDULES)).to_numpy()


def could_have_stopped(rows: pd.DataFrame, *, in_log: bool) -> np.ndarray:
    """Checkpoints under a stated schedule that does not depend on the run's length.

    In a table each row of a `cooldown` is a branch that was cooled down; in a log only the last is.
    """
    if "schedule" not in rows:
        return np.zeros(len(rows), bool)
    fixed = [name for name in FIXED_SCHEDULES if not (in_log and name == "cooldown")]
    return rows["schedule"].isin(fixed).to_numpy()


def after_warmup(rows: pd.DataFrame) -> np.ndarray:
    if "warmup_tokens" not in rows or "tokens" not in rows:
        return np.ones(len(rows), bool)
    return ~(rows["tokens"] < rows["warmup_tokens"]).to_numpy()
