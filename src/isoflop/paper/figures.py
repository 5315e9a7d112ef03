"""Every figure of the paper that the summary files allow, under the paper's numbers."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from isoflop.analyses.fit.result import Fit
from isoflop.laws.published import KAPLAN_ADJUSTED
from isoflop.paper.results import LARGER_RUN_FLOPS, LARGER_RUN_LOSS, Results, fit_as_published
from isoflop.reporting.figures import plot
from isoflop.reporting.grids import losses_together, side_by_side
from isoflop.reporting.style import PALETTE, key, panels, rendered, styled
from isoflop.storage.files import check_figure

MAIN = ("kaplan", "head-flops", "short-warmup", "cosine", "tuned")


def save_figures(results: Results, folder: Path) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, figure in _figures(results):
        paths.append(path := folder / f"figure-{name}.png")
        check_figure(path)
        path.write_bytes(rendered(figure, "png"))
    return paths


def _figures(results: Results) -> Iterator[tuple[str, Figure]]:
    def fits(dataset: str, names: tuple[str, ...] = MAIN) -> dict[str, Fit]:
        return {name: results.fits[dataset, name] for name in names}

    web = fits("refinedweb")
    yield "01-laws", side_by_side(web, ["params"])
    yield "02-warmup", side_by_side(fits("refinedweb", MAIN[1:3]), ["warmup"])
    yield "04-losses", losses_together(web)
    yield "06-larger-run", _larger_run(results)
    with_attention = ("kaplan", *(f"{name}-attn" for name in MAIN[1:]))
    yield "07-attention", side_by_side(fits("refinedweb", with_attention), ["params"])
    yield "18-kaplan-adjusted", _kaplan_adjusted(results.fits["refinedweb", "kaplan-adjusted"])
    for dataset, (cost, curves, laws, losses) in {
        "refinedweb": (5, 10, 13, 19),
        "openwebtext2": (21, 11, 14, 20),
    }.items():
        own = fits(dataset)
        yield f"{cost:02}-cost-{dataset}", side_by_side({"tuned": own["tuned"]}, ["accuracy"])
        yield f"{curves}-isoflop-curves-{dataset}", side_by_side(own, ["isoflop-curves"])
        yield f"{laws}-laws-{dataset}", side_by_side(own, ["tokens-per-param", "tokens", "params"])
        yield f"{losses}-loss-laws-{dataset}", side_by_side(own, ["loss-law"])


def _larger_run(results: Results) -> Figure:
    whole = results.fits["refinedweb", "tuned"]
    cuts = {f"tuned, fitted on {n} budgets": whole.optima[n - 1].flops for n in (8, 10, 12)}
    figure = side_by_side(
        {
            label: fit_as_published(results.points, "refinedweb", "tuned", top)
            for label, top in cuts.items()
        },
        ["loss-law"],
    )
    with styled():
        for axes in figure.axes:
            axes.plot(
                [o.flops for o in whole.optima],
                [o.loss.value for o in whole.optima],
                "o",
                color="black",
                markerfacecolor="none",
            )
            axes.plot(
                LARGER_RUN_FLOPS,
                LARGER_RUN_LOSS,
                "*",
                color=PALETTE[2],
                markersize=11,
                label="The 901M model",
            )
            axes.autoscale(axis="x")
            key(axes)
    return figure


def _kaplan_adjusted(fit: Fit) -> Figure:
    with styled():
        figure, (axes,) = panels()
        budgets = np.array(fit.flops_range)
        axes.plot(
            budgets,
            [KAPLAN_ADJUSTED.at(flops) for flops in budgets],
            "-.",
            color=PALETTE[1],
            label=KAPLAN_ADJUSTED.label,
        )
        plot(fit, "params", axes)
    return figure
