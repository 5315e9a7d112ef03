"""Which optima of a sweep its laws rest on, and by which rule they are picked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from isoflop.analyses.hparams.cells import MOMENTUM, Cells, Key, lowest_by_setting, profile
from isoflop.analyses.hparams.optimum import Best, best_along, centre_of_best, tune
from isoflop.analyses.hparams.records import SETTINGS, HparamLaw
from isoflop.analyses.hparams.regression import Design, law_of_optima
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
    """Whether optima come from `centre_of_best` rather than from `tune`."""
    with_edges: bool = False


class Selection:
    """The optima of `cells`, and the laws through them."""

    def __init__(self, cells: Cells, rule: Rule, others: tuple[str, ...] = ()) -> None:
        self.cells, self.rule = {key: lowest_by_setting(cell) for key, cell in cells.items()}, rule
        self._rng = np.random.default_rng(rule.seed)
        pick = centre_of_best if rule.centred else tune
        self.tuned = {key: pick(own, self._noise(own["loss"])) for key, own in self.cells.items()}
        self.in_window = [key for key in cells if rule.window[0] <= key[0] <= rule.window[1]]
        self.used = [k for k in self.in_window if rule.with_edges or not self.tuned[k].one_sided]
        self.profiles = {
            name: {key: own for key in cells if len(own := profile(cells[key], name, others)) > 1}
            for name in others
            if name != "beta2"  # it goes by the nearest size, as in the paper
        }

    def _noise(self, loss: pd.Series) -> Floats:
        return self.rule.noise.at(loss.to_numpy()) * self._rng.standard_normal((DRAWS, len(loss)))

    @property
    def needs_edges(self) -> bool:
        return _too_few(self.used, self.in_window)

    @cached_property
    def optima(self) -> dict[str, dict[Key, Best]]:
        """For each setting, its optimum in the cells that swept it and allow an interpolation."""
        found = {
            name: {
                key: getattr(self.tuned[key], name)
                for key, cell in self.cells.items()
                if cell[name].nunique() > 1
            }
            for name in SETTINGS
        }
        for name, profiles in self.profiles.items():
            found[name] = {
                key: best_along(own, self._noise(own))
                for key, own in profiles.items()
                if own.idxmin() > 0
                and own.index[0] >= 0
                and not MOMENTUM.search(name)  # it cannot pass 1, as a power law would
            }
        return found

    @cached_property
    def laws(self) -> dict[str, HparamLaw | None]:
        return {name: self._law(name) for name in self.optima}

    def sides(self, name: str) -> dict[Key, int]:
        """The cells behind a setting's law, each with the edge that its optimum lies on."""
        own = self.optima[name]
        keys = [key for key in (self.used if name in SETTINGS else self.in_window) if key in own]
        if name not in SETTINGS:
            inner = [key for key in keys if not own[key].side]
            keys = keys if _too_few(inner, keys) else inner
        return {key: own[key].side for key in keys}

    def _end(self, name: str, key: Key, side: int) -> float | None:
        values = self.cells[key][name] if name in SETTINGS else self.profiles[name][key].index
        return (max if side > 0 else min)(values) if side else None

    def _law(self, name: str) -> HparamLaw | None:
        sides = self.sides(name)
        design = Design.of(list(sides))
        if not design.gives_a_law or design.in_params != Design.of(self.in_window).in_params:
            return None
        values = np.array([self.optima[name][key].logs for key in sides])
        if any(sides.values()):
            if len({self._end(name, key, side) for key, side in sides.items()}) == 1:
                return None  # the law would only restate where the grid ends
            # One distance for all cells, since a grid that falls short does so throughout.
            beyond = BEYOND_EDGE * np.abs(self._rng.standard_normal(DRAWS))
            values[:, 1:] += np.outer(list(sides.values()), beyond)
        return law_of_optima(design, values, self._rng if self.rule.calibrated else None)


def _too_few(inner: list[Key], swept: list[Key]) -> bool:
    """Whether the inner optima are too few to stand for the sweep."""
    everything, inside = Design.of(swept), Design.of(inner)
    if everything.in_params and not inside.in_params:
        return True
    return everything.in_tokens and (not inside.in_tokens or 2 * len(inner) < len(swept))
