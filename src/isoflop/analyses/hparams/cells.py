"""A sweep's cells, which are the trials of each size and length, and the settings that vary."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from isoflop.points.budgets import cluster
from isoflop.points.curves import run_ends, smoothed
from isoflop.points.unlike import refuse_unlike
from isoflop.points.varying import TUNED
from isoflop.runs.table import ACTIVE_PARAMS, TOTAL_PARAMS, RunTable, codes, has, labels
from isoflop.runs.vocabulary.losses import is_loss
from isoflop.runs.vocabulary.roles import ROLES, matches

MIN_TRIALS = 5
MIN_VALUES = 3
MAX_LABELS = 20

Key = tuple[float, float]
"""Size and tokens; 1 where the table does not state them."""
Cells = dict[Key, pd.DataFrame]

WEIGHT_DECAY = re.compile(r"(?i)weight.?decay|(?<![a-z])wd(?![a-z])")
MOMENTUM = re.compile(r"(?i)beta|β|momentum")
_NO_SETTING = re.compile(
    r"(?i)(?<![a-z])(id|idx|index|trial|rep|replicate|seed|unnamed|original|acc|accuracy|score"
    r"|(run)?time|hours|seconds|rank|(gpu|node|device)s?|mfu|throughput)(?![a-z])"
)


def _sequence_lengths(frame: pd.DataFrame) -> pd.Series:
    both = frame.reindex(columns=["batch_tokens", "batch_size"])
    return (both["batch_tokens"] / both["batch_size"]).dropna().round()


def seq_len_of(frame: pd.DataFrame) -> float | None:
    """The tokens in a sequence, if the rows agree on them."""
    lengths = _sequence_lengths(frame)
    return float(lengths.iloc[0]) if lengths.nunique() == 1 else None


def with_batch(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows with the column `batch`, and its unit. Sequences of unequal length are no unit."""
    if has(frame, "batch_size") and _sequence_lengths(frame).nunique() <= 1:
        return frame.assign(batch=frame["batch_size"]), "sequences"
    return frame.assign(batch=frame.get("batch_tokens", np.nan)), "tokens"


