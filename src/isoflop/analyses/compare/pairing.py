"""Each rung of a variant, read against the nearest runs of the baseline along its curve."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoflop.analyses.compare.group import Group
from isoflop.laws.estimate import Floats, student
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.errors import OptionError
from isoflop.messages.spelling import option

# Runs this close in both size and length (natural log) share the curve's misfit.
PAIRED = 0.2
# Runs this close in compute form one rung, which widens until there are no more than MAX_RUNGS.
SAME_RUNG, MAX_RUNGS, MAX_RUNS_A_RUNG = 0.15, 40, 5
# On a grid, a run speaks for its budget if it wastes less than this against the best one.
MAX_WASTE = np.log(1.3)
# The baseline is scaled by at most this much either way (natural log).
REACH = 14.0
# Assumed: how much a time or a price varies between like runs, and the error of its exponent.
COST_NOISE, COST_POWER_ERROR = 0.02, 0.05
_LEAST_COST_POWER = 0.2
_LEAST_SLOPE = 0.002


@dataclass(frozen=True, eq=False)
class Readings:
    """Rows are rungs, in rising order. Variances are those of the log speed-up."""

    runs: pd.DataFrame
    """The variant's best run of each rung, with the column `paired`."""
    log_speedup: Floats
    """The estimate, then draws of the baseline's curve."""
    by_seed: Floats
    """The covariance that seeds give if a run's log loss has a variance of 1."""
    other: Floats
    """The covariance that no seeds would lower."""
    out_of_reach: bool
    """Whether the baseline's curve never gets to one of the variant's losses."""

    @property
    def log_flops(self) -> Floats:
        return np.log(self.runs["flops"].to_numpy(float))


def read_rungs(variant: Group, baseline: Group, cost: str | None) -> Readings:
    law, base = baseline.curve, baseline.runs
    runs = _efficient(variant.runs, base, law)
    anchors = base.iloc[runs["anchor"].to_numpy()]
    paired = runs["paired"].to_numpy()[:, None]
    size, length, loss = (_logs(anchors, role)[:, None] for role in ("params", "tokens", "loss"))
    share = _size_share(base)
    # What its terms do to an anchor is kept as it grows, as if its corpus grew too.
    place = np.exp(size), np.exp(length)
    own_terms = (
        np.log(law.like(anchors).trend(*place) / law.trend(*place)) if law.fitted_terms else 0
    )

    def curve(scale: Floats | float) -> Floats:
        """Draws of the log loss of each anchor, grown along the design to e^scale times N · D."""
        params, tokens = np.exp(size + share * scale), np.exp(length + (1 - share) * scale)
        return np.log(law.trend(params, tokens)) + own_terms

    def drift(scale: Floats) -> Floats:
        flops = anchors["flops"].to_numpy() * np.exp(scale)
        return np.log(np.array([law.loss_error(each) for each in flops]))

    def scale_for(target: Floats) -> Floats:
        scale = np.zeros_like(target)
        for step in REACH / 2 ** np.arange(1, 21):
            scale += np.where(curve(scale) > target, step, -step)
        return scale

    misfit = loss - curve(0.0)
    draws = misfit.shape[1]
    target = _logs(runs, "loss")[:, None] - np.where(paired, misfit, 0)
    own = _log_product(runs) - _log_product(anchors)
    # A loss that is out of reach must not make the slope, and so the noise, meaningless.
    gain = np.clip(scale_for(target)[:, 0] - own, -2, 2)
    scale = scale_for(target - drift(own + gain) + np.where(paired, drift(0 * own), 0))
    middle = (own + gain / 2)[:, None]
    slope = np.maximum((curve(middle - 0.05) - curve(middle + 0.05))[:, 0] / 0.1, _LEAST_SLOPE)

    power = _cost_power(baseline, cost)
    powers = np.full(draws, power)
    if cost:
        powers[1:] += COST_POWER_ERROR * student(4, draws - 1, np.random.default_rng(0))
    ratio = np.log(baseline.costs(anchors, cost) / variant.costs(runs, cost))
    log_speedup = ratio[:, None] + powers * scale
    if variant.fit and baseline.fit and variant.fit.used_optima and baseline.fit.used_optima:
        # Both measured their best size, and a change may move it: each is credited with its own.
        own_waste, base_waste = _waste(variant.curve, runs), _waste(law, anchors)
        own_waste[:, 1:] = own_waste[:, :0:-1]  # fits with one seed share their random numbers
        log_speedup += power * (own_waste - base_waste)

    same_anchor = np.equal.outer(*[runs["anchor"].to_numpy()] * 2)
    seeds = np.diag(1 / runs["seeds"].to_numpy()) + same_anchor * (
        paired * paired.T / anchors["seeds"].to_numpy()
    )
    # The curve is fitted to the largest runs, so it may miss smaller ones by more than its scatter.
    scatter = np.maximum(law.scatter or 0, np.abs(misfit[:, 0]))
    scatter *= np.minimum(runs["gap"].to_numpy() / PAIRED, 1)  # all of it cancels in an exact pair
    per_loss = power / slope
    other = np.diag((per_loss * scatter) ** 2 + (2 * COST_NOISE**2 if cost else 0))
    rung = runs["rung"].to_numpy()
    mean = np.equal.outer(np.unique(rung), rung).astype(float)
    mean /= mean.sum(axis=1, keepdims=True)
    return Readings(
        runs.drop_duplicates("rung"),
        mean @ log_speedup,
        mean @ (seeds * np.outer(per_loss, per_loss)) @ mean.T,
        mean @ other @ mean.T,
        bool(np.abs(scale[:, 0]).max() > REACH - 0.01),
    )


