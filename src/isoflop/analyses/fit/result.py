"""A fitted compute-optimal law, and its forecasts."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from isoflop.accounting.family import Family, suggested_shape
from isoflop.accounting.shapes import Shape, SizeConvention
from isoflop.analyses.fit.curves import CurveLaws
from isoflop.analyses.fit.screening import Doubt
from isoflop.analyses.fit.shown import ShownRun, every_run, fitted_losses
from isoflop.analyses.hparams.ideal_tuning import IdealTuning
from isoflop.analyses.hparams.launching import recipe
from isoflop.analyses.hparams.result import Hparams
from isoflop.analyses.predict.answers import answer, with_serving
from isoflop.analyses.predict.cautions import departure
from isoflop.analyses.predict.conditions import law_for
from isoflop.analyses.predict.frames import forecasts, is_frame
from isoflop.analyses.predict.question import Amount, Amounts, Question, questions
from isoflop.analyses.predict.result import Prediction
from isoflop.analyses.predict.schedule import bearing, completed, counted, scheduled
from isoflop.analyses.scores.metric import Metric, about, picked
from isoflop.laws.estimate import LEVEL, Estimate, at_level
from isoflop.laws.porian.cost import Accuracy
from isoflop.laws.porian.optima import Optimum
from isoflop.laws.power import LossLaw
from isoflop.laws.scaling import ScalingLaw
from isoflop.laws.surface import Surface
from isoflop.messages.answers import INTERVALS, Answer
from isoflop.messages.errors import OptionError
from isoflop.messages.findings import Finding, NotChecked, by_severity
from isoflop.messages.keywords import checked
from isoflop.messages.layout import columns, wrap
from isoflop.messages.results import labelled
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decimals, factor, number, parse_level, plural, scientific
from isoflop.points.noise import Noise
from isoflop.runs.table import Scalar
from isoflop.runs.vocabulary.loss_units import NATS, LossUnit, in_words


def _perplexity(nats: float) -> float:
    return math.exp(nats) if nats < 700 else math.inf


@dataclass(frozen=True)
class Source:
    path: str
    sha256: str | None
    """None for what is no file, such as a data frame."""


@dataclass(frozen=True)
class Provenance:
    """What a saved fit was made from."""

    sources: tuple[Source, ...]
    options: dict[str, Any]
    version: str


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Answer):
    """N*(C) = coefficient · C^exponent, with the evidence behind it."""

    _COLUMNS = """exponent coefficient tokens_exponent tokens_per_param_exponent
        forecaster.exponent forecaster.coefficient loss_law.irreducible loss_law.exponent
        loss_law.coefficient loss_unit r2 method cost_flops findings"""

    law: ScalingLaw
    """What `method` makes of the runs; on an IsoFLOP grid, the law through its optima."""
    forecaster: ScalingLaw
    """What answers questions: the coupled surface, unless another method was asked for."""
    r2: float
    optima: tuple[Optimum, ...]
    """Each budget's best size, tokens and loss."""
    largest_shape: Shape
    method: str
    interval: str
    noise: Noise
    seed: int
    size_convention: SizeConvention | None
    cost_flops: float
    surface: Surface | None = None
    """The additive surface of Hoffmann et al., where one was fitted."""
    accuracy: tuple[Accuracy, ...] = ()
    hparams: Hparams | None = None
    ideal_tuning: IdealTuning | None = None
    findings: tuple[Finding, ...] = ()
    not_checked: tuple[NotChecked, ...] = ()
    group: dict[str, Scalar] = field(default_factory=dict)
    provenance: Provenance | None = None
    loss_unit: LossUnit = NATS
    from_perplexity: bool = False
    """Whether the losses are the logs of perplexities, which forecasts then give too."""
    metrics: tuple[Metric, ...] = ()
    runs: tuple[ShownRun, ...] = ()
    """What its figures show: the runs behind it, and those left out."""
    family: Family | None = None
    """Where the runs give their depths and widths."""
    largest_settings: dict[str, float] = field(default_factory=dict)
    _curves: CurveLaws = field(default_factory=CurveLaws)
    _doubt: Doubt | None = None

    @property
    def exponent(self) -> Estimate:
        """The a of N* ∝ C^a."""
        return self.law.exponent

    @property
    def coefficient(self) -> Estimate:
        """The factor of that law."""
        return self.law.params_law.coefficient

    @property
    def loss_law(self) -> LossLaw:
        """The best loss as a function of the budget."""
        return self.law.loss_law

    @property
    def tokens_exponent(self) -> Estimate:
        return self.exponent.map(lambda a: 1 - a)

    @property
    def tokens_per_param_exponent(self) -> Estimate:
        return self.exponent.map(lambda a: 1 - 2 * a)

    @property
    def used_optima(self) -> list[Optimum]:
        return [optimum for optimum in self.optima if optimum.used]

    @property
    def flops_range(self) -> tuple[float, float]:
        return self.forecaster.flops_range

    @checked
    def predict(
        self,
        flops: Amounts | pd.DataFrame = None,
        *,
        loss: Amounts = None,
        params: Amounts = None,
        tokens: Amounts = None,
        inference_tokens: Amounts = None,
        gpus: Amounts = None,
        gpu: Amounts = None,
        hours: Amounts = None,
        utilization: Amounts = None,
        tokens_per_param: Amounts = None,
        metric: str | Sequence[str] | None = None,
        level: Amount = None,
        unique_tokens: Amounts = None,
        total_params: Amounts = None,
        max_total_params: Amounts = None,
        schedule: Any = None,
        batch_tokens: Amounts = None,
    ) -> Any:
        """The model to train, as a `Prediction`. Numbers may be typed, like "1.3B".

        Lists or arrays of numbers give a list, with a forecast for each. A data frame whose
        columns are these keywords gives a frame, with a forecast for each row.

        Args:
            flops: The budget, or a frame of questions.
            loss: Or a target loss in `loss_unit`, for the budget that reaches it.
            params: A fixed size. Alone, it asks for the budget at which that size is best.
            tokens: A fixed amount of data, likewise.
            inference_tokens: The tokens that the model will serve.
            gpus: With `gpu` and `hours`, the budget in hardware.
            gpu: A type such as "H100", or a peak FLOP/s such as "989T".
            hours: How long the devices run: hours, or a time such as "10d" or "6w".
            utilization: The share of their peak that training reaches; by default 0.4.
            tokens_per_param: A fixed ratio, with one of `flops`, `params` and `tokens`.
            metric: Which of the fit's metrics to forecast, with wildcards; by default all.
            level: The share of the draws that the intervals hold, such as 0.8; by default 0.95.
            unique_tokens: How much data there is, or "unlimited"; by default the table's corpus.
            total_params: The size with all experts, where `params` is the active one.
            max_total_params: Or the most that it may be.
            schedule: "constant", "cosine", "cooldown[:0.1]", or a table of `lr` by tokens or step.
            batch_tokens: A batch that the cluster dictates, for the rate that suits it.
        """
        asked = {name: value for name, value in locals().items() if name != "self"}
        if is_frame(flops):
            return forecasts([self.predict], asked.pop("flops"), asked)
        del asked["metric"], asked["level"]
        posed = questions(asked, partial(completed, curves=self._curves))
        share = LEVEL if level is None else parse_level(level)
        patterns = [metric] if isinstance(metric, str) else metric
        fit = replace(self, metrics=picked(self.metrics, patterns)) if patterns else self
        if isinstance(posed, list):
            return [fit._answer(question, share) for question in posed]
        return fit._answer(posed, share)

    def residuals(self) -> pd.DataFrame:
        """Each run's `loss` less its `fitted_loss`, and why it was `left_out` if it was."""
        runs = every_run(self.runs)
        with np.errstate(all="ignore"):  # a run may be left out for its size
            fitted = self._fitted(runs)
        runs.insert(5, "fitted_loss", fitted)
        runs.insert(6, "residual", runs["loss"] - fitted)
        return labelled(runs, pd.DataFrame([self.group] * len(runs)), "group_")

    def _fitted(self, runs: pd.DataFrame) -> np.ndarray:
        return fitted_losses(self.forecaster, runs)

    def _answer(self, question: Question, level: float) -> Prediction:
        self._check_target(question.loss)
        forecast = self._forecast(question := counted(question, self.forecaster, self._curves))
        forecast = replace(
            forecast,
            level=level,
            group=self.group,
            loss_unit=self.loss_unit,
            perplexity=forecast.loss.map(_perplexity) if self.from_perplexity else None,
        )
        if level != LEVEL:
            forecast = at_level(forecast, level)
        rows = tuple((m.name, m.text(forecast.metrics[m.name])) for m in self.metrics)
        ask = partial(self._answer, level=level)
        return with_serving(replace(forecast, metric_rows=rows), self.forecaster, question, ask)

    def _forecast(self, question: Question) -> Prediction:
        shape_of = partial(
            suggested_shape,
            largest=self.largest_shape,
            family=self.family,
            convention=self.size_convention or "with-head",
        )
        plain = partial(answer, self.forecaster, shape_of=shape_of)
        forecast = scheduled(plain, question, self.forecaster, self._curves)
        findings, model = list(forecast.findings), (forecast.params.value, forecast.tokens.value)
        law = law_for(self.forecaster, question)
        is_plain = law.central.trend(*model)[0] == self.forecaster.central.trend(*model)[0]
        is_plain &= not (question.schedule and self._curves)
        if self._has_two_laws and is_plain and not question.is_constrained:
            findings += departure(forecast, self.law, self.method)
        findings += bearing(self.findings, question, model[0], self._curves)
        if doubt := self._doubt:
            without = Estimate.of_draws(law_for(doubt.law, question).loss_of(*model))
            own = doubt.at(*model, without)
            findings = [own if f.code == own.code else f for f in findings]
        findings += about(self.metrics)
        metrics = {metric.name: metric.at(law, *model) for metric in self.metrics}
        advice = self.hparams.predict(*model) if self.hparams else None
        launch = recipe(self.hparams, *model, question.batch_tokens, self.largest_settings)
        if any(finding.code == "beta2-too-low" for finding in findings):
            advice = advice.mindful_of_small_batches() if advice else None
            launch = launch._mindful_of_small_batches()
        said = by_severity([*findings, *launch.findings])
        return replace(forecast, hparams=advice, recipe=launch, findings=said, metrics=metrics)

    def _check_target(self, loss: float | None) -> None:
        """A target that even the smallest budget beats was meant as a perplexity."""
        if not loss or not self.from_perplexity:
            return
        if loss > max(1, self.forecaster.loss_law.at(self.forecaster.flops_range[0]).value):
            raise OptionError(
                f"{option('loss')} is in nats, and {loss:g} is above the best loss of every "
                f"measured budget. For a perplexity of {loss:g}, ask for "
                f"{option('loss', round(math.log(loss), 4))}."
            )

    @property
    def _has_two_laws(self) -> bool:
        return self.forecaster.is_coupled and not self.law.is_coupled

    def to_dict(self) -> dict[str, Any]:
        return {
            "exponent": asdict(self.exponent),
            "coefficient": asdict(self.coefficient),
            "tokens_exponent": asdict(self.tokens_exponent),
            "tokens_per_param_exponent": asdict(self.tokens_per_param_exponent),
            "r2": self.r2,
            "optima": [asdict(optimum) for optimum in self.optima],
            "loss_law": self.loss_law.to_dict(),
            "loss_unit": self.loss_unit,
            **({"surface": self.surface.to_dict()} if self.surface else {}),
            "forecaster": self.forecaster.to_dict(),
            "metrics": {metric.name: metric.to_dict() for metric in self.metrics},
            "hparams": self.hparams and self.hparams.to_dict(),
            "ideal_tuning": self.ideal_tuning and asdict(self.ideal_tuning),
            "cost_flops": self.cost_flops,
            "accuracy": [asdict(accuracy) for accuracy in self.accuracy],
            "method": self.method,
            "interval": self.interval,
            "noise": self.noise.to_dict(),
            "seed": self.seed,
            "size_convention": self.size_convention,
            "findings": [asdict(finding) for finding in self.findings],
            "not_checked": [asdict(check) for check in self.not_checked],
        }

    def headline(self) -> str:
        """The law that forecasts follow, in plain words."""
        law, top = self.forecaster, self.flops_range[1]
        growth = law.exponent.map(lambda a: 10.0 ** min(a, 300))
        split = (
            f"the compute is best spent on {growth.text(factor)} the parameters and "
            f"{factor(10.0 ** min(1 - law.exponent.value, 300))} the tokens."
        )
        codes = {finding.code for finding in self.findings}
        if "size-not-measured" in codes:
            return (
                "These runs forecast a loss, but do not measure the best size. Judging mostly by "
                f"other studies, ten times {split}"
            )
        lead = "Judging mostly by other studies, ten" if "trend-not-measured" in codes else "Ten"
        return (
            f"{lead} times {split} At {scientific(top)} FLOPs, the law's largest budget, the best "
            f"model has {count(law.best_size(top))} parameters and a loss of "
            f"{decimals(law.best_loss(top)[0])} {in_words(self.loss_unit)}."
        )

    def formulas(self) -> list[tuple[str, str]]:
        """Each with what it gives. C is FLOPs, N parameters and D tokens."""
        coefficient, exponent = self.forecaster.coefficient.value, self.forecaster.exponent
        size = f"N* = {number(coefficient, 4)} · C^a with a = {exponent.text()}"
        surface = [("any model", str(self.forecaster.surface))] if self.forecaster.surface else []
        law = self.forecaster.loss_law
        loss = f"L* = E + {number(law.coefficient.value, 4)} · C^−ℓ with ℓ = {law.exponent.text()}"
        floor = f"E = {law.irreducible.text()}{'' if law.identified else ', not identified'}"
        return [("best size", size), ("its loss", loss), ("its floor", floor), *surface]

    def trust(self) -> list[str]:
        """What the law rests on, in sentences."""
        minima = f"the minima of {plural(len(self.used_optima), 'budget')}"
        fit, cost = f"R² {decimals(self.r2)}", f"The runs cost {scientific(self.cost_flops)} FLOPs."
        if self._has_two_laws:
            lines = [
                f"The law follows a surface through all runs, fitted to the largest. {cost}",
                f"As a check, the paper's line through {minima}, which weighs them alike, has "
                f"a = {self.exponent.text()} and {fit}.",
            ]
        else:
            surface = f"a surface through the runs (method {self.method})"
            lines = [
                f"The law follows {surface if self.law.surface else minima}, with {fit}. {cost}"
            ]
        if not self.law.surface:
            lines.append(f"The noise of a loss is {self.noise.text()}.")
        if ideal := self.ideal_tuning:
            lines.append(
                f"With ideal tuning a = {ideal.exponent.text()}, against "
                f"{decimals(ideal.observed_exponent.value)} on the same points."
            )
        return lines if self.cost_flops else []  # a published law has no runs

    def summary(self) -> list[str]:
        return [*(formula for _, formula in self.formulas()), *self.trust()]

    def answer(self) -> str:
        rows = [
            (
                *(scientific(o.flops), o.params.text(count), count(o.tokens.value)),
                *(number(o.tokens.value / o.params.value), decimals(o.loss.value)),
            )
            for o in self.used_optima
        ]
        parts = [wrap(self.headline())]
        if rows:
            table = columns([("FLOPs", "best size", "tokens", "per param", "loss"), *rows])
            parts.append(f"Measured at each budget:\n{table}")
        symbols = "C FLOPs, N parameters and D tokens" if self.forecaster.surface else "C FLOPs"
        parts.append(f"In formulas, for {symbols}:\n{columns(self.formulas())}")
        if self.metrics:
            parts.append(f"Metrics:\n{columns((m.name, m.basis) for m in self.metrics)}")
        trust = self.trust()
        if self.not_checked:
            checks = plural(len(self.not_checked), "check")
            trust.append(f"Columns are lacking for {checks}, which `isoflop audit` lists.")
        if trust:
            parts.append(wrap(" ".join([INTERVALS, *trust])))
        return "\n\n".join(parts)

    def caveats(self) -> list[Finding]:
        return [*self.findings, *about(self.metrics)]

    def next_step(self) -> str:
        return f"Forecast a budget with `isoflop predict` and {option('flops')}."
