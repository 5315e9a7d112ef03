"""Figures of a fit."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from isoflop.laws.result import Fit
from isoflop.units import count, scientific


def save_isoflop_curves(fit: Fit, path: Path) -> None:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    colours = matplotlib.colormaps["viridis"](np.linspace(0.85, 0, len(fit.optima)))
    for optimum, colour in zip(fit.optima, colours, strict=True):
        axes.plot(
            optimum.curve.params,
            optimum.curve.loss,
            "o-",
            color=colour,
            markersize=3,
            label=scientific(optimum.flops),
        )
        if optimum.used:
            axes.plot(optimum.params.value, optimum.loss.value, "*", color=colour, markersize=12)
    axes.set(xscale="log", xlabel="Parameters", ylabel="Loss")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: count(value)))
    figure.legend(title="FLOPs", loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=150)
