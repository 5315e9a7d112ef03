"""A sweep: its optima against size, and all of its losses (the paper's figures 3 and 15)."""

import numpy as np
from matplotlib.axes import Axes

from isoflop.analyses.hparams.records import BestSetting, cell_in_words
from isoflop.analyses.hparams.result import Hparams
from isoflop.messages.errors import InputError
from isoflop.messages.units import count
from isoflop.reporting.marks import band
from isoflop.reporting.style import GREY, SECOND, key, log_axis, shades

MAX_PANELS, PER_ROW = 18, 3
# Trials that lose more than this share of the best loss would flatten the part that matters.
MAX_RISE = 0.15
CAPTION = (
    "Final loss against learning rate, with a line for each batch size, which the key gives, and "
    "the best β₂ at each point. "
    f"Stars mark the optima; trials over {MAX_RISE:.0%} above the best are off the scale."
)


def drawable(laws: Hparams, setting: str) -> bool:
    """Whether the sweep states `lr` or `batch_size`."""
    return any(getattr(best, setting) for best in laws.optima)


def _shown(laws: Hparams) -> list[BestSetting]:
    """Of too many sizes and lengths, each size's longest, and then an even selection."""
    optima = sorted(laws.optima, key=lambda best: best._key)
    if len(optima) > MAX_PANELS:
        optima = list({best._key[0]: best for best in optima}.values())
    return optima[:: 1 + (len(optima) - 1) // MAX_PANELS]


def grid(laws: Hparams) -> tuple[int, int]:
    """Rows and columns."""
    panels = len(_shown(laws))
    rows = -(-panels // PER_ROW)
    return rows, -(-panels // rows)


def sweep_curves(axes: Axes, laws: Hparams) -> None:
    """The panels share the place of `axes`, which becomes the first."""
    if (place := axes.get_subplotspec()) is None:
        raise InputError("'sweep-curves' divides its axes into panels, so they must be a subplot.")
    optima, places = _shown(laws), place.subgridspec(*grid(laws))
    axes.set_subplotspec(places[0])
    panels = [axes]
    panels += [axes.figure.add_subplot(places[i], sharex=axes) for i in range(1, len(optima))]
    batches = sorted({batch for best in optima for _, batch, _ in best.trials})
    colours = dict(zip(batches, shades(len(batches)), strict=True))
    for panel, best in zip(panels, optima, strict=True):
        lr, batch, loss = np.array(sorted(best.trials)).T
        for size in np.unique(batch):
            own = batch == size
            label = count(size) if best.batch_size else "Trials"
            panel.plot(lr[own], loss[own], "o-", color=colours[size], label=label, gid="keyed")
        panel.plot(best.lr or 1, best.loss, "*", color=SECOND, markersize=11, zorder=3)
        low, high = min(loss.min(), best.loss), min(loss.max(), (1 + MAX_RISE) * loss.min())
        margin = 0.06 * (high - low) or 0.01
        panel.set(ylim=(low - margin, high + margin), ylabel="Final loss in the sweep")
        length = f", {count(best.tokens)} tokens" if best.tokens else ""
        panel.set_title(cell_in_words(laws.size, best._key[0], []) + length, loc="left")
        log_axis(panel.xaxis, "Learning rate", "{:.3g}".format)
        key(panel)


def sweep(axes: Axes, laws: Hparams, setting: str) -> None:
    column = ("lr", "batch_size").index(setting)
    for best in laws.optima:
        trials = np.array(best.trials)
        # As in the paper's figure 3, a setting fades out as it loses up to 0.03 to the best.
        opacity = np.clip(1 - (trials[:, 2] - trials[:, 2].min()) / 0.03, 0.04, 0.7)
        axes.scatter(
            [best._key[0]] * len(trials),
            trials[:, column],
            s=14,
            color=GREY,
            alpha=opacity,
            linewidths=0,
        )
    for used, label, face in ((True, "Optimum", SECOND), (False, "Not in the law", "white")):
        if optima := [best for best in laws.optima if best.used == used]:
            axes.plot(
                [b._key[0] for b in optima],
                [getattr(b, setting) for b in optima],
                "D",
                color=SECOND,
                markerfacecolor=face,
                label=label,
            )
    if law := getattr(laws, setting):
        sizes = np.geomspace(laws.optima[0]._key[0], laws.optima[-1]._key[0], 20)
        ratio = np.median([best._key[1] / best._key[0] for best in laws.optima])
        band(
            axes,
            sizes,
            [law.at(size, ratio * size) for size in sizes],
            f"Law at {ratio:.0f} tokens a parameter" if laws.ratio_range else "Law",
        )
    log_axis(axes.xaxis, "Width" if laws.size == "width" else "Parameters", count)
    log_axis(
        axes.yaxis,
        *(
            (f"Batch size ({laws.batch_unit})", count)
            if column
            else ("Learning rate", "{:.3g}".format)
        ),
    )
    key(axes)
