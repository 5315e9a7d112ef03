"""The run table: a row is one measured loss of one run at one token count."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from isoflop.messages.errors import InputError, TableError
from isoflop.messages.findings import Finding, Severity
from isoflop.messages.layout import wrap
from isoflop.messages.results import Result
from isoflop.messages.spelling import option
from isoflop.messages.units import Style, count, decimals, integer, plural, scientific, span
from isoflop.runs.export import write_table
from isoflop.runs.vocabulary.loss_units import NATS, SCALES, LossUnit, in_words
from isoflop.runs.vocabulary.roles import ROLES

# Why a row is not used, or missing where it is. Rows are marked and never removed.
LEFT_OUT = "left_out"
# The code of each reason, how much it matters, and what it says. The first that applies is given.
REASONS: dict[str, tuple[Severity, str]] = {
    "duplicate-rows": ("info", "a copy of another row"),
    "restarted": ("info", "a later record of the same step replaces it"),
    "diverged": ("warning", "the run diverged"),
    "bad-loss": ("warning", "the loss is missing, NaN, infinite, zero or negative"),
    "crashed": ("warning", "the run crashed or has not finished"),
    "untrained": ("info", "measured before training began"),
    "bad-size": ("warning", "size, tokens or FLOPs are missing, zero or negative"),
}
# A mixture of experts has both. The second is a role; the first repeats `params`.
ACTIVE_PARAMS, TOTAL_PARAMS = "active_params", "total_params"

Scalar = str | float | int | bool | None
Floats = NDArray[np.float64]
KIND_WORDS = {"val": "validation", "train": "training"}


class Origin(NamedTuple):
    """Where a role's values came from. The text is what the user sees of that."""

    text: str
    kind: Literal["column", "formula", "set", "name_pattern", "join", "inferred"] = "column"
    inputs: tuple[str, ...] = ()
    """The roles in a formula."""


@dataclass(frozen=True, repr=False, eq=False)
class RunTable(Result):
    """Measured losses under their roles' names, ordered by run, kind of loss and tokens."""

    frame: pd.DataFrame
    _origins: dict[str, list[Origin]]
    sources: tuple[str, ...]
    findings: tuple[Finding, ...] = ()
    group: dict[str, Scalar] = field(default_factory=dict)
    """The values that `by` split on."""
    where: tuple[str, ...] = ()
    reading: dict[str, Any] = field(default_factory=dict)
    """The other options that it was read with."""
    _rates: pd.DataFrame | None = None
    """Each `run`'s logged `lr` by `step` or `tokens`. The frame's own `lr` is the peak."""

    @property
    def columns(self) -> dict[str, list[str]]:
        """Where each role came from."""
        return {role: [origin.text for origin in own] for role, own in self._origins.items()}

    @property
    def name(self) -> str:
        """What messages call this table."""
        more = f" and {len(self.sources) - 1} more" if len(self.sources) > 1 else ""
        return self.sources[0] + more + (f" ({group_label(self.group)})" if self.group else "")

    @property
    def rows(self) -> int:
        return len(self.frame)

    def usable(self, *roles: str, kind: str | None = None) -> pd.DataFrame:
        """The rows to analyse, which need `roles`: those of `kind` (by default val), if any."""
        frame = self.frame
        if missing := [role for role in roles if not has(frame, role)]:
            raise TableError(f"{self.name}: {_how_to_supply(missing[0], frame)}")
        keep = frame[LEFT_OUT].isna().to_numpy()
        if not keep.any():
            why = _left_out(frame[LEFT_OUT])
            raise TableError(f"{self.name}: no row can be used ({why}). {_how_to_keep(frame)}")
        for role in roles:
            if (lacking := keep & frame[role].array.isna()).any():
                where = f"run '{frame['run'][lacking].iloc[0]}'" if "run" in frame else "some rows"
                raise TableError(f"{self.name}, {where}: {_how_to_supply(role, frame[lacking])}")
        rows = _of_kind(frame, keep, kind)
        if len(scales := {SCALES[unit].unit for unit in loss_units(rows)}) > 1:
            raise TableError(
                f"{self.name} mixes losses in {' and '.join(sorted(map(in_words, scales)))}, which "
                f"cannot be compared. Keep one unit with {option('where', 'loss_unit=UNIT')}, or "
                f"if they are the same, state it with {option('set', {'loss_unit': 'UNIT'})}."
            )
        return rows

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as CSV, TSV, Parquet, JSON, JSON Lines or xlsx, by the file's ending."""
        inputs = filter(None, (*self.sources, self.reading.get("join")))
        if any(Path(path).resolve() == Path(source).resolve() for source in inputs):
            raise InputError(f"{path} is one of the inputs. Write to another file.")
        write_table(self.frame, Path(path))

    def to_dict(self) -> dict[str, Any]:
        findings = [asdict(finding) for finding in self.findings]
        return {"rows": self.rows, "columns": self.columns, "findings": findings}

    def _rows(self) -> pd.DataFrame:
        return self.frame.copy()

    def brief(self) -> str:
        """What was read, with only the columns that had to be chosen."""
        origins = self._columns_text(
            role
            for role in ("params", TOTAL_PARAMS, "tokens", "flops", "flop_budget", "loss")
            if (own := self._origins.get(role))
            and own != [Origin(role)]
            and [origin.inputs for origin in own] != [("params", "tokens")]
        )
        return wrap(self._extent() + (f" Columns: {origins}" if origins else ""), rest="    ")

    def __str__(self) -> str:
        lines = self._extent(), f"Columns: {self._columns_text(self._origins)}"
        return "\n".join(wrap(line, rest="    ") for line in lines)

    def _columns_text(self, roles: Iterable[str]) -> str:
        names = self.columns
        return ", ".join(
            role if names[role] == [role] else f"{role}={'|'.join(names[role][:3])}"
            for role in roles
        )

    def _extent(self) -> str:
        runs = f" of {plural(self.frame['run'].nunique(), 'run')}" if "run" in self.frame else ""
        where = f" where {' and '.join(self.where)}" if self.where else ""
        keep = self.frame[LEFT_OUT].isna().to_numpy()
        ranges = ", ".join(_ranges(_of_kind(self.frame, keep)))
        left_out = "" if keep.all() else f" Left out {_left_out(self.frame[LEFT_OUT])}."
        read = f"Read {plural(self.rows, 'row')}{runs} from {self.name}{where}"
        return read + (f": {ranges}." if keep.any() else ".") + left_out