def _logs(runs: pd.DataFrame, role: str) -> Floats:
    return np.log(runs[role].to_numpy(float))


def _log_product(runs: pd.DataFrame) -> Floats:
    return _logs(runs, "params") + _logs(runs, "tokens")


def _efficient(runs: pd.DataFrame, base: pd.DataFrame, law: ScalingLaw) -> pd.DataFrame:
    """The runs that speak for each `rung`, best first, each with its `anchor` in the baseline."""
    x = _logs(runs, "flops")
    width, start, starts = max(SAME_RUNG, np.ptp(x) / (MAX_RUNGS - 1)), -np.inf, []
    for own in x:
        start = own if own > start + width else start
        starts.append(start)
    places = np.column_stack([_logs(base, "params"), _logs(base, "tokens")])
    rungs = []
    for start, rung in runs.assign(rung=starts).groupby("rung"):
        flops = float(rung["flops"].iloc[0])
        slope = np.log(law.loss_law.at(flops).value / law.loss_law.at(np.e * flops).value)
        waste = _logs(rung, "loss") / max(slope, _LEAST_SLOPE) + _logs(rung, "flops") - start
        best = np.argsort(waste)[:MAX_RUNS_A_RUNG]
        rung = rung.iloc[best[waste[best] - waste.min() < MAX_WASTE]]
        gaps = np.column_stack([_logs(rung, "params"), _logs(rung, "tokens")])[:, None] - places
        anchor = (gaps**2).sum(axis=2).argmin(axis=1)
        gap = np.abs(gaps[np.arange(len(rung)), anchor]).max(axis=1)
        rung = rung.assign(anchor=anchor, gap=gap, paired=(paired := gap <= PAIRED))
        rungs.append(rung[paired] if paired.any() else rung[:1])
    chosen = pd.concat(rungs)
    # Checkpoints of one run share its luck, so only the last counts.
    return chosen.drop_duplicates(["run", "params"], keep="last") if "run" in chosen else chosen


def _size_share(base: pd.DataFrame) -> float:
    """The share of more compute that the baseline's design gives to size; half, unless a line."""
    x, size = _log_product(base), _logs(base, "params")
    if np.ptp(x) < PAIRED:
        return 0.5
    line = np.polyfit(x - x.mean(), size, 1)
    on_line = np.abs(np.polyval(line, x - x.mean()) - size).max() < PAIRED / 2
    return float(np.clip(line[0], 0, 1)) if on_line else 0.5


def _cost_power(baseline: Group, cost: str | None) -> float:
    """The exponent of the baseline's cost in N · D."""
    runs = baseline.runs.iloc[:: 1 + len(baseline.runs) // 200]
    x = _log_product(runs)
    if np.ptp(x) < np.log(2):
        return 1.0
    power = float(np.polyfit(x - x.mean(), np.log(baseline.costs(runs, cost)), 1)[0])
    if cost and power < _LEAST_COST_POWER:
        raise OptionError(
            f"{option('cost', cost)} hardly grows with the baseline's compute, so it cannot price "
            "a lower loss. Name what a whole run cost on all its devices, such as GPU hours, and "
            "not a rate."
        )
    return power


def _waste(law: ScalingLaw, runs: pd.DataFrame) -> Floats:
    law = law.without_drift()
    return np.array(
        [law.log_waste(*run) for run in zip(runs["params"], runs["tokens"], strict=True)]
    )
