"""One loss for each size at each budget, out of seeds, settings and runs that blew up."""

import numpy as np
import pandas as pd

from isoflop.messages.findings import Finding
from isoflop.points.findings import far_above, merged
from isoflop.points.varying import TUNED
from isoflop.runs.rows.divergence import is_far_above, may_overfit
from isoflop.runs.table import codes, labels, numeric_labels
from isoflop.runs.vocabulary.roles import ROLES, SETTING_ROLES

# No loss falls faster than this power of the size, the tokens or their ratio.
STEEPEST = 0.35
MAX_REFERENCES = 256
# Two values of a setting may be two experiments.
MIN_SWEPT = 3
# Where more runs than this stand out, they are another experiment and no accidents.
MAX_DIVERGED_SHARE = 1 / 3


def best_of_each(rows: pd.DataFrame, cell: np.ndarray, findings: list[Finding]) -> pd.DataFrame:
    """One row for each cell: the mean over seeds, of the setting for which that is lowest."""
    if len(np.unique(cell)) == len(rows):
        return rows.assign(seeds=1).take(np.argsort(cell))
    best = _best_seeds(rows, cell, findings)
    _, first, which, seeds = np.unique(cell[best], True, True, True)
    loss = np.bincount(which, rows["loss"].to_numpy()[best]) / seeds
    return rows.take(best[first]).assign(loss=loss, seeds=seeds)


def best_settings(rows: pd.DataFrame, cell: np.ndarray, findings: list[Finding]) -> pd.DataFrame:
    """The rows that `best_of_each` would average."""
    if len(np.unique(cell)) == len(rows):
        return rows
    return rows.take(_best_seeds(rows, cell, findings))


def _best_seeds(rows: pd.DataFrame, cell: np.ndarray, findings: list[Finding]) -> np.ndarray:
    """The places of the seeds of each cell's best setting."""
    groupings = _groupings(rows, cell)
    settings = codes(rows, [*SETTING_ROLES, "warmup_tokens", *groupings])
    setting = np.unique(cell + 1j * np.unique(settings, return_inverse=True)[1], True, True)[2]
    repeat, loss = codes(rows, ["seed"]), rows["loss"].to_numpy()
    # Rows of one setting without different seeds differ in something unrecorded.
    order = np.lexsort((loss, repeat, setting))
    distinct = order[np.unique((setting + 1j * repeat)[order], return_index=True)[1]]
    lowest = np.full(setting.max() + 1, np.inf)
    np.minimum.at(lowest, setting, loss)
    blown = is_far_above(loss[distinct], lowest[setting[distinct]])
    findings += far_above(rows.take(distinct[blown]), "seeds")
    distinct = distinct[~blown]
    seeds = np.bincount(setting[distinct])
    means = np.bincount(setting[distinct], loss[distinct]) / seeds
    ranked = distinct[np.lexsort((means[setting[distinct]], cell[distinct]))]
    winners = setting[ranked[np.unique(cell[ranked], return_index=True)[1]]]
    best = distinct[np.isin(setting[distinct], winners)]
    mixed = [name for name in groupings if not _is_swept(rows, name, cell)]
    findings += merged(rows, seeds.max(), len(rows) - len(best) - int(blown.sum()), mixed)
    return best


def _is_swept(rows: pd.DataFrame, name: str, cell: np.ndarray) -> bool:
    """Whether a column holds the values that a sweep tries, or the names of its settings."""
    if rows[name].dtype.kind not in "fiu":
        return bool(
            rows[name].isin([c for c in rows if c in SETTING_ROLES or TUNED.search(c)]).any()
        )
    return bool(TUNED.search(name)) and rows[name].groupby(cell).nunique().max() >= MIN_SWEPT


def _groupings(rows: pd.DataFrame, cell: np.ndarray) -> list[str]:
    """Labels, such as a data set, that tell apart rows of the same size and budget."""
    names = sorted(name for name in labels(rows) if name not in ROLES) + numeric_labels(rows)
    cells = len(np.unique(cell))
    return [
        name
        for name in names
        if rows[name].nunique() <= min(20, len(rows) / 3)
        and len(np.unique(cell + 1j * codes(rows, [name]))) > cells
    ]


def without_counters(rows: pd.DataFrame, logged: pd.DataFrame) -> pd.DataFrame:
    """Without columns that would pass for labels, but change during a run, as an epoch does."""
    if "run" not in logged or not (names := [n for n in numeric_labels(rows) if n in logged]):
        return rows
    changes = logged.groupby("run", observed=True)[names].nunique() > 1
    return rows.drop(columns=[name for name in names if changes[name].any()])


def without_spikes(points: pd.DataFrame, findings: list[Finding]) -> pd.DataFrame:
    """Without the points that tower over both of their neighbours, as none on a valley does."""
    loss = points["loss"].to_numpy()
    same_budget = np.diff(points["flops"].to_numpy()) == 0
    spikes = np.zeros(len(points), bool)
    spikes[1:-1] = (
        same_budget[:-1]
        & same_budget[1:]
        & is_far_above(loss[1:-1], np.maximum(loss[:-2], loss[2:]))
        & ~may_overfit(points)[1:-1]
    )
    if not spikes.any():
        return points
    findings += far_above(points[spikes], "neighbours")
    return points[~spikes]


def far_above_the_rest(finals: pd.DataFrame, findings: list[Finding]) -> pd.DataFrame:
    """The final losses that two other runs rule out, whatever the law.

    Another run can be only so much better for having more parameters, more tokens, or more tokens
    a parameter: a large model that stops within its warmup does worse than a small one.
    """
    if len(finals) < 3:
        return finals[:0]
    size, length, loss = (np.log(finals[role].to_numpy()) for role in ("params", "tokens", "loss"))
    others = slice(None, None, 1 + len(finals) // MAX_REFERENCES)
    lead = sum(np.maximum(x[others] - x[:, None], 0) for x in (size, length, length - size))
    if "total_params" in finals:
        total = np.log(np.fmax(finals["total_params"].to_numpy(float), finals["params"].to_numpy()))
        lead = lead + np.maximum((total - size)[others] - (total - size)[:, None], 0)
    ceiling = np.partition(loss[others] + STEEPEST * lead, 1, axis=1)[:, 1]
    above = is_far_above(np.exp(loss), np.exp(ceiling)) & ~may_overfit(finals)
    diverged = finals[above] if above.mean() <= MAX_DIVERGED_SHARE else finals[:0]
    findings += far_above(diverged, "runs")
    return diverged
