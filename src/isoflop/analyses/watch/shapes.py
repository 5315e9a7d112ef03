"""The shape of a loss curve: at each fraction of training, log loss less the final log loss."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.optimize import nnls

from isoflop.laws.estimate import Floats
from isoflop.points.curves import roughness

# Records are pooled in this many equal bins of a run, so that how often it logs does not
# change how often it is judged.
BINS = 50
# Before this fraction a curve follows its warmup, whose share differs from run to run.
EARLIEST = 0.1
FRACTIONS = np.linspace(EARLIEST, 1, 91)
# A run's weight halves at this distance from the nearest run, in logs of size and tokens.
NEAR = 1.0
# Slopes shrink by half where the runs spread this little, in logs, as across a ladder's ratio.
RIDGE = 0.1
# However well a ladder forecasts itself, the three parts of `_error_parts` have at least these
# sizes at mid-run, as shares of the fall that remains there.
LEAST_ERRORS = np.array([0.02, 0.03, 0.022])
# Over a whole run, the log of the factor between two shapes wanders by about this much.
WANDER = 0.2
# Shapes under this share of their fall from mid-run are too near zero to have a ratio.
_FLAT = 0.1
# Noise that lasts is measured over this share of a run, past the steep start, in the largest runs.
_LAG, _SETTLED, _LARGEST = 0.1, 0.2, 6
# The lag sees only part of such noise, and the filter averages it as if it did not last.
_LASTING_POWER = 1.5


def bin_of(fraction: Floats) -> Floats:
    return np.ceil(fraction * BINS - 1e-6).clip(max=BINS)


@dataclass(frozen=True, eq=False)
class CurveShape:
    """One finished run's, at `FRACTIONS`."""

    run: str
    params: float
    tokens: float
    excess: Floats
    """NaN before the first record."""
    interpolation_error: Floats
    """From the lack of records in between."""
    fraction: Floats
    measured: Floats
    """The excess at each `fraction`, where the run has records."""

    @classmethod
    def of(
        cls, run: str, params: float, tokens: Floats, loss: Floats, final: float
    ) -> "CurveShape":
        fraction = tokens / tokens[-1]
        records = pd.DataFrame({"at": fraction, "excess": np.log(loss / final)})[fraction < 1]
        pooled = records.groupby(bin_of(fraction[fraction < 1])).median()
        at, measured = np.append(pooled["at"], 1), np.append(pooled["excess"], 0)
        x, grid = np.log(at), np.log(FRACTIONS).clip(max=0)
        # A first record that is just late still counts.
        grid = np.where(np.isclose(grid, x[0], atol=0.02), grid.clip(min=x[0]), grid)
        excess = PchipInterpolator(x, measured, extrapolate=False)(grid)
        error = np.abs(excess - np.interp(grid, x, measured))
        return cls(run, params, float(tokens[-1]), excess, error, at, measured)

    @property
    def noise(self) -> float:
        return roughness(self.measured[self.fraction > 0.5])

    @property
    def late_share(self) -> float | None:
        """Of the fall in the run's second half, the share in its last fifth, where noise allows."""
        middle, late = np.interp([0.5, 0.8], FRACTIONS, self.excess)
        return float(late / middle) if middle > 20 * self.noise else None

    @property
    def place(self) -> Floats:
        return np.log([self.params, self.tokens])


@dataclass(frozen=True, eq=False)
class Expected:
    """The shape that a ladder gives another run, at the fractions that the ladder covers."""

    fraction: Floats
    excess: Floats
    error: Floats
    """Its standard deviation, which falls to zero at the end."""
    interpolation_error: Floats
    noise: float
    """Of one bin of a large run about its expected shape."""
    offset: float
    """The error that all fractions share, from the noise of the ladder's last losses."""
    persistence: float
    """How many times further noise strays than its changes from bin to bin suggest."""

    def at(self, fraction: Floats) -> Floats:
        return np.interp(np.log(fraction), np.log(self.fraction), self.excess)


def expected_shape(shapes: list[CurveShape], params: float, tokens: float) -> Expected:
    place = np.log([params, tokens])
    excess, reach = _carried_to(shapes, place)
    known = np.isfinite(excess)
    squares, noise = _own_errors(shapes, reach)
    parts = _error_parts(FRACTIONS[known], excess[known])
    least = (LEAST_ERRORS * np.interp(0.5, FRACTIONS[known], excess[known])) ** 2
    # Squared errors scatter in proportion to their size, so each is weighed against the least.
    squares, weights = squares[known], 1 / (parts @ least + least.sum() + noise**2 + 1e-12)
    design = np.column_stack([parts, np.ones(len(parts))]) * weights[:, None]
    have = np.isfinite(squares)
    *sizes, offset = nnls(design[have], (squares * weights)[have])[0]
    error = np.sqrt(parts @ np.maximum(sizes, least))
    between = pd.DataFrame([shape.interpolation_error for shape in shapes]).median().to_numpy()
    noises = noise, np.sqrt(offset), _persistence(shapes)
    return Expected(FRACTIONS[known], excess[known], error, between[known], *noises)


