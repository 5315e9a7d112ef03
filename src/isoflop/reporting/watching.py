"""The figure of a watched run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from isoflop.analyses.watch.result import Watch
from isoflop.messages.units import count
from isoflop.reporting.marks import name
from isoflop.reporting.style import GREY, MAIN, SECOND, key, loss_label

CAPTION = (
    "The dashed curve is what the ladder alone expects, with its 95% interval. A healthy run "
    "stays in the blue band, which also rests on the run's earlier losses."
)


def watched_run(axes: Axes, watch: Watch) -> None:
    tokens, value, low, high = np.array(
        [(p.tokens, p.expected.value, p.expected.low, p.expected.high) for p in watch.curve]
    ).T
    axes.fill_between(tokens, low, high, color=GREY, alpha=0.12, linewidth=0)
    axes.plot(tokens, value, "--", color=GREY, linewidth=1, label="expected from the ladder")
    if seen := [(p.tokens, p.loss, *p.band) for p in watch.curve if p.band]:
        tokens, loss, low, high = np.array(seen).T
        axes.fill_between(tokens, low, high, color=MAIN, alpha=0.3, linewidth=0, label="band")
        axes.plot(tokens, loss, ".-", color="black", linewidth=1, markersize=3, label="the run")
        for x, y in zip(tokens, loss, strict=True):
            name(axes, x, y, f"The run after {count(x)} tokens: loss {y:.3f}")
    final = watch.final_loss
    axes.errorbar(
        watch.planned_tokens,
        final.value,
        [[final.value - final.low], [final.high - final.value]],
        fmt="o",
        color=MAIN,
        capsize=3,
        label=f"final loss {final.text()}",
    )
    for departure in watch.departures:
        is_latest = departure is watch.left_band
        axes.axvline(
            departure.tokens,
            color=SECOND,
            linestyle="-" if is_latest else ":",
            linewidth=1,
            label=f"{departure.kind} at {departure.place}" if is_latest else None,
        )
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: count(value)))
    kind = {"val": "Validation loss", "train": "Training loss"}.get(watch.loss_kind or "", "Loss")
    axes.set(xlabel="Tokens", ylabel=loss_label(watch.loss_unit, kind), xlim=(0, None))
    axes.set_title(watch.summary()[0])
    axes.locator_params("x", nbins=6)
    key(axes)
