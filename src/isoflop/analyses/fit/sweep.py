"""What a sweep adds to a fit: laws for the settings, and the exponent under ideal tuning."""

import math
from contextlib import suppress
from dataclasses import replace

from isoflop.analyses.fit.estimator import Estimator
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.hparams.fitting import fit_hparams
from isoflop.analyses.hparams.ideal_tuning import IdealTuning, excess_loss, observed_and_ideal
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding
from isoflop.points.convention import convention_of, recount_table
from isoflop.points.points import Points
from isoflop.runs.table import RunTable, loss_unit

ALL_SIZES = (0, math.inf)
_NO_IDEAL_TUNING = Finding(
    "no-ideal-tuning",
    "info",
    "The sweep reaches too few of the study's points to estimate the law under ideal tuning.",
    remedy=(
        "That needs its training curves, and the study's rates, batches and sizes within its own."
    ),
)


def with_sweep(
    law: Fit, points: Points, estimator: Estimator, sweep: RunTable, *, recounted: bool
) -> Fit:
    # The sweep's laws are applied to the law's sizes, so both must count them alike.
    if law.size_convention and (recounted or convention_of(sweep)):
        sweep = recount_table(sweep, law.size_convention)
    laws = fit_hparams(
        sweep, window=ALL_SIZES, interval=estimator.interval, noise="auto", seed=estimator.seed
    )
    laws = laws.filled_from(law.hparams)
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
