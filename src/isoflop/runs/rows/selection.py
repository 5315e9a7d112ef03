"""The options `where` and `by`."""

import operator
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.messages.errors import OptionError, did_you_mean, listing
from isoflop.messages.spelling import option
from isoflop.messages.units import parse_number
from isoflop.runs.rows.left_out import explain_left_out
from isoflop.runs.table import REASONS, RunTable, Scalar
from isoflop.runs.vocabulary.roles import COUNT_ROLES, MISSPELT, ROLES, find_column, role_named

MAX_GROUPS = 500
FLOPS_TOLERANCE = 0.03
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def column_named(table: RunTable, name: str, place: str) -> str:
    """The table's column for a role, or for the name that the column had in its file."""
    renamed = {origin: role for role, origins in table.columns.items() for origin in origins}
    known = renamed | {column: column for column in table.frame.columns}
    for spelling in (name.strip(), role_named(name), f"{name.strip()}_original"):
        if found := find_column(spelling, known):
            return known[found]
    names = [o.text for own in table._origins.values() for o in own if o.kind == "column"]
    names = list(dict.fromkeys([*names, *table.frame.columns]))
    advice = did_you_mean(name, names, MISSPELT)
    if (role := role_named(name)) in ROLES:  # spelt rightly, so no other column is meant
        advice = (
            f"Name the one that holds it with {option('column', {role: 'NAME'})}, or add it with "
            f"{option('set')}, {option('name_pattern')} or {option('join')}."
        )
    raise OptionError(f"{place}: {table.name} has no column '{name}'. {advice}")


def select(table: RunTable, where: Sequence[str]) -> RunTable:
    frame = table.frame
    for condition in where:
        asked = option("where", condition)
        match = re.fullmatch(r"(.+?)(<=|>=|!=|==|=|<|>)(.*)", condition, re.DOTALL)
        if not match:
            raise OptionError(
                f"{asked} is no condition. Write it like 'dataset=c4' or 'params<1B', in quotes so "
                "that a shell leaves < and > alone."
            )
        name = column_named(table, match[1], option("where"))
        keep = _holds(frame[name], match[2], match[3].strip(), asked)
        if not keep.any():
            held = frame[name].dropna().drop_duplicates().sort_values()
            values = listing((f"{v:g}" if isinstance(v, float) else v for v in held), 12)
            raise OptionError(f"{asked} leaves no rows of {table.name}. '{name}' has: {values}.")
        frame = frame[keep]
    return replace(with_rows(table, frame), where=(*table.where, *where))


def split(table: RunTable, by: Iterable[str]) -> list[RunTable]:
    names = {name: column_named(table, name, option("by")) for name in by}
    if not names:
        return [table]
    groups = table.frame.groupby(list(names.values()), observed=True, dropna=False, sort=True)
    if groups.ngroups > MAX_GROUPS:
        raise OptionError(
            f"{option('by')} makes {groups.ngroups:,} groups; the limit is {MAX_GROUPS}. Keep "
            f"fewer with {option('where')}."
        )
    return [
        replace(with_rows(table, rows), group=dict(zip(names, map(_plain, values), strict=True)))
        for values, rows in groups
    ]


def with_rows(table: RunTable, frame: pd.DataFrame) -> RunTable:
    general = [finding for finding in table.findings if finding.code not in REASONS]
    return replace(table, frame=frame, findings=(*general, *explain_left_out(frame)))


def _plain(value: object) -> Scalar:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    if pd.isna(value):
        return None
    return value if isinstance(value, int | float) else str(value)


def _holds(column: pd.Series, relation: str, value: str, place: str) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        number = parse_number(value, place, whole=column.name in COUNT_ROLES)
        numbers = column.to_numpy(float, na_value=np.nan)
        if column.name == "flops":  # rounding to whole steps must not cut a budget in two
            numbers = np.where(
                np.isclose(numbers, number, rtol=FLOPS_TOLERANCE, atol=0), number, numbers
            )
        if relation in _ORDER:
            return _ORDER[relation](numbers, number)
        equal = np.isclose(numbers, number, rtol=1e-9, atol=0)
    elif relation in _ORDER:
        raise OptionError(f"{place}: '{column.name}' holds text, so only = and != apply.")
    else:
        labels = column.dropna().unique()
        exact = [label for label in labels if str(label).strip() == value]
        loose = [label for label in labels if str(label).strip().lower() == value.lower()]
        equal = column.isin(exact or loose).to_numpy()
    return ~equal if relation == "!=" else equal
