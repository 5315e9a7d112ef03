"""Results in a notebook: as data frames, and with short reprs."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar, get_args, get_type_hints

from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding
from isoflop.messages.layout import Printable

if TYPE_CHECKING:
    from pandas import DataFrame

# In characters: a result's repr, and that of the records in one of its members.
LINE, SCREEN = 160, 1500


class _Abridged:
    """A sequence of records whose repr stops after a screenful."""

    def __new__(cls, records: Iterable[Any] = ()) -> Any:
        plain: Any = list if issubclass(cls, list) else tuple
        items = plain(records)
        # `asdict` fills a sequence of the same type with dictionaries, and that must be plain.
        return plain.__new__(cls, items) if all(map(is_dataclass, items[:1])) else items

    def __repr__(self: Any) -> str:
        shown: list[str] = []
        for text in map(repr, self):
            if shown and sum(map(len, shown)) + len(text) > SCREEN:
                shown.append(f"... and {len(self) - len(shown):,} more")
                break
            shown.append(text)
        return ("[{}]" if isinstance(self, list) else "({})").format(",\n ".join(shown))


class Records(_Abridged, tuple[Any, ...]):
    pass


class _RecordList(_Abridged, list[Any]):
    pass


class Result(Printable):
    """A dataclass that names what its frame holds."""

    _ROWS: ClassVar[str] = ""
    """The member that has a record for each row. Without one, the result is a single row."""
    _COLUMNS: ClassVar[str] = ""
    """The members that stand in every row, such as `exponent loss_law.exponent`."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if type(value) in (tuple, list) and value and is_dataclass(value[0]):
                vars(self)[name] = (Records if type(value) is tuple else _RecordList)(value)

    def to_frame(self) -> "DataFrame":
        """As a pandas frame, with an estimate as `NAME`, `NAME_low` and `NAME_high`."""
        return to_frame([self])

    def _records(self) -> Iterable[Any]:
        return getattr(self, self._ROWS) if self._ROWS else [{}]

    def _rows(self) -> "list[dict[str, Any]] | DataFrame":
        import pandas as pd

        own = {
            path.replace(".", "_"): reduce(lambda a, b: a and getattr(a, b), path.split("."), self)
            for path in self._COLUMNS.split()
        }
        if rows := [_row(record, own) for record in self._records()]:
            return rows
        record = get_args(get_type_hints(type(self))[self._ROWS])[0]
        return pd.DataFrame(columns=[field.name for field in fields(record) if field.repr])

    def __repr__(self) -> str:
        group = "".join(f" {key}={value}" for key, value in getattr(self, "group", {}).items())
        gist = getattr(self, "headline", self.__str__)()
        return f"<{textwrap.shorten(f'{type(self).__name__}{group}: {gist}', LINE)}>"


def to_frame(results: Any) -> "DataFrame":
    """One pandas frame of a list of results, with the values of each `group` as columns.

    It also takes the records in a result, such as `fit.optima` or `comparison.rungs`.
    """
    import pandas as pd

    many = isinstance(results, Iterable) and not isinstance(results, str | pd.DataFrame)
    parts, groups = [], []
    for result in results if many else [results]:
        if not is_dataclass(result):
            raise InputError(f"to_frame takes results of isoflop, not a {type(result).__name__}.")
        parts.append(result._rows() if isinstance(result, Result) else [_row(result)])
        groups += [getattr(result, "group", {})] * len(parts[-1])
    filled = [part for part in parts if len(part)] or parts
    if any(isinstance(part, pd.DataFrame) for part in filled):
        frame = pd.concat(map(pd.DataFrame, filled), ignore_index=True)
    else:
        rows = [row for part in filled for row in part]
        fullest_first = (name for row in sorted(rows, key=len, reverse=True) for name in row)
        frame = pd.DataFrame(rows, columns=list(dict.fromkeys(fullest_first)))
        # A record that some rows lack, such as `forecast`, has its own columns from the others.
        for name in frame.columns[frame.isna().all()]:
            if any(other.startswith(f"{name}_") for other in frame.columns):
                del frame[name]
    return labelled(frame, pd.DataFrame(groups), "group_")


def labelled(frame: "DataFrame", labels: "DataFrame", prefix: str) -> "DataFrame":
    """With the labels in front. One whose name is taken by other values gets the prefix."""
    for name in reversed(labels.columns):
        values, free = labels[name].array, name
        if name in frame and frame[name].tolist() == values.tolist():
            continue
        while free in frame or (free != name and free in labels):
            free = f"{prefix}{free}"
        frame.insert(0, free, values)
    return frame


def _row(*parts: Any) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, cell in (pair for part in parts for pair in _cells("", part)):
        while name in row:
            name += "_"
        row[name] = cell
    return row


def _cells(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """What a field keeps out of its repr stays out of a frame too."""
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value) if field.repr}
    if isinstance(value, Mapping):
        if value.keys() == {"value", "low", "high"} and name:
            value = {"": value["value"], "low": value["low"], "high": value["high"]}
        for key, part in value.items():
            yield from _cells("_".join(filter(None, [name, key])), part)
    elif isinstance(value, tuple) and all(isinstance(item, str | Finding) for item in value):
        yield name, ", ".join(item if isinstance(item, str) else item.code for item in value)
    elif isinstance(value, tuple) and len(value) == 2:
        yield from zip((f"{name}_low", f"{name}_high"), value, strict=True)
    else:
        yield name, value
