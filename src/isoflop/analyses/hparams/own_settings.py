"""The settings that a study used, followed to other sizes and lengths. They are no optima."""

from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.analyses.hparams.findings import FROM_STUDY, no_trend
from isoflop.analyses.hparams.regression import DRAWS, MAX_SCATTER, Design
from isoflop.analyses.hparams.result import SETTINGS, HparamLaw, Hparams, span
from isoflop.analyses.hparams.sweep import seq_len_of, with_batch
from isoflop.points.points import Points
from isoflop.runs.table import has

# A setting that changes by less than this factor was held fixed.
MIN_CHANGE = 1.3
# Rounding to powers of two leaves a scatter of 0.2 in the log. Twice that is no rule.
MAX_RULE_SCATTER = 0.4
MAX_UNEXPLAINED = 0.5
# Less scatter than this comes from writing a formula's values to three digits.
MIN_SCATTER = 0.005


def study_settings(points: Points) -> Hparams | None:
    """Without a sweep, the trend of the study's own settings, which its forecast assumes."""
    frame, unit = with_batch(points.frame)
    changing = [name for name in SETTINGS if _changes(frame, name)]
    if not changing:
        return None
    laws = {name: followed(frame, name) for name in SETTINGS}
    known = frame[(frame[changing] > 0).any(axis=1)]
    pairs = (
        zip(frame["params"].tolist(), frame["beta2"].tolist(), strict=True)
        if "beta2" in frame
        else ()
    )
    return Hparams(
        laws["lr"],
        laws["batch"],
        unit,
        followed(frame, "warmup_tokens"),
        tuple(sorted({size: beta2 for size, beta2 in pairs if beta2 > 0}.items())),
        span(known["params"]),
        span(known["tokens"]),
        FROM_STUDY,
        ratio_range=span(known["tokens"] / known["params"]),
        seq_len=seq_len_of(frame),
        smallest_batch=float(frame["batch"].min()) if has(frame, "batch") else None,
        whole_batches=True,
        remarks=tuple(no_trend(name) for name in changing if not laws[name]),
    )


def _changes(frame: pd.DataFrame, column: str) -> bool:
    if column not in frame:
        return False
    values = frame[column][frame[column] > 0]
    return bool(values.max() >= MIN_CHANGE * values.min())


def followed(frame: pd.DataFrame, column: str) -> HparamLaw | None:
    """The power law through a setting that changes, or None if it follows none.

    Its interval is for the setting of one more run, so it holds the scatter about the law.
    """
    if not _changes(frame, column):
        return None
    rows = frame[frame[column] > 0].sort_values("tokens", kind="stable")
    by_size = rows.groupby("params")
    size_alone = by_size[column].nunique().max() == 1 < by_size["tokens"].nunique().median()
    if size_alone:
        rows = rows.drop_duplicates("params")
    elif has(rows, "run"):  # a run's setting was chosen for its whole length
        rows = rows[~rows.duplicated(["run", "params", column], keep="last")]
    rows = rows.drop_duplicates(["params", "tokens", column])
    design = Design.of(rows[["params", "tokens"]].to_numpy())
    design = replace(design, in_tokens=False) if size_alone else design
    if not design.gives_a_law or design.dof < 1:
        return None
    values = np.log(rows[column].to_numpy())
    variance = np.sum(design.residuals(values) ** 2) / design.dof
    if variance > min(MAX_RULE_SCATTER**2, MAX_UNEXPLAINED * values.var(ddof=1)):
        return None
    rng = np.random.default_rng(0)
    scatter = np.minimum(np.sqrt(design.scatter_draws(values, rng)), MAX_SCATTER)
    scatter *= variance > MIN_SCATTER**2
    errors = np.pad(scatter * rng.standard_normal((len(values) + 1, DRAWS)), ((0, 0), (1, 0)))
    coefficients = design.solve(values[:, None] + errors[1:])
    coefficients[0] += errors[0]
    return design.law(coefficients)