def _of_kind(frame: pd.DataFrame, keep: np.ndarray, kind: str | None = None) -> pd.DataFrame:
    if (
        "loss_kind" in frame
        and (val := keep & (frame["loss_kind"] == (kind or "val")).to_numpy()).any()
    ):
        keep = val | (keep & frame["loss_kind"].isna().to_numpy())
    return frame if keep.all() else frame[keep]


def left_out_as(frame: pd.DataFrame, *reasons: str) -> pd.Series:
    """Whether each row is left out for a reason with one of these codes."""
    return frame[LEFT_OUT].isin([text for _, text in map(REASONS.__getitem__, reasons)])


def loss_units(frame: pd.DataFrame) -> set[str]:
    """The units of these rows' losses. Those that state none are in nats."""
    if "loss_unit" not in frame:
        return {NATS}
    return {NATS if pd.isna(unit) else unit for unit in frame["loss_unit"].unique()}


def loss_unit(usable: pd.DataFrame) -> LossUnit:
    """The one scale of usable rows."""
    return SCALES[min(loss_units(usable), default=NATS)].unit


def constant(label: str, rows: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(rows, np.int8), [label])


def has(frame: pd.DataFrame, role: str) -> bool:
    return role in frame and not frame[role].array.isna().all()


def labels(frame: pd.DataFrame) -> list[str]:
    """Columns of text that could name an experiment."""
    return [
        name
        for name, dtype in frame.dtypes.items()
        if not pd.api.types.is_numeric_dtype(dtype)
        and name not in ("loss_kind", "loss_unit", "state", "wall_time", LEFT_OUT)
    ]


def numeric_labels(frame: pd.DataFrame) -> list[str]:
    """Columns without a role that take a few numbers, like a weight decay or a count of experts."""
    names = sorted(
        name for name, dtype in frame.dtypes.items() if dtype.kind in "fiub" and name not in ROLES
    )
    return [name for name in names if 1 < frame[name].nunique() <= min(20, len(frame) / 3)]


def group_label(group: dict[str, Scalar]) -> str:
    return ", ".join(f"{name}={value}" for name, value in group.items())


