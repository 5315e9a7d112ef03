"""Compute-optimal scaling laws for language models.

>>> import isoflop
>>> isoflop.fit("runs.csv").predict(flops=1e21)  # doctest: +SKIP
"""

import importlib
from typing import TYPE_CHECKING, Any

from isoflop.messages.errors import InputError

if TYPE_CHECKING:
    from isoflop.accounting.shapes import Shape
    from isoflop.analyses.backtest import Backtest
    from isoflop.analyses.compare.result import Comparison
    from isoflop.analyses.fit.result import Fit
    from isoflop.analyses.formula import fit_formula
    from isoflop.analyses.formula.backtest import FormulaBacktest
    from isoflop.analyses.formula.result import FormulaFit
    from isoflop.analyses.hparams.result import Hparams
    from isoflop.analyses.predict.result import Prediction
    from isoflop.analyses.suggest import Suggestion
    from isoflop.analyses.watch.result import Watch
    from isoflop.api.questions import (
        audit,
        backtest,
        compare,
        fit,
        hparams,
        noise,
        predict,
        report,
        suggest,
        watch,
    )
    from isoflop.api.saved import load_fit, save_fit
    from isoflop.api.studies import StudyResult, plan, run
    from isoflop.checks import Audit
    from isoflop.laws.estimate import Estimate
    from isoflop.messages.findings import Finding
    from isoflop.messages.results import to_frame
    from isoflop.points.noise import Noise
    from isoflop.reporting.figures import plot
    from isoflop.runs.load import read
    from isoflop.runs.table import RunTable
    from isoflop.study.planning.summary import StudyPlan

__version__ = "0.1.0"

__all__ = [
    "Audit",
    "Backtest",
    "Comparison",
    "Estimate",
    "Finding",
    "Fit",
    "FormulaBacktest",
    "FormulaFit",
    "Hparams",
    "InputError",
    "Noise",
    "Prediction",
    "RunTable",
    "Shape",
    "StudyPlan",
    "StudyResult",
    "Suggestion",
    "Watch",
    "audit",
    "backtest",
    "compare",
    "fit",
    "fit_formula",
    "hparams",
    "load_fit",
    "noise",
    "plan",
    "plot",
    "predict",
    "read",
    "report",
    "run",
    "save_fit",
    "suggest",
    "to_frame",
    "watch",
]

# Names load on first use, so that `isoflop --help` does not wait for NumPy and pandas.
_MODULES = {
    "accounting.shapes": ["Shape"],
    "checks": ["Audit"],
    "analyses.backtest": ["Backtest"],
    "analyses.compare.result": ["Comparison"],
    "analyses.predict.result": ["Prediction"],
    "analyses.suggest": ["Suggestion"],
    "api.questions": [
        *("fit", "predict", "audit", "backtest", "compare"),
        *("hparams", "noise", "suggest", "report", "watch"),
    ],
    "reporting.figures": ["plot"],
    "api.saved": ["load_fit", "save_fit"],
    "analyses.hparams.result": ["Hparams"],
    "points.noise": ["Noise"],
    "analyses.watch.result": ["Watch"],
    "messages.findings": ["Finding"],
    "messages.results": ["to_frame"],
    "laws.estimate": ["Estimate"],
    "analyses.fit.result": ["Fit"],
    "analyses.formula": ["fit_formula"],
    "analyses.formula.backtest": ["FormulaBacktest"],
    "analyses.formula.result": ["FormulaFit"],
    "runs.load": ["read"],
    "runs.table": ["RunTable"],
    "study.planning.summary": ["StudyPlan"],
    "api.studies": ["StudyResult", "plan", "run"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"isoflop.{module}"), name)
    raise AttributeError(f"module 'isoflop' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
