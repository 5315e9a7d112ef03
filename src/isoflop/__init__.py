"""Compute-optimal scaling laws for language models.

>>> import isoflop
>>> isoflop.fit("runs.csv").predict(flops=1e21)  # doctest: +SKIP
"""

import importlib
from typing import TYPE_CHECKING, Any

from isoflop.errors import InputError

if TYPE_CHECKING:
    from isoflop.accounting import Shape
    from isoflop.api import fit, predict
    from isoflop.findings import Finding
    from isoflop.laws.estimate import Estimate
    from isoflop.laws.result import Fit, Prediction
    from isoflop.runs.load import read
    from isoflop.runs.table import RunTable

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "Finding",
    "Fit",
    "InputError",
    "Prediction",
    "RunTable",
    "Shape",
    "fit",
    "predict",
    "read",
]

# Names load on first use, so that `isoflop --help` does not wait for NumPy and pandas.
_MODULES = {
    "accounting": ["Shape"],
    "api": ["fit", "predict"],
    "findings": ["Finding"],
    "laws.estimate": ["Estimate"],
    "laws.result": ["Fit", "Prediction"],
    "runs.load": ["read"],
    "runs.table": ["RunTable"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"isoflop.{module}"), name)
    raise AttributeError(f"module 'isoflop' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
