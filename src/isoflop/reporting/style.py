"""What all figures share: colours, readable log axes, and saving."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, Locator, NullLocator

# Okabe and Ito's colours, which stay distinct under colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MAIN, SECOND, GREY = PALETTE[0], PALETTE[1], "#666666"
PANEL_INCHES = (4.8, 3.5)

_SETTINGS: Any = {
    "text.parse_math": False,  # users' names are shown as typed
    "svg.fonttype": "none",
    "svg.hashsalt": "isoflop",
    "pdf.fonttype": 42,
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#eeeeee",
    "axes.axisbelow": True,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.markersize": 4,
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing"
        )  # SVG leaves such letters to the viewer
        yield


def panels(count: int = 1, per_row: int = 3, scale: float = 1.0) -> tuple[Figure, list[Axes]]:
    columns = min(count, per_row)
    rows = -(-count // per_row)
    size = (scale * PANEL_INCHES[0] * columns, scale * PANEL_INCHES[1] * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def rendered(figure: Figure, file_format: str) -> bytes:
    with styled(), io.BytesIO() as buffer:
        figure.savefig(buffer, format=file_format, dpi=150)
        return buffer.getvalue()


def shades(count: int) -> Any:
    """From light to dark, for budgets or sizes in rising order."""
    return matplotlib.colormaps["viridis"](np.linspace(0.85, 0, count))


class _RoundLogTicks(Locator):
    """At most six round values, however many decades the axis spans."""

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        for steps in (
            np.arange(1, 10, 0.1),
            np.arange(1, 10, 0.5),
            np.arange(1, 10),
            (1, 2, 5),
            (1, 3),
            (1,),
        ):
            ticks = np.outer(10**decades, steps).ravel()
            if len(ticks := ticks[(ticks >= low) & (ticks <= high)]) <= 6:
                break
        return ticks[:: 1 + (len(ticks) - 1) // 6] if len(ticks) else ticks


def log_axis(axis: Axis, label: str, style: Callable[[float], str]) -> None:
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    axis.set_major_locator(_RoundLogTicks())
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: style(value)))
    axis.set_label_text(label)


def side_legend(axes: Axes, title: str, most: int = 12) -> None:
    """Beside the axes, where it covers nothing; of many entries, an even selection."""
    lines = [line for line in axes.get_lines() if line.get_gid() == "keyed"]
    lines = lines[::-1][:: 1 + (len(lines) - 1) // most][::-1]
    legend = axes.legend(
        lines,
        ["-"] * len(lines),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        handlelength=1.2,
        title_fontsize=8,
    )
    # Set afterwards, since a legend skips labels that begin with an underscore.
    for text, line in zip(legend.get_texts(), lines, strict=True):
        label = str(line.get_label())
        text.set_text(label if len(label) <= 20 else f"{label[:13]}…{label[-6:]}")
