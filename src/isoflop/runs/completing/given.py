"""What a log lacks, given by the user."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from isoflop.messages.errors import InputError, OptionError, UnmatchedOptionError, listing
from isoflop.messages.spelling import option
from isoflop.messages.units import parse_number
from isoflop.runs.columns.assignment import Assigned
from isoflop.runs.table import Origin, constant
from isoflop.runs.vocabulary import roles
from isoflop.runs.vocabulary.patterns import UNIT_MARK


def typed(role: str, value: str | float, place: str) -> str | float | None:
    if role not in roles.ROLES:
        return value
    if role in roles.TEXT_ROLES and role != "seed":
        try:
            return roles.tidy_label(role, value, place)
        except InputError as error:
            raise OptionError(str(error)) from None
    return parse_number(value, f"{place} {role}", whole=role in roles.COUNT_ROLES)


def _is_number(value: str | float) -> bool:
    return bool(re.fullmatch(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", str(value).strip()))


def set_values(part: Assigned, values: Mapping[str, str | float]) -> None:
    """`set`: one value for every row, in place of what the source says."""
    for role, value in values.items():
        label = typed(role, value, option("set"))
        if role not in roles.ROLES:
            label = float(value) if _is_number(value) else str(value).strip()
            if (own := roles.find_column(role, part.frame.columns)) and own not in roles.ROLES:
                role = own
        if isinstance(label, str):
            part.frame[role] = constant(label, len(part.frame))
        else:
            part.frame[role] = label
        part.origins[role] = [Origin(f"(set to {value})", "set")]


def from_names(parts: list[Assigned], patterns: Sequence[re.Pattern[str]]) -> None:
    """`name_pattern`: values from each run's name, or else from the folders above it."""
    for pattern in patterns:
        tried, matched = [], []
        for part in parts:
            which, names = _runs(part)
            found = []
            for name in names:
                places = (name, *reversed(Path(part.source).parts), part.source)
                options = (
                    _values(match, name) for place in places for match in pattern.finditer(place)
                )
                found.append(next(filter(_is_plausible, options), {}))
            tried += names
            if any(found):
                matched.append((part, which, pd.DataFrame([*found, {}])))
        numeric = [
            name
            for name in pattern.groupindex
            if all(all(map(_is_number, own[name].dropna())) for *_, own in matched if name in own)
            and name not in roles.ROLES
        ]
        for part, which, values in matched:
            values = values.astype({name: float for name in numeric if name in values})
            _overlay(part, values.iloc[which], Origin("(from names)", "name_pattern"))
        if not matched:
            raise UnmatchedOptionError(
                f"{option('name_pattern')} matches none of the names {listing(tried)}. Sizes are "
                "written like 70M or 1.4B, budgets like 3e19; a bare number needs its unit, as in "
                "{params:millions}.",
                "name_pattern",
            )


def _values(match: re.Match[str], name: str) -> dict[str, Any]:
    place = f"{option('name_pattern')} on '{name}':"
    values: dict[str, Any] = {}
    for group, text in match.groupdict().items():
        label, _, unit = group.partition(UNIT_MARK)
        role = roles.role_or_column(label, place)
        if text and unit:
            values[role] = parse_number(text, place) * roles.stated_factor(unit, role, place)
        elif text:
            values[role] = typed(role, text, place)
    return values


def _is_plausible(values: dict[str, Any]) -> bool:
    """A name may hold both a size and a budget, and the pattern need not say which is which."""
    return values.get("params", 0) < 1e14 and values.get("tokens", 0) < 1e16


def join(parts: list[Assigned], side: Assigned) -> None:
    """`join`: the columns of a side table, for each run that it names."""
    place = f"{option('join')}: {side.source}"
    if "run" not in side.frame:
        raise OptionError(f"{place} needs a column 'run' with the names of the runs.")
    table = side.frame.dropna(subset="run").drop_duplicates()
    rows = {name: row for row, name in enumerate(table["run"])}
    if len(rows) < len(table):
        twice = table["run"][table["run"].duplicated()].iloc[0]
        raise OptionError(f"{place} lists the run '{twice}' twice. Keep one row.")
    values = table.drop(columns="run").reset_index(drop=True)

    def row_of(name: str, folders: list[str]) -> int:
        """The run's own row, or that of a folder it lies in, or of the start of its name."""
        starts = (name[: match.start()] for match in reversed(list(re.finditer(r"[-_/# ]", name))))
        keys = (name, *reversed(name.split("/")), *starts, *folders)
        return next((rows[key] for key in keys if key in rows), -1)

    tried, matched = [], False
    for part in parts:
        which, names = _runs(part)
        folders = _folders(part.source)
        chosen = np.array([*(row_of(name, folders) for name in names), -1])
        tried += names if "run" in part.frame or len(parts) == 1 else folders[:1] or names
        if (chosen >= 0).any():
            matched = True
            origin = Origin(f"(from {Path(side.source).name})", "join")
            _overlay(part, values.reindex(chosen[which]), origin)
    if not matched:
        raise UnmatchedOptionError(
            f"{place} names {listing(rows, 3)}, but the runs are called "
            f"{listing(tried, 3)}. Use those names in its column 'run'.",
            "join",
        )


def _folders(source: str) -> list[str]:
    """Each stretch of a path's folders, such as `adam/70M`, the nearest to the file first."""
    names = Path(source).parent.parts
    return ["/".join(names[start:end]) for end in range(len(names), 0, -1) for start in range(end)]


def _runs(part: Assigned) -> tuple[np.ndarray, list[str]]:
    """The names of the runs, and for each row the place of its own."""
    if "run" not in part.frame:
        return np.zeros(len(part.frame), int), [Path(part.source).stem]
    which, names = pd.factorize(part.frame["run"])
    return which, list(names)


def _overlay(part: Assigned, values: pd.DataFrame, origin: Origin) -> None:
    """Put the values that are given in place of the source's own."""
    for name in values.columns:
        given = values[name].set_axis(part.frame.index)
        if name in part.frame and given.isna().any():
            given = (
                given.astype(object)
                .where(given.notna().to_numpy(), part.frame[name].to_numpy())
                .infer_objects()
            )
        part.frame[name] = given
        if name in roles.ROLES:
            part.origins[name] = [origin]
