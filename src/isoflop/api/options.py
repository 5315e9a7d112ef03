"""The keywords that the verbs share (docs/python.md), and the tables that they select."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, TypeVar

from isoflop.accounting.shapes import SizeConvention
from isoflop.messages.errors import (
    InputError,
    LeftOutWarning,
    OptionError,
    TableError,
)
from isoflop.messages.progress import counted
from isoflop.points.noise import Noise
from isoflop.runs.load import Runs, Texts, as_list, read
from isoflop.runs.rows.selection import split
from isoflop.runs.table import RunTable

Result = TypeVar("Result")


class Reading(TypedDict, total=False):
    """The keywords of `isoflop.read`."""

    where: Texts
    column: Mapping[str, str] | None
    set: Mapping[str, str | float] | None
    join: Any
    name_pattern: Texts
    line_pattern: Texts
    encoding: str | None


class Options(Reading, total=False):
    """The keywords of every verb that fits."""

    size: SizeConvention | None
    method: str
    interval: str
    noise: str | float | os.PathLike[str] | Noise
    seed: int
    sweep: Runs | None
    metric: Texts | None


def given(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names if options.get(name) is not None}


def for_each_group(
    runs: Runs,
    by: Texts | None,
    options: Mapping[str, Any],
    verb: Callable[[RunTable], Result],
) -> Result | list[Result]:
    """The verb's result for the table, or for each of its groups that allows one."""
    results, failures = [], []
    tables = split(read(runs, **given(options, *Reading.__annotations__)), as_list(by))
    for table in counted(tables, "Analysing the runs"):
        try:
            results.append(verb(table))
        except OptionError:
            raise
        except InputError as error:
            named = isinstance(error, TableError)
            failures.append(error if named else TableError(f"{table.name}: {error}"))
    if not results:
        raise failures[0]
    for failure in failures:
        warnings.warn(f"Left out {failure}", LeftOutWarning, stacklevel=4)
    return results if by else results[0]
