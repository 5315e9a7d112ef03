"""Forecasting a study's largest budget and its largest runs from the smaller ones."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from isoflop.analyses.fit.estimator import Estimator
from isoflop.analyses.fit.methods import finished_runs
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.scores.held_out import HeldOut, held_out
from isoflop.analyses.scores.scorer import Scorer
from isoflop.laws.estimate import Estimate
from isoflop.laws.porian.law import MIN_BUDGETS
from isoflop.messages.answers import INTERVALS, Answer
from isoflop.messages.errors import InputError, listing
from isoflop.messages.layout import columns, wrap
from isoflop.messages.progress import working
from isoflop.messages.units import count, decimals, distance, percent, plural, scientific
from isoflop.points.points import Points
from isoflop.points.repeats import Repeats
from isoflop.runs.table import Scalar

# Without budgets, the runs within one of these factors of the largest are forecast from the rest:
# the first that leaves enough of them.
HELD_OUT_FACTORS = (10, 3, 1.5)
# Runs within this factor of a budget belong to it.
SAME_BUDGET = 1.25
MAX_CUTS = 8
MAX_HELD_OUT = 30
# One miss in five is within the luck of so few forecasts, which share their runs.
MIN_HELD = 0.8


@dataclass(frozen=True)
class Forecast:
    """Of a budget's optimum or, without `params`, of a single run's loss."""

    fitted_to_flops: float
    flops: float
    params: Estimate | None
    measured_params: float
    loss: Estimate
    measured_loss: float


@dataclass(frozen=True)
class Score:
    """Half-widths and errors are medians, in natural logs."""

    forecasts: int
    covered: int
    half_width: float
    error: float

    @property
    def passes(self) -> bool:
        return self.covered >= MIN_HELD * self.forecasts

    @classmethod
    def of(cls, pairs: list[tuple[Estimate, float]]) -> "Score":
        return cls(
            len(pairs),
            sum(estimate.covers(truth) for estimate, truth in pairs),
            float(np.median([np.log(estimate.high / estimate.low) / 2 for estimate, _ in pairs])),
            float(np.median([abs(np.log(estimate.value / truth)) for estimate, truth in pairs])),
        )

    def __str__(self) -> str:
        return (
            f"{self.covered} of {plural(self.forecasts, 'interval')} held. The median error "
            f"is {percent(np.expm1(self.error))}, and an interval reaches "
            f"{percent(np.expm1(self.half_width))} to each side"
        )


@dataclass(frozen=True, repr=False)
class Backtest(Answer):
    """Forecasts of a study's largest runs from its smaller ones, beside what was measured."""

    _ROWS = "forecasts"

    forecasts: tuple[Forecast, ...]
    group: dict[str, Scalar] = field(default_factory=dict)
    metrics: dict[str, HeldOut] = field(default_factory=dict)
    untested: tuple[str, ...] = ()
    """The metrics that the smaller or the larger runs lack."""

    @property
    def params(self) -> Score | None:
        """How many intervals of the best size held, and the median error."""
        pairs = [(f.params, f.measured_params) for f in self.forecasts if f.params]
        return Score.of(pairs) if pairs else None

    @property
    def loss(self) -> Score:
        """How many intervals of the loss held, and the median error."""
        return Score.of([(forecast.loss, forecast.measured_loss) for forecast in self.forecasts])

    def summary(self) -> list[str]:
        lines = [
            f"{name}: {score}."
            for name, score in (("Best size", self.params), ("Loss", self.loss))
            if score
        ]
        if tests := self.metrics.values():
            covered, total = sum(t.covered for t in tests), sum(len(t.runs) for t in tests)
            lines.append(f"Metrics: {covered} of {plural(total, 'interval')} held.")
        if self.untested:
            lines.append(f"Too few runs allow a backtest of {listing(self.untested, 10)}.")
        return lines

    def to_dict(self) -> dict[str, Any]:
        scores = {"params": self.params and asdict(self.params), "loss": asdict(self.loss)}
        return scores | {
            "forecasts": [asdict(forecast) for forecast in self.forecasts],
            "metrics": {name: test.to_dict() for name, test in self.metrics.items()}
            | dict.fromkeys(self.untested),
        }

    def _records(self) -> list[Any]:
        return [
            *self.forecasts,
            *(
                {"fitted_to_flops": test.fitted_to_flops, "flops": run.flops, "metric": name}
                | {"measured_params": run.params, "score": run.forecast}
                | {"measured_score": run.measured}
                for name, test in self.metrics.items()
                for run in test.runs
            ),
        ]

    def _scores(self) -> dict[str, Score]:
        return ({"best size": self.params} if self.params else {}) | {"loss": self.loss}

    def _failed(self) -> dict[str, Score]:
        return {name: score for name, score in self._scores().items() if not score.passes}

    def headline(self) -> str:
        """Size and loss are judged apart, so that one cannot hide the other's misses."""
        failed = self._failed()
        scores = (failed or self._scores()).values()
        covered, total = sum(s.covered for s in scores), sum(s.forecasts for s in scores)
        verdict = f"miss the {' and the '.join(failed)} too often" if failed else "hold up"
        return (
            f"Forecasts of the largest runs from the smaller ones {verdict}: the truth lies within "
            f"{covered} of {plural(total, 'interval')}."
        )

    def next_step(self) -> str:
        if not self._failed():
            return "Forecast a larger budget with `isoflop predict`."
        return "Look for the cause with `isoflop audit` before you rely on a forecast."

    def answer(self) -> str:
        scores = (wrap(line, "  ", "    ") for line in self.summary())
        parts = ["\n".join([wrap(self.headline()), *scores])]
        if optima := [f for f in self.forecasts if f.params]:
            rows = [
                (scientific(f.fitted_to_flops), f.params.text(count), *_outcome(f))
                for f in optima
                if f.params
            ]
            table = columns([("fit up to", "size", "true", "loss", "true"), *rows])
            parts.append(f"The optimum at {scientific(optima[0].flops)} FLOPs:\n{table}")
        if runs := [f for f in self.forecasts if not f.params]:
            rows = [
                (scientific(f.fitted_to_flops), scientific(f.flops), *_outcome(f)) for f in runs
            ]
            table = columns([("fit up to", "FLOPs", "size", "loss", "true"), *rows])
            parts.append(f"The largest runs:\n{table}")
        if tests := list(self.metrics.values()):
            head = ("metric", "held", "error", "largest run", "true")
            table = columns([head, *(test.row() for test in tests)])
            cut = scientific(tests[0].fitted_to_flops)
            parts.append(f"Metrics, from the runs up to {cut} FLOPs:\n{table}")
        reach = max(f.flops / f.fitted_to_flops for f in self.forecasts)
        trust = f"{INTERVALS} This tests forecasts over {distance(reach)} in compute, and no more."
        return "\n\n".join([*parts, wrap(trust)])


