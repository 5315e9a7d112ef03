"""Fitting hyperparameter laws to a sweep (paper, section 3.5 and appendix G)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.analyses.hparams import sweep
from isoflop.analyses.hparams.cells import MIN_TRIALS, Cells, Key, cells_of, seq_len_of, sweep_rows
from isoflop.analyses.hparams.own_settings import followed
from isoflop.analyses.hparams.regression import Design
from isoflop.analyses.hparams.result import SETTINGS, BestSetting, FixedBeta2, Hparams, span, whole
from isoflop.analyses.hparams.selection import Rule, Selection
from isoflop.messages.errors import InputError, listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, plural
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
    lowest = {key: sweep.lowest_by_setting(cell) for key, cell in cells.items()}
    if all(len(cell) == 1 for cell in lowest.values()):
        raise InputError(
            f"no size has {MIN_TRIALS} runs of one length with different rates or batch sizes, so "
            "this is no sweep. Add runs."
        )
    model = given_noise(noise) or sweep_noise(list(lowest.values()))
    rule = Rule(window, model, calibrated=interval == "calibrated", seed=seed)
    adapts = method != "akima"
    chosen = Selection(lowest, replace(rule, centred=adapts and Design.of(list(cells)).in_tokens))
    if adapts and chosen.needs_edges:
        chosen = Selection(lowest, replace(rule, centred=True, with_edges=True))
    if not any(chosen.laws.values()):
        raise InputError(_no_law(chosen))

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
        source="the sweep",
        optima=optima,
        fixed_beta2=tuple(_fixed_beta2(cells, chosen)),
        findings=tuple(_findings(chosen)),
        selection=str(chosen.rule),
        remarks=tuple(_remarks(chosen)),
        ratio_range=span(lengths / sizes),
        seq_len=seq_len_of(rows),
        smallest_batch=min(best.batch_size for best in optima),
        whole_batches=True,
    )


def _sizes(keys: list[Key]) -> str:
    return listing(dict.fromkeys(count(params) for params, _ in keys))


def _no_law(chosen: Selection) -> str:
    inner = [key for key in chosen.in_window if not chosen.tuned[key].one_sided]
    remedy = "Add a size."
    if edges := [key for key in chosen.in_window if key not in inner]:
        remedy = f"Widen the sweep at {_sizes(edges)}."
    elif len(chosen.in_window) < len(chosen.cells):
        remedy = f"Let more sizes in with {option('min_params')} or {option('max_params')}."
    found = plural(len({params for params, _ in inner}), "size")
    return f"{found} with an inner optimum, and a law needs 2. {remedy}"


def _best_row(cell: pd.DataFrame) -> pd.DataFrame:
    return cell.iloc[[cell["loss"].argmin()]]


def _best(key: Key, cell: pd.DataFrame, chosen: Selection) -> BestSetting:
    tuned, lowest = chosen.tuned[key], chosen.cells[key]
    lr, batch, loss = (float(np.exp(values[0])) for values in (tuned.lr, tuned.batch, tuned.loss))
    advised = [
        law.at(*key).value if law else own
        for law, own in zip(chosen.laws.values(), (lr, batch), strict=True)
    ]
    advised_loss = sweep.loss_at(lowest, *advised)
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
            key: sweep.lowest_by_setting(rows)
            for key, cell in cells.items()
            if len(rows := cell[cell["beta2"] == beta2])
        }
        fixed = Selection(own, chosen.rule)
        worst = max(np.exp(fixed.tuned[k].loss[0]) - np.exp(chosen.tuned[k].loss[0]) for k in own)
        lr, batch = (law.exponent if law else None for law in fixed.laws.values())
        yield FixedBeta2(float(beta2), lr, batch, max(float(worst), 0.0))


def _remarks(chosen: Selection) -> Iterator[str]:
    design = Design.of(chosen.used)
    if not design.in_params:
        yield "One size was swept, so the laws say nothing of N."
    if not design.in_tokens:
        yield "The sweep does not vary D apart from N, so the laws are for its lengths."
    for name, words in SETTINGS.items():
        sides = list(chosen.sides(name).values())
        ends = [
            f"the {end} tried in {sides.count(side)}"
            for side, end in ((1, "highest"), (-1, "lowest"))
            if side in sides
        ]
        on_edge = f"Of {len(sides)} (N, D) pairs, the best {words} is {' and '.join(ends)}"
        if chosen.laws[name] and ends:
            yield f"{on_edge}: its law gives the best that was tried, not an optimum."
        elif ends:
            yield f"{on_edge}, so it has no law."
        elif not chosen.laws[name]:
            yield f"The {words} was not swept at two sizes or lengths, so it has no law."


def _findings(chosen: Selection) -> Iterator[Finding]:
    edges = [
        key
        for key, best in chosen.tuned.items()
        if (chosen.cells[key]["lr"].nunique() > 1 and not best.lr_bracketed)
        or (chosen.cells[key]["batch"].nunique() > 1 and not best.batch_bracketed)
    ]
    if edges:
        fate = (
            "Too few optima lie inside it, so those on the edge are used, and the intervals reach "
            "beyond them."
            if chosen.rule.with_edges
            else "One on the edge is left out."
        )
        message = f"At {_sizes(edges)} parameters the best setting is near the edge of the sweep."
        yield Finding(
            "not-bracketed",
            "warning",
            f"{message} {fate}",
            remedy="Widen the sweep at those sizes.",
        )
    if len(chosen.used) < 3:
        message = "The laws rest on two optima, so their intervals hold loss noise alone."
        yield Finding("few-sizes", "warning", message, remedy="Sweep a third size or length.")
