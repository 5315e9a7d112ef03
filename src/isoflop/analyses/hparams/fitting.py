"""Hyperparameter laws from a sweep (paper, section 3.5 and appendix G), or a study's settings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.analyses.hparams import findings
from isoflop.analyses.hparams.cells import (
    MIN_TRIALS,
    Cells,
    Key,
    Trials,
    lowest_by_setting,
    seq_len_of,
    with_batch,
)
from isoflop.analyses.hparams.optimum import loss_at
from isoflop.analyses.hparams.records import (
    SETTINGS,
    BestSetting,
    FixedBeta2,
    HparamLaw,
    span,
    whole,
)
from isoflop.analyses.hparams.regression import MAX_SCATTER, Design
from isoflop.analyses.hparams.result import Hparams
from isoflop.analyses.hparams.selection import Rule, Selection
from isoflop.laws.estimate import DRAWS
from isoflop.messages.errors import InputError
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
    trials, adapts = Trials.of(table), method != "akima"
    cells = {
        key: cell
        for key, cell in (trials.cells if len(trials.rows) else {}).items()
        if trials.is_swept(cell) and (adapts or len(cell) >= MIN_TRIALS)
    }
    if not cells:
        raise InputError(findings.no_sweep())
    model = given_noise(noise) or sweep_noise(list(map(lowest_by_setting, cells.values())))
    rule = Rule(window, model, calibrated=interval == "calibrated", seed=seed)
    centred = adapts and Design.of(list(cells)).in_tokens
    chosen = Selection(cells, replace(rule, centred=centred), trials.others)
    if adapts and chosen.needs_edges:
        chosen = Selection(cells, replace(rule, centred=True, with_edges=True), trials.others)
    if not any(chosen.laws.values()) and not (adapts and _stands_without_a_law(chosen)):
        raise InputError(findings.no_law(chosen, trials))

    optima = tuple(_best(key, cell, chosen, trials) for key, cell in cells.items())
    sizes, lengths = np.array(chosen.used or chosen.in_window).T
    is_placed = trials.size == "params" and "tokens" in trials.stated
    best_rows = pd.concat(map(_best_row, cells.values()))
    return Hparams(
        chosen.laws["lr"],
        chosen.laws["batch"],
        batch_unit=trials.batch_unit,
        warmup_tokens=_followed(best_rows, "warmup_tokens") if is_placed else None,
        beta2=tuple((best._key[0], best.beta2) for best in optima if best.beta2),
        params_range=span(sizes),
        tokens_range=span(lengths),
        source=findings.FROM_SWEEP,
        optima=optima,
        fixed_beta2=tuple(_fixed_beta2(cells, chosen)),
        findings=tuple(findings.warnings(chosen, trials)),
        selection=findings.rule_in_words(chosen),
        remarks=tuple(findings.remarks(chosen, trials)),
        ratio_range=span(lengths / sizes) if is_placed else None,
        seq_len=seq_len_of(trials.rows),
        smallest_batch=min((best.batch_size for best in optima if best.batch_size), default=None),
        whole_batches=True,
        settings={name: chosen.laws[name] for name in chosen.profiles},
        size=trials.size,
    )


def _stands_without_a_law(chosen: Selection) -> bool:
    """Whether the optima answer the question: some are inner ones, or no law was sought."""
    sought = Design.of(chosen.in_window).gives_a_law
    return any(not sought or not chosen.tuned[key].one_sided for key in chosen.in_window)


def _best_row(cell: pd.DataFrame) -> pd.DataFrame:
    return cell.iloc[[cell["loss"].argmin()]]


def _best(key: Key, cell: pd.DataFrame, chosen: Selection, trials: Trials) -> BestSetting:
    tuned, lowest = chosen.tuned[key], chosen.cells[key]
    lr, batch, loss = (
        float(np.exp(logs[0])) for logs in (tuned.lr.logs, tuned.batch.logs, tuned.loss)
    )
    laws = [chosen.laws[name] if key in chosen.optima[name] else None for name in SETTINGS]
    advised = [
        law.at(*key).value if law else own for law, own in zip(laws, (lr, batch), strict=True)
    ]
    advised_loss = loss_at(lowest, *advised) if any(laws) else None
    has_beta2 = "beta2" in cell and not cell["beta2"].hasnans
    profiles = {name: own[key] for name, own in chosen.profiles.items() if key in own}
    others = {name: best for name in profiles if (best := chosen.optima[name].get(key))}
    return BestSetting(
        params=float(key[0]) if trials.size == "params" else None,
        tokens=float(key[1]) if "tokens" in trials.stated else None,
        lr=lr if "lr" in trials.stated else None,
        batch_size=whole(batch) if "batch" in trials.stated else None,
        beta2=float(_best_row(cell)["beta2"].item()) if has_beta2 else None,
        loss=loss,
        lr_bracketed=tuned.lr.bracketed,
        batch_bracketed=tuned.batch.bracketed,
        used=key in chosen.used,
        law_excess_loss=None if advised_loss is None else max(advised_loss - loss, 0.0),
        trials=tuple(map(tuple, lowest[["lr", "batch", "loss"]].to_numpy().tolist())),
        width=float(key[0]) if trials.size == "width" else None,
        settings={
            name: float(np.exp(others[name].logs[0]) if name in others else own.idxmin())
            for name, own in profiles.items()
        },
        unbracketed=tuple(
            name for name, own in profiles.items() if own.idxmin() in own.index[[0, -1]]
        ),
    )


def _fixed_beta2(cells: Cells, chosen: Selection) -> Iterator[FixedBeta2]:
    values = sorted(
        {value for cell in cells.values() if "beta2" in cell for value in cell["beta2"].dropna()}
    )
    for beta2 in values if len(values) > 1 else ():
        own = {k: rows for k, cell in cells.items() if len(rows := cell[cell["beta2"] == beta2])}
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
