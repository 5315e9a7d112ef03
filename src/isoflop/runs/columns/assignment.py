"""Giving one source's columns their roles."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from isoflop.messages.errors import OptionError, TableError, did_you_mean
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import plural
from isoflop.runs.columns.loss_choice import choose_losses
from isoflop.runs.columns.rate_records import is_log_by_tokens, rate_records
from isoflop.runs.columns.recognition import recognise
from isoflop.runs.readers.log import Log
from isoflop.runs.readers.study_layout import set_columns, set_label
from isoflop.runs.table import LEFT_OUT, TOTAL_PARAMS, Origin, codes, constant
from isoflop.runs.vocabulary import roles
from isoflop.runs.vocabulary.loss_units import NATS, unit_named
from isoflop.runs.vocabulary.losses import is_loss, kind_of, loss_unit_of
from isoflop.runs.vocabulary.numbers import (
    as_numbers_if_possible,
    is_empty,
    to_numbers,
    with_logged_nans,
)
from isoflop.runs.vocabulary.roles import ROLES, matches

# A run that grows by this factor after its last loss has trained on without one.
MIN_SILENT_GROWTH = 1.01


class FlopsRatios(NamedTuple):
    """The FLOPs that a `role` states, over 6ND."""

    role: str
    lowest: float
    highest: float
    share_off: float


@dataclass
class Assigned:
    source: str
    frame: pd.DataFrame
    origins: dict[str, list[Origin]]
    findings: list[Finding]
    step_counts_records: bool = False
    """Whether the step is a tracker's own counter, and not one that the trainer gave it."""
    rates: pd.DataFrame | None = None
    flops_ratios: FlopsRatios | None = None


def assign_roles(log: Log, column: Mapping[str, str], *, with_loss: bool = True) -> Assigned:
    """Rename and parse the columns that have a role; several kinds of loss become rows."""
    raw = log.frame
    named = {
        role: own
        for role, name in column.items()
        if name and (own := roles.find_column(name, raw.columns))
    }
    stated = {role: roles.stated_unit(column[role], name) for role, name in named.items()}
    if with_loss and "loss" in column and "loss" not in named:
        raise TableError(
            f"{log.source} has no column '{column['loss']}'. "
            f"{did_you_mean(column['loss'], raw.columns, roles.MISSPELT)}"
        )
    findings = list(log.findings)
    losses: dict[str, str | None] = {}
    if loss := named.pop("loss", None):
        losses = {loss: kind_of(loss)}
    elif with_loss:
        losses, remarks = choose_losses(raw, log.source)
        findings += remarks
    found, remarks = recognise(raw, named, taken=losses, skip={"loss", *column})

    if TOTAL_PARAMS not in named:
        stated[TOTAL_PARAMS] = stated.get("params")
    cells = {role: _parsed(log, name, role, stated.get(role)) for role, name in found.items()}
    for name in raw.columns:
        if name not in found.values() and name not in losses:
            # A column that lost its role to another must not be mistaken for it later.
            kept_as = f"{name}_original" if name in roles.ROLES else name
            cells[kept_as] = with_logged_nans(
                as_numbers_if_possible(raw[name], log.decimal_mark), raw[name]
            )
    counts_records = _follow_records(cells, found.get("step"))
    # A copy gathers the columns into a few blocks, without which a wide table is slow.
    frame = pd.DataFrame(cells, index=raw.index, copy=len(cells) > 50)
    origins = {role: [Origin(name)] for role, name in found.items()}
    every, rates = frame, None
    if losses:
        _name_validation_set(frame, next(iter(losses)))
        frame = _with_losses(frame, log, losses, _loss_units(losses, stated.get("loss")))
        rates = rate_records(every, frame)
        origins = {"loss": list(map(Origin, losses))} | origins
        if "step" not in found:
            findings += _rows_without_loss(log, frame, next(iter(losses)))
    return Assigned(log.source, frame, origins, findings + remarks, counts_records, rates)


