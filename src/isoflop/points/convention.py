"""Telling from a table's shapes how its sizes are counted, and counting them another way."""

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
from isoflop.points.curves import NEAREST
from isoflop.points.points import Points
from isoflop.points.stated import non_embedding_header, stated_convention
from isoflop.runs.table import Floats, RunTable, has

# A block's weights over width². Attention has 4, or a little over 2 if keys and values are shared.
_ATTENTION = (4, 3, 2.5, 2.25)
# A feed-forward layer has two matrices, or three if it is gated, of some multiple of the width.
_FEED_FORWARD = (4, 6, 8, 9, 10.5, 12)
_LEAST_BLOCK, _MOST_BLOCK = 5, 30
# Gated layers of 8/3 times the width are rounded up to one of these, as the paper's are.
_FFN_MULTIPLES = 2 ** np.arange(3, 11)
# Norms and biases, in vectors of the width: so many a block, and up to a few outside the blocks.
_VECTORS_A_BLOCK, _OUTER_VECTORS = (0, 2, 4, 8, 9, 13), 4
# How far sizes may stray from one kind of block (natural log), and how many shapes rule out a
# chance match. A missing head is reported as an error, so it takes stronger evidence.
_TOLERANCE, _MIN_SHAPES = 0.2, 3
_NO_HEAD_TOLERANCE, _NO_HEAD_MIN_SHAPES = 0.02, 4
_NEEDS = {
    "with-head": (),
    "no-head": ("width", "vocab_size"),
    "with-attention": ("depth", "width", "seq_len"),
    "exact": ("depth", "width"),
    "total": ("depth", "width", "vocab_size"),
}


def convention_of(table: RunTable) -> SizeConvention | None:
    return told_convention(table) or infer_convention(table.frame)


def told_convention(table: RunTable) -> SizeConvention | None:
    """From its column, or the sizes' header. Some call a size with its head non-embedding."""
    if (stated := stated_convention(table)) or not non_embedding_header(table):
        return stated
    return infer_convention(table.frame) or "no-head"


def infer_convention(frame: pd.DataFrame) -> SizeConvention | None:
    """The convention under which sizes match their shapes, if one clearly does.

    What a size holds beyond its blocks, in units of vocabulary × width, tells no head (0) from a
    head (1) and from a head and an embedding (2). A tied embedding counts once, as the head. The
    blocks are not known, but they grow with depth × width² and a head with the width alone.
    """
    roles = ["params", "depth", "width"]
    if not all(has(frame, role) for role in roles):
        return None
    roles += ["vocab_size"] if has(frame, "vocab_size") else []
    rows = np.column_stack([frame[role].to_numpy(float) for role in roles])
    params, depth, width, *vocab_size = np.unique(rows[(rows > 0).all(axis=1)], axis=0).T
    if not len(params):
        return None
    if not vocab_size:
        # Any vocabulary may be meant, so only sizes that are blocks to the last weight lack a head.
        # At one depth, a small head would pass for biases or for a wider feed-forward layer.
        is_ladder = len(np.unique(depth)) > 1 and len(np.unique(depth * width)) > 1
        return "no-head" if is_ladder and _are_usual_blocks(params, depth, width) else None
    head = vocab_size[0] * width
    blocks: dict[SizeConvention, Floats] = {
        "no-head": params,
        "with-head": params - head,
        "total": params - 2 * head,
    }
    if has(frame, "seq_len"):
        blocks["with-attention"] = params - head - frame["seq_len"].max() * width * depth
    exact = [name for name, own in blocks.items() if _are_usual_blocks(own, depth, width)]
    return exact[0] if len(exact) == 1 else _steadiest(blocks, depth, width)


def _gated_blocks(depth: Floats, width: Floats) -> Floats:
    """The weights of the paper's blocks, a row for each rounding."""
    multiple = _FFN_MULTIPLES[:, None]
    return (3 * multiple * np.ceil(8 * width // 3 / multiple) + 4 * width) * width * depth


def _are_usual_blocks(weights: Floats, depth: Floats, width: Floats) -> bool:
    plain = np.outer(np.add.outer(_ATTENTION, _FEED_FORWARD), depth * width**2)
    vectors = (weights - np.vstack([plain, _gated_blocks(depth, width)])) / width
    outer = vectors[:, None] - np.outer(_VECTORS_A_BLOCK, depth)
    alike = np.ptp(outer, axis=2) == 0
    return bool((alike & (outer[..., 0] >= 0) & (outer[..., 0] <= _OUTER_VECTORS)).any())


def _steadiest(
    blocks: dict[SizeConvention, Floats], depth: Floats, width: Floats
) -> SizeConvention | None:
    """The convention that leaves blocks of one kind, whichever that is, if no other does."""
    misses = {name: _unsteadiness(own, depth, width) for name, own in blocks.items()}
    best, second = sorted(misses, key=misses.__getitem__)[:2]
    if np.isinf(misses[second]):
        return best if misses[best] < _TOLERANCE else None
    tolerance, min_shapes = (
        (_NO_HEAD_TOLERANCE, _NO_HEAD_MIN_SHAPES)
        if best == "no-head"
        else (_TOLERANCE, _MIN_SHAPES)
    )
    clear = (
        len(np.unique(depth * width)) >= min_shapes
        and misses[best] < tolerance
        and misses[second] > 2 * misses[best] + _NO_HEAD_TOLERANCE
    )
    return best if clear else None


def _unsteadiness(weights: Floats, depth: Floats, width: Floats) -> float:
    """Half the range of log weights about one kind of block; infinite if no block has so many."""
    plain = depth * width**2
    if (weights < _LEAST_BLOCK * plain).any() or (weights > _MOST_BLOCK * plain).any():
        return np.inf
    return float(np.ptp(np.log(weights / [plain, *_gated_blocks(depth, width)]), axis=1).min() / 2)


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
