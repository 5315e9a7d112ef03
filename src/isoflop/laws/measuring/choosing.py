"""One loss for each size at each budget, out of seeds, settings and runs that blew up."""

import numpy as np
import pandas as pd

from isoflop.errors import listing
from isoflop.findings import Finding
from isoflop.laws.measuring.repeats import DIVERGED_RATIO
from isoflop.runs.roles import ROLES, SETTING_ROLES
from isoflop.runs.table import codes, labels, numeric_labels
from isoflop.units import count, plural, scientific


def best_of_each(rows: pd.DataFrame, key: list[str], findings: list[Finding]) -> pd.DataFrame:
    """One row for each `key`: the mean over seeds, of the setting for which that is lowest."""
    cell = codes(rows, key)
    if len(np.unique(cell)) == len(rows):
        return rows.assign(seeds=1).take(np.argsort(cell))
    groupings = _groupings(rows, cell)
    setting = codes(rows, [*key, *SETTING_ROLES, "warmup_tokens", *groupings])
    # Rows of one setting without different seeds differ in something unrecorded.
    rows = rows.assign(cell=cell, setting=setting, repeat=codes(rows, ["seed"]))
    rows = rows.sort_values(["setting", "repeat", "loss"], kind="stable")
    distinct = rows.drop_duplicates(["setting", "repeat"])
    blown = (
        distinct["loss"] > DIVERGED_RATIO * distinct.groupby("setting")["loss"].transform("min")
    ).to_numpy()
    findings += _diverged(distinct[blown], "another seed")
    distinct = distinct[~blown]
    losses = distinct.groupby("setting")["loss"]
    means = distinct.assign(
        loss=losses.transform("mean"),
        seeds=losses.transform("size"),
    ).drop_duplicates("setting")
    best = means.sort_values(["cell", "loss"], kind="stable").drop_duplicates("cell")
    if len(distinct) > len(means):
        message = f"Losses are means over up to {means['seeds'].max()} seeds."
        findings.append(Finding("seeds-averaged", "info", message))
    if dropped := len(rows) - int(best["seeds"].sum()) - int(blown.sum()):
        message = (
            f"Where a size has several settings the best is taken; {plural(dropped, 'point')} lost "
            "to a better one."
        )
        findings.append(Finding("best-setting", "info", message))
    if groupings:
        name = groupings[0]
        findings.append(
            Finding(
                "mixed-groups",
                "warning",
                f"Runs with different '{name}' "
                f"({listing(sorted(map(str, rows[name].unique())), 3)}) compete in one law.",
                remedy=(
                    f"If they are separate experiments, use --by {name} or --where {name}=VALUE."
                ),
            )
        )
    return best.drop(columns=["cell", "setting", "repeat"])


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


def without_spikes(points: pd.DataFrame, findings: list[Finding]) -> pd.DataFrame:
    """Without the points that tower over both of their neighbours, as none on a valley does."""
    loss = points["loss"].to_numpy()
    same_budget = np.diff(points["flops"].to_numpy()) == 0
    spikes = np.zeros(len(points), bool)
    spikes[1:-1] = (
        same_budget[:-1]
        & same_budget[1:]
        & (loss[1:-1] > DIVERGED_RATIO * np.maximum(loss[:-2], loss[2:]))
    )
    if not spikes.any():
        return points
    findings += _diverged(points[spikes], "the sizes on both sides")
    return points[~spikes]


def _diverged(rows: pd.DataFrame, others: str) -> list[Finding]:
    if rows.empty:
        return []
    places = [f"{count(row.params)} at {scientific(row.flops)} FLOPs" for row in rows.itertuples()]
    message = f"Left out {listing(places, 3)}: the loss is far above that of {others}."
    return [Finding("diverged", "warning", message, evidence={"rows": len(rows)})]
