"""The two sizes of a mixture of experts: `params` is the active count, beside `total_params`."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from isoflop.runs.columns.sample import Sample
from isoflop.runs.vocabulary import roles
from isoflop.runs.vocabulary.phrases import LAST_RESORT

# Two tables for the largest vocabulary in use, in a model 128 times as wide as it is deep.
_MOST_EMBEDDING_ROWS, _ASPECT = 2 * 2**18, 128
# Embeddings grow with the width, so at most as the root of the size. Experts grow as the size.
_EMBEDDING_POWERS = (-0.1, 0.75)


def experts_column(frame: pd.DataFrame) -> str | None:
    """The column that counts experts, if any model has several."""
    for name, dtype in frame.dtypes.items():
        counts = re.search(r"(?i)(^|[./])(moe_)?(n|num)?_?(local_|routed_)?experts$", name)
        if counts and dtype.kind in "fiu" and frame[name].max() > 1:
            return name
    return None


def total_beside(
    size: str, raw: pd.DataFrame, taken: Collection[str], sample: Sample
) -> str | None:
    """The column that counts all experts, where the column `size` counts the active ones."""
    is_active = roles.is_active(size)
    if not is_active and (_rank(size) == LAST_RESORT or _is_total(size)):
        return None
    names = [
        name
        for name in raw.columns
        if name not in taken and _rank(name) in range(LAST_RESORT) and not roles.is_active(name)
    ]
    for name in sorted(names, key=lambda name: (not _is_total(name), _rank(name), name)):
        if not sample.is_numeric(name):
            continue
        active, total = sample.numbers(size), sample.numbers(name)
        if not is_active:
            if _is_total(name) and _exceeds_embeddings(active, total, raw):
                return name
        elif (total > active).any() or (_is_total(name) and (total < 0.99 * active).any()):
            return name
    return None


def _rank(name: str) -> int | None:
    return dict(roles.matches(name)).get("params")


def _is_total(name: str) -> bool:
    return "tot" in name.lower()


def _exceeds_embeddings(size: np.ndarray, total: np.ndarray, raw: pd.DataFrame) -> bool:
    """Whether the difference is that of experts: a dense model's total adds its embeddings."""
    larger = (size > 0) & (total > 1.01 * size)
    if not larger.any():
        return False
    if experts_column(raw) or (total == size).any():
        return True
    size, added = size[larger], (total - size)[larger]
    if (added > _MOST_EMBEDDING_ROWS * np.cbrt(size * _ASPECT / 12)).any():
        return True
    if size.max() < 1.5 * size.min():
        return False
    low, high = _EMBEDDING_POWERS
    return not low < np.polyfit(np.log(size), np.log(added), 1)[0] < high
