"""What the checks look at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isoflop.accounting.shapes import FLOPS_PER_PARAM_TOKEN
from isoflop.analyses.backtest import Backtest
from isoflop.analyses.fit.estimator import Estimator
from isoflop.analyses.fit.result import Fit
from isoflop.laws.estimate import Floats
from isoflop.laws.porian.optima import Optimum
from isoflop.laws.priors import TOKENS_PER_PARAM
from isoflop.points.points import Points
from isoflop.points.stated import is_fixed_ratio
from isoflop.runs.table import RunTable, has

_SAMPLED_BUDGETS = 8


class Unchecked(Exception):  # not an error: the check is listed with the columns that it lacks
    pass


@dataclass(frozen=True, eq=False)
class Evidence:
    points: Points
    fit: Fit | None = None
    table: RunTable | None = None
    estimator: Estimator = Estimator()  # noqa: RUF009  (frozen)
    runs: Points | None = None
    """The same losses as they were measured, not gathered into budgets."""
    test: Backtest | None = None

    @property
    def measured(self) -> Points:
        return self.runs or self.points

    def need(self, *roles: str) -> None:
        frame = self.points.frame
        if missing := [role for role in roles if not has(frame, role)]:
            # Tokens a batch follow from sequences and their length, which people log more often.
            lacks = "seq_len" if has(frame, "batch_size") else "batch_size and seq_len"
            raise Unchecked(*(lacks if role == "batch_tokens" else role for role in missing))

    def column(self, role: str) -> Floats:
        return self.points.frame[role].to_numpy(float)

    @cached_property
    def used(self) -> list[Optimum]:
        return self.fit.used_optima if self.fit else []

    @cached_property
    def is_ladder(self) -> bool:
        return is_fixed_ratio(self.measured.frame)

    @cached_property
    def best(self) -> tuple[Floats, Floats]:
        """The best size and tokens at each budget: measured, from the law, or assumed.

        On a fixed-ratio ladder every rung counts alike, so these are the rungs.
        """
        if self.is_ladder:
            params, tokens = (
                self.measured.frame[["params", "tokens"]].drop_duplicates().T.to_numpy(float)
            )
            return params, tokens
        if self.used:
            params, tokens = np.array([(o.params.value, o.tokens.value) for o in self.used]).T
            return params, tokens
        flops = np.unique(self.column("flops"))
        if self.points.layout == "scattered":
            flops = np.geomspace(flops[0], flops[-1], _SAMPLED_BUDGETS)
        if self.fit:
            params = np.array([self.fit.forecaster.best_size(budget) for budget in flops])
        else:
            params = np.sqrt(flops / FLOPS_PER_PARAM_TOKEN / TOKENS_PER_PARAM)
        return params, flops / FLOPS_PER_PARAM_TOKEN / params

    def at_best(self, role: str) -> Floats:
        """A setting at each budget's optimum: that of the nearest run in size and tokens."""
        self.need(role)
        values = self.column(role)
        known = np.isfinite(values)
        params, tokens = (np.log(self.column(name)[known]) for name in ("params", "tokens"))
        best_params, best_tokens = np.log(self.best)[:, :, None]
        return values[known][np.hypot(params - best_params, tokens - best_tokens).argmin(axis=1)]


def is_common(affected: np.ndarray) -> bool:
    """Whether enough budgets are affected to tilt a law."""
    return bool(affected.sum() >= max(2, len(affected) / 5) or affected.all())
