"""A study under another size convention."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.interpolate import Akima1DInterpolator

from isoflop.accounting.shapes import (
    FLOPS_PER_PARAM_TOKEN,
    SIZE_CONVENTIONS,
    SizeConvention,
    size_offset,
)
from isoflop.messages.errors import InputError, OptionError, did_you_mean
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.points.convention import convention_of, infer_convention
from isoflop.points.curves import NEAREST
from isoflop.points.points import Points
from isoflop.runs.table import RunTable

_NEEDS = {
    "with-head": (),
    "no-head": ("width", "vocab_size"),
    "with-attention": ("depth", "width", "seq_len"),
    "exact": ("depth", "width"),
    "total": ("depth", "width", "vocab_size"),
}


def _offset(frame: pd.DataFrame, convention: str) -> np.ndarray:
    for role in _NEEDS[convention]:
        if role not in frame or frame[role].hasnans:
            raise InputError(
                f"counting sizes as {convention} needs '{role}'. Name its column with "
                f"{option('column', {role: 'NAME'})}, or give it with {option('set')} or "
                f"{option('join')}."
            )
    roles = ("depth", "width", "vocab_size", "seq_len")
    shape = [frame[role].to_numpy() if role in frame else np.zeros(len(frame)) for role in roles]
    return np.asarray(size_offset(convention, *shape))  # type: ignore[arg-type]


def _counted_anew(
    frame: pd.DataFrame, current: SizeConvention | None, convention: SizeConvention
) -> pd.DataFrame:
    if convention not in SIZE_CONVENTIONS:
        raise OptionError(
            f"{option('size')}: '{convention}' is not known. "
            f"{did_you_mean(convention, SIZE_CONVENTIONS)}"
        )
    if current is None:
        raise OptionError(
            f"{option('size')} must know how sizes are counted now. Say so with "
            f"{option('set', {'size_convention': 'NAME'})} or a column of that name: one of "
            f"{', '.join(SIZE_CONVENTIONS)}."
        )
    params = frame["params"].to_numpy() - _offset(frame, current) + _offset(frame, convention)
    if (params <= 0).any():
        raise InputError(
            f"counted as {convention} some sizes fall below zero, so they are not {current}. Check "
            "size_convention and vocab_size."
        )
    flops = FLOPS_PER_PARAM_TOKEN * params * frame["tokens"]
    return frame.assign(params=params, flops=flops, size_convention=convention)


def recount_table(table: RunTable, convention: SizeConvention) -> RunTable:
    """A sweep with its sizes counted anew; it has no budgets to return to."""
    table.usable("params", "tokens")
    if (current := convention_of(table)) == convention:
        return table
    return replace(table, frame=_counted_anew(table.frame, current, convention))


def recount(points: Points, convention: SizeConvention) -> Points:
    """The points with their sizes counted anew, each size interpolated back to the budgets."""
    frame = points.frame
    if (current := points.size_convention or infer_convention(frame)) == convention:
        return replace(points, size_convention=convention)
    recounted = _counted_anew(frame, current, convention)
    if points.layout != "scattered":
        recounted = _at(recounted, np.unique(frame["flops"]))
    note = Finding(
        "recounted", "info", f"Sizes and FLOPs were {current} and are recounted as {convention}."
    )
    ordered = recounted.sort_values(["flops", "params"])
    return replace(
        points, frame=ordered, size_convention=convention, findings=(*points.findings, note)
    )


def _at(frame: pd.DataFrame, budgets: np.ndarray) -> pd.DataFrame:
    params, flops, loss = (frame[role].to_numpy() for role in ("params", "flops", "loss"))
    # Counting more raises every run's FLOPs, so the grid may go on by a step at each end.
    ratio = budgets[-1] / budgets[-2] if len(budgets) > 1 else 2
    budgets = np.concatenate([[budgets[0] / ratio], budgets, [budgets[-1] * ratio]])
    rows, targets, losses = [], [], []
    for size in np.unique(params):
        own = np.flatnonzero(params == size)
        x, first = np.unique(np.log(flops[own]), return_index=True)
        y, wanted = np.log(loss[own][first]), np.log(budgets)
        margin = NEAREST if len(x) > 1 else 1e-3
        inside = (wanted >= x[0] - margin) & (wanted <= x[-1] + margin)
        if len(x) > 2:
            values = Akima1DInterpolator(x, y)(wanted[inside], extrapolate=True)
        else:
            values = np.polyval(np.polyfit(x - x[0], y, len(x) - 1), wanted[inside] - x[0])
        rows.append(own[first][np.abs(wanted[inside, None] - x).argmin(axis=1)])
        targets.append(budgets[inside])
        losses.append(np.exp(values))
    found = frame.iloc[np.concatenate(rows)]
    target = np.concatenate(targets)
    tokens = target / (FLOPS_PER_PARAM_TOKEN * found["params"])
    return found.assign(flops=target, tokens=tokens, loss=np.concatenate(losses))
