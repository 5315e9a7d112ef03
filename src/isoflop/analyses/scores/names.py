"""What a metric's name says: which columns are meant, their kind, and a task's own loss."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Literal

from isoflop.messages.errors import OptionError, did_you_mean
from isoflop.messages.spelling import option
from isoflop.runs.vocabulary.loss_units import PERPLEXITY
from isoflop.runs.vocabulary.losses import is_general, is_loss, loss_unit_of
from isoflop.runs.vocabulary.roles import find_column, words

Kind = Literal["accuracy", "error", "loss", "perplexity"]
# What may follow a name, as in `top5:error:percent`.
HINTS = ("accuracy", "error", "loss", "perplexity", "percent", "fraction")
MAX_METRICS = 500

_ACCURACY = {"acc", "accuracy", "f1", "em", "exact", "match", "pass"}
_ERROR = {"err", "error", "wer", "cer"}
_SPREAD = {"stderr", "std", "stddev", "sem"}
_PERCENT = {"percent", "pct", "percentage"}
_QUALIFIERS = {"norm", "len", "none", "rate", "score", "top1"}


def chosen(patterns: Sequence[str], names: Sequence[str], owner: str) -> dict[str, list[str]]:
    """The names that patterns with `*` and `?` stand for, each with its hints."""
    found: dict[str, list[str]] = {}
    for given in patterns:
        pattern, hints = _without_hints(given, names)
        matched = [pattern] if pattern in names else _matching(pattern, names)
        if not matched:
            raise OptionError(
                f"{option('metric', given)} matches no {owner}. {did_you_mean(pattern, names)}"
            )
        for name in matched:
            found[name] = hints or found.get(name, [])
    if len(found) > MAX_METRICS:
        raise OptionError(
            f"{option('metric')} matches {len(found):,} columns; the limit is {MAX_METRICS}. Name "
            "fewer."
        )
    return found


def _without_hints(pattern: str, names: Sequence[str]) -> tuple[str, list[str]]:
    hints = []
    while pattern not in names and (parts := pattern.rpartition(":"))[0] and parts[2] in HINTS:
        pattern = parts[0]
        hints.append(parts[2])
    return pattern, hints


def _matching(pattern: str, names: Sequence[str]) -> list[str]:
    if not re.search(r"[*?]", pattern):
        return [name] if ":" not in pattern and (name := find_column(pattern, names)) else []
    # Brackets are common in headers, so they stand for themselves.
    wild = pattern.lower().replace("[", "[[]")
    return [name for name in names if fnmatchcase(name.lower(), wild) and not is_spread(name)]


def is_spread(name: str) -> bool:
    parts = set(words(name))
    return bool(parts & _SPREAD) or {"standard", "error"} <= parts


def says_percent(name: str) -> bool:
    return "%" in name or not _PERCENT.isdisjoint(words(name))


def kind_named(name: str) -> Kind | None:
    if is_loss(name):
        return "perplexity" if loss_unit_of(name) == PERPLEXITY else "loss"
    parts = set(words(name))
    return "accuracy" if parts & _ACCURACY else "error" if parts & _ERROR else None


def own_loss(score: str, names: Iterable[str]) -> str | None:
    """The loss of the same task, such as `bpb_X` for `acc_X` or `X/loss` for `X/acc`."""
    task = _task(score)
    found = [name for name in names if name != score and is_loss(name) and _task(name) == task]
    return min(found, key=len) if task and found else None


def _task(name: str) -> set[str]:
    measures = _ACCURACY | _ERROR | _PERCENT | _QUALIFIERS
    return {word for word in words(name) if word not in measures and not is_general(word)}
