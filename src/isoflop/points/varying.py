"""Columns that may record a change of recipe, told from those that only follow the scale."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from isoflop.messages.errors import listing
from isoflop.messages.units import count
from isoflop.runs.table import ACTIVE_PARAMS, LEFT_OUT, Floats, has
from isoflop.runs.vocabulary.losses import is_loss
from isoflop.runs.vocabulary.roles import ROLES, matches, words

# A column with more values than this names runs or measures them.
MAX_VALUES = 6
# A setting that is rounded to powers of two leaps by less, and a little more between far sizes.
LEAP, LEAP_POWER = np.log(2.2), 0.25
# Sizes, lengths or ratios this near are one (natural log).
SAME = 0.1

_NOT_SETTINGS = re.compile(
    r"\b(id|idx|index|uuid|hash|fingerprint|row|line|unnamed|trial|rep|replicate|seeds?|attempts?"
    r"|restarts?|job|date|day|month|year|created|updated|started|ended|finished|(run|wall)?time"
    r"|timestamp|hours|minutes|seconds|sec|duration|cost|epochs?|split|stage|source|role|held"
    r"|user|owner|author|host|hostname|cluster|hardware|(gpu|tpu|node|device|chip|worker)s?|world"
    r"|rank|parallel|parallelism|tp|pp|dp|micro|accum|accumulation|mfu|throughput|memory"
    r"|acc|accuracy|score|f1|em|error|se|std|stderr|forecast|original"
    r"|heads?|layers?|dim|ffn?|mlp|hidden|intermediate|kv|experts?|params|parameters|flops)\b"
)
# These name what was trained on, or with, whatever else stands in the name.
_SETTINGS = re.compile(r"\b(data|data ?set|corpus|tokeni[sz]er|optimi[sz]er|dropout|activation)\b")
_SCALED = re.compile(r"\b(lr|rate|batch|warmup|steps|iters|tokens)\b")
_SET_ROLES = ("lr", "batch_tokens", "batch_size", "beta2", "seq_len", "vocab_size")
_DATE = re.compile(r"\d{4}[-/]\d\d|\d\d?[./]\d\d?[./]\d{2,4}$|20\d\d[01]\d[0-3]\d")
# The optimizer's own, which a sweep tunes.
TUNED = re.compile(
    r"(?i)beta|β|momentum|decay|warmup|cooldown|dropout|clip|max.?grad|mult"
    r"|(?<![a-z])(wd|eps|epsilon|init|lr)(?![a-z])"
)


@dataclass(frozen=True, eq=False)
class Change:
    """Some runs have other values in a column than the rest."""

    name: str
    rows: pd.DataFrame
    """Those that state a value."""
    odd: np.ndarray
    is_step: bool
    """Whether it sets in at some scale, so that the law would take its effect for the trend."""

    def __str__(self) -> str:
        odd, rest = self.rows[self.odd], self.rows[~self.odd]
        if by_size := set(odd["params"]).isdisjoint(rest["params"]):
            places = [count(size) for size in sorted(set(odd["params"]))]
        else:
            ends = sorted(set(zip(odd["params"], odd["tokens"], strict=True)))
            places = [f"{count(size)} on {count(tokens)} tokens" for size, tokens in ends]
        own, usual = (listing(_values(rows[self.name]), 3) for rows in (odd, rest))
        return (
            f"'{self.name}' is {own} at {listing(places, 4)}{' parameters' * by_size}, and "
            f"{usual} in the other runs."
        )

    @property
    def condition(self) -> str | None:
        """For `where`, to keep the other runs."""
        odd, usual = (_values(self.rows[self.name][own]) for own in (self.odd, ~self.odd))
        if len(usual) == 1:
            return f"{self.name}={usual[0]}"
        return f"{self.name}!={odd[0]}" if len(odd) == 1 else None


def _values(column: pd.Series) -> list[str]:
    return [f"{v:.12g}" if isinstance(v, float) else str(v) for v in column.unique()]


@lru_cache(maxsize=4096)
def _may_be_set(name: str) -> bool:
    if name in ROLES:
        return name in _SET_ROLES
    if name in (LEFT_OUT, ACTIVE_PARAMS) or is_loss(name) or matches(name):
        return False
    text = " ".join(words(name))
    return bool(_SETTINGS.search(text) or not _NOT_SETTINGS.search(text))


def setting_columns(runs: pd.DataFrame) -> list[str]:
    """Those without a role that may hold a setting, and do not just name or measure each run."""
    names = [name for name in runs.columns if name not in ROLES and _may_be_set(name)]
    return [n for n in names if TUNED.search(n) or runs[n].nunique() <= (len(runs) + 1) / 2]


def changes(runs: pd.DataFrame) -> Iterator[Change]:
    """Of runs with one row each."""
    place = np.log(runs[["params", "tokens"]].to_numpy(float))
    for name in filter(_may_be_set, runs.columns):
        level, values = pd.factorize(runs[name])
        if len(values) < 2 or (name == "batch_size" and has(runs, "batch_tokens")):
            continue
        known = level >= 0
        for odd, is_step in _splits(name, level[known], np.asarray(values), place[known]):
            yield Change(name, runs[known], odd, is_step)


def _splits(
    name: str, level: np.ndarray, values: np.ndarray, place: Floats
) -> list[tuple[np.ndarray, bool]]:
    """The odd runs, in each way that the column may set some apart, and whether that is a step."""
    is_few = len(values) <= min(MAX_VALUES, (len(level) + 1) / 2)
    if not (is_few or name in ROLES) or _DATE.match(str(values[0])):
        return []
    is_amount = values.dtype.kind in "fiu" and ((values > 0) & np.isfinite(values)).all()
    if scales := is_amount and (len(values) > 2 or bool(_SCALED.search(" ".join(words(name))))):
        logs = np.log(values[level].astype(float))
        if (odd := _leap(logs, place)) is not None:
            return [(odd, True)]
        is_smooth = np.abs(off_the_trend(logs, place)).max() < LEAP
        if not is_few or (is_smooth and len(values) > 2):
            return []
    size, length = place.T
    axes = np.array([size, length, (size + length) / 2, length - size])
    own = [axes[:, level == value] for value in range(len(values))]
    low, high = np.array([x.min(axis=1) for x in own]), np.array([x.max(axis=1) for x in own])
    # A value for each size, length, budget or ratio is another name for that.
    if ((high - low < SAME).all(axis=0) & (np.ptp(axes, axis=1) > SAME)).any():
        return []
    apart = (np.sort(low, axis=0)[1:] > np.sort(high, axis=0)[:-1] + SAME / 10).all(axis=0)
    usual, *others = np.lexsort((low[:, 2], -np.bincount(level)))
    if apart[:3].any() and not scales:
        return [(level != usual, True)]
    return [(level == value, False) for value in ([usual, *others] if others[1:] else others)]


def _leap(logs: Floats, place: Floats) -> np.ndarray | None:
    """The runs beyond a size at which a setting leaves its power law of size and length."""
    sizes = np.unique(place[:, 0])
    if len(sizes) < 4:
        return None
    beyond = place[:, :1] > sizes[:-1]
    both = off_the_trend(np.column_stack([logs, beyond]), place)
    left, steps = both[:, 0], both[:, 1:]
    leaps = left @ steps / np.maximum((steps**2).sum(axis=0), 1e-9)
    misses = left[:, None] - leaps * steps
    cut = (misses**2).sum(axis=0).argmin()
    is_clear = np.abs(misses[:, cut]).max() < LEAP / 2
    if not is_clear or abs(leaps[cut]) < LEAP + LEAP_POWER * np.diff(sizes)[cut]:
        return None
    return beyond[:, cut] if beyond[:, cut].mean() <= 0.5 else ~beyond[:, cut]


def trend_basis(terms: Floats) -> Floats:
    """Orthonormal columns for the centred terms, less those that rounding alone parts."""
    basis, spread, _ = np.linalg.svd(terms - terms.mean(axis=0), full_matrices=False)
    return basis[:, spread > SAME / 2 * np.sqrt(len(terms))]


def off_the_trend(columns: Floats, terms: Floats) -> Floats:
    basis, centred = trend_basis(terms), columns - columns.mean(axis=0)
    return centred - basis @ (basis.T @ centred)
