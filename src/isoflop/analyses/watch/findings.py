"""What is said beside the status, such as that a run and a ladder were not trained alike."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.analyses.watch.shapes import CurveShape
from isoflop.messages.errors import InputError, listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import integer, number
from isoflop.runs.table import KIND_WORDS, RunTable, has, loss_unit
from isoflop.runs.vocabulary.loss_units import in_words
from isoflop.runs.vocabulary.losses import is_general, kind_of
from isoflop.runs.vocabulary.roles import words

# What the ladder's audit says of the best size has no bearing on one given run.
_ABOUT_THE_LOSS = (
    *("trend-not-measured", "poor-surface", "mixed-groups", "mid-schedule", "unvalidated"),
    "recipe-differs",
    *("diverged", "crashed", "other-losses", "implausible-loss", "tokens-disagree", "row-counter"),
)
# For a watched run, these are what there is to see.
NEWS = ("diverged", "crashed", "bad-loss")
# Of the fall in a run's second half, a cosine schedule leaves about a quarter to the last fifth of
# the run, and a cooldown three quarters.
_GRADUAL_SHARE, _COOLDOWN_SHARE, _LATE_SHARE_GAP = 0.45, 0.6, 0.35
_HELD = {"constant", "inverse-sqrt"}
_SYNONYMS = {
    **dict.fromkeys(("wsd", "warmup-stable-decay", "trapezoidal"), "cooldown"),
    **{f"{name}-with-warmup": name for name in ("constant", "cosine", "linear")},
    "rsqrt": "inverse-sqrt",
}


def _values(frame: pd.DataFrame, role: str) -> set[str]:
    return set(frame[role].dropna().unique()) if role in frame else set()


def shared_kind(run: RunTable, ladder: RunTable) -> tuple[str | None, list[Finding]]:
    """Validation loss if both have it, and otherwise training loss."""
    own, theirs = (_values(table.frame, "loss_kind") for table in (run, ladder))
    if own and theirs and not own & theirs:
        raise InputError(
            f"{run.name} has {KIND_WORDS[min(own)]} losses and {ladder.name} has "
            f"{KIND_WORDS[min(theirs)]} losses, which cannot be compared. Log the same loss in "
            "both."
        )
    if bool(own) == bool(theirs):
        return max(own & theirs, default=None), []
    bare, kinds = (ladder, own) if own else (run, theirs)
    if len(kinds) > 1:
        raise InputError(
            f"{bare.name} does not say whether its loss is a training or a validation loss, and "
            f"the other side has both. Say which with {option('set', {'loss_kind': 'train'})} or "
            f"{option('set', {'loss_kind': 'val'})}."
        )
    kind = min(kinds)
    message = (
        f"The loss of {bare.name} is taken for a {KIND_WORDS[kind]} loss, like the other side's."
    )
    remedy = f"If it is one, say so with {option('set', {'loss_kind': kind})}."
    return kind, [Finding("loss-assumed-alike", "warning", message, remedy=remedy)]


def check_scales(rows: pd.DataFrame, ladder: pd.DataFrame) -> None:
    if (own := loss_unit(rows)) != (theirs := loss_unit(ladder)):
        raise InputError(
            f"The run's loss is in {in_words(own)} and the ladder's in {in_words(theirs)}, which "
            "cannot be compared. Log the same loss in both, or state a missing unit with "
            f"{option('set', {'loss_unit': 'UNIT'})}."
        )
    for role in ("size_convention", "vocab_size"):
        ours, others = _values(rows, role), _values(ladder, role)
        # Trainers pad a vocabulary to round numbers.
        if role == "vocab_size" and ours and others:
            ratios = np.divide.outer(list(ours), list(others))
            others |= ours if (np.abs(ratios - 1) < 0.05).any() else set()
        if ours and others and not ours & others:
            raise InputError(
                f"The run's {role} is {min(ours)} and the ladder's is {min(others)}, so they "
                "cannot be compared. Use a ladder that was made like the run."
            )


def other_column(run: RunTable, ladder: RunTable, kind: str | None) -> list[Finding]:
    """Losses that are named after different data sets."""
    own, theirs = (
        {
            " ".join(word for word in words(name) if not is_general(word)): name
            for name in table.columns.get("loss", [])
            if not is_general(name) and kind_of(name) in (kind, None)
        }
        for table in (run, ladder)
    )
    if not own or not theirs or own.keys() & theirs.keys():
        return []
    message = f"The run's loss is '{min(own.values())}' and the ladder's '{min(theirs.values())}'."
    remedy = f"If they differ, choose one with {option('column', {'loss': 'NAME'})}."
    return [Finding("loss-assumed-alike", "warning", message, remedy=remedy)]


def schedules_differ(
    rows: pd.DataFrame,
    ladder: pd.DataFrame,
    shapes: list[CurveShape],
    fraction: float,
    *,
    stated: bool,
) -> list[Finding]:
    """`stated` is false where the run's schedule is only what its logged rate has shown so far."""
    own = min(_values(rows, "schedule"), default=None)
    theirs = {_SYNONYMS.get(name, name) for name in _values(ladder, "schedule")}
    named, held = theirs - {"decaying"}, theirs & _HELD
    shares = {shape.run: share for shape in shapes if (share := shape.late_share) is not None}
    ranked = sorted(shares, key=shares.__getitem__)
    typical = np.median(list(shares.values())) if shares else np.nan
    cools_late = named == {"cooldown"} or (not named and typical > _COOLDOWN_SHARE)
    is_gradual = theirs and not held and not cools_late and (named or typical < _GRADUAL_SHARE)
    own = _SYNONYMS.get(own or "", own)
    if own == "decaying":
        differs = bool(held) or (cools_late and fraction < 0.5)
    elif own == "constant" and not stated:
        # A rate that has not fallen yet may still be cooled down.
        differs = (is_gradual and fraction > 0.4) or (theirs and not held and fraction > 0.97)
    elif named:
        differs = own and own not in named
    else:
        differs = (theirs and own in _HELD) or (
            cools_late if own in ("cosine", "linear") else own == "cooldown" and is_gradual
        )
    if differs:
        ladders = listing(sorted(named)) or ("a late cooldown" if cools_late else "a steady decay")
        so_far = "" if stated else " so far"
        message = f"The run's schedule is {own}{so_far}, and the ladder's is {ladders}."
    elif len(named) > 1 or (held and theirs - held):
        message = f"The ladder mixes schedules: {listing(sorted(theirs))}."
    elif ranked and shares[ranked[-1]] - shares[ranked[0]] > _LATE_SHARE_GAP:
        message = f"In the ladder, the loss of {ranked[-1]} falls much later than {ranked[0]}'s."
    else:
        return []
    bias = "The schedule shapes the curve, so neither the status nor the final loss is reliable."
    remedy = "Watch against runs with the run's own schedule."
    return [Finding("schedules-differ", "warning", message, bias, remedy)]


