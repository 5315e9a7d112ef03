"""From IsoFLOP points to a law."""

import numpy as np

from isoflop.errors import InputError, listing
from isoflop.findings import Finding
from isoflop.laws.minimum import akima_minimum
from isoflop.laws.noise import choose_noise
from isoflop.laws.optima import Optima, find_optima
from isoflop.laws.points import Points
from isoflop.laws.power import r_squared, weighted_line
from isoflop.laws.result import Fit
from isoflop.units import plural, scientific

MIN_BUDGETS = 3


def fit_law(points: Points, *, method: str, interval: str, noise: str | float, seed: int) -> Fit:
    noise_model = choose_noise(noise, points)
    optima = find_optima(points, akima_minimum, noise_model, seed)
    dropped = _dropped(optima)
    if len(used := optima.used) < MIN_BUDGETS:
        reasons = "".join(f"\n  {finding.message}" for finding in dropped[:12])
        raise InputError(
            f"{plural(len(used), 'budget')} of {len(optima.budgets)} can be used, and a law needs "
            f"{MIN_BUDGETS}, each with 3 sizes or more around its minimum. Add runs.{reasons}"
        )
    x = np.log([optimum.flops for optimum in used])
    y = np.log([optimum.params.value for optimum in used])
    weights = np.array([optimum.log_std for optimum in used], float) ** -2
    law = weighted_line(x, np.column_stack([y, optima.size_draws]), weights)
    return Fit(
        law,
        r_squared(law, x, y),
        optima.budgets,
        method,
        interval,
        noise_model,
        seed,
        points.size_convention,
        (*points.findings, *dropped),
    )


def _dropped(optima: Optima) -> list[Finding]:
    budgets: dict[str | None, list[str]] = {}
    for optimum in optima.budgets:
        if not optimum.used:
            budgets.setdefault(optimum.reason, []).append(scientific(optimum.flops))
    return [
        Finding("budget-dropped", "info", f"Left out {listing(flops)} FLOPs: {reason}.")
        for reason, flops in budgets.items()
    ]
