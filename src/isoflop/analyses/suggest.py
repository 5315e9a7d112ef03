"""The runs that would narrow the forecast of the best size most, for their cost."""

from dataclasses import asdict, dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from isoflop.analyses.fit.estimator import Estimator
from isoflop.laws.estimate import Estimate, Floats
from isoflop.laws.forecaster import Inference
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.answers import Answer
from isoflop.messages.errors import OptionError
from isoflop.messages.layout import columns, wrap
from isoflop.messages.spelling import option
from isoflop.messages.units import count, number, scientific
from isoflop.points.budgets import LADDER_RATIO, MIN_SIZES, open_side
from isoflop.points.gather import gather
from isoflop.points.noise import estimate_noise
from isoflop.points.points import Points
from isoflop.runs.table import RunTable, Scalar

# The gain is stated for this many times the largest budget so far.
TARGET_FACTOR = 10
# How many times smaller and larger than the forecast a size may be.
FACTORS = (1.7, 2, 2.5, 3)
# Sizes or budgets within this log distance are the same.
SAME = 0.12
# Runs are suggested from this share of the smallest budget to this many times the largest.
REACH = (1e-3, 1e6)
_RECENT_BUDGETS = 4


@dataclass(frozen=True)
class NextRun:
    flops: float
    params: float
    tokens: float
    reason: str


@dataclass(frozen=True)
class Gain:
    """The best size at `flops`, now and if the suggested runs turn out as forecast."""

    flops: float
    params: Estimate
    expected_params: Estimate
    cost_flops: float

    def __str__(self) -> str:
        now, then = (
            number((size.high / size.low) ** 0.5) for size in (self.params, self.expected_params)
        )
        return (
            f"The best size at {scientific(self.flops)} FLOPs is {self.params.text(count)}: known "
            f"within a factor of {now}. These runs cost {scientific(self.cost_flops)} FLOPs, and "
            f"should bring that to {then}."
        )


@dataclass(frozen=True, repr=False)
class Suggestion(Answer):
    """The runs to train next, and how much they should narrow the best size."""

    _ROWS = "runs"

    runs: tuple[NextRun, ...]
    gain: Gain | None = None
    group: dict[str, Scalar] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return {"runs": [asdict(run) for run in self.runs], "gain": self.gain and asdict(self.gain)}

    def next_step(self) -> str:
        if not self.runs:
            return f"Name a larger budget with {option('flops')}."
        return "Add their losses to the table, and fit it again."

    def answer(self) -> str:
        if not self.runs:
            return "That budget has its minimum already."
        rows = [
            (scientific(run.flops), count(run.params), count(run.tokens), run.reason)
            for run in self.runs
        ]
        table = columns([("FLOPs", "size", "tokens", "why"), *rows])
        return f"Train next:\n{table}\n\n{wrap(str(self.gain))}"


@dataclass(frozen=True, eq=False)
class Planner:
    """Weighs possible runs by the forecaster's own information about the best size."""

    inference: Inference
    law: ScalingLaw

    @property
    def runs(self) -> pd.DataFrame:
        return self.inference.runs

    def target(self, flops: float) -> float:
        return max(flops, TARGET_FACTOR * self.law.flops_range[1])

    def variances(self, flops: float, sizes: Floats, target: float) -> Floats:
        """Of the log best size at `target`, once a row of sizes is trained with `flops` each."""
        budgets = np.log([flops, target])
        best = self.law.central.frontier(budgets).log_params
        products = best + self.law.cost.log_tokens(budgets, best)
        return self.inference.size_variances(np.log(sizes), *products.tolist())

    def sizes(self, flops: float) -> Floats:
        """A smaller size, the forecast best one, and a larger one."""
        spreads = [(1 / below, 1, above) for below, above in product(FACTORS, repeat=2)]
        options = self.law.best_size(flops) * np.array(spreads)
        return options[self.variances(flops, options, self.target(flops)).argmin()]

    def best_budget(self) -> float:
        """Among the largest runs' budgets and the next, the most gain for all that is spent."""
        flops = self.runs["flops"].to_numpy(float)
        top, spent = flops.max(), flops.sum()
        distinct = np.unique(np.log(flops / top).round(1), return_index=True)[1]
        (before,) = self.variances(top / 2, np.empty((1, 0)), self.target(top))

        def worth(budget: float) -> float:
            sizes = self.untried(budget, self.sizes(budget))
            (after,) = self.variances(budget, sizes[None], self.target(top))
            return float(np.log(before / after) / (spent + len(sizes) * budget))

        return float(max([*flops[distinct[-_RECENT_BUDGETS:]], 2 * top], key=worth))

    def tried(self, flops: float) -> pd.DataFrame:
        return self.runs[np.abs(np.log(self.runs["flops"].to_numpy() / flops)) < SAME]

    def untried(self, flops: float, sizes: Floats) -> Floats:
        known = np.log(self.tried(flops)["params"].to_numpy(float))
        return sizes[~(np.abs(np.log(sizes)[:, None] - known) < 2 * SAME).any(axis=1)]


