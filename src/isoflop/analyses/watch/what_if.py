"""Where a run would end if its rate went another way from now on."""

import numpy as np
import pandas as pd

from isoflop.analyses.fit.curves import CurveLaws
from isoflop.analyses.watch.result import Watch, WhatIf
from isoflop.laws.curve import CurveLaw, fit_curves
from isoflop.laws.estimate import Estimate
from isoflop.messages.errors import InputError
from isoflop.messages.spelling import option
from isoflop.messages.units import count
from isoflop.points.schedules import MIN_LOSSES, logged_curve
from isoflop.runs.rates import COOLDOWN_FRACTION, Rates, logged_rates
from isoflop.runs.schedule import Schedule
from isoflop.runs.table import RunTable

# Cooling down now takes this share of the tokens so far.
_QUICK_COOLDOWN = 0.1


def what_ifs(
    watch: Watch, run: RunTable, rows: pd.DataFrame, ladder: RunTable, asked: Schedule | None
) -> tuple[WhatIf, ...]:
    """The schedule that is asked for; or else a cooldown now, and twice the planned length."""
    if watch.finished and not asked:
        return ()
    laws = CurveLaws(ladder)
    is_logged = bool(laws) and run.columns.get("lr") == ladder.columns.get("lr")
    past = next(iter(logged_rates(run, rows).values()), None) or _held(rows, is_logged)
    curve = past and logged_curve(rows[rows["loss"] > 0], past)
    diverged = any(departure.kind == "diverged" for departure in watch.departures)
    if not past or not curve or diverged:
        if not asked:
            return ()
        raise InputError(
            f"{option('schedule')} needs a run that has not diverged, with its learning rate "
            f"logged and {MIN_LOSSES} losses after its warmup. {run.name} is none, so drop it."
        )
    like = laws.nearest(curve.params) if laws else None
    law, plan = fit_curves([curve], like=like), _planned(past, like, watch.planned_tokens)
    return tuple(
        WhatIf(name, rates.length, _loss(law, rates, plan, watch))
        for name, rates in _futures(past, watch.planned_tokens, asked, curve.batch_tokens).items()
    )


def _held(rows: pd.DataFrame, is_logged: bool) -> Rates | None:
    """A rate that never changed is a stated peak, unless the ladder logs that column."""
    last = rows.iloc[-1]
    if not last.get("lr", 0) > 0 or last.get("schedule", is_logged and "constant") != "constant":
        return None
    return Rates.of(
        np.array([last["tokens"]]), np.array([last["lr"]]), last.get("warmup_tokens", 0)
    )


def _futures(
    past: Rates, planned: float, asked: Schedule | None, batch_tokens: float | None
) -> dict[str, Rates]:
    now = past.length
    if not asked:
        held = past.then(2 * planned * (1 - COOLDOWN_FRACTION), past.lr[-1])
        return {
            "if cooled down now": past.then(now * (1 + _QUICK_COOLDOWN), 0),
            "if held twice as long, then cooled": held.then(2 * planned, 0),
        }
    asked = asked.counted(batch_tokens, planned)
    whole = asked.rates(asked.table.length if asked.table else planned, past.peak, past.warmup)
    if whole.length <= now:
        raise InputError(
            f"The run has seen {count(now)} tokens, and {asked} ends at {count(whole.length)}. "
            "Give a schedule that counts from the run's start and goes on from here."
        )
    return {f"with {asked}": past.followed_by(whole)}


def _planned(past: Rates, ladder: CurveLaw | None, planned: float) -> Rates | None:
    """The ladder's one schedule at the run's length, if the run has kept to it."""
    if not ladder or planned <= past.length:
        return None
    plan, *others = (curve.rates.scaled(planned, past.peak, past.warmup) for curve in ladder.curves)
    is_kept = all(map(plan.is_like, others)) and past.is_like(plan.until(past.length))
    return past.followed_by(plan) if is_kept else None


def _loss(law: CurveLaw, rates: Rates, plan: Rates | None, watch: Watch) -> Estimate:
    """The final loss stands for the plan, so the law is drawn to it the further it looks."""
    if plan and rates.is_like(plan):
        return watch.final_loss
    draws = law.log_loss(rates)
    if plan:
        now = law.longest
        gap = np.log(watch.final_loss.value) - law.log_loss(plan)[0]
        draws = draws + gap * min(1, (rates.length - now) / (plan.length - now))
    return Estimate.of_log_draws(draws)
