"""Figures that set several experiments side by side."""

import textwrap
from collections.abc import Sequence

from matplotlib.figure import Figure

from isoflop.laws.result import Fit
from isoflop.reporting import plots
from isoflop.reporting.figures import plot
from isoflop.reporting.style import PALETTE, panels, styled


def side_by_side(fits: dict[str, Fit], figures: Sequence[str], per_row: int = 3) -> Figure:
    """A panel for each experiment on shared scales; with several `figures`, a row for each."""
    with styled():
        figure, axes = panels(
            len(fits) * len(figures), len(figures) if len(figures) > 1 else per_row, scale=0.85
        )
        for column, name in enumerate(figures):
            own = axes[column :: len(figures)]
            for panel, (label, fit) in zip(own, fits.items(), strict=True):
                plot(fit, name, panel)
                panel.set_title(textwrap.fill(label, 44), loc="left", fontweight="bold")
            if name in ("params", "tokens", "tokens-per-param", "warmup"):
                lows, highs = zip(*(panel.get_ylim() for panel in own), strict=True)
                for panel in own:
                    panel.set_ylim(min(lows), max(highs))
    return figure


def losses_together(fits: dict[str, Fit]) -> Figure:
    with styled():
        figure, (axes,) = panels(scale=1.25)
        plots.loss_by_experiment(axes, fits, PALETTE)
    return figure
