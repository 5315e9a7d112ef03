"""Which optima of a sweep its laws rest on, and by which rule they are picked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isoflop.analyses.hparams.regression import Design, law_of_optima
from isoflop.analyses.hparams.result import SETTINGS, HparamLaw
from isoflop.analyses.hparams.sweep import (
    Cells,
    Key,
    centre_of_best,
    tune,
)
from isoflop.laws.estimate import DRAWS, Floats
from isoflop.points.noise import Noise

# How far beyond the edge of a sweep an optimum may lie: a half-normal of one doubling.
BEYOND_EDGE = np.log(2)


@dataclass(frozen=True)
class Rule:
    window: tuple[float, float]
    noise: Noise
    calibrated: bool
    seed: int
    centred: bool = False
    """Whether optima come from `sweep.centre_of_best` rather than from `sweep.tune`."""
    with_edges: bool = False


class Selection:
    """The optima of `cells`, each from `sweep.lowest_by_setting`, and the laws through them."""

    def __init__(self, cells: Cells, rule: Rule) -> None:
        self.cells, self.rule = cells, rule
        self._rng = np.random.default_rng(rule.seed)
        pick = centre_of_best if rule.centred else tune
        self.tuned = {key: pick(cell, self._noise(key)) for key, cell in cells.items()}
        self.in_window = [key for key in cells if rule.window[0] <= key[0] <= rule.window[1]]
        self.used = [k for k in self.in_window if rule.with_edges or not self.tuned[k].one_sided]

    def _noise(self, key: Key) -> Floats:
        loss = self.cells[key]["loss"].to_numpy()
        return self.rule.noise.at(loss) * self._rng.standard_normal((DRAWS, len(loss)))

    @property
    def needs_edges(self) -> bool:
        """Whether the inner optima are too few to stand for the sweep."""
        everything, inner = Design.of(self.in_window), Design.of(self.used)
        if everything.in_params and not inner.in_params:
            return True
        return everything.in_tokens and (
            not inner.in_tokens or 2 * len(self.used) < len(self.in_window)
        )

    @cached_property
    def laws(self) -> dict[str, HparamLaw | None]:
        return {name: self._law(name) for name in SETTINGS}

    def sides(self, name: str) -> dict[Key, int]:
        """The used cells that swept a setting, each with the edge that its optimum lies on."""
        return {
            key: getattr(self.tuned[key], f"{name}_side")
            for key in self.used
            if self.cells[key][name].nunique() > 1
        }

    def _law(self, name: str) -> HparamLaw | None:
        sides = self.sides(name)
        design = Design.of(list(sides))
        if not design.gives_a_law or design.in_params != Design.of(self.in_window).in_params:
            return None
        values = np.array([getattr(self.tuned[key], name) for key in sides])
        if any(sides.values()):
            ends = {
                self.cells[key][name].agg("max" if side > 0 else "min") if side else None
                for key, side in sides.items()
            }
            if len(ends) == 1:  # the law would only restate where the grid ends
                return None
            # One distance for all cells, since a grid that falls short does so throughout.
            beyond = BEYOND_EDGE * np.abs(self._rng.standard_normal(DRAWS))
            values[:, 1:] += np.outer(list(sides.values()), beyond)
        return law_of_optima(design, values, self._rng if self.rule.calibrated else None)