def suggest_runs(table: RunTable, flops: float | None) -> Suggestion:
    gathered, estimator = gather(table), Estimator()
    inference = estimator.inference(gathered.runs, estimate_noise(gathered.budgets))
    planner = Planner(inference, inference.law(estimator.seed))
    return replace(_next_runs(planner, gathered.budgets, flops, estimator.seed), group=table.group)


def _next_runs(planner: Planner, points: Points, flops: float | None, seed: int) -> Suggestion:
    law = planner.law
    if flops is None:
        # A single large run above a grid checks it, and is no budget that waits to be filled.
        on_a_grid = points.layout != "scattered" and len(planner.tried(law.flops_range[1])) > 1
        flops = _due(points) if on_a_grid else planner.best_budget()
    low, high = np.multiply(REACH, law.flops_range)
    if not low <= flops <= high:
        raise OptionError(
            f"{option('flops', scientific(flops))} is too far from these runs to plan the next. "
            f"Give a budget from {scientific(low)} to {scientific(high)}."
        )
    tried = planner.tried(flops).sort_values("params")
    side = open_side(tried["loss"].to_numpy()) if len(tried) >= MIN_SIZES else None
    if side == 0:
        return Suggestion(())
    best = law.best_size(flops)
    sizes = list(planner.untried(flops, planner.sizes(flops)))
    if side:
        edge = float(tried["params"].iloc[-1 if side > 0 else 0])
        sizes = [size for size in sizes if side * (size - edge) > 0] or [edge * LADDER_RATIO**side]
    runs = tuple(
        NextRun(flops, size, round(law.cost.tokens(flops, size)), _reason(wanted / best, side))
        for wanted in sizes
        for size in [_existing_or_new(wanted, planner.runs["params"].to_numpy(float))]
    )
    return Suggestion(runs, _gain(planner, runs, seed))


def _due(points: Points) -> float:
    """The largest budget if its curve has no minimum yet, and otherwise the next."""
    budgets = np.unique(points.frame["flops"])
    losses = points.frame["loss"].to_numpy()[points.by_budget()[-1]]
    step = min(budgets[-1] / budgets[-2], TARGET_FACTOR) if len(budgets) > 1 else 4
    return float(budgets[-1] * (1 if open_side(losses) else step))


def _existing_or_new(size: float, known: Floats) -> int:
    """A size that exists is preferred, since under a constant rate its run can simply go on."""
    nearest = known[np.argmin(np.abs(np.log(known / size)))]
    return round(nearest if abs(np.log(nearest / size)) < SAME else size)


def _reason(times: float, side: int | None) -> str:
    if side:
        return "the minimum is at this end"
    return "the forecast" if times == 1 else f"{'below' if times < 1 else 'above'} the forecast"


def _gain(planner: Planner, runs: tuple[NextRun, ...], seed: int) -> Gain:
    law, target = planner.law, planner.target(runs[0].flops)
    imagined = pd.DataFrame(
        [asdict(run) | {"loss": law.trend(run.params, run.tokens)[0]} for run in runs]
    )
    then = planner.inference.with_runs(imagined).law(seed)
    now, expected = (Estimate.of_log_draws(each.log_best_sizes(target)) for each in (law, then))
    # Only the width can be foreseen; the refit's centre moves with the weights alone.
    expected = expected.map(lambda size: size * now.value / expected.value)
    return Gain(target, now, expected, sum(run.flops for run in runs))
