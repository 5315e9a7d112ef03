"""A frame of questions in, a frame of forecasts out."""

from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import pandas as pd

from isoflop.messages.errors import InputError, OptionError, listing
from isoflop.messages.keywords import keywords
from isoflop.messages.results import labelled, to_frame
from isoflop.runs.table import RunTable
from isoflop.runs.vocabulary.roles import matches

# How alike a column's name and a keyword are, from 0 to 1, before one is taken for the other.
_MISSPELT = 0.8
_ROLES = {"params": "params", "tokens": "tokens", "flops": "flops", "flop_budget": "flops"}
_OF_RUNS = (
    "To forecast the losses of a table of runs, pass only its `params` and `tokens`, with other "
    "columns renamed or in the index; `Fit.residuals()` has them for the fit's own runs."
)


def is_frame(asked: object) -> bool:
    """Of pandas or Polars."""
    return hasattr(asked, "columns")


def forecasts(
    predictors: Sequence[Callable[..., Any]], frame: Any, common: Mapping[str, Any]
) -> pd.DataFrame:
    """Each `Fit.predict` in turn answers every row. The `common` keywords go with each row."""
    if isinstance(frame, RunTable):
        raise OptionError(f"A run table holds no questions. {_OF_RUNS}")
    frame = frame if isinstance(frame, pd.DataFrame) else frame.to_pandas()
    common = {name: value for name, value in common.items() if value is not None}
    asked = _asked_columns(frame, keywords(predictors[0]))
    if both := [name for name in asked if name in common]:
        raise OptionError(f"`{both[0]}` is both a column and a keyword. Give it once.")
    rows = list(zip(frame.index, frame[asked].to_dict("records"), strict=True))
    answers = [_answer(predict, *row, common) for predict in predictors for row in rows]
    labels = pd.concat([frame] * len(predictors))
    return labelled(to_frame(answers), labels, "asked_").set_axis(labels.index)


def _asked_columns(frame: pd.DataFrame, known: list[str]) -> list[str]:
    """The others are labels, unless a question would be misread without them."""
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise OptionError(f"The questions have two columns named '{twice}'. Keep one.")
    asked = [name for name in frame if name in known]
    for name in (name for name in frame if name not in known):
        meant = get_close_matches(str(name).strip().lower(), known, 1, _MISSPELT)
        if pd.api.types.is_numeric_dtype(frame[name]) and not {"params", "tokens"} <= {*asked}:
            meant += [_ROLES[role] for role, _ in matches(str(name)) if role in _ROLES]
        if meant:
            raise OptionError(
                f"The questions have a column '{name}'. Did you mean '{meant[0]}'? To keep it as a "
                "label, rename it or move it to the index."
            )
    if not asked:
        raise OptionError(f"No column asks a question. Name them from: {listing(known, 30)}.")
    return asked


def _answer(
    predict: Callable[..., Any], label: object, row: Mapping[Any, Any], common: Mapping[str, Any]
) -> Any:
    given = {
        name: cell
        for name, cell in row.items()
        if not (pd.api.types.is_scalar(cell) and (pd.isna(cell) or not str(cell).strip()))
    }
    try:
        if isinstance(answer := predict(**given, **common), list):
            raise OptionError("A row is one question, so it takes no lists. Add a row for each.")
    except InputError as error:
        if len(amounts := [name for name in given if name in (*_ROLES, "loss")]) > 2:
            raise OptionError(
                f"Row {label!r} gives {listing(amounts)}, like a finished run, and a question "
                f"fixes two at most. {_OF_RUNS}"
            ) from None
        raise type(error)(f"Row {label!r} of the questions: {error}") from None
    return answer