def _persistence(shapes: list[CurveShape]) -> float:
    """From the ladder alone, since in the watched run a drift would pass for noise that lasts.

    Independent noise bends a curve as much between neighbouring bins as between distant ones.
    """
    near, far = [], []
    for other, own in pairwise(sorted(shapes, key=lambda shape: tuple(shape.place))[-_LARGEST:]):
        known = np.isfinite(other.excess)
        inside = own.fraction >= max(_SETTLED, FRACTIONS[known][0])
        at, measured = own.fraction[inside], own.measured[inside]
        lag = round(_LAG * len(own.fraction))
        if lag > 1 and len(at) > 2 * lag:
            alike = np.interp(at, FRACTIONS[known], other.excess[known])
            design = np.column_stack([np.ones(len(at)), at, alike])
            rest = measured - design @ np.linalg.lstsq(design, measured, rcond=None)[0]
            near.append(np.abs(np.diff(rest, 2)).mean())
            far.append(np.abs(rest[2 * lag :] - 2 * rest[lag:-lag] + rest[: -2 * lag]).mean())
    return float(max(1, sum(far) / (sum(near) + 1e-12)) ** _LASTING_POWER)


def _error_parts(fraction: Floats, excess: Floats) -> Floats:
    """Three variances that are 1 at mid-run and 0 at the end.

    They go with the time that remains, with the fall that remains, and with its square, which
    stands for the steep start, where the warmup still shows.
    """
    fall = np.maximum.accumulate(np.abs(excess)[::-1])[::-1]
    fall = fall / max(np.interp(0.5, fraction, fall), 1e-9)
    return np.column_stack([2 * (1 - fraction), fall**2, fall**4])


def _weights(places: Floats, place: Floats) -> tuple[Floats, float]:
    """Each run's weight, and how far the nearest run is."""
    distance = np.sqrt(np.mean((places - place) ** 2, axis=1))
    weights = 1 / (1 + ((distance - distance.min()) / NEAR) ** 2) ** 2
    return weights / weights.sum(), float(distance.min())


def _carried_to(shapes: list[CurveShape], place: Floats) -> tuple[Floats, float]:
    """At each fraction, a power law in size and tokens through the runs near `place`."""
    places = np.array([shape.place for shape in shapes])
    excess = np.array([shape.excess for shape in shapes])
    all_weights, reach = _weights(places, place)
    unit = _FLAT * np.median(
        [np.abs(shape.measured[shape.fraction >= 0.5]).max() for shape in shapes]
    )
    unit = max(unit, 1e-6)
    # The inverse sine is a logarithm that also takes zero, and the noise around it.
    values = np.arcsinh(excess / unit)
    (known,) = np.nonzero(all_weights @ np.isfinite(values) >= 0.5)
    mean, shift, leverage = np.zeros((3, len(known)))
    for at, column in enumerate(known):
        have = np.isfinite(values[:, column])
        weights = all_weights[have] / all_weights[have].sum()
        centre, y = weights @ places[have], values[have, column]
        x = places[have] - centre
        slopes = np.linalg.solve((x.T * weights) @ x + RIDGE**2 * np.eye(2), x.T * weights)
        pull = (place - centre) @ slopes
        mean[at], shift[at], leverage[at] = weights @ y, pull @ y, pull @ pull
    # Extrapolation magnifies noise, so the shift is smoothed along the run as far as noise asks.
    noise = np.median([shape.noise * np.sqrt(len(known) / len(shape.fraction)) for shape in shapes])
    variance = leverage * (noise / (unit * np.cosh(mean))) ** 2
    steps = np.diff(np.eye(len(known)), axis=0)
    stiffness = steps.T @ steps * len(known) / WANDER**2
    shift = np.linalg.solve(np.eye(len(known)) + variance[:, None] * stiffness, shift)
    carried = np.full(len(FRACTIONS), np.nan)
    carried[known] = unit * np.sinh(mean + shift)
    return carried, reach


def _own_errors(shapes: list[CurveShape], reach: float) -> tuple[Floats, float]:
    """The squared errors of the largest size's shapes as the others give them, and their noise.

    Of runs of one size, the longest is left out.
    """
    rank = np.array([shape.place for shape in shapes]).T
    order = rank[0] if np.ptp(rank[0]) > RIDGE else rank[1]
    is_top = order >= order.max() - RIDGE * min(1, np.ptp(order))
    if is_top.all():
        is_top = np.arange(len(shapes)) == 0
    rest = [shape for shape, top in zip(shapes, is_top, strict=True) if not top]
    squares, noises = [], []
    for shape in (shape for shape, top in zip(shapes, is_top, strict=True) if top):
        excess, step = _carried_to(rest, shape.place)
        # Errors add up like those of a random walk, over as many such steps as the reach takes.
        squares.append((shape.excess - excess) ** 2 * max(reach / max(step, NEAR / 2), 1))
        known = np.isfinite(excess)
        inside = shape.fraction >= FRACTIONS[known][0]
        between = np.interp(shape.fraction[inside], FRACTIONS[known], excess[known])
        noises.append(roughness(shape.measured[inside] - between))
    return pd.DataFrame(squares).mean().to_numpy(), float(np.median(noises))