def other_length(rows: pd.DataFrame, planned: float) -> list[Finding]:
    if not has(rows, "total_steps") or not has(rows, "step"):
        return []
    last = rows.iloc[-1]
    stated = last["total_steps"] / last["step"] * last["tokens"]
    if not abs(stated / planned - 1) > 0.05:
        return []
    message = (
        f"The run's {integer(last['total_steps'])} steps come to {number(stated / planned)} times "
        f"{option('tokens')} at its batch size so far."
    )
    bias = "Curves are compared at equal fractions of training, so a wrong length shifts them."
    return [Finding("length-differs", "warning", message, bias)]


def in_ladder(names: list[str]) -> list[Finding]:
    message = f"Left out of the ladder, as it is the watched run: {listing(names, 3)}."
    return [Finding("run-in-ladder", "info", message)] if names else []


def passed_on(of_run: Iterable[Finding], of_ladder: Iterable[Finding]) -> Iterator[Finding]:
    """Those that bear on the status."""
    for finding in of_run:
        is_minor = finding.severity == "info" and finding.code != "option-one-sided"
        if not is_minor and finding.code not in NEWS:
            yield finding
    for finding in of_ladder:
        if finding.code in _ABOUT_THE_LOSS:
            yield replace(finding, message=f"In the ladder: {finding.message}")
