"""From measured losses to a fit: which law is reported, and which one forecasts."""

from contextlib import suppress
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from isoflop.accounting.family import Family
from isoflop.accounting.shapes import PAPER_SHAPES, Shape
from isoflop.analyses.fit.methods import (
    MAX_POINTS,
    MIN_RUNS,
    additive_surface,
    finished_runs,
    inferred,
)
from isoflop.analyses.fit.result import Fit
from isoflop.laws.estimate import REFITS, Floats
from isoflop.laws.forecaster import Inference
from isoflop.laws.hoffmann import additive_law
from isoflop.laws.influence import Suspect, suspect_of
from isoflop.laws.porian.cost import Accuracy, cost
from isoflop.laws.porian.law import (
    MIN_BUDGETS,
    fit_isoflop_law,
    is_dense,
)
from isoflop.laws.porian.locate import LOCATORS
from isoflop.laws.porian.optima import Optima, Optimum, find_optima
from isoflop.laws.priors import LEARNED, Priors
from isoflop.laws.scaling import ScalingLaw
from isoflop.laws.surface import Surface
from isoflop.messages.errors import InputError, OptionError, did_you_mean, listing
from isoflop.messages.findings import Finding
from isoflop.messages.progress import working
from isoflop.messages.spelling import option
from isoflop.messages.units import plural, scientific
from isoflop.points.budgets import MIN_SIZES
from isoflop.points.convention import infer_convention
from isoflop.points.findings import about_checkpoints
from isoflop.points.noise import Noise, estimate_noise, given_noise
from isoflop.points.points import Points
from isoflop.runs.table import loss_unit, loss_units
from isoflop.runs.vocabulary.loss_units import LOG_PERPLEXITY

ADDITIVE = ("surface", "surface-tied")
METHODS = ("auto", "coupled", *LOCATORS, *ADDITIVE)
INTERVALS = ("calibrated", "paper")
_REASONS = {
    "few-sizes": f"only {{sizes}}; {MIN_SIZES} are needed",
    "no-minimum": "the curve has no minimum that this method can find",
    "at-smallest": "the minimum is at the smallest size; add a smaller one",
    "at-largest": "the minimum is at the largest size; add a larger one",
    "within-noise": "within the noise, the minimum could be at an end",
}


@dataclass(frozen=True)
class _Found:
    """What one method makes of the points."""

    method: str
    law: ScalingLaw
    r2: float
    findings: tuple[Finding, ...]
    surface: Surface | None = None
    accuracy: tuple[Accuracy, ...] = ()


