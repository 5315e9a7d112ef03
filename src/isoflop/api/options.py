"""The keywords that the verbs share (docs/python.md), and the tables and estimator they choose."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypedDict, TypeVar

from isoflop.accounting.shapes import SizeConvention
from isoflop.analyses.fit.estimator import Estimator
from isoflop.messages.errors import (
    InputError,
    LeftOutWarning,
    OptionError,
    TableError,
)
from isoflop.messages.progress import counted
from isoflop.messages.spelling import option
from isoflop.points.noise import RAMPS, Noise, given_noise, measure_noise
from isoflop.runs.completing.derived import sized_by_shape
from isoflop.runs.load import Runs, Texts, as_list, read
from isoflop.runs.rows.selection import split
from isoflop.runs.table import RunTable, loss_unit
from isoflop.runs.vocabulary.loss_units import NATS, in_words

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
    whole = read(runs, **given(options, *Reading.__annotations__))
    tables = split(sized_by_shape(whole) if options.get("size") else whole, as_list(by))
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


def estimator_for(table: RunTable, options: Options) -> Estimator:
    settings = given(options, "method", "interval", "noise", "seed")
    noise = settings.get("noise", "auto")
    if isinstance(noise, str | os.PathLike) and noise != "auto" and Path(noise).exists():
        with about_side_file("noise"):
            repeats = read(noise)
            noise = measure_noise(repeats)
        _check_unit("noise", loss_unit(repeats.usable()), table)
    elif str(noise).strip().lower() in RAMPS:
        _check_unit("noise", NATS, table)
    settings["noise"] = given_noise(noise) or "auto"
    return Estimator(**settings)


def _check_unit(name: str, unit: str, table: RunTable) -> None:
    if unit != (own := loss_unit(table.usable())):
        raise OptionError(
            f"{option(name)} is in {in_words(unit)}, and the runs are in {in_words(own)}. Give it "
            "in their unit, or drop it."
        )


@contextmanager
def about_side_file(name: str) -> Iterator[None]:
    """The options for reading apply to the runs alone, so advice to use one needs a detour."""
    try:
        yield
    except InputError as error:
        raise OptionError(
            f"{option(name)}: {error} Options for reading apply to the runs alone; a file that "
            "needs them goes through `isoflop import` first."
        ) from None
