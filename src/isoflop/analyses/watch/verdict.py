"""From a run's records, a ladder's shapes and the forecaster's final loss to a status."""

from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.analyses.watch.result import CurvePoint, Departure, Status, Watch
from isoflop.analyses.watch.shapes import Expected, bin_of
from isoflop.analyses.watch.tracking import LASTING_BINS, Excursion, Track, onset, track
from isoflop.laws.estimate import Estimate, Floats
from isoflop.points.curves import roughness
from isoflop.runs.rows.divergence import breakdowns
from isoflop.runs.table import codes, has, loss_unit

SIGMAS = 1.96
# Even a smooth curve wanders by this share of its fall from mid-run.
LEAST_NOISE = 0.005
# The ladder's noise counts as this many of the run's own bins.
_LADDER_BINS = 10
# Single batches have heavy tails.
_SPIKE_SIGMAS, _MOST_SPIKES = 8, 5


def judge(
    rows: pd.DataFrame,
    every_kind: pd.DataFrame,
    expected: Expected,
    forecast: Estimate,
    planned: float,
) -> Watch:
    """`rows` have the kind of loss that is compared; a NaN counts in `every_kind`."""
    broken = _breakdown(every_kind)
    start = expected.fraction[0] * planned
    if has(rows, "warmup_tokens"):
        start = max(start, rows["warmup_tokens"].max())
    sound = _is_loss(rows) & rows["tokens"].between(start, broken.tokens if broken else np.inf)
    records = rows[sound].assign(fraction=(rows["tokens"][sound] / planned).clip(upper=1))
    records["gap"] = np.log(records["loss"] / forecast.value) - expected.at(records["fraction"])
    records["bin"] = _bins(records["fraction"].to_numpy())
    pooled = records.groupby("bin")[["fraction", "gap"]].median()
    fraction, gaps = pooled["fraction"].to_numpy(), pooled["gap"].to_numpy()

    prior = np.log(forecast.high / forecast.low) / (2 * SIGMAS)
    status: Status = "too-early"
    final, departures, curve = forecast, [], []
    reached = float(every_kind["tokens"].max())
    if len(gaps):
        error = np.interp(fraction, expected.fraction, expected.error)
        noise = _noise(gaps, records.groupby("bin").size().to_numpy(), fraction, expected)
        path = track(gaps, noise, error, prior)
        # Last losses have a noise of their own, the ladder's and the run's.
        half = SIGMAS * np.sqrt(path.variance + max(noise.min(), expected.offset) ** 2)
        final = Estimate(*(forecast.value * np.exp(path.gap + np.array([0, -half, half]))).tolist())
        departures = [
            _departure(excursion, path, records, pooled.index)
            for excursion in path.excursions
            if excursion.certain or excursion.last == len(gaps) - 1
        ]
        if departures and departures[-1].kind == "drift":
            seen = slice(path.excursions[-1].first + 1)
            if began := onset(gaps[seen], noise[seen], error[seen]):
                tokens, step = _place(records[records["bin"] == pooled.index[began]].iloc[0])
                departures[-1] = replace(departures[-1], began_tokens=tokens, began_step=step)
        latest = path.excursions[-1] if path.excursions else None
        if latest and latest.last == len(gaps) - 1 and (latest.certain or fraction[-1] == 1):
            status = departures[-1].side
        elif len(gaps) >= LASTING_BINS:
            status = "on-track"
        brief = _brief_spikes(records, pooled.index, path)
        ongoing = departures[-1:] if departures and departures[-1].kind != "spike" else []
        over = [*departures[: len(departures) - len(ongoing)], *brief]
        departures = [*sorted(over, key=lambda spike: spike.tokens), *ongoing]
        for at, *offsets in zip(fraction, gaps, path.low, path.high, strict=True):
            point = _point(at, planned, expected, forecast)
            loss, low, high = (point.expected.value * np.exp(offsets)).tolist()
            curve.append(replace(point, loss=loss, band=(low, high)))
    if broken:
        status, departures = "above", [*departures, broken]
    ahead = expected.fraction[::-2][::-1]
    ahead = ahead[ahead > fraction.max(initial=0)]
    return Watch(
        status=status,
        final_loss=final,
        ladder_loss=forecast,
        params=float(every_kind["params"].iloc[-1]),
        tokens=reached,
        planned_tokens=planned,
        finished=reached >= 0.995 * planned,
        loss_kind=None,
        loss_unit=loss_unit(rows),
        departures=tuple(departures),
        curve=(*curve, *(_point(at, planned, expected, forecast) for at in ahead)),
        findings=(),
    )


