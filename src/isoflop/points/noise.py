"""How much a measured loss would change if the run were repeated."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from isoflop.messages.answers import Answer
from isoflop.messages.errors import InputError, OptionError
from isoflop.messages.layout import wrap
from isoflop.messages.spelling import option
from isoflop.messages.units import number, parse_positive, plural
from isoflop.points.budgets import around_minimum
from isoflop.points.points import Points
from isoflop.points.repeats import Repeats, seed_repeats
from isoflop.runs.table import Floats, RunTable, Scalar

# Pairs of loss and standard deviation (paper, appendix D).
RAMPS = {"ramp": ((3.0, 7.0), (0.002, 0.05)), "ramp-openwebtext2": ((3.0, 6.0), (0.01, 0.1))}
# Shares of the loss: the least noise that is believed, and a guess where nothing can be measured,
# which is the noisier of the paper's two data sets (0.01 at a loss of 3).
FLOOR = 1e-4
CEILING = 0.01
GUESS = 0.01 / 3
# Points around a minimum that a low-order polynomial can be expected to follow.
WINDOW = 5
MIN_SEED_DOF = 5


@dataclass(frozen=True, repr=False)
class Noise(Answer):
    """One run's standard deviation by its loss: straight on log scales, flat beyond the ends."""

    losses: tuple[float, ...]
    stds: tuple[float, ...]
    source: str
    dof: int | None = None
    """The degrees of freedom behind an estimate."""
    measured: tuple[tuple[float, float], ...] = ()
    """Pairs of mean loss and standard deviation over seeds."""
    group: dict[str, Scalar] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "group"}

    def at(self, loss: Floats) -> Floats:
        """The standard deviation of one run at this loss."""
        return np.exp(np.interp(np.log(loss), np.log(self.losses), np.log(self.stds)))

    def _records(self) -> list[dict[str, float]]:
        """The settings that were repeated, or else the ends of the line."""
        return [
            {"loss": loss, "std": float(self.at(np.array(loss))), "measured_std": std}
            for loss, std in self.measured or [(loss, np.nan) for loss in self.losses]
        ]

    def text(self) -> str:
        return f"{self._levels()} ({self.source})"

    def _levels(self) -> str:
        if len(self.stds) == 1:
            return number(self.stds[0], 2)
        ends = (f"{number(self.stds[i], 2)} at loss {number(self.losses[i])}" for i in (0, -1))
        return " to ".join(ends)

    def answer(self) -> str:
        basis = f"{plural(self.dof, 'degree')} of freedom" if self.dof else ""
        return wrap(
            f"Repeating a run changes its loss with a standard deviation of {self._levels()}. "
            f"Source: {', with '.join(filter(None, [self.source, basis]))}."
        )

    def next_step(self) -> str:
        if not self.measured:
            return ""
        if (self.dof or 0) < MIN_SEED_DOF:
            return "Repeat more runs, since so few give only a rough figure."
        return f"Give these runs as {option('noise')} to a fit or comparison that has no repeats."


def given_noise(noise: str | float | Noise) -> Noise | None:
    """The model that the `noise` option names, or None if it is to be estimated."""
    if isinstance(noise, Noise):
        return noise
    name = str(noise).strip().lower()
    if name in RAMPS:
        return Noise(*RAMPS[name], "the paper's ramp")
    if name == "auto":
        return None
    try:
        return Noise((1.0,), (parse_positive(noise, option("noise")),), "given")
    except OptionError as error:
        raise OptionError(
            f"{error} It takes a standard deviation, a file of repeated runs, auto, "
            f"{' or '.join(RAMPS)}."
        ) from None


def seed_noise(repeats: Repeats) -> Noise:
    loss, variance, dof = repeats
    measured = tuple(zip(loss.tolist(), np.sqrt(variance).tolist(), strict=True))
    return replace(
        fit_noise(loss, variance, dof, "repeated seeds"),
        measured=measured[:: 1 + len(measured) // 500],
    )


def measure_noise(table: RunTable) -> Noise:
    repeats = seed_repeats(table.usable("seed"))
    if not len(repeats.loss):
        raise InputError(
            f"{table.name}: no setting was measured at the same step with two seeds. Repeat a run."
        )
    return replace(seed_noise(repeats), group=table.group)


def estimate_noise(points: Points) -> Noise:
    """From repeated seeds if there are enough, and otherwise from how rough the curves are."""
    if points.repeats.dof.sum() >= MIN_SEED_DOF:
        return seed_noise(points.repeats)
    loss, seeds = points.frame["loss"].to_numpy(), points.frame["seeds"].to_numpy()
    curves = [(points.log_params[rows], loss[rows], seeds[rows]) for rows in points.by_budget()]
    return _from_roughness(curves, float(np.median(loss)))


def sweep_noise(cells: list[pd.DataFrame]) -> Noise:
    """From the curve of loss over learning rate at each cell's best batch size."""
    curves = []
    for cell in cells:
        best = cell[cell["batch"] == cell["batch"].iloc[cell["loss"].argmin()]]
        best = best[best["loss"] < 1.1 * best["loss"].min()]
        curves.append((np.log(best["lr"].to_numpy()), best["loss"].to_numpy(), np.ones(len(best))))
    return _from_roughness(curves, float(np.median([loss.min() for _, loss, _ in curves])))


def _from_roughness(curves: list[tuple[Floats, Floats, Floats]], typical_loss: float) -> Noise:
    rough = [_roughness(*curve) for curve in curves if len(curve[0]) > 3]
    if not rough:
        return Noise((1.0,), (GUESS * typical_loss,), "a guess: no curve has four points", 0)
    levels, variances, dofs = np.array(rough).T
    return fit_noise(levels, variances, dofs, "roughness of the curves")


def _roughness(x: Floats, loss: Floats, seeds: Floats) -> tuple[float, float, int]:
    """The level, residual variance and degrees of freedom of a curve near its minimum."""
    near = around_minimum(x, loss, WINDOW)
    degree = min(3, len(near) - 2)
    weight = np.sqrt(seeds[near])
    design = np.vander(x[near] - x[near].mean(), degree + 1) * weight[:, None]
    residual = loss[near] * weight - design @ np.linalg.lstsq(design, loss[near] * weight)[0]
    dof = len(near) - degree - 1
    return float(loss[near].mean()), float(residual @ residual / dof), dof


def fit_noise(loss: Floats, variance: Floats, dof: Floats, source: str) -> Noise:
    """The power law in the loss that explains sample variances, or a constant if that does too."""
    # One run that went wrong must not pass for the noise of all.
    most = np.maximum(25 * np.median(variance), (CEILING * loss) ** 2)
    variance = np.clip(variance, (FLOOR * loss) ** 2, most)
    centred = np.log(loss) - np.average(np.log(loss), weights=dof)
    powers = np.linspace(0, 12, 49)
    # With centred logs, the likelihood of a power depends on its pooled variance alone.
    pooled = (variance * np.exp(-2 * np.outer(powers, centred))) @ dof / dof.sum()
    best = int(np.argmin(pooled))
    if dof.sum() * np.log(pooled[0] / pooled[best]) < 3.84:  # χ², one degree of freedom, 95%
        return Noise((1.0,), (float(np.sqrt(pooled[0])),), source, int(dof.sum()))
    stds = np.sqrt(pooled[best]) * np.exp(powers[best] * np.array([centred.min(), centred.max()]))
    return Noise(
        (float(loss.min()), float(loss.max())), tuple(stds.tolist()), source, int(dof.sum())
    )
