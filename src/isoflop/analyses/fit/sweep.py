"""What a sweep adds to a fit: laws for the settings, and the exponent under ideal tuning."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from isoflop.analyses.fit.estimator import Estimator
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.hparams.cells import MIN_VALUES, Trials
from isoflop.analyses.hparams.fitting import fit_hparams
from isoflop.analyses.hparams.ideal_tuning import IdealTuning, excess_loss, observed_and_ideal
from isoflop.analyses.hparams.result import Hparams
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding
from isoflop.points.convention import convention_of, recount_table
from isoflop.points.curves import run_ends
from isoflop.points.points import Points
from isoflop.runs.table import RunTable, has, loss_unit

ALL_SIZES = (0, math.inf)
_NO_IDEAL_TUNING = Finding(
    "no-ideal-tuning",
    "info",
    "The sweep reaches too few of the study's points to estimate the law under ideal tuning.",
    remedy=(
        "That needs its training curves, and the study's rates, batches and sizes within its own."
    ),
)


def _laws(sweep: RunTable, estimator: Estimator) -> Hparams:
    return fit_hparams(
        sweep, window=ALL_SIZES, interval=estimator.interval, noise="auto", seed=estimator.seed
    )


def with_own_sweep(
    law: Fit, points: Points, estimator: Estimator, table: RunTable, *, recounted: bool
) -> Fit:
    """Where a study's stage, or the runs themselves, are a sweep that gives a law."""
    with suppress(InputError):  # a study may sweep something else, or be unfinished
        if has(table.frame, "stage") and (table.frame["stage"] == "sweep").any():
            swept = with_sweep(law, points, estimator, table, recounted=recounted)
            return swept if swept.hparams and swept.hparams._laws else law
        if _repeats_cells(table) and Trials.of(table).is_a_sweep():
            if recounted and law.size_convention:
                table = recount_table(table, law.size_convention)
            # The fit already rests on each cell's best run, so there is no tuning to make up for.
            if (laws := _laws(table, estimator))._laws:
                return replace(law, hparams=laws.filled_from(law.hparams))
    return law


def _repeats_cells(table: RunTable) -> bool:
    """A cheap test that spares most tables the search for a sweep."""
    rows = table.usable("params", "tokens")
    rows = rows[run_ends(rows)]
    cells = rows["params"].to_numpy() + 1j * np.round(4 * np.log(rows["tokens"].to_numpy()))
    return bool(np.unique(cells, return_counts=True)[1].max() >= MIN_VALUES)


def with_sweep(
    law: Fit, points: Points, estimator: Estimator, sweep: RunTable, *, recounted: bool
) -> Fit:
    sweep.usable("params", "tokens")  # laws in width would not tell a forecast's settings
    # The sweep's laws are applied to the law's sizes, so both must count them alike.
    if law.size_convention and (recounted or convention_of(sweep)):
        sweep = recount_table(sweep, law.size_convention)
    laws = _laws(sweep, estimator).filled_from(law.hparams)
    ideal = None
    # The best settings carry over from one unit of loss to another, but the gains do not.
    excess = excess_loss(points, sweep) if loss_unit(sweep.usable()) == law.loss_unit else None
    if excess is not None and (excess >= 0).any():
        with suppress(InputError):  # the sweep may reach too few budgets
            same_noise = replace(estimator, method=law.method, noise=law.noise)
            observed, tuned = (
                same_noise.fit(part).exponent for part in observed_and_ideal(points, excess)
            )
            ideal = IdealTuning(tuned, observed, float(excess[excess >= 0].max()))
    findings = law.findings if ideal else (*law.findings, _NO_IDEAL_TUNING)
    return replace(law, hparams=laws, ideal_tuning=ideal, findings=findings)
