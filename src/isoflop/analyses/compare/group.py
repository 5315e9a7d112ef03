"""One group of a comparison: its finished runs, what they cost, and the curve through them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from isoflop.analyses.fit.estimator import Estimator
from isoflop.analyses.fit.methods import MIN_RUNS, inferred
from isoflop.analyses.fit.result import Fit
from isoflop.laws.estimate import Floats
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.errors import InputError, OptionError
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count
from isoflop.points.points import Points
from isoflop.runs.rows.selection import column_named
from isoflop.runs.table import RunTable, codes
from isoflop.runs.vocabulary.roles import SETTING_ROLES

# Two runs give a level and a slope, and the priors settle the curvature.
MIN_BASELINE_RUNS = 2
# A log may state its cost less often than its loss, but at least this near to the end.
_LAST_SHARE = 0.97
# As seconds since 1970 this is in 2001, and as a duration it is over 30 years.
_TIMESTAMP = 1e9


@dataclass(frozen=True, eq=False)
class Group:
    table: RunTable
    points: Points
    estimator: Estimator
    fit: Fit | None
    """None where the runs are too few for a law of their own."""

    @property
    def name(self) -> str:
        return ",".join(map(str, self.table.group.values()))

    @cached_property
    def runs(self) -> pd.DataFrame:
        return self.points.frame[self.points.frame["finished"]]

    @property
    def findings(self) -> tuple[Finding, ...]:
        return self.fit.findings if self.fit else (*self.table.findings, *self.points.findings)

    @cached_property
    def curve(self) -> ScalingLaw:
        if len(self.runs) < MIN_BASELINE_RUNS:
            raise InputError(
                f"The baseline '{self.name}' needs {MIN_BASELINE_RUNS} finished runs that differ "
                "in size or length, to show what a lower loss costs. Add a run, or choose another "
                f"group with {option('baseline')}."
            )
        if self.fit and self.fit.forecaster.is_coupled and len(self.runs) >= MIN_RUNS:
            return self.fit.forecaster
        priors = self.estimator.priors
        try:
            inference = inferred(self.runs, priors, fewest=MIN_BASELINE_RUNS)
        except InputError as error:
            raise InputError(f"In the baseline '{self.name}', {error}") from None
        return inference.law(self.estimator.seed)

    def costs(self, runs: pd.DataFrame, column: str | None) -> Floats:
        """What each of these runs had spent at its end, as the mean over its seeds."""
        if column is None:
            return runs["flops"].to_numpy(float)
        frame, place = self.table.frame, option("cost", column)
        name = column_named(self.table, column, place)
        spent = pd.to_numeric(frame[name].astype(object), errors="coerce")
        if name == "wall_time" and (spent > _TIMESTAMP).any():
            raise OptionError(f"{place} holds times of day. Name a column of durations.")
        settings = [role for role in SETTING_ROLES if role in runs and role != "lr"]
        keys = ["params", *settings]
        setting = codes(pd.concat([runs[keys], frame[keys]]), keys)
        values, tokens = spent.to_numpy(float), frame["tokens"].to_numpy(float)
        repeat, costs = codes(frame, ["run", "seed"]), []
        for own, params, length in zip(setting, runs["params"], runs["tokens"], strict=False):
            at_end = (tokens >= _LAST_SHARE * length) & (tokens <= 1.01 * length)
            rows = at_end & (setting[len(runs) :] == own) & np.isfinite(values) & (values > 0)
            if not rows.any():
                raise OptionError(
                    f"{place}: in '{self.name}', the run of {count(params)} parameters on "
                    f"{count(length)} tokens has no cost at its end. Give a plain number above 0, "
                    f"or leave the run out with {option('where')}."
                )
            costs.append(pd.Series(values[rows]).groupby(repeat[rows]).max().mean())
        return np.array(costs)
