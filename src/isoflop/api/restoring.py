"""From a saved fit of any format to the schema of the newest, and from that to a live `Fit`."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from isoflop.accounting.family import Family
from isoflop.accounting.shapes import Shape
from isoflop.analyses.fit.curves import CurveLaws
from isoflop.analyses.fit.result import Fit, Provenance, Source
from isoflop.analyses.fit.screening import Doubt
from isoflop.analyses.fit.shown import ShownRun
from isoflop.analyses.hparams.ideal_tuning import IdealTuning
from isoflop.analyses.hparams.records import BestSetting, FixedBeta2, HparamLaw
from isoflop.analyses.hparams.result import Hparams
from isoflop.analyses.one_axis.result import AxisFit
from isoflop.analyses.scores.link import Link
from isoflop.analyses.scores.metric import Metric, Path
from isoflop.laws.curve import CurveLaw
from isoflop.laws.estimate import Estimate
from isoflop.laws.flops import TokenCost
from isoflop.laws.porian.cost import Accuracy
from isoflop.laws.porian.curve import IsoflopCurve
from isoflop.laws.porian.law import MinimaLaw
from isoflop.laws.porian.optima import Curve, Optimum
from isoflop.laws.power import Drift, Extrapolation, LossLaw, PowerLaw, Spread, Walk
from isoflop.laws.surface import Surface, SurfaceLaw
from isoflop.laws.terms import TERMS
from isoflop.laws.terms.bend import BEND
from isoflop.messages.findings import Finding, NotChecked
from isoflop.points.noise import Noise
from isoflop.points.schedules import LoggedCurve
from isoflop.runs.rates import Rates
from isoflop.storage import fit_schema

Stored = dict[str, Any]

# What builds each record of the schema, from its fields.
_BUILDERS: dict[str, Callable[..., Any]] = {
    **{
        live.__name__: live
        for live in (
            *(Estimate, Finding, NotChecked, Spread, Drift, PowerLaw, Extrapolation, LossLaw),
            *(IsoflopCurve, Surface, TokenCost, Curve, Optimum, Accuracy, Shape, Noise, HparamLaw),
            *(BestSetting, FixedBeta2, Hparams, IdealTuning, Link, Path, Metric, ShownRun, Source),
            *(Provenance, Family, Walk),
            *(Rates, LoggedCurve, CurveLaw),
        )
    },
    "Doubt": Doubt,
    "Term": lambda name: {term.name: term for term in (BEND, *TERMS)}[name],
    "MinimaLaw": lambda kind, params_law, loss_law, **rest: MinimaLaw(
        sizes=params_law, losses=loss_law, **rest
    ),
    "SurfaceLaw": lambda kind, surface, **rest: SurfaceLaw(plain=surface, **rest),
    "Fit": lambda law, forecaster, axis, growth, curves, doubt, **rest: (
        partial(AxisFit, axis=axis, growth=growth) if axis else Fit
    )(law=law, forecaster=forecaster or law, _curves=CurveLaws.of(curves), _doubt=doubt, **rest),
}


def restored(stored: Stored, version: int) -> Fit:
    for migrate in (_from_format_1, _from_format_2)[version - 1 :]:
        stored = migrate(stored)
    return _live(fit_schema.Fit.model_validate(stored))


def _live(stored: Any) -> Any:
    if isinstance(stored, fit_schema.Record):
        return _BUILDERS[type(stored).__name__](**{name: _live(value) for name, value in stored})
    if isinstance(stored, dict):
        return {name: _live(value) for name, value in stored.items()}
    return tuple(map(_live, stored)) if isinstance(stored, tuple) else stored


def _from_format_1(fit: Stored) -> Stored:
    """There one law was both reported and asked, and its parts stood in the fit itself."""
    law = {name: fit[name] for name in ("params_law", "loss_law", "flops_per_param_token")}
    return fit | {"law": law | {"curve": fit["valley"], "surface": fit.get("surface")}}


def _from_format_2(fit: Stored) -> Stored:
    """There each law held its frontier, and the cost of a token went by the budget."""
    runs = pd.DataFrame([run for run in fit.get("runs", ()) if not run.get("left_out")])

    def law(old: Stored) -> Stored:
        line = old["params_law"]
        flops, cost = np.array(old["flops_per_param_token"], float).T
        sizes = np.exp(line["level"][0] + line["slope"][0] * (np.log(flops) - line["centre"]))
        best = pd.DataFrame({"flops": flops, "params": sizes, "tokens": flops / cost / sizes})
        return old | {
            "kind": "surface" if old.get("surface") else "minima",
            "cost": asdict(TokenCost.of(runs if len(runs) else best)),
            "flops_range": [flops[0], flops[-1]],
            "size_drift": line.get("spread"),
            "loss_drift": old["loss_law"].get("spread"),
        }

    def with_laws(record: Stored) -> Stored:
        return record | {key: law(record[key]) for key in ("law", "forecaster") if record.get(key)}

    metrics = [m | {"paths": [*map(with_laws, m["paths"])]} for m in fit.get("metrics", ())]
    return with_laws(fit) | {"metrics": metrics}
