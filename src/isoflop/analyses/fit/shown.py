"""The runs behind a fit, kept with it so that its figures can show them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from isoflop.analyses.fit.methods import finished_runs
from isoflop.laws.estimate import Floats
from isoflop.laws.porian.optima import Optimum
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.errors import InputError
from isoflop.messages.results import Records
from isoflop.points.gather import TERM_ROLES
from isoflop.points.points import Points
from isoflop.runs.rows.divergence import is_far_above
from isoflop.runs.table import LEFT_OUT, RunTable, codes, has, left_out_as
from isoflop.runs.vocabulary.roles import SETTING_ROLES

# More runs than this are one blot in any figure, so an even selection stands for them.
MAX_SHOWN = 2000
FINAL_CHECK = "it tests the forecast"
_AMOUNTS = ["params", "tokens", "flops", "loss"]


@dataclass(frozen=True)
class ShownRun:
    name: str
    """Empty where the table names no runs."""
    params: float
    tokens: float
    flops: float
    loss: float
    left_out: str = ""
    """Why forecasts do not rest on it."""
    terms: tuple[tuple[str, str | float], ...] = ()
    """What the table states of the roles that the law has terms for."""


class _Selection(Records):
    whole: pd.DataFrame


def shown_runs(
    table: RunTable, points: Points, runs: Points, law: ScalingLaw, optima: Sequence[Optimum]
) -> tuple[ShownRun, ...]:
    """`law` is the one that forecasts: a surface through `runs`, or a line through `optima`."""
    if law.surface:
        rows, dropped = finished_runs(runs) if law.is_coupled else runs.frame, {}
    else:
        rows = points.frame
        dropped = {o.flops: f"at its budget, {o.reason}" for o in optima if not o.used}
    reasons = [dropped.get(flops, "") for flops in rows["flops"].tolist()]
    parts = rows.assign(**{LEFT_OUT: reasons}), _passed_over(table, rows), _unsound(table)
    few = (_plain(part.iloc[:: 1 + len(part) // MAX_SHOWN]) for part in parts)
    shown = _Selection(_shown(row) for part in few for row in part.to_dict("records"))
    whole = (*parts, _unplaced(table, parts[-1]))
    shown.whole = pd.concat([_plain(part) for part in whole if len(part)], ignore_index=True)
    return shown


def every_run(runs: Sequence[ShownRun]) -> pd.DataFrame:
    """Also those that the figures pass over, unless the fit was saved."""
    if not runs:
        raise InputError("A published law, or a fit saved in format 1, holds no runs. Fit yours.")
    if isinstance(runs, _Selection):
        frame = runs.whole
    else:
        frame = as_frame(runs)
        if len(runs) >= MAX_SHOWN // 2:  # the fewest that a selection leaves
            warnings.warn(
                f"Of {MAX_SHOWN:,} runs or more a saved fit keeps an even selection, so these "
                f"{len(runs):,} may not be all. Fit the runs again for every one.",
                stacklevel=3,
            )
    return frame.assign(**{LEFT_OUT: frame[LEFT_OUT].mask(frame[LEFT_OUT] == "")})


def _shown(row: dict[Any, Any]) -> ShownRun:
    terms = tuple((role, row.pop(role)) for role in TERM_ROLES if role in row)
    return ShownRun(row.pop("run"), **row, terms=tuple(pair for pair in terms if pd.notna(pair[1])))


def as_frame(runs: Sequence[ShownRun]) -> pd.DataFrame:
    frame = pd.DataFrame(vars(run) | dict(run.terms) for run in runs)
    return frame.drop(columns="terms").rename(columns={"name": "run"})


def fitted_losses(law: ScalingLaw, runs: pd.DataFrame) -> Floats:
    params, tokens = (runs[[role]].to_numpy(float) for role in ("params", "tokens"))
    return law.like(runs).central.trend(params, tokens)[:, 0]


def _plain(rows: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "run": list(map(str, rows["run"])) if "run" in rows else "",
            **{role: rows[role].to_numpy(float) for role in _AMOUNTS},
            LEFT_OUT: list(map(str, rows[LEFT_OUT])),
            **{role: rows[role].to_numpy() for role in TERM_ROLES if has(rows, role)},
        }
    )


def _ends(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[np.diff(codes(frame, ["run"]), append=-1) != 0] if "run" in frame else frame


def _passed_over(table: RunTable, rows: pd.DataFrame) -> pd.DataFrame:
    """The sound runs for which no row stands."""
    ends = _ends(table.usable("params", "tokens", "flops"))
    stage = ends["stage"] if has(ends, "stage") else pd.Series("", ends.index)
    if (stage == "ladder").any():
        ends, stage = (part[stage.isin(("ladder", "check"))] for part in (ends, stage))
    if "run" in ends:
        absent = ~ends["run"].isin(rows["run"]).to_numpy()
    else:
        absent = ~np.isin(*(part["params"] + 1j * part["loss"] for part in (ends, rows)))
    if absent.any():
        absent[absent] = ~_is_averaged(ends[absent], rows[rows["seeds"] > 1])
    reasons = np.where(
        (stage == "check").to_numpy(bool),
        FINAL_CHECK,
        "it lost to another setting, stopped early, or lies far off",
    )
    return ends.assign(**{LEFT_OUT: reasons})[absent]


def _is_averaged(ends: pd.DataFrame, means: pd.DataFrame) -> np.ndarray:
    """Whether each run is one of the seeds behind a mean."""
    both = pd.concat([ends, means])
    setting = codes(both, ["params", *SETTING_ROLES])
    runs = pd.DataFrame(
        {"setting": setting, "x": np.log(both["tokens"].to_numpy()), "loss": both["loss"].array}
    )
    own, others = runs[: len(ends)].reset_index().sort_values("x"), runs[len(ends) :]
    nearest = pd.merge_asof(
        own, others.sort_values("x"), on="x", by="setting", tolerance=0.1, direction="nearest"
    ).sort_values("index")
    return nearest["loss_y"].notna().to_numpy() & ~is_far_above(
        nearest["loss_x"], nearest["loss_y"]
    )


def _unsound(table: RunTable) -> pd.DataFrame:
    """The last loss of each run that diverged or crashed, if it has one."""
    frame = table.frame[left_out_as(table.frame, "diverged", "crashed")]
    if has(frame, "stage"):
        frame = frame[frame["stage"] != "sweep"]
    amounts = frame[_AMOUNTS].to_numpy(float)
    return _ends(frame[(np.isfinite(amounts) & (amounts > 0)).all(axis=1)])


def _unplaced(table: RunTable, unsound: pd.DataFrame) -> pd.DataFrame:
    """The runs that have no place in a figure, for want of a loss or a size."""
    frame = table.frame
    lost = left_out_as(frame, "diverged", "crashed", "bad-loss", "bad-size")
    if "run" not in frame:
        return frame[lost].drop(unsound.index, errors="ignore")
    placed = {*frame["run"][frame[LEFT_OUT].isna()].unique(), *unsound["run"]}
    return _ends(frame[lost & ~frame["run"].isin(placed).to_numpy()])
