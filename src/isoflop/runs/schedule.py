"""The schedule that a question names: by a word, or as a table of the rate."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from isoflop.messages.errors import OptionError, TableError, listing
from isoflop.messages.spelling import option
from isoflop.messages.units import count, parse_number, percent
from isoflop.runs.columns.assignment import assign_roles
from isoflop.runs.rates import COOLDOWN_FRACTION, Rates
from isoflop.runs.readers import read_file
from isoflop.runs.readers.frames import read_frame
from isoflop.runs.readers.log import Log
from isoflop.runs.table import has

ScheduleSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Schedule"

_NAMES = {"constant": "constant", "cosine": "cosine", "cooldown": "cooldown", "wsd": "cooldown"}
# Lengths are typed as round numbers.
_ROUNDED = 1.03


@dataclass(frozen=True, eq=False)
class Schedule:
    name: str
    """`constant`, `cosine`, `cooldown`, or the source of the table."""
    fraction: float = COOLDOWN_FRACTION
    table: Rates | None = None
    in_steps: bool = False
    """Whether the table counts steps, whose tokens are not known yet."""

    def __str__(self) -> str:
        if self.table:
            return f"the schedule of {self.name}"
        cooldown = f"a linear cooldown to zero over the last {percent(self.fraction, 0)}"
        words = {"constant": "a constant rate", "cosine": "a cosine to a tenth of the peak"}
        return words.get(self.name, cooldown)

    def counted(self, batch_tokens: float | None, tokens: float | None) -> "Schedule":
        """In tokens: steps take the batch if it is known, and otherwise end at `tokens`."""
        if not self.table or not self.in_steps:
            return self
        if not (batch := batch_tokens or (tokens or 0) / self.table.length):
            raise OptionError(
                f"{self.name} counts steps, and the batch of this model is not known. Give the "
                f"length with {option('tokens')}, or add a column `tokens`."
            )
        return replace(self, table=Rates(batch * self.table.tokens, self.table.lr), in_steps=False)

    def rates(self, tokens: float, peak: float = 1.0, warmup: float = 0.0) -> Rates:
        """A name takes this peak and warmup. A table is cut at `tokens`."""
        if not (table := self.table):
            return Rates.named(self.name, tokens, self.fraction, peak, warmup)
        if tokens > _ROUNDED * table.length:
            raise OptionError(
                f"{self.name} ends at {count(table.length)} tokens, before the {count(tokens)} "
                f"that are asked for. Extend it, or drop {option('tokens')}."
            )
        # Schedulers give a factor of the peak, and no language model trains at a rate of 1.
        lr = table.lr * (peak if abs(table.peak - 1) < 0.01 else 1)
        rates = Rates(table.tokens * max(tokens / table.length, 1), lr).until(tokens)
        if not rates.peak > 0:
            raise OptionError(f"{self.name} has no rate above 0 up to {count(tokens)} tokens.")
        return rates


def read_schedule(source: ScheduleSource) -> Schedule:
    if isinstance(source, Schedule):
        return source
    if hasattr(source, "columns"):
        return _of_table(read_frame(source, "the schedule's data frame"))
    name, colon, share = str(source).strip().lower().partition(":")
    if isinstance(source, str) and name in _NAMES and not (colon and _NAMES[name] != "cooldown"):
        return Schedule(_NAMES[name], _fraction(share) if colon else COOLDOWN_FRACTION)
    if not isinstance(source, str | os.PathLike) or not Path(source).expanduser().is_file():
        raise OptionError(
            f"{option('schedule')}: '{source!s:.80}' is neither a schedule nor a file. Give "
            "constant, cosine, cooldown, cooldown:0.1, or a table of `lr` by `tokens` or `step`."
        )
    return _of_table(read_file(Path(source).expanduser()))


def _fraction(text: str) -> float:
    share = parse_number(text.removesuffix("%"), option("schedule")) / (100 if "%" in text else 1)
    if not 0 < share <= 1:
        raise OptionError(
            f"{option('schedule')}: a cooldown takes a share of the run above 0 and up to 1, such "
            f"as cooldown:0.2, not {text}."
        )
    return share


def _of_table(log: Log) -> Schedule:
    frame, source = assign_roles(log, {}, with_loss=False).frame, log.source
    if "step" not in frame and "total_steps" in frame:  # the plural names a column of steps too
        frame["step"] = frame["total_steps"]
    clock = next((role for role in ("tokens", "step") if has(frame, role)), None)
    if not clock or not has(frame, "lr"):
        raise TableError(
            f"{source} is no schedule: that needs numbers under `lr`, and under `tokens` or "
            f"`step`. Its columns are {listing(log.frame.columns, 8)}."
        )
    if "run" in frame and frame["run"].nunique() > 1:
        raise TableError(f"{source} holds several runs. Keep the rows of one schedule.")
    # A log gives its rate in few of its records; in a plain table a gap is a slip.
    is_log = len(frame.columns) > 2 and frame["lr"].isna().mean() > 0.2
    frame = frame.dropna(subset=["lr"] if is_log else [clock, "lr"], how="all")
    time, lr = frame[clock].to_numpy(float), frame["lr"].to_numpy(float)

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            place = f"{frame.index.name or 'row'} {frame.index[np.argmax(wrong)]}"
            raise TableError(f"{source}, {place}: {problem}")

    refuse(~(time >= 0), f"`{clock}` must be a number of 0 or more.")
    refuse(~(lr >= 0), "`lr` must be a number of 0 or more.")
    refuse(lr > 1.01, "`lr` is above 1. Give the rate itself, or its share of the peak.")
    if len(np.unique(time)) < len(time):  # a sudden change is two rows at one place, in order
        refuse(np.diff(time, prepend=0) < 0, f"`{clock}` falls. Keep one schedule, in order.")
    if len(np.unique(time)) < 2 or not lr.any():
        raise TableError(f"{source} needs two rows or more, its start and its end, and a rate.")
    order = np.argsort(time, kind="stable")
    batch = frame.get("batch_tokens", pd.Series([np.nan]))
    if has_batch := clock == "step" and batch.nunique() == 1:
        time = time * batch.max()
    table = Rates.of(time[order], lr[order])
    return Schedule(source, table=table, in_steps=clock == "step" and not has_batch)