def codes(frame: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """A number for each row, equal where the rows agree in those of `columns` that exist."""
    combined = np.zeros(len(frame), np.int64)
    for name in columns:
        if name in frame:
            column = frame[name].array
            if isinstance(column, pd.Categorical):
                own = column.codes
                count = len(column.categories) + 1
            else:
                own, values = pd.factorize(frame[name], sort=True, use_na_sentinel=False)
                count = len(values)
            if combined.max(initial=0) > 2**30:
                combined = np.unique(combined, return_inverse=True)[1]
            combined = combined * count + own % np.int64(count)
    return combined


def curves(frame: pd.DataFrame, min_rows: int = 1) -> list[slice]:
    """The slices of rows that each hold one run's losses of one kind."""
    if "run" not in frame:
        return [slice(row, row + 1) for row in range(len(frame))] if min_rows == 1 else []
    starts = np.flatnonzero(np.diff(codes(frame, ["run", "loss_kind"]), prepend=-1, append=-1))
    return [slice(*ends) for ends in pairwise(starts.tolist()) if ends[1] - ends[0] >= min_rows]


def _how_to_keep(frame: pd.DataFrame) -> str:
    if "step" in frame and "total_steps" in frame:
        is_short = left_out_as(frame, "crashed") & (frame["step"] < frame["total_steps"])
        if is_short.any():
            return (
                "If it was meant to stop early, as at a time limit, ignore the planned steps with "
                f"{option('column', {'total_steps': ''})}"
            )
    return "Check the loss column."


def _how_to_supply(role: str, frame: pd.DataFrame) -> str:
    column = option("column", {role: "NAME"})
    if role == "params":
        shapes = frame[["depth", "width"]] if has(frame, "depth") and has(frame, "width") else None
        if shapes is not None and len(shapes.drop_duplicates()) > 1:  # so no one size will do
            return (
                f"the model size is missing. Name its column with {column}, give it with "
                f"{option('name_pattern', '{params}')} or {option('join', 'FILE')}, or let a fit "
                f"count it from depth and width with {option('size', 'no-head')}."
            )
        return (
            f"the model size is missing. Name its column with {column}, or give it with "
            f"{option('set', {'params': '124M'})}, {option('name_pattern', '{params}')} or "
            f"{option('join', 'FILE')}. The first gives every row the same size."
        )
    if role in ("tokens", "flops") and has(frame, "step"):
        hint = {"seq_len": 2048} if has(frame, "batch_size") else {"batch_tokens": 524288}
        return (
            f"there are steps but no tokens. Give those of your steps, as in {option('set', hint)}."
        )
    if role in ("tokens", "flops"):
        either = " or ".join(option("column", {name: "NAME"}) for name in ("tokens", "flops"))
        return f"tokens and FLOPs are missing. Name one with {either}."
    return f"'{role}' is missing. Name its column with {column}, or use {option('set')}."


def _ranges(rows: pd.DataFrame) -> list[str]:
    """Sizes, tokens, FLOPs and losses of the rows that a fit would use."""

    def extent(name: str, noun: str, style: Style = count) -> list[str]:
        if name not in rows or not rows[name].count():
            return []
        return [noun.format(span(rows[name].min(), rows[name].max(), style))]

    def labels(name: str) -> list[str]:
        return sorted(rows[name].dropna().unique()) if name in rows else []

    sizes = extent("params", "{} parameters")
    if TOTAL_PARAMS in rows:
        sizes = [" ".join(extent("params", "{} active parameters") + extent(TOTAL_PARAMS, "of {}"))]
    kinds, units = labels("loss_kind"), labels("loss_unit") or [NATS]
    loss = f"{KIND_WORDS[kinds[0]]} loss" if len(kinds) == 1 else "loss"
    return [
        *sizes,
        *(extent("tokens", "{} tokens") or extent("step", "steps {}", integer)),
        *extent("flops", "{} FLOPs", scientific),
        *extent("loss", f"{loss} {{}} {' and '.join(map(in_words, units))}", decimals),
    ]


def _left_out(reasons: pd.Series) -> str:
    counts = reasons.value_counts().loc[lambda counts: counts > 0]
    return "; ".join(f"{plural(n, 'row')}: {reason}" for reason, n in counts.items())
