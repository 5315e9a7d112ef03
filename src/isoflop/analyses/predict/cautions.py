"""What a single forecast must say about itself."""

from collections.abc import Iterator

from isoflop.analyses.predict.result import Prediction
from isoflop.laws.estimate import Estimate
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, distance, number, scientific, span

# No curve says much about sizes this far from its minimum.
FAR_FROM_OPTIMUM = 8
# Unless runs were measured within this factor of the model's tokens per parameter.
NEAR_A_MEASURED_RATIO = 2


def cautions(law: ScalingLaw, models: list[tuple[float, float]]) -> Iterator[Finding]:
    """For the sizes and tokens that an answer recommends."""
    low, high = law.flops_range
    budgets = [law.cost.flops(*model) for model in models]
    reach, budget = max((max(flops / high, low / flops), flops) for flops in budgets)
    if round(reach, 6) > law.far:
        measured = scientific(low) if high < 1.2 * low else span(low, high, scientific)
        yield Finding(
            "far-extrapolation",
            "warning",
            f"The budget of {scientific(budget)} FLOPs lies {distance(reach)} "
            f"{'above' if budget > high else 'below'} the measured ones ({measured}).",
            bias="Any bias of the study grows with that distance, in either direction.",
            remedy="Check the forecast with a run between the measured budgets and this one.",
            evidence={"times": reach},
        )
    params, tokens = models[-1]
    best, ratio = law.best_size(budgets[-1]), tokens / params
    off = max(params / best, best / params)
    if off > FAR_FROM_OPTIMUM and law.ratio_reach(ratio) > NEAR_A_MEASURED_RATIO:
        yield Finding(
            "far-from-optimum",
            "warning",
            f"A size of {count(params)}, at {number(ratio)} tokens a parameter, lies "
            f"{distance(off)} {'above' if params > best else 'below'} the best one, "
            "where the curves' shape is assumed.",
            bias="Runs so far from the best size often do worse than this.",
            remedy="Measure a small run with as many tokens per parameter as this model.",
            evidence={"times": off},
        )


def departure(forecast: Prediction, measured: ScalingLaw, method: str) -> Iterator[Finding]:
    """Where a compute-optimal forecast and the law through the measured optima disagree."""
    flops = forecast.flops.value
    size, loss = Estimate.of_log_draws(measured.log_best_sizes(flops)), measured.loss_law.at(flops)

    def apart(own: Estimate, other: Estimate) -> bool:
        return own.low < own.high and not (own.covers(other.value) and other.covers(own.value))

    differences = [
        *([f"a best size of {size.text(count)}"] if apart(forecast.params, size) else []),
        *([f"a loss of {loss.text()}"] if apart(forecast.loss, loss) else []),
    ]
    if differences:
        yield Finding(
            "departs-from-law",
            "warning",
            f"The power law through the measured optima gives {' and '.join(differences)} here.",
            bias="This forecast follows the largest runs; the law weighs all budgets alike.",
            remedy=f"Compare with the power law's own forecast, from {option('method', method)}.",
            evidence={"params": size.value, "loss": loss.value},
        )
