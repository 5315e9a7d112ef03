"""Which columns hold the loss."""

import numpy as np
import pandas as pd

from isoflop.messages.errors import TableError, listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.runs.vocabulary.loss_units import NATS, PERPLEXITY, SCALES
from isoflop.runs.vocabulary.losses import SETTINGS, is_general, is_loss, kind_of, loss_unit_of
from isoflop.runs.vocabulary.roles import matches, words

# Logs round a perplexity and its loss separately.
SAME_NATS = 0.01
_SAMPLE_ROWS = 1000


def choose_losses(frame: pd.DataFrame, source: str) -> tuple[dict[str, str | None], list[Finding]]:
    """The loss columns with their kinds: one, or one each for training and validation."""
    if "loss" in frame and not {"loss_kind", "loss_unit", "left_out"}.isdisjoint(frame.columns):
        return {"loss": None}, []  # already a run table
    candidates = _candidates(frame)
    if not candidates:
        raise TableError(
            f"{source}: no column looks like a loss; there are {listing(frame.columns, 12)}. "
            f"Name it with {option('column', {'loss': 'NAME'})}."
        )
    val = [name for name in candidates if kind_of(name) == "val"]
    main_val = val if len(val) == 1 else list(filter(is_general, val))
    main_val = [name for name in main_val if "test" not in words(name)] or main_val
    plain = [name for name in candidates if not kind_of(name) and is_general(name)]
    plain = [name for name in plain if words(name) in (["loss"], ["loss", "nats"])] or plain
    train = [name for name in candidates if kind_of(name) == "train"]
    smoothed = [name for name in candidates if {"smooth", "smoothed"} & set(words(name))]
    # Lightning logs the same loss by step and by epoch.
    train = [name for name in train if "epoch" not in words(name)] or train
    has_steps = any(role == "step" for name in frame for role, _ in matches(name))

    chosen: dict[str, str | None]
    if len(candidates) == 1:
        chosen = {candidates[0]: kind_of(candidates[0])}
    elif len(main_val) == 1:
        beside = _in_nats(plain + train)
        beside = [name for name in beside if name in plain] or beside
        chosen = {main_val[0]: "val"}
        if len(beside) == 1 and not _repeats(frame, beside[0], main_val[0]):
            chosen[beside[0]] = "train"
    elif len(smoothed) == 1 and not val and not has_steps:
        # Beside a smoothed final loss, the plain one is a single batch's.
        chosen = {smoothed[0]: None}
    elif len(plain) == 1:
        chosen = {plain[0]: "train" if _in_nats(val, only=True) else None}
    elif len(train) == 1 and set(map(kind_of, candidates)) == {"train"}:
        chosen = {train[0]: "train"}
    else:
        options = "".join(f"\n  {option('column', {'loss': name})}" for name in candidates[:20])
        raise TableError(f"{source}: several columns could be the loss. Choose one:{options}")

    others = [name for name in candidates if name not in chosen and kind_of(name) != "train"]
    for name, stands_in in _of_unvalidated_runs(frame, chosen).items():
        if stands_in:
            chosen[name] = "val"
        others = [other for other in others if other != name] + [name] * (not stands_in)
    if not others:
        return chosen, []
    message = f"The loss is '{next(iter(chosen))}'; it could also be {listing(others)}."
    remedy = f"To change it: {option('column', {'loss': others[0]})}"
    return chosen, [Finding("other-losses", "warning", message, remedy=remedy)]


def _of_unvalidated_runs(frame: pd.DataFrame, chosen: dict[str, str | None]) -> dict[str, bool]:
    """The validation losses of runs that lack the chosen one, and whether each can stand in."""
    run = next((name for name in frame if "run" in dict(matches(name))), None)
    val = [name for name in frame if is_loss(name) and kind_of(name) == "val"]
    if run is None or len(val) < 2 or (main := next(iter(chosen))) not in val:
        return {}
    has_it = frame[val].notna().groupby(frame[run].to_numpy()).any()
    covered, found = has_it[main], {}
    for name in filter(is_general, val):
        if (has_it[name] & ~covered).any():
            is_apart = not (has_it[name] & covered).any()
            found[name] = is_apart and loss_unit_of(name) != loss_unit_of(main)
            covered = covered | has_it[name]
    return found


