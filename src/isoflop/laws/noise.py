"""How much a measured loss would change if the run were repeated."""

from dataclasses import dataclass

import numpy as np

from isoflop.errors import InputError
from isoflop.laws.estimate import Floats
from isoflop.laws.points import Points
from isoflop.units import parse_positive

# Pairs of loss and standard deviation (paper, appendix D).
RAMPS = {"ramp": ((3.0, 7.0), (0.002, 0.05)), "ramp-openwebtext2": ((3.0, 6.0), (0.01, 0.1))}
# Shares of the loss: the least noise that is believed, and a guess where nothing can be measured,
# which is the noisier of the paper's two data sets (0.01 at a loss of 3).
FLOOR = 1e-4
GUESS = 0.01 / 3
# Points around a minimum that a low-order polynomial can be expected to follow.
WINDOW = 6
MIN_SEED_DOF = 5


@dataclass(frozen=True)
class Noise:
    """One run's standard deviation at given losses: straight between them on log scales, flat
    outside.
    """

    losses: tuple[float, ...]
    stds: tuple[float, ...]
    source: str
    dof: int | None = None
    """The degrees of freedom behind an estimate."""

    def at(self, loss: Floats) -> Floats:
        return np.exp(np.interp(np.log(loss), np.log(self.losses), np.log(self.stds)))

    def __str__(self) -> str:
        if len(self.stds) == 1:
            return f"{self.stds[0]:.2g} ({self.source})"
        ends = (f"{self.stds[end]:.2g} at loss {self.losses[end]:.3g}" for end in (0, -1))
        return f"{' to '.join(ends)} ({self.source})"


def choose_noise(noise: str | float, points: Points) -> Noise:
    name = str(noise).strip().lower()
    if name in RAMPS:
        return Noise(*RAMPS[name], "the paper's ramp")
    if name == "auto":
        return estimate_noise(points)
    try:
        return Noise((1.0,), (parse_positive(noise, "--noise"),), "given")
    except InputError as error:
        raise InputError(
            f"{error} It takes a standard deviation, auto, {' or '.join(RAMPS)}."
        ) from None


def estimate_noise(points: Points) -> Noise:
    """From repeated seeds if there are enough, and otherwise from how rough the curves are."""
    frame = points.frame
    loss, seeds = frame["loss"].to_numpy(), frame["seeds"].to_numpy()
    repeated = seeds > 1
    if (seeds - 1).sum() >= MIN_SEED_DOF:
        variance = frame["seed_variance"].to_numpy()[repeated]
        return fit_noise(loss[repeated], variance, seeds[repeated] - 1, "repeated seeds")
    x = np.log(frame["params"].to_numpy())
    rough = [
        _roughness(x[rows], loss[rows], seeds[rows])
        for rows in points.by_budget()
        if len(x[rows]) > 3
    ]
    if not rough:
        return Noise(
            (1.0,), (GUESS * float(np.median(loss)),), "a guess: no budget has four sizes", 0
        )
    levels, variances, dofs = np.array(rough).T
    return fit_noise(levels, variances, dofs, "roughness of the curves")


def _roughness(x: Floats, loss: Floats, seeds: Floats) -> tuple[float, float, int]:
    """The level, residual variance and degrees of freedom of a curve near its minimum."""
    near = np.argsort(np.abs(x - x[np.argmin(loss)]), kind="stable")[:WINDOW]
    degree = min(3, len(near) - 2)
    weight = np.sqrt(seeds[near])
    design = np.vander(x[near] - x[near].mean(), degree + 1) * weight[:, None]
    residual = loss[near] * weight - design @ np.linalg.lstsq(design, loss[near] * weight)[0]
    dof = len(near) - degree - 1
    return float(loss[near].mean()), float(residual @ residual / dof), dof


def fit_noise(loss: Floats, variance: Floats, dof: Floats, source: str) -> Noise:
    """The power law in the loss that best explains sample variances, or a constant if it does as
    well.
    """
    variance = np.maximum(variance, (FLOOR * loss) ** 2)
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