def _is_loss(rows: pd.DataFrame) -> pd.Series:
    return np.isfinite(rows["loss"]) & (rows["loss"] > 0)


def _bins(fraction: Floats) -> Floats:
    """A bin that has only begun would be judged on too few records, so it joins the last."""
    bins = bin_of(fraction)
    numbers, counts = np.unique(bins, return_counts=True)
    if len(numbers) > 1 and counts[0] < np.median(counts) / 3:
        bins[bins == numbers[0]] = numbers[1]
    if len(numbers) > 2 and counts[-1] < np.median(counts) / 3:
        bins[bins == numbers[-1]] = numbers[-2]
    return bins


def _noise(gaps: Floats, records: Floats, fraction: Floats, expected: Expected) -> Floats:
    weights = max(len(gaps) - 2, 0), _LADDER_BINS
    own = roughness(gaps) ** 2
    # A run that is rougher than its ladder, as with fewer records, is taken at its word.
    variance = max(np.average([own, expected.noise**2], weights=weights), own)
    least = LEAST_NOISE * abs(expected.at(np.array([0.5]))[0])
    between = np.interp(fraction, expected.fraction, expected.interpolation_error)
    thin = np.maximum(np.median(records) / records, 1)
    return np.sqrt(variance * expected.persistence**2 * thin + least**2 + between**2 + 1e-10)


def _point(at: float, planned: float, expected: Expected, forecast: Estimate) -> CurvePoint:
    value = forecast.value * np.exp(expected.at(np.array([at]))[0])
    ends = np.log(np.array([forecast.low, forecast.high]) / forecast.value)
    low, high = np.hypot(ends, SIGMAS * np.interp(at, expected.fraction, expected.error))
    estimate = Estimate(float(value), float(value * np.exp(-low)), float(value * np.exp(high)))
    return CurvePoint(float(at * planned), estimate)


def _place(record: pd.Series) -> tuple[float, int | None]:
    step = record.get("step")
    return float(record["tokens"]), None if pd.isna(step) else int(step)


def _departure(
    excursion: Excursion, path: Track, records: pd.DataFrame, bins: pd.Index
) -> Departure:
    first, side = excursion.first, excursion.side
    edge = path.high[first] if side > 0 else path.low[first]
    # The record from which on the most lie outside; the bin before may hold the first few.
    near = records[records["bin"].isin(bins[max(first - 1, 0) : first + 1])]
    outside = np.where(side * (near["gap"] - edge) > 0, 1, -1)
    record = near.iloc[np.argmax(np.cumsum(outside[::-1])[::-1])]
    departure = Departure(
        *_place(record), "above" if side > 0 else "below", "spike", float(np.expm1(excursion.peak))
    )
    if excursion.last < len(bins) - 1:
        return departure
    if excursion.last - first + 1 < LASTING_BINS:
        return replace(departure, kind="jump")
    return replace(departure, kind="drift" if first else "offset")


def _brief_spikes(records: pd.DataFrame, bins: pd.Index, path: Track) -> list[Departure]:
    """The highest few that are over within a bin, so that its median does not show them."""
    rise = records["gap"] - records.groupby("bin")["gap"].transform("median")
    width = records["bin"].map(pd.Series(path.high - path.low, bins))
    limit = width.clip(lower=_SPIKE_SIGMAS * roughness(records["gap"].to_numpy()))
    shown = [at for out in path.excursions for at in bins[max(out.first - 1, 0) : out.last + 2]]
    is_high = ((rise > limit) & ~records["bin"].isin(shown)).to_numpy()
    starts = np.flatnonzero(np.diff(is_high.astype(int), prepend=0) > 0)
    ends = np.flatnonzero(np.diff(is_high.astype(int)) < 0) + 1
    spikes = [
        Departure(*_place(records.iloc[a]), "above", "spike", float(np.expm1(rise.iloc[a:b].max())))
        for a, b in zip(starts, ends, strict=False)
    ]
    return sorted(spikes, key=lambda spike: -(spike.gap or 0))[:_MOST_SPIKES]


def _breakdown(rows: pd.DataFrame) -> Departure | None:
    kinds = codes(rows, ["loss_kind"])
    run = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    starts = breakdowns(rows, [run], finished=False)
    if not starts and has(rows, "state") and (rows["state"] == "diverged").any():
        starts = [-1]
    if not starts:
        return None
    return Departure(*_place(rows.iloc[starts[0]]), "above", "diverged", None)
