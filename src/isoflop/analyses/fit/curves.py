"""The laws of a table's curves, one for each size. Each is fitted when it is first asked for."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from isoflop.laws.curve import CurveLaw, fit_curves
from isoflop.points.schedules import LoggedCurve, logged_curves
from isoflop.runs.table import RunTable


@dataclass(frozen=True, eq=False)
class CurveLaws:
    table: RunTable | None = None
    seed: int = 0
    fitted: dict[float, CurveLaw] = field(default_factory=dict)

    @classmethod
    def of(cls, laws: Iterable[CurveLaw]) -> "CurveLaws":
        return cls(fitted={law.params: law for law in laws})

    @cached_property
    def _curves(self) -> dict[float, list[LoggedCurve]]:
        if self.table is None:
            return {size: list(law.curves) for size, law in self.fitted.items()}
        return logged_curves(self.table)

    @property
    def sizes(self) -> list[float]:
        return sorted(self._curves)

    @property
    def decayed_sizes(self) -> list[float]:
        return [s for s, curves in self._curves.items() if not all(c.rates.is_held for c in curves)]

    def nearest(self, params: float, among: Iterable[float] = ()) -> CurveLaw:
        """A size whose rate never fell learns what that gives from the nearest whose rate did."""
        size = min(among or self.sizes, key=lambda size: abs(np.log(size / params)))
        if size not in self.fitted:
            others = self.decayed_sizes
            like = self.nearest(size, others) if others and size not in others else None
            self.fitted[size] = fit_curves(self._curves[size], self.seed, like)
        return self.fitted[size]

    def __iter__(self) -> Iterator[CurveLaw]:
        return map(self.nearest, self.sizes)

    def __len__(self) -> int:
        return len(self.sizes)
