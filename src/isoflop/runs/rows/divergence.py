"""The one rule for divergence: a loss far above a sound one, be that its own or another run's."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from isoflop.runs.table import Floats
from isoflop.runs.vocabulary.loss_units import NATS, SCALES

_RATIO = 1.15
# Along a curve a rise must also exceed this many nats, and times the noise of single records.
_LEAST_NATS, _SIGMAS = 0.3, 7
_FEWEST_FOR_NOISE = 8
_HARMLESS_EPOCHS = 4


class _Curve(NamedTuple):
    places: np.ndarray
    kind: str | None
    onset: int | None
    falls: bool


def is_far_above(loss: Any, sound: Any) -> np.ndarray:
    return np.asarray(loss > _RATIO * sound)


def may_overfit(rows: pd.DataFrame) -> np.ndarray:
    """On repeated data a loss can rise without any accident."""
    if "corpus_tokens" not in rows or "tokens" not in rows:
        return np.zeros(len(rows), bool)
    return (rows["tokens"] > _HARMLESS_EPOCHS * rows["corpus_tokens"]).to_numpy()


def breakdowns(
    frame: pd.DataFrame, runs: Iterable[Sequence[np.ndarray]], *, finished: bool = True
) -> list[int]:
    """The place of the row at which each run broke down, of those that did.

    A run is the places of its rows in order, for each kind of loss.
    """
    loss, overfits = frame["loss"].to_numpy(float), may_overfit(frame)
    loss = np.where(loss > 0, loss, np.inf)
    clock = next((frame[role] for role in ("step", "tokens") if role in frame), None)
    time = np.zeros(len(frame)) if clock is None else clock.to_numpy(float)
    units, kinds = (frame[n].array if n in frame else None for n in ("loss_unit", "loss_kind"))

    def judged(places: np.ndarray) -> _Curve:
        unit = NATS if units is None else units[places[0]]
        kind = None if kinds is None else str(kinds[places[0]])
        nats = loss[places] / SCALES.get(unit, SCALES[NATS]).per_nat
        is_spared = overfits[places[-1]] and kind != "train" and np.isfinite(nats[-1])
        onset = None if is_spared else _onset(nats, finished)
        falls = onset is None and nats[-1] < nats[len(nats) // 2 - 1]
        return _Curve(places, kind, None if onset is None else int(places[onset]), falls)

    found = []
    for run in runs:
        curves = [judged(places) for places in run if len(places) > 1]
        onsets = [curve.onset for curve in curves if curve.onset is not None]
        # A validation loss that goes on falling shows that the training loss was only noisy.
        sound = [time[c.places[-1]] for c in curves if c.kind == "val" and c.falls]
        if onsets := [at for at in onsets if not time[at] <= max(sound, default=-np.inf)]:
            found.append(min(onsets, key=time.__getitem__))
    return found


def _onset(nats: Floats, finished: bool) -> int | None:
    """Where a curve left the best tenth of its losses for good."""
    if not (finite := nats[np.isfinite(nats)]).size:
        return None if finished else 0
    best = np.partition(finite, len(finite) // 10)[len(finite) // 10]
    is_high = is_far_above(nats, best) & (nats > best + _LEAST_NATS)
    tail = slice(-1 - len(nats) // 40, None)
    if not is_high[tail].any():
        return None
    is_high &= nats > best + _SIGMAS * _noise_at_best(finite)
    # A run that goes on may yet recover from a bad batch.
    if np.isinf(nats[-1]) or is_high[tail].mean() > 0.5 or (finished and is_high[-1]):
        last_high = np.flatnonzero(is_high)[-1]
        return int(np.flatnonzero(~is_high[:last_high]).max(initial=-1)) + 1
    return None


def _noise_at_best(nats: Floats) -> float:
    lowest, reach = int(np.argmin(nats)), max(20, len(nats) // 10)
    if len(changes := np.diff(nats[max(lowest - reach, 0) : lowest + reach])) < _FEWEST_FOR_NOISE:
        return 0.0
    # For normal noise the median deviation of its differences is about its standard deviation.
    return float(np.median(np.abs(changes - np.median(changes))))