@dataclass(frozen=True)
class Estimator:
    method: str = "auto"
    interval: str = "calibrated"
    noise: str | float | Noise = "auto"
    seed: int = 0
    priors: Priors = LEARNED

    def __post_init__(self) -> None:
        for name, value, known in (
            ("method", self.method, METHODS),
            ("interval", self.interval, INTERVALS),
        ):
            if value not in known:
                raise OptionError(
                    f"{option(name)}: '{value}' is not known. {did_you_mean(value, known)}"
                )
        if self.seed < 0:
            raise OptionError(f"{option('seed')} must be 0 or more, not {self.seed}.")

    @property
    def calibrated(self) -> bool:
        return self.interval == "calibrated"

    def fit(self, points: Points, runs: Points | None = None) -> Fit:
        """`points` are gathered into budgets, and `runs` are the same losses as measured."""
        with working("Fitting"):
            return self._fit(points, runs or points)

    def _fit(self, points: Points, runs: Points) -> Fit:
        noise = given_noise(self.noise) or estimate_noise(points)
        # A budget's minimum means nothing where its runs differ in more than their size.
        is_mixed = (
            self.method in ("auto", "coupled") and Inference(finished_runs(runs), self.priors).terms
        )
        optima = None if points.layout == "scattered" or is_mixed else self.optima(points, noise)
        has_law = optima is not None and len(optima.used) >= MIN_BUDGETS
        if self.method in ADDITIVE:
            found = self._additive(runs)
        elif self.method in LOCATORS or (self.method == "auto" and has_law):
            found = self._through_optima(points, optima)
        else:
            found = self._coupled(runs, noise)
            if self.method == "auto":
                found = self._as_chosen(found, runs, optima)
        forecaster = found.law
        if self.method == "auto" and has_law and self.calibrated:
            beside = self._coupled(runs, noise)
            known = {finding.code for finding in found.findings}
            added = (finding for finding in beside.findings if finding.code not in known)
            forecaster = beside.law
            found = replace(found, findings=(*found.findings, *added))
        return Fit(
            law=found.law,
            forecaster=forecaster,
            r2=found.r2,
            optima=tuple(map(_in_words, optima.budgets)) if optima else (),
            largest_shape=_largest_shape(points),
            family=Family.of(points.frame),
            method=found.method,
            interval=self.interval,
            noise=noise,
            seed=self.seed,
            size_convention=points.size_convention or infer_convention(points.frame),
            cost_flops=cost((runs if found.law.surface else points).frame),
            surface=found.surface,
            accuracy=found.accuracy,
            findings=found.findings,
            loss_unit=loss_unit(runs.frame),
            from_perplexity=LOG_PERPLEXITY in loss_units(runs.frame),
        )

    def inference(self, runs: Points, noise: Noise) -> Inference:
        return inferred(finished_runs(runs), self.priors, self._known(noise))

    def suspect(self, runs: Points, points: Points) -> Suspect | None:
        """Among the runs that the forecaster learns from, if it answers and has one to spare."""
        rows = finished_runs(runs)
        if self.method not in ("auto", "coupled") or not self.calibrated:
            return None
        if not MIN_RUNS < len(rows) <= MAX_POINTS:
            return None
        noise = self._known(given_noise(self.noise) or estimate_noise(points))
        return suspect_of(Inference(rows, self.priors, noise.at if noise else None), self.seed)

    def _known(self, noise: Noise) -> Noise | None:
        """A noise counts if it was given, or measured with seeds."""
        return noise if self.noise != "auto" or noise.measured else None

    def locator(self, points: Points) -> str:
        if self.method in LOCATORS:
            return self.method
        # Between close sizes an interpolant follows the noise, which a parabola averages out.
        return "parabola" if self.calibrated and is_dense(points) else "akima"

    def optima(self, points: Points, noise: Noise) -> Optima:
        method = self.locator(points)
        # The paper keeps a minimum that lies between its lowest point, an outermost one, and the
        # next.
        lenient = method == "akima" and not self.calibrated
        return find_optima(points, LOCATORS[method], noise, self.seed, allow_one_sided=lenient)

    def _through_optima(self, points: Points, optima: Optima | None) -> _Found:
        way_out = f"Add runs, or use {option('method', 'auto')}."
        if optima is None:
            raise InputError(
                "the runs share no budgets of 3 sizes or more, which "
                f"{option('method', self.method)} needs. {way_out}"
            )
        dropped = _dropped(optima)
        if len(optima.used) < MIN_BUDGETS:
            reasons = "".join(f"\n  {finding.message}" for finding in dropped)
            raise InputError(
                f"{plural(len(optima.used), 'budget')} of {len(optima.budgets)} can be used, and a "
                f"law needs {MIN_BUDGETS}, each with 3 sizes or more around its minimum. "
                f"{way_out}{reasons}"
            )
        law, r2, accuracy = fit_isoflop_law(
            points, optima, calibrated=self.calibrated, seed=self.seed
        )
        findings = (*points.findings, *dropped)
        return _Found(self.locator(points), law, r2, findings, accuracy=accuracy)

    def _additive(self, runs: Points) -> _Found:
        surface, residual = additive_surface(
            runs, tied=self.method == "surface-tied", seed=self.seed
        )
        law = additive_law(runs, surface, residual, calibrated=self.calibrated, seed=self.seed)
        findings = (*runs.findings, *about_checkpoints(runs.frame, runs.frame))
        return _Found(self.method, law, _r_squared(runs.frame, residual), findings, surface)

    def _coupled(self, runs: Points, noise: Noise) -> _Found:
        inference = self.inference(runs, noise)
        law, rows = inference.law(self.seed), inference.runs
        findings = (*runs.findings, *about_checkpoints(runs.frame, rows))
        return _Found(
            "coupled",
            law if self.calibrated else law.without_drift(),
            _r_squared(rows, inference.posterior.residuals),
            findings,
        )

    def _as_chosen(self, found: _Found, runs: Points, optima: Optima | None) -> _Found:
        """Says why there is no law through optima, and adds the additive surface if one fits."""
        if terms := found.law.fitted_terms:
            message = (
                f"The runs vary in {' and '.join(terms)}, which the law has fitted as terms. Its "
                "formulas leave them out."
            )
            return replace(
                found, findings=(*found.findings, Finding("terms-fitted", "info", message))
            )
        reason = (
            f"A law through IsoFLOP minima needs {MIN_BUDGETS} budgets with a minimum"
            if optima
            else "The runs share no budgets"
        )
        chosen = Finding("surface-chosen", "info", f"{reason}, so a surface L(N, D) gives the law.")
        dropped = _dropped(optima) if optima else []
        found = replace(found, findings=(*found.findings, chosen, *dropped))
        with suppress(InputError):  # the runs may not settle five parameters without priors
            surface, _ = additive_surface(runs, seed=self.seed, draws=REFITS // 2)
            return replace(found, surface=surface)
        return found


def _in_words(optimum: Optimum) -> Optimum:
    sizes = plural(len(optimum.curve.loss), "size")
    return replace(optimum, reason=optimum.reason and _REASONS[optimum.reason].format(sizes=sizes))


def _dropped(optima: Optima) -> list[Finding]:
    budgets: dict[str | None, list[str]] = {}
    for optimum in map(_in_words, optima.budgets):
        if not optimum.used:
            budgets.setdefault(optimum.reason, []).append(scientific(optimum.flops))
    return [
        Finding("budget-dropped", "info", f"No minimum at {listing(flops)} FLOPs: {reason}.")
        for reason, flops in budgets.items()
    ]


def _r_squared(rows: pd.DataFrame, residual: Floats) -> float:
    return float(1 - np.mean(residual**2) / np.var(np.log(rows["loss"].to_numpy())))


def _largest_shape(points: Points) -> Shape:
    """The family that suggested shapes keep to; the paper's, where the runs do not say."""
    largest = int(np.argmax(points.log_params))
    names = [field.name for field in fields(Shape) if field.name in points.frame]
    values = {
        name: pd.to_numeric(points.frame[name].iloc[largest], errors="coerce") for name in names
    }
    known = {name: int(value) for name, value in values.items() if 1 <= value < 1e7}
    if not {"depth", "width"} <= known.keys():
        known |= {"depth": PAPER_SHAPES[-1].depth, "width": PAPER_SHAPES[-1].width}
    return Shape(**known)