@dataclass(frozen=True, eq=False)
class Trials:
    """A sweep's rows with `size`, `tokens`, `lr` and `batch`, each 1 unless it is `stated`."""

    rows: pd.DataFrame
    stated: frozenset[str]
    size: str | None
    """The role that tells the models apart."""
    batch_unit: str

    @classmethod
    def of(cls, table: RunTable, kind: str | None = None) -> "Trials":
        size, batch = (
            next((role for role in roles if has(table.frame, role)), None)
            for roles in (("params", "width"), ("batch_tokens", "batch_size"))
        )
        roles = [role for role in (size, "tokens", "lr", batch) if role and has(table.frame, role)]
        frame = table.usable(*roles, kind=kind)
        if has(frame, "stage") and (frame["stage"] == "sweep").any():
            frame = frame[frame["stage"] == "sweep"]
        refuse_unlike(frame, table.name)
        for steps in {"step", "total_steps"} & set(frame.columns):
            lengths = frame[steps][run_ends(frame)]
            if lengths.max() > 1.1 * lengths.min():  # only tokens can tell what is of one length
                table.usable("tokens", kind=kind)
        frame, unit = with_batch(frame.assign(size=frame[size] if size else np.nan))
        names = {"size", "tokens", "lr", "batch"}
        stated = frozenset(name for name in names if has(frame, name))
        frame = frame.assign(**dict.fromkeys(names - stated, 1.0))
        return cls(frame[(frame["lr"] > 0) & (frame["batch"] > 0)], stated, size, unit)

    @cached_property
    def finals(self) -> pd.DataFrame:
        rows = self.rows
        position = rows["tokens" if "tokens" in self.stated or "step" not in rows else "step"]
        loss = smoothed(rows.assign(tokens=position, flops=position))["loss"].to_numpy()
        return in_cells(rows.assign(loss=loss)[run_ends(rows)])

    @cached_property
    def others(self) -> tuple[str, ...]:
        """The swept settings beside the rate and the batch.

        A column that follows from the settings before it, as steps do from the batch, is none.
        """
        rows, found = self.finals, ["size", "tokens", "lr", "batch"]
        for name in filter(self._could_be_set, ("beta2", "warmup_steps", *rows.columns)):
            values = rows[name].groupby(codes(rows, found)).nunique().max()
            if values >= (2 if TUNED.search(name) else MIN_VALUES):
                found.append(name)
        return tuple(found[4:])

    def _could_be_set(self, name: str) -> bool:
        rows = self.finals
        if name not in rows or rows[name].dtype.kind not in "fiu":
            return False
        if name in ("beta2", "warmup_steps", "warmup_tokens"):
            return True
        if name in (*ROLES, ACTIVE_PARAMS) or matches(name) or _NO_SETTING.search(name):
            return False
        if is_loss(name) and not re.search(r"(?i)z.?loss|weight|coef", name):
            return False
        # What is measured takes a new value in every run, and one of many digits.
        values = rows[name].dropna().unique()
        is_round = all(float(f"{value:.2g}") == value for value in values[:100])
        return is_round or 2 * len(values) <= len(rows) or bool(WEIGHT_DECAY.search(name))

    @cached_property
    def cells(self) -> Cells:
        return cells_of(self.finals, self.others)

    def is_swept(self, cell: pd.DataFrame) -> bool:
        values = cell[["lr", "batch", *self.others]].nunique()
        return bool(values.max() >= (2 if len(cell) >= MIN_TRIALS else MIN_VALUES))

    @cached_property
    def _labels(self) -> list[str]:
        rows = self.finals
        names = [name for name in labels(rows) if name not in ("run", "seed", "source")]
        return [name for name in names if 1 < rows[name].nunique() <= MAX_LABELS]

    def mixed_by(self) -> str | None:
        """A column, such as the optimizer, with a sweep of its own for several of its values."""
        rows = self.finals
        for name in [*self._labels, *([TOTAL_PARAMS] if TOTAL_PARAMS in rows else [])]:
            rates = rows.groupby([name, "size", "tokens"], observed=True)["lr"].nunique()
            swept = rates[rates >= MIN_VALUES].index.to_frame(index=False)
            if name == TOTAL_PARAMS:  # a total may well grow with the size
                swept = swept[swept.duplicated(["size", "tokens"], keep=False)]
            if swept[name].nunique() > 1:
                return name
        return None

    def is_a_sweep(self) -> bool:
        """Whether an optimizer's setting varies in a cell, and not just from arm to arm."""
        rows = self.finals
        names = ["lr", "batch", *filter(TUNED.search, self.others)]
        return all(
            rows.groupby(codes(rows, ["size", "tokens", *apart]))[names].nunique().max(axis=None)
            >= least
            for apart, least in [([], MIN_VALUES), *(([name], 2) for name in self._labels)]
        )


def in_cells(rows: pd.DataFrame) -> pd.DataFrame:
    """With one token count for each cell: runs with different batches stop a few tokens apart."""
    tokens, trial = rows["tokens"].to_numpy().copy(), codes(rows, ["lr", "batch"]).astype(float)
    for own in rows.groupby("size").indices.values():
        tokens[own] = cluster(tokens[own], trial[own])
    return rows.assign(tokens=tokens)


def cells_of(rows: pd.DataFrame, others: tuple[str, ...] = ()) -> Cells:
    """Of rows from `in_cells`, with seeds averaged."""
    if has(rows, "seed") and rows["seed"].nunique() > 1:
        setting = codes(rows, ["size", "tokens", "lr", "batch", "beta2", "warmup_tokens", *others])
        rows = rows.assign(loss=rows["loss"].groupby(setting).transform("mean").to_numpy())
    return dict(iter(rows.groupby(["size", "tokens"])))


def lowest_by_setting(cell: pd.DataFrame) -> pd.DataFrame:
    """For each batch size and rate, the row with the lowest loss: the best over β₂ and the rest."""
    return cell.sort_values(["batch", "lr", "loss"]).drop_duplicates(["batch", "lr"])


def profile(cell: pd.DataFrame, name: str, others: tuple[str, ...]) -> pd.Series:
    """The lowest loss at each value of a setting, among trials that differ in it alone.

    On a grid that is the best over the other settings. Where one setting is changed at a time, it
    is the line through the baseline, whose loss the other changes must not lower.
    """
    line = codes(cell, [other for other in ("lr", "batch", *others) if other != name])
    values = cell[name].groupby(line).transform("nunique")
    own = cell[(values >= max(2, min(values.max(), MIN_VALUES))).to_numpy()]
    return own.groupby(name)["loss"].min()