def _name_validation_set(frame: pd.DataFrame, loss: str) -> None:
    """Where the loss is that on a set of a study, `validation_set` must not name the holdout."""
    name = loss.rpartition("_")[0]
    if loss in (columns := set_columns(name)) and columns.fingerprint in frame:
        fingerprints = frame[columns.fingerprint]
        frame["validation_set"] = fingerprints.map(partial(set_label, name), na_action="ignore")


def _rows_without_loss(log: Log, kept: pd.DataFrame, loss: str) -> list[Finding]:
    """Many such rows are a log's other records; a few are runs that the user may miss."""
    skipped = log.frame.index.difference(kept.index)
    if not 0 < len(skipped) <= 0.2 * len(log.frame):
        return []
    message = f"Skipped {plural(len(skipped), 'row')} of {log.source} with nothing in '{loss}'."
    return [Finding("runs-skipped", "info", message)]


def _loss_units(losses: Mapping[str, str | None], stated: str | None) -> dict[str, str]:
    """The units that the user or the headers give."""
    if not stated:
        return {name: loss_unit_of(name) for name in losses if loss_unit_of(name) != NATS}
    if not (unit := unit_named(roles.words(stated))):
        raise OptionError(
            f"{option('column')}: '{stated}' is no unit of a loss. Use nats, bits-per-token, "
            "bits-per-byte or perplexity."
        )
    return dict.fromkeys(losses, unit)


def _follow_records(cells: dict[str, pd.Series], origin: str | None) -> bool:
    """Give a tracker's records without a step the one before; say if its counter is the step."""
    if origin == roles.ROW_COUNTER:
        step = cells["step"].iloc[:1000]
        strides = (step.groupby(cells["run"].array[:1000]) if "run" in cells else step).diff()
        return not strides.median() > 1 if strides.count() else True
    if origin and roles.ROW_COUNTER in cells and (step := cells["step"]).hasnans:
        cells["step"] = (step.groupby(cells["run"].array) if "run" in cells else step).ffill()
    return False


def _parsed(log: Log, name: str, role: str, stated_unit: str | None) -> pd.Series:
    cells = log.frame[name]
    if stated_unit:
        unit = roles.stated_factor(stated_unit, role, option("column"))
    else:
        unit = roles.unit_of(name, role)
    if role in ("seed", "wall_time"):
        return as_numbers_if_possible(cells, log.decimal_mark)
    if role in roles.TEXT_ROLES:
        which, labels = pd.factorize(cells.array)
        tidy = [roles.tidy_label(role, label, log.source) for label in labels]
        merged, names = pd.factorize(np.array(tidy, object), sort=True)
        categories = pd.Index(names, dtype="str")
        return pd.Series(
            pd.Categorical.from_codes(np.append(merged, -1)[which], categories), cells.index
        )
    whole = role in roles.COUNT_ROLES and unit == 1
    numbers = to_numbers(cells, log.source, whole=whole, mark=log.decimal_mark)
    if unit != 1 and pd.api.types.is_numeric_dtype(cells):
        numbers = numbers * unit
    elif unit != 1:
        # A cell that carries its own suffix (`124M` under `Params (M)`) is already whole.
        numbers = numbers * np.where(cells.astype(str).str.contains(r"[a-zA-Z]\s*$"), 1, unit)
    return numbers.where(np.isfinite(numbers)) if np.isinf(numbers.to_numpy()).any() else numbers


