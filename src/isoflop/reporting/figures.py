"""The figures by name: what each shows, and when the data allows it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from matplotlib.axes import Axes

from isoflop.analyses.backtest import Backtest
from isoflop.analyses.compare.result import Comparison
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.hparams.result import Hparams
from isoflop.analyses.one_axis.backtest import AxisBacktest
from isoflop.analyses.one_axis.result import AxisFit
from isoflop.analyses.watch.result import Watch
from isoflop.messages.errors import InputError, did_you_mean
from isoflop.messages.keywords import checked
from isoflop.points.axis import AXES
from isoflop.points.noise import Noise
from isoflop.reporting import comparisons, diagnostics, plots, schedules, sweeps, terms, watching
from isoflop.reporting.reach import own_ratio
from isoflop.reporting.scores import CAPTION, scores
from isoflop.reporting.style import PANEL_INCHES, panels, styled
from isoflop.runs.table import RunTable, curves

Source = Fit | RunTable | Hparams | Noise | Backtest | Watch | Comparison | list[Comparison]


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    draw: Callable[[Axes, Any], None]
    subject: Callable[[Source], Any]
    """What `draw` needs from a source, or None if it has none."""
    grid: Callable[[Any], tuple[int, int]] = lambda subject: (1, 1)
    """The rows and columns of panels that `draw` makes."""


def _fit(allows: Callable[[Fit], object] = lambda fit: True) -> Callable[[Source], Fit | None]:
    return lambda source: source if isinstance(source, Fit) and allows(source) else None


def _sweep(source: Source, setting: str = "lr") -> Hparams | None:
    laws = source.hparams if isinstance(source, Fit) else source
    return laws if isinstance(laws, Hparams) and sweeps.drawable(laws, setting) else None


def _seeds(source: Source) -> Source | None:
    noise = source.noise if isinstance(source, Fit) else source
    return source if isinstance(noise, Noise) and any(std for _, std in noise.measured) else None


def _has_surface(fit: Fit) -> bool:
    return bool(fit.runs and fit.law.surface and not (own_ratio(fit) or fit.law.fitted_terms))


def _logs(source: Source) -> RunTable | None:
    return source if isinstance(source, RunTable) and curves(source.frame, min_rows=3) else None


_BAND = "The band is the 95% interval, and the line is dashed beyond the largest run."
_FADE = "Each grey dot is a trial, fading as it loses up to 0.03 to the best."
_HELD = "Bars are 95% intervals, which should cross the measured line."
PLOTS = {
    "loss-law": Plot(
        "Loss against compute",
        f"{_BAND} Runs far above it are off the scale.",
        plots.loss_law,
        _fit(),
    ),
    "isoflop-curves": Plot(
        "IsoFLOP curves",
        "Each curve is one budget, and its minimum is the best size. Dotted budgets are not used, "
        "and losses far above the minima are off the scale.",
        plots.isoflop_curves,
        _fit(lambda fit: fit.optima),
    ),
    "loss-surface": Plot(
        "Loss against tokens",
        "Lines are the fitted surface at a few sizes, dashed beyond their runs. Each dot is a run, "
        "in the colour of the nearest size.",
        plots.loss_surface,
        _fit(_has_surface),
    ),
    "params": Plot(
        "Best size",
        f"It grows as the power a of the compute. {_BAND}",
        plots.optimal_params,
        _fit(),
    ),
    "repeats": Plot("Repeated data", terms.CAPTION, terms.repeats, _fit(terms.has_repeats)),
    "experts": Plot("Experts", terms.CAPTION, terms.experts, _fit(terms.has_experts)),
    "residuals": Plot(
        "Residuals",
        "How far each run lies from the fit; those off the scale stand at its edge. A trend among "
        "the largest runs would carry into the forecast.",
        diagnostics.residuals,
        _fit(lambda fit: fit.runs),
    ),
    "backtest-loss": Plot(
        "Backtest of the loss",
        f"The largest runs were hidden, and forecast from the smaller ones. {_HELD}",
        diagnostics.backtest_loss,
        lambda source: source if isinstance(source, Backtest) and source.params else None,
    ),
    "backtest": Plot(
        "Backtest",
        f"The largest runs were hidden, and forecast from the smaller ones. {_HELD}",
        diagnostics.backtest,
        lambda source: source if isinstance(source, Backtest) else None,
    ),
    "tokens": Plot("Best number of tokens", _BAND, plots.optimal_tokens, _fit()),
    "tokens-per-param": Plot(
        "Best tokens per parameter",
        "A flat line means that size and data grow alike.",
        plots.tokens_per_param,
        _fit(),
    ),
    "scores": Plot("Scores", CAPTION, scores, _fit(lambda fit: fit.metrics)),
    "schedules": Plot(
        "Schedules", schedules.CAPTION, schedules.schedules, _fit(schedules.has_schedules)
    ),
    "watch": Plot(
        "The watched run",
        watching.CAPTION,
        watching.watched_run,
        lambda source: source if isinstance(source, Watch) else None,
    ),
    "speedup": Plot(
        "Speed-up",
        "How many times the cost the baseline needs for the same loss, so above 1× is better. Dots "
        "are single rungs, hollow without a pair, and diamonds pool them. Bars are 95% intervals.",
        comparisons.speedup,
        comparisons.with_speedups,
    ),
    "training-curves": Plot(
        "Training curves",
        "The smoothed loss of each run, from green for small models to violet for large ones.",
        diagnostics.training_curves,
        _logs,
    ),
    "warmup": Plot(
        "Warmup",
        "The best runs should last at least five warmups.",
        diagnostics.warmup,
        _fit(lambda fit: any(o.warmup_tokens for o in fit.used_optima)),
    ),
    "sweep-lr": Plot("Learning rate", _FADE, partial(sweeps.sweep, setting="lr"), _sweep),
    "sweep-batch-size": Plot(
        "Batch size",
        _FADE,
        partial(sweeps.sweep, setting="batch_size"),
        partial(_sweep, setting="batch_size"),
    ),
    "sweep-curves": Plot(
        "The whole sweep", sweeps.CAPTION, sweeps.sweep_curves, _sweep, sweeps.grid
    ),
    "seed-noise": Plot(
        "Seed noise", "How much repeated runs differ.", diagnostics.seed_noise, _seeds
    ),
    "accuracy": Plot(
        "Accuracy against cost",
        "The study cut off at each budget: its exponent, and its error on all the optima.",
        diagnostics.accuracy,
        _fit(lambda fit: len(fit.accuracy) > 1),
    ),
}


@checked
def plot(source: Source, figure: str = "isoflop-curves", ax: Axes | None = None) -> Axes:
    """Draw one of the report's figures, on `ax` or on a new figure (`.figure.savefig(...)`).

    `source` is a fit. `training-curves` takes a run table, `backtest` a backtest, and the sweep and
    noise figures also take the results of `hparams` and `noise`.
    """
    if isinstance(source, AxisFit | AxisBacktest):
        raise InputError(
            f"{AXES[source.axis].lack()}, and the figures need size and tokens. Draw the fit's "
            "`residuals()`, or a result's `to_frame()`."
        )
    if isinstance(source, Watch) and figure == "isoflop-curves":
        figure = "watch"
    if comparisons.with_speedups(source) and figure == "isoflop-curves":
        figure = "speedup"
    if figure not in PLOTS:
        raise InputError(f"There is no figure '{figure}'. {did_you_mean(figure, PLOTS)}")
    if (subject := PLOTS[figure].subject(source)) is None:
        possible = [name for name, other in PLOTS.items() if other.subject(source) is not None]
        raise InputError(
            f"This {type(source).__name__} lacks the data for '{figure}'. It allows: "
            f"{', '.join(possible) or 'none'}."
        )
    with styled():
        if ax is None:
            (canvas, (ax,)), (rows, columns) = panels(), PLOTS[figure].grid(subject)
            canvas.set_size_inches(PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
        PLOTS[figure].draw(ax, subject)
    return ax
