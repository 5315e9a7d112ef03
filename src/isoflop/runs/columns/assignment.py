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
from isoflop.runs.columns.loss_rows import with_losses
from isoflop.runs.columns.recognition import recognise
from isoflop.runs.columns.sample import Sample
from isoflop.runs.readers.log import Log
from isoflop.runs.readers.study_layout import set_columns, set_label
from isoflop.runs.table import ACTIVE_PARAMS, TOTAL_PARAMS, Origin
from isoflop.runs.vocabulary import roles
from isoflop.runs.vocabulary.loss_units import NATS, unit_named
from isoflop.runs.vocabulary.losses import kind_of, loss_unit_of
from isoflop.runs.vocabulary.numbers import as_numbers_if_possible, to_numbers, with_logged_nans
from isoflop.runs.vocabulary.phrases import LAST_RESORT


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
            f"{did_you_mean(column['loss'], raw.columns)}"
        )
    findings = list(log.findings)
    losses: dict[str, str | None] = {}
    if loss := named.pop("loss", None):
        losses = {loss: kind_of(loss)}
    elif with_loss:
        losses, remarks = choose_losses(raw, log.source)
        findings += remarks
    found, remarks = recognise(raw, named, taken=losses, skip={"loss", *column})

    cells = {role: _parsed(log, name, role, stated.get(role)) for role, name in found.items()}
    for name in raw.columns:
        if name not in found.values() and name not in losses:
            # A column that lost its role to another must not be mistaken for it later.
            kept_as = f"{name}_original" if name in roles.ROLES else name
            cells[kept_as] = with_logged_nans(
                as_numbers_if_possible(raw[name], log.decimal_mark), raw[name]
            )
    if roles.is_active(found.get("params", "")):
        _keep_both_counts(cells, log, stated.get("params"))
    counts_records = _follow_records(cells, found.get("step"))
    # A copy gathers the columns into a few blocks, without which a wide table is slow.
    frame = pd.DataFrame(cells, index=raw.index, copy=len(cells) > 50)
    origins = {role: [Origin(name)] for role, name in found.items()}
    if losses:
        _name_validation_set(frame, next(iter(losses)))
        frame = with_losses(frame, log, losses, _loss_units(losses, stated.get("loss")))
        origins = {"loss": list(map(Origin, losses))} | origins
        if "step" not in found:
            findings += _rows_without_loss(log, frame, next(iter(losses)))
    return Assigned(log.source, frame, origins, findings + remarks, counts_records)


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


def _keep_both_counts(cells: dict[str, pd.Series], log: Log, unit: str | None) -> None:
    """Of a mixture of experts, under names that a second reading knows again."""
    totals = sorted(
        (rank, name)
        for name in log.frame.columns
        for role, rank in roles.matches(name)
        if role == "params" and rank < LAST_RESORT and not roles.is_active(name)
    )
    for name in sorted((name for _, name in totals), key=lambda name: "total" not in name.lower()):
        kept_as = f"{name}_original" if name in roles.ROLES else name
        if kept_as not in cells or not Sample(log.frame, None).is_numeric(name):
            continue
        if ((total := _parsed(log, name, "params", unit)) > cells["params"]).any():
            del cells[kept_as]
            # A dense model beside them may state its total alone.
            cells["params"] = cells["params"].fillna(total)
            cells |= {ACTIVE_PARAMS: cells["params"], TOTAL_PARAMS: total}
            return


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