def _outcome(forecast: Forecast) -> tuple[str, ...]:
    return count(forecast.measured_params), forecast.loss.text(), decimals(forecast.measured_loss)


def up_to(points: Points, flops: float) -> Points:
    lower = points.frame[points.frame["flops"].to_numpy() <= flops]
    seen = points.repeats.loss >= lower["loss"].min()
    return replace(
        points, frame=lower, repeats=Repeats(*(values[seen] for values in points.repeats))
    )


def forecast_largest(
    points: Points, runs: Points, estimator: Estimator, whole: Fit, scorer: Scorer | None = None
) -> Backtest:
    """Each forecast sees only the runs up to its cut, also for its estimate of the noise."""

    def fit_up_to(cut: float) -> Fit | None:
        lower_points, lower_runs = up_to(points, cut), up_to(runs, cut)
        if lower_points.frame.empty or lower_runs.frame.empty:
            return None
        try:
            with working(f"Backtesting from the runs up to {scientific(cut)} FLOPs"):
                return estimator.fit(lower_points, lower_runs)
        except InputError:
            return None

    def of_runs_above(cut: float) -> list[Forecast]:
        finished = finished_runs(runs).sort_values("flops", kind="stable")
        hidden = finished[finished["flops"] > cut].tail(MAX_HELD_OUT)
        if hidden.empty or not (fit := fit_up_to(cut)):
            return []
        losses = (
            Estimate.of_draws(
                fit.forecaster.like(hidden.iloc[[at]]).loss_of(run.params, run.tokens).ravel()
            )
            for at, run in enumerate(hidden.itertuples())
        )
        return [
            Forecast(fit.flops_range[1], run.flops, None, run.params, loss, run.loss)
            for run, loss in zip(hidden.itertuples(), losses, strict=True)
        ]

    used, forecasts = whole.used_optima, []
    if len(used) > MIN_BUDGETS:
        target = used[-1]
        # Two doublings or more ahead and from four budgets, where the study is long enough.
        cuts = used[3:-2] or used[MIN_BUDGETS - 1 : -1]
        for last in cuts[:: -(-len(cuts) // MAX_CUTS)]:
            if fit := fit_up_to(min(SAME_BUDGET * last.flops, (last.flops * target.flops) ** 0.5)):
                at = fit.predict(target.flops)
                best, lowest = target.params.value, target.loss.value
                forecasts.append(
                    Forecast(last.flops, target.flops, at.params, best, at.loss, lowest)
                )
    if used:
        forecasts += of_runs_above(SAME_BUDGET * used[-1].flops)
    for factor in HELD_OUT_FACTORS:
        forecasts = forecasts or of_runs_above(finished_runs(runs)["flops"].max() / factor)
    if not forecasts:
        raise InputError(
            "a backtest needs runs that allow a fit without the largest of them. Add runs."
        )
    if not scorer:
        return Backtest(tuple(forecasts))
    tests: list[HeldOut] = []
    for factor in HELD_OUT_FACTORS:
        cut = finished_runs(runs)["flops"].max() / factor
        if not tests and (fit := fit_up_to(cut)):
            with suppress(InputError):  # the smaller runs may lack every metric
                tests = held_out(scorer, cut, fit.forecaster, MAX_HELD_OUT)
    metrics = {test.metric.name: test for test in tests}
    untested = tuple(name for name in scorer.names if name not in metrics)
    return Backtest(tuple(forecasts), metrics=metrics, untested=untested)
