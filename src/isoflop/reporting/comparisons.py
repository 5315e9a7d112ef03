"""The figure of a comparison: each variant's speed-up over the baseline, rung by rung."""

from collections.abc import Sequence
from dataclasses import astuple
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from isoflop.analyses.compare.result import Comparison
from isoflop.analyses.compare.speedup import AtScale, Rung
from isoflop.messages.units import count, scientific
from isoflop.reporting.marks import COMPUTE, name
from isoflop.reporting.style import GREY, PALETTE, key, log_axis, shortened

# Marks at one scale stand this factor apart for each factor of e that the axis spans.
_APART = 0.02
# Within this factor, even ticks read better than those of a log axis.
_NARROW = 4
# The first colour is the baseline's in the figures of all groups.
_COLOURS = (*PALETTE[1:], PALETTE[0])
_times = "{:.3g}×".format


def with_speedups(source: object) -> list[Comparison] | None:
    entries = source if isinstance(source, list | tuple) else [source]
    return [entry for entry in entries if isinstance(entry, Comparison) and entry.rungs] or None


def speedup(axes: Axes, comparisons: list[Comparison]) -> None:
    places = [m.flops for entry in comparisons for m in (*entry.rungs, entry.forecast) if m]
    span = max(np.ptp(np.log(places)), 1)
    step = _APART * span / np.sqrt(len(comparisons))
    axes.axhline(1, color=GREY, linewidth=1)
    for number, (entry, colour) in enumerate(zip(comparisons, cycle(_COLOURS))):
        assert entry.flops and entry.speedup
        shift = np.exp(2 * number * step)
        for paired, face in ((True, colour), (False, "white")):
            rungs = [rung for rung in entry.rungs if rung.paired == paired]
            _marks(axes, rungs, shift, fmt="o", color=colour, mfc=face, linewidth=0.8)
        pooled = [AtScale(entry.flops, entry.speedup), *filter(None, [entry.forecast])]
        _marks(axes, pooled, shift * np.exp(step), fmt="D:", color=colour, elinewidth=2.2, ms=6)
        label = ", ".join(map(str, entry.group.values()))
        axes.plot([], [], "D", color=colour, label=label, gid="keyed")
        for rung in entry.rungs:
            text = f"{label}: {count(rung.params)} parameters on {count(rung.tokens)} tokens"
            text += f", speed-up {rung.speedup.text(_times)}"
            name(axes, shift * rung.flops, rung.speedup.value, text)
    log_axis(axes.xaxis, COMPUTE, scientific)
    cost = comparisons[0].cost or "compute"
    log_axis(axes.yaxis, f"Speed-up in {shortened(cost)}", _times)
    low, high = axes.get_ylim()
    if high < _NARROW * low:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.set_xlim(min(places) / np.exp(0.08 * span), max(places) * shift * np.exp(0.1 * span))
    key(axes)


def _marks(axes: Axes, marks: Sequence[Rung | AtScale], shift: float, **style: object) -> None:
    if marks:
        value, low, high = np.transpose([astuple(mark.speedup) for mark in marks])
        flops = [shift * mark.flops for mark in marks]
        axes.errorbar(flops, value, [value - low, high - value], **style)  # type: ignore[arg-type]