def _repeats(frame: pd.DataFrame, name: str, val: str) -> bool:
    """Whether a loss of no stated kind is the validation loss again, as its last or best value."""
    ours, theirs = _latest(frame[name]), _latest(frame[val])
    both = np.isfinite(ours) & np.isfinite(theirs)
    return not kind_of(name) and bool(np.sum((ours == theirs)[both]) > max(1, both.sum() / 3))


def _in_nats(names: list[str], *, only: bool = False) -> list[str]:
    """Those in nats; if there are none all of them, unless `only`."""
    found = [name for name in names if loss_unit_of(name) == NATS]
    return found if only or found else names


def _candidates(frame: pd.DataFrame) -> list[str]:
    """Columns named like a loss, without copies of one another."""
    names = sorted(filter(is_loss, frame.columns), key=lambda name: (kind_of(name) != "val", name))
    names = [name for name in names if frame[name].notna().any()] or names
    names = [name for name in names if not _is_setting(name, frame[name])] or names
    # Hugging Face's closing `train_loss` is a mean over the whole run.
    means = {name.replace("train_runtime", "train_loss") for name in frame if "_runtime" in name}
    if any(name not in means and kind_of(name) != "val" for name in names):
        names = [name for name in names if name not in means]
    kept: list[str] = []
    for name in _without_other_units(frame, names):
        if not any(frame[name].equals(frame[other]) for other in kept):
            kept.append(name)
    if len(kept) == 1:
        return kept
    # T5X's `loss` is a sum over the batch, and its mean has a longer name.
    return [name for name in kept if not is_implausible(frame[name], loss_unit_of(name))] or kept


def _is_setting(name: str, cells: pd.Series) -> bool:
    """Whether it lies in a configuration, or holds words or flags in place of numbers."""
    if "." in name and name.partition(".")[0].lower() in SETTINGS:
        return True
    if cells.dtype.kind in "fiu":
        return False
    return (
        not cells.dropna()[:_SAMPLE_ROWS].astype(str).str.contains(r"(?i)^\W*(?:\d|nan|inf)").any()
    )


def _without_other_units(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """A perplexity or bits count only where they say more than the columns in nats."""
    nats = _in_nats(names, only=True)
    kinds = set(map(kind_of, nats))
    if "val" in kinds:
        return nats

    def says_more(name: str) -> bool:
        if loss_unit_of(name) == PERPLEXITY and any(_is_exp(frame[name], frame[n]) for n in nats):
            # Of `train_loss` and `val_ppl`, each keeps its kind however close they are.
            return kind_of(name) == "val" and "train" in kinds
        if kind_of(name) == "val":
            return is_general(name) or None not in kinds or loss_unit_of(name) == PERPLEXITY
        return not nats or (kinds == {"train"} and not kind_of(name) and is_general(name))

    return [name for name in names if name in nats or says_more(name)]


def _latest(column: pd.Series) -> np.ndarray:
    cells = pd.to_numeric(column.iloc[-_SAMPLE_ROWS:], errors="coerce")
    return cells.to_numpy(float, na_value=np.nan)


def _is_exp(perplexity: pd.Series, loss: pd.Series) -> bool:
    with np.errstate(all="ignore"):
        gaps = np.abs(np.log(_latest(perplexity)) - _latest(loss))
    gaps = gaps[np.isfinite(gaps)]
    return bool(len(gaps) and np.median(gaps) < SAME_NATS)


def is_implausible(losses: pd.Series, unit: str) -> bool:
    typical = _latest(losses)
    typical = typical[np.isfinite(typical)]
    return unit != PERPLEXITY and bool(np.sum(typical > SCALES[unit].most) > 0.9 * len(typical))
