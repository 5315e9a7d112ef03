"""Following a run's gap to its expected curve: a Kalman filter with a band around it.

The gap starts as uncertain as the forecast of the final loss, and then wanders by what is unknown
of the shape. Its last value is the final loss's own gap.
"""

from dataclasses import dataclass

import numpy as np

from isoflop.laws.estimate import Floats

# Half-widths of the band in standard deviations. Of runs that follow this model, about 5% ever
# leave it. The level is one question, but a change is asked for between any two bins.
LEVEL_SIGMAS, CHANGE_SIGMAS = 2.5, 3.5
# One bin outside may be chance or a spike, unless it lies this many half-widths out.
LASTING_BINS, FAR_OUT = 2, 2.0


@dataclass(frozen=True)
class Excursion:
    """Bins in a row on one side of the band."""

    side: int
    first: int
    last: int
    peak: float
    """The largest distance from the course that the run had held, in log loss."""
    certain: bool


@dataclass(frozen=True, eq=False)
class Track:
    low: Floats
    high: Floats
    """The band for the gap at each bin, from what came before it."""
    excursions: list[Excursion]
    gap: float
    variance: float
    """Of the gap at the end of training."""


def track(gaps: Floats, noise: Floats, error: Floats, prior: float) -> Track:
    """`noise` is each gap's own deviation, `error` the shape's there, `prior` the forecast's."""
    left = error**2
    level = LEVEL_SIGMAS * np.sqrt(prior**2 + left + noise**2)
    low, high = np.zeros((2, len(gaps)))
    # The gap and the final gap, which the first bins say little of.
    state = np.zeros(2)
    covariance = np.full((2, 2), prior**2) + np.diag([left[0], 0])
    anchors: list[tuple[float, float]] = []
    excursions: list[Excursion] = []
    for now, gap in enumerate(gaps):
        state, covariance = _moved(state, covariance, left[max(now - 1, 0)], left[now])
        # The gap must agree with the forecast, and with where it stood at each earlier bin.
        centres, variances = np.reshape(anchors, (-1, 2)).T
        room = CHANGE_SIGMAS * np.sqrt(variances - left[now] + noise[now] ** 2)
        centres, room = np.append(centres, 0), np.append(room, level[now])
        low[now], high[now] = (centres - room).max(), (centres + room).min()
        course = anchors[-1][0] if anchors else 0.0
        ongoing = excursions[-1] if excursions and excursions[-1].last == now - 1 else None
        side = int(gap > high[now]) - int(gap < low[now])
        # A band that has widened with time is no recovery: the gap must have halved.
        if not side and anchors and ongoing and ongoing.certain:
            side = ongoing.side if (gap - course) / ongoing.peak > 0.5 else 0
        if side:
            is_far = (side * (gap - centres) > FAR_OUT * room).any()
            first, peak = now, gap - course
            if ongoing and ongoing.side == side:
                excursions.pop()
                first, peak = ongoing.first, max(peak, ongoing.peak, key=abs)
            certain = bool(is_far) or now - first + 1 >= LASTING_BINS
            excursions.append(Excursion(side, first, now, float(peak), certain))
            continue
        gain = covariance[0] / (covariance[0, 0] + noise[now] ** 2)
        state = state + gain * (gap - state[0])
        covariance = covariance - np.outer(gain, covariance[0])
        anchors.append((state[0], covariance[0, 0] + left[now]))
    final, variance = state[1], covariance[1, 1]
    if excursions and (latest := excursions[-1]).last == len(gaps) - 1 and latest.certain:
        # A run off its course says more than the ladder does. It may come back or go on as far.
        final, variance = gaps[-1], left[-1] + noise[-1] ** 2
        if anchors and left[-1]:
            variance += ((gaps[-1] - anchors[-1][0]) / 2) ** 2
    return Track(low, high, excursions, float(final), float(variance))


def onset(gaps: Floats, noise: Floats, error: Floats) -> int:
    """The likeliest bin from which the gap grew evenly to its last value."""
    root = np.linalg.cholesky(np.minimum.outer(error, error) ** 2 + np.diag(noise**2))
    bins = np.arange(len(gaps))
    ramps = np.maximum(bins[:, None] - bins[:-1], 0)
    whitened = np.linalg.solve(root, np.column_stack([np.ones(len(gaps)), gaps, ramps]))
    level, rest = whitened[:, 0], whitened[:, 1:]
    rest = rest - np.outer(level, level @ rest) / (level @ level)
    return int(np.argmax((rest[:, 0] @ rest[:, 1:]) ** 2 / (rest[:, 1:] ** 2).sum(axis=0)))


def _moved(state: Floats, covariance: Floats, before: float, after: float) -> tuple[Floats, Floats]:
    """The shape's error is a random walk back from the end, so forwards it is a Brownian bridge."""
    kept = after / before if before else 0.0
    step = np.array([[kept, 1 - kept], [0, 1]])
    return step @ state, step @ covariance @ step.T + np.diag([after * (1 - kept), 0])
