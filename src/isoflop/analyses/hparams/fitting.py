"""Hyperparameter laws from a sweep (paper, section 3.5 and appendix G), or a study's settings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.analyses.hparams import findings
from isoflop.analyses.hparams.regression import MAX_SCATTER, Design
from isoflop.analyses.hparams.result import (
    SETTINGS,
    BestSetting,
    FixedBeta2,
    HparamLaw,
    Hparams,
    span,
    whole,
)
from isoflop.analyses.hparams.selection import Rule, Selection
from isoflop.analyses.hparams.sweep import (
    Cells,
    Key,
    cells_of,
    loss_at,
    lowest_by_setting,
    seq_len_of,
    sweep_rows,
    with_batch,
)
from isoflop.laws.estimate import DRAWS
from isoflop.messages.errors import InputError
from isoflop.points.curves import run_ends, smoothed
from isoflop.points.noise import Noise, given_noise, sweep_noise
from isoflop.points.points import Points
from isoflop.runs.table import RunTable, has

# A setting that changes by less than this factor was held fixed.
MIN_CHANGE = 1.3
# Rounding to powers of two leaves a scatter of 0.2 in the log. Twice that is no rule.
MAX_RULE_SCATTER = 0.4
MAX_UNEXPLAINED = 0.5
# Less scatter than this comes from writing a formula's values to three digits.
MIN_SCATTER = 0.005


def fit_hparams(
    table: RunTable,
    *,
    window: tuple[float, float],
    interval: str,
    noise: str | float | Noise,
    seed: int,
    method: str = "auto",
) -> Hparams:
    """Sizes outside `window` are left out of the laws and serve as a check.

    The method `akima` is the paper's rule whatever the sweep: interpolation, and no edges.
    """
    rows, unit = sweep_rows(table)
    finals = rows.assign(loss=smoothed(rows)["loss"].to_numpy())[run_ends(rows)]
    cells = cells_of(finals) if len(rows) else {}
    lowest = {key: lowest_by_setting(cell) for key, cell in cells.items()}
    if all(len(cell) == 1 for cell in lowest.values()):
        raise InputError(findings.NO_SWEEP)
    model = given_noise(noise) or sweep_noise(list(lowest.values()))
    rule = Rule(window, model, calibrated=interval == "calibrated", seed=seed)
    adapts = method != "akima"
    chosen = Selection(lowest, replace(rule, centred=adapts and Design.of(list(cells)).in_tokens))
    if adapts and chosen.needs_edges:
        chosen = Selection(lowest, replace(rule, centred=True, with_edges=True))
    if not any(chosen.laws.values()):
        raise InputError(findings.no_law(chosen))

    optima = tuple(_best(key, cell, chosen) for key, cell in cells.items())
    sizes, lengths = np.array(chosen.used).T
    return Hparams(
        chosen.laws["lr"],
        chosen.laws["batch"],
        batch_unit=unit,
        warmup_tokens=_followed(pd.concat(map(_best_row, cells.values())), "warmup_tokens"),
        beta2=tuple((best.params, best.beta2) for best in optima if best.beta2),
        params_range=span(sizes),
        tokens_range=span(lengths),
        source=findings.FROM_SWEEP,
        optima=optima,
        fixed_beta2=tuple(_fixed_beta2(cells, chosen)),
        findings=tuple(findings.warnings(chosen)),
        selection=findings.rule_in_words(chosen.rule),
        remarks=tuple(findings.remarks(chosen)),
        ratio_range=span(lengths / sizes),
        seq_len=seq_len_of(rows),
        smallest_batch=min(best.batch_size for best in optima),
        whole_batches=True,
    )


def _best_row(cell: pd.DataFrame) -> pd.DataFrame:
    return cell.iloc[[cell["loss"].argmin()]]


def _best(key: Key, cell: pd.DataFrame, chosen: Selection) -> BestSetting:
    tuned, lowest = chosen.tuned[key], chosen.cells[key]
    lr, batch, loss = (float(np.exp(values[0])) for values in (tuned.lr, tuned.batch, tuned.loss))
    advised = [
        law.at(*key).value if law else own
        for law, own in zip(chosen.laws.values(), (lr, batch), strict=True)
    ]
    advised_loss = loss_at(lowest, *advised)
    has_beta2 = "beta2" in cell and not cell["beta2"].hasnans
    return BestSetting(
        params=float(key[0]),
        tokens=float(key[1]),
        lr=lr,
        batch_size=whole(batch),
        beta2=float(_best_row(cell)["beta2"].item()) if has_beta2 else None,
        loss=loss,
        lr_bracketed=tuned.lr_bracketed,
        batch_bracketed=tuned.batch_bracketed,
        used=key in chosen.used,
        law_excess_loss=None if advised_loss is None else max(advised_loss - loss, 0.0),
        trials=tuple(map(tuple, lowest[["lr", "batch", "loss"]].to_numpy().tolist())),
    )


def _fixed_beta2(cells: Cells, chosen: Selection) -> Iterator[FixedBeta2]:
    values = sorted(
        {value for cell in cells.values() if "beta2" in cell for value in cell["beta2"].dropna()}
    )
    for beta2 in values if len(values) > 1 else ():
        own = {
            key: lowest_by_setting(rows)
            for key, cell in cells.items()
            if len(rows := cell[cell["beta2"] == beta2])
        }
        fixed = Selection(own, chosen.rule)
        worst = max(np.exp(fixed.tuned[k].loss[0]) - np.exp(chosen.tuned[k].loss[0]) for k in own)
        lr, batch = (law.exponent if law else None for law in fixed.laws.values())
        yield FixedBeta2(float(beta2), lr, batch, max(float(worst), 0.0))


def study_settings(points: Points) -> Hparams | None:
    """Without a sweep, the trend of the study's own settings, which its forecast assumes."""
    frame, unit = with_batch(points.frame)
    changing = [name for name in SETTINGS if _changes(frame, name)]
    if not changing:
        return None
    laws = {name: _followed(frame, name) for name in SETTINGS}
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
        _followed(frame, "warmup_tokens"),
        tuple(sorted({size: beta2 for size, beta2 in pairs if beta2 > 0}.items())),
        span(known["params"]),
        span(known["tokens"]),
        findings.FROM_STUDY,
        ratio_range=span(known["tokens"] / known["params"]),
        seq_len=seq_len_of(frame),
        smallest_batch=float(frame["batch"].min()) if has(frame, "batch") else None,
        whole_batches=True,
        remarks=tuple(findings.no_trend(name) for name in changing if not laws[name]),
    )


def _changes(frame: pd.DataFrame, column: str) -> bool:
    if column not in frame:
        return False
    values = frame[column][frame[column] > 0]
    return bool(values.max() >= MIN_CHANGE * values.min())


def _followed(frame: pd.DataFrame, column: str) -> HparamLaw | None:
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
