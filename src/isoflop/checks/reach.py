"""What a study's design cannot measure, so that a prior answers for it."""

import numpy as np

from isoflop.analyses.fit.methods import finished_runs
from isoflop.analyses.suggest import Planner
from isoflop.checks.evidence import Evidence
from isoflop.laws.estimate import Floats
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, number, scientific

# Values within this factor are one value, and runs this near a line in log N and log D are on it.
ALIKE = 1.35
ON_A_LINE = 0.12
# Over a smaller range of compute no trend shows.
MIN_FLOPS_RANGE = 3
# The best ratio is not measured if it lies this many times outside the runs' ratios.
OUTSIDE = 1.5


def _forecaster(evidence: Evidence) -> ScalingLaw | None:
    return evidence.fit.forecaster if evidence.fit and evidence.fit.forecaster.is_coupled else None


def _off_the_line(place: Floats) -> Floats:
    """Each point's distance from the line that passes nearest to all."""
    centred = place - place.mean(axis=0)
    return np.abs(centred @ np.linalg.svd(centred, full_matrices=False)[2][-1])


def _why_unmeasured(params: Floats, tokens: Floats, law: ScalingLaw) -> str | None:
    ratio, top = tokens / params, law.flops_range[1]
    for values, shared in (
        (params, f"one size, {count(params[0])}"),
        (tokens, f"one length, {count(tokens[0])} tokens"),
        (ratio, f"one ratio, {number(np.median(ratio))} tokens a parameter"),
    ):
        if values.max() < ALIKE * values.min():
            return f"These runs share {shared}"
    place = np.log(np.column_stack([params, tokens]))
    if top >= MIN_FLOPS_RANGE * law.flops_range[0]:
        if (distance := _off_the_line(place)).max() < ON_A_LINE:
            return "In these runs the tokens follow from the size"
        for suspect in np.argsort(distance)[-4:]:
            if _off_the_line(np.delete(place, suspect, axis=0)).max() < ON_A_LINE:
                return "In all runs but one the tokens follow from the size"
    best = law.cost.tokens(top, size := law.best_size(top)) / size
    if law.ratio_reach(best) > OUTSIDE:
        side = "fewer" if best > ratio.max() else "more"
        return f"All runs have {side} tokens a parameter than seems best"
    return None


def size_not_measured(evidence: Evidence) -> Finding | None:
    if not (law := _forecaster(evidence)):
        return None
    rows = finished_runs(evidence.measured)
    # A minimum among checkpoints is nothing to a law that rests on the runs' ends.
    if evidence.used and len(rows) == len(evidence.measured.frame):
        return None
    params, tokens = (rows[role].to_numpy(float) for role in ("params", "tokens"))
    if not (reason := _why_unmeasured(params, tokens, law)):
        return None
    assert evidence.fit
    planner = Planner(evidence.estimator.inference(evidence.measured, evidence.fit.noise), law)
    flops = planner.best_budget()
    sizes = planner.untried(flops, planner.sizes(flops))
    runs = " and ".join(
        f"{count(size)} on {count(law.cost.tokens(flops, size))} tokens"
        for size in np.unique([*sizes[:1], *sizes[-1:]])
    )
    is_ladder = np.ptp(np.log(tokens / params)) < np.log(ALIKE)
    own_ratio = option("tokens_per_param", number(np.median(tokens / params)).replace(",", ""))
    return Finding(
        "size-not-measured",
        "warning",
        f"{reason}, so the best size is not measured.",
        "Its interval comes mostly from other studies."
        + (f" The loss at {own_ratio} does not depend on it." if is_ladder else ""),
        f"To measure the best size, train {runs}." if runs else "",
        {"flops": flops},
    )


def trend_not_measured(evidence: Evidence) -> Finding | None:
    if not (law := _forecaster(evidence)):
        return None
    low, high = law.flops_range
    if high >= MIN_FLOPS_RANGE * low:
        return None
    return Finding(
        "trend-not-measured",
        "warning",
        f"All runs cost about {scientific(high)} FLOPs, so they do not measure how the loss and "
        "the best size change with compute.",
        "Forecasts for other budgets come mostly from other studies.",
        f"Add runs at {scientific(high / 10)} FLOPs, which cost a tenth as much.",
        {"flops_range": high / low},
    )