def _with_losses(
    frame: pd.DataFrame, log: Log, kinds: dict[str, str | None], units: dict[str, str]
) -> pd.DataFrame:
    """A row for each measured loss of the columns in `kinds`."""
    own_unit = loss_unit_of(next(iter(kinds)))
    alike = [name for name in log.frame if is_loss(name) and loss_unit_of(name) == own_unit]
    # In a log of many quantities most cells are empty; in a table of runs an empty loss is news.
    is_sparse = len(kinds) > 1 or len(alike) > 1
    parts = []
    for name, kind in kinds.items():
        values = to_numbers(log.frame[name], log.source, mark=log.decimal_mark)
        part = frame.assign(loss=with_logged_nans(values, log.frame[name]))
        if kind and ("loss_kind" not in part or len(kinds) > 1):
            part["loss_kind"] = constant(kind, len(part))
        if units:
            part["loss_unit"] = constant(units.get(name, NATS), len(part))
        empty = is_empty(log.frame[name], values)
        if empty.any() and not empty.all() and LEFT_OUT not in frame:
            if is_sparse or (empty.mean() > 0.2 and ("step" in frame or is_log_by_tokens(frame))):
                part = part[~empty | _after_the_last_loss(frame, log, empty)]
            elif "step" in frame:
                part = part[~_closing_records(frame, empty)]
            if kind != "train":
                part = _with_scores_beside(part, frame, empty)
        parts.append(part)
    return pd.concat(parts) if len(parts) > 1 else parts[0]


def _with_scores_beside(part: pd.DataFrame, frame: pd.DataFrame, empty: np.ndarray) -> pd.DataFrame:
    """Logs often give a step's scores in a record of their own, which has no loss."""
    names = [
        name
        for name, dtype in frame.dtypes.items()
        if dtype.kind == "f" and name not in ROLES and not matches(name)
    ]
    if "step" not in frame or not (names := [n for n in names if part[n].isna().all()]):
        return part
    keys = ["run"] if "run" in frame else [role for role in ("params", "seed") if role in frame]
    keys.append("step")
    beside = frame.loc[empty & frame["step"].isin(part["step"]).to_numpy(), keys + names]
    logged = beside.groupby(keys, observed=True, as_index=False).last()
    found = part[keys].merge(logged, how="left", on=keys)
    return part.assign(**{name: found[name].to_numpy() for name in names})


def _runs(frame: pd.DataFrame) -> list[np.ndarray]:
    runs = codes(frame, ["run"] if "run" in frame else ["params", "seed"])
    return list(pd.Series(runs).groupby(runs).indices.values())


def _closing_records(frame: pd.DataFrame, empty: np.ndarray) -> np.ndarray:
    """Records without a loss that end a log less than one logging interval after its last."""
    step = frame["step"].to_numpy()
    closing = np.zeros(len(frame), bool)
    for rows in _runs(frame):
        if len(heard := rows[~empty[rows]]) < 2:
            continue
        strides, after = np.diff(step[heard]), rows[rows > heard[-1]]
        if np.mean(strides > 0) > 0.8:
            advance = np.nan_to_num(step[after] - step[heard[-1]])
            closing[after] = (advance >= 0) & (advance < np.nanmedian(strides))
    return closing


def _after_the_last_loss(frame: pd.DataFrame, log: Log, empty: np.ndarray) -> np.ndarray:
    """The empty cells of runs that train on without any loss: NaN, as a data frame holds it."""
    lost = np.zeros(len(frame), bool)
    progress = next((frame[role].to_numpy() for role in ("tokens", "step") if role in frame), None)
    if progress is None or not {"run", "step"} & set(frame.columns):
        return lost
    silent = empty & log.frame[[*filter(is_loss, log.frame.columns)]].isna().all(axis=1).to_numpy()
    for rows in _runs(frame):
        rows = rows[~np.isnan(progress[rows])]
        rows = rows[np.argsort(progress[rows], kind="stable")]
        if not len(heard := np.flatnonzero(~silent[rows])) or empty[rows].all():
            continue
        after, longest_pause = rows[heard[-1] + 1 :], np.diff(heard, prepend=-1).max() - 1
        # Closing records, such as a last evaluation of benchmarks, hardly move the counter.
        trains_on = progress[rows[-1]] > MIN_SILENT_GROWTH * progress[rows[heard[-1]]]
        lost[after] = trains_on and len(after) > 2 * longest_pause
    if "step" in frame and lost.any():
        lost &= ~_closing_records(frame, silent)
    return lost
