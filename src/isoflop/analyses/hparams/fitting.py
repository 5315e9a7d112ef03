"""Fitting hyperparameter laws to a sweep (paper, section 3.5 and appendix G)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.analyses.hparams import findings
from isoflop.analyses.hparams.own_settings import followed
from isoflop.analyses.hparams.regression import Design
from isoflop.analyses.hparams.result import BestSetting, FixedBeta2, Hparams, span, whole
from isoflop.analyses.hparams.selection import Rule, Selection
from isoflop.analyses.hparams.sweep import (
    Cells,
    Key,
    cells_of,
    loss_at,
    lowest_by_setting,
    seq_len_of,
    sweep_rows,
)
from isoflop.messages.errors import InputError
from isoflop.points.curves import final_losses, smoothed
from isoflop.points.noise import Noise, given_noise, sweep_noise
from isoflop.runs.table import RunTable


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
    cells = cells_of(final_losses(rows, smoothed(rows))) if len(rows) else {}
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
        warmup_tokens=followed(pd.concat(map(_best_row, cells.values())), "warmup_tokens"),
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
