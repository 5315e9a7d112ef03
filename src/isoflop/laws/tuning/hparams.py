"""Fitting hyperparameter laws to a sweep (paper, section 3.5 and appendix G)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from isoflop.errors import InputError, listing
from isoflop.findings import Finding
from isoflop.laws.estimate import Floats
from isoflop.laws.fitting.surface import MIN_RATIO_SPREAD
from isoflop.laws.measuring.budgets import cluster
from isoflop.laws.measuring.curves import final_losses, smoothed
from isoflop.laws.measuring.noise import Noise, given_noise, sweep_noise
from isoflop.laws.measuring.points import Points
from isoflop.laws.tuning import sweep
from isoflop.laws.tuning.hparam_laws import BestSetting, FixedBeta2, HparamLaw, Hparams
from isoflop.runs.table import RunTable, codes, has
from isoflop.units import count, plural

DRAWS = 400
MIN_TRIALS = 5
# A bracketed optimum is not off by more than a doubling, the usual step of a sweep. With three
# sizes the residuals alone would allow anything.
MAX_SCATTER = np.log(2)

Cells = dict[tuple[float, float], pd.DataFrame]


def with_batch(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows with the column `batch`, and its unit."""
    role = "batch_size" if has(frame, "batch_size") else "batch_tokens"
    return frame.assign(batch=frame[role]), "sequences" if role == "batch_size" else "tokens"


def sweep_rows(table: RunTable, kind: str | None = None) -> tuple[pd.DataFrame, str]:
    batch_role = "batch_tokens" if has(table.frame, "batch_tokens") else "batch_size"
    frame = table.usable("params", "tokens", "lr", batch_role, kind=kind)
    if has(frame, "stage") and (frame["stage"] == "sweep").any():
        frame = frame[frame["stage"] == "sweep"]
    frame, unit = with_batch(frame)
    return frame[(frame["lr"] > 0) & (frame["batch"] > 0)], unit


def cells_of(rows: pd.DataFrame) -> Cells:
    """The trials of each size and token count, with seeds averaged."""
    # Runs with different batch sizes stop a few tokens apart.
    ratios = cluster(
        rows["tokens"].to_numpy() / rows["params"].to_numpy(), np.arange(len(rows), dtype=float)
    )
    rows = rows.assign(tokens=ratios * rows["params"])
    if has(rows, "seed") and rows["seed"].nunique() > 1:
        setting = codes(rows, ["params", "tokens", "lr", "batch", "beta2", "warmup_tokens"])
        rows = rows.assign(loss=rows["loss"].groupby(setting).transform("mean").to_numpy())
    return {
        key: cell for key, cell in rows.groupby(["params", "tokens"]) if len(cell) >= MIN_TRIALS
    }


def fit_hparams(
    table: RunTable,
    *,
    window: tuple[float, float],
    interval: str,
    noise: str | float | Noise,
    seed: int,
) -> Hparams:
    """Sizes outside `window` are left out of the laws and serve as a check."""
    rows, unit = sweep_rows(table)
    cells = cells_of(final_losses(rows, smoothed(rows))) if len(rows) else {}
    lowest = {key: sweep.lowest_by_setting(cell) for key, cell in cells.items()}
    if not lowest:
        raise InputError(
            f"no size has {MIN_TRIALS} runs of one length with different rates or batch sizes, so "
            "this is no sweep. Add runs."
        )
    model = given_noise(noise) or sweep_noise(list(lowest.values()))
    tuned, used, laws = _laws(lowest, window, model, interval, seed)
    if not any(laws):
        edges = [count(params) for (params, _), best in tuned.items() if best.one_sided]
        found = plural(len({params for params, _ in used}), "size")
        remedy = f"Widen the sweep at {listing(edges)}." if edges else "Add a size."
        raise InputError(f"{found} with an inner optimum, and a law needs 2. {remedy}")

    optima = tuple(_best(key, cells[key], tuned[key], key in used, laws) for key in cells)
    sizes, lengths = zip(*used, strict=True)
    result = Hparams(
        *laws,
        batch_unit=unit,
        warmup_tokens=_through(rows, "warmup_tokens"),
        beta2=tuple((best.params, best.beta2) for best in optima if best.beta2),
        params_range=(min(sizes), max(sizes)),
        tokens_range=(min(lengths), max(lengths)),
        source="the sweep",
        optima=optima,
        fixed_beta2=_fixed_beta2(cells, tuned, window, model, interval, seed),
    )
    return replace(result, findings=tuple(_findings(result)))


def _laws(
    cells: Cells, window: tuple[float, float], noise: Noise, interval: str, seed: int
) -> tuple[
    dict[tuple[float, float], sweep.Tuned],
    list[tuple[float, float]],
    tuple[HparamLaw | None, HparamLaw | None],
]:
    rng = np.random.default_rng(seed)
    tuned = {
        key: sweep.tune(
            cell, noise.at(cell["loss"].to_numpy()) * rng.standard_normal((DRAWS, len(cell)))
        )
        for key, cell in cells.items()
    }
    # A sweep of the rate alone still gives its law.
    varies = {
        name: any(cell[name].nunique() > 1 for cell in cells.values()) for name in ("lr", "batch")
    }
    used = [
        key
        for key, best in tuned.items()
        if window[0] <= key[0] <= window[1] and not best.one_sided
    ]
    if len({params for params, _ in used}) < 2:
        return tuned, used, (None, None)
    logs = np.log(used)
    scatter = rng if interval == "calibrated" else None
    lr = _regress(logs, np.array([tuned[key].lr for key in used]), scatter)
    batch = _regress(logs, np.array([tuned[key].batch for key in used]), scatter)
    return tuned, used, (lr if varies["lr"] else None, batch if varies["batch"] else None)


def _regress(logs: Floats, values: Floats, scatter: np.random.Generator | None = None) -> HparamLaw:
    """Least squares of each column of `values` on log N, and on log D if that varies on its own."""
    centre = logs.mean(axis=0)
    design = np.column_stack([np.ones(len(logs)), logs - centre])
    apart = design[:, 2] - design[:, :2] @ np.linalg.lstsq(design[:, :2], design[:, 2])[0]
    design = design if apart.std() > MIN_RATIO_SPREAD and len(logs) > 3 else design[:, :2]
    solver = np.linalg.pinv(design)
    if scatter and (dof := len(logs) - design.shape[1]):
        # What the optima scatter beyond their noise, drawn from its posterior as in a t interval.
        residual = values[:, 0] - design @ solver @ values[:, 0]
        variance = residual @ residual / scatter.chisquare(dof, values.shape[1] - 1)
        extra = np.sqrt(np.clip(variance - values.var(axis=1).mean(), 0, MAX_SCATTER**2))
        values = values + np.pad(
            extra * scatter.standard_normal((len(logs), len(extra))), ((0, 0), (1, 0))
        )
    level, *powers = solver @ values
    params_power, tokens_power = (*powers, 0 * level)[:2]
    return HparamLaw(
        level - params_power * centre[0] - tokens_power * centre[1], params_power, tokens_power
    )


def _best(
    key: tuple[float, float],
    cell: pd.DataFrame,
    tuned: sweep.Tuned,
    used: bool,
    laws: tuple[HparamLaw | None, HparamLaw | None],
) -> BestSetting:
    lowest = sweep.lowest_by_setting(cell)
    lr, batch, loss = (float(np.exp(values[0])) for values in (tuned.lr, tuned.batch, tuned.loss))
    advised = [
        law.at(*key).value if law else own for law, own in zip(laws, (lr, batch), strict=True)
    ]
    advised_loss = sweep.loss_at(lowest, *advised)
    return BestSetting(
        params=float(key[0]),
        tokens=float(key[1]),
        lr=lr,
        batch_size=batch,
        beta2=float(cell["beta2"].iloc[cell["loss"].argmin()])
        if "beta2" in cell and not cell["beta2"].hasnans
        else None,
        loss=loss,
        lr_bracketed=tuned.lr_bracketed,
        batch_bracketed=tuned.batch_bracketed,
        used=used,
        law_excess_loss=None if advised_loss is None else max(advised_loss - loss, 0.0),
        trials=tuple(map(tuple, lowest[["lr", "batch", "loss"]].to_numpy().tolist())),
    )


def _fixed_beta2(
    cells: Cells,
    tuned: dict[tuple[float, float], sweep.Tuned],
    window: tuple[float, float],
    noise: Noise,
    interval: str,
    seed: int,
) -> tuple[FixedBeta2, ...]:
    values = sorted(
        {value for cell in cells.values() if "beta2" in cell for value in cell["beta2"].dropna()}
    )
    results = []
    for beta2 in values if len(values) > 1 else ():
        own = {
            key: sweep.lowest_by_setting(rows)
            for key, cell in cells.items()
            if len(rows := cell[cell["beta2"] == beta2])
        }
        fixed, _, laws = _laws(own, window, noise, interval, seed)
        worst = max(np.exp(fixed[key].loss[0]) - np.exp(tuned[key].loss[0]) for key in own)
        lr, batch = (law.exponent if law else None for law in laws)
        results.append(FixedBeta2(float(beta2), lr, batch, max(float(worst), 0.0)))
    return tuple(results)


def _findings(result: Hparams) -> list[Finding]:
    findings = []
    edges = [
        count(best.params)
        for best in result.optima
        if (result.lr and not best.lr_bracketed) or (result.batch_size and not best.batch_bracketed)
    ]
    if edges:
        message = (
            f"At {listing(dict.fromkeys(edges))} parameters the best setting is near the edge of "
            "the sweep; one on the edge is left out."
        )
        findings.append(
            Finding("not-bracketed", "warning", message, remedy="Widen the sweep there.")
        )
    if sum(best.used for best in result.optima) < 3:
        message = "The laws rest on two optima, so their intervals hold loss noise alone."
        findings.append(Finding("few-sizes", "warning", message, remedy="Sweep a third size."))
    return findings


def _through(frame: pd.DataFrame, column: str) -> HparamLaw | None:
    """The power law in N through a setting, if it changes with size."""
    if column not in frame:
        return None
    params, values = frame["params"].to_numpy(), frame[column].to_numpy()
    sizes, first = np.unique(params[values > 0], return_index=True)
    values = values[values > 0][first]
    if len(sizes) < 2 or values.max() < 1.3 * values.min():
        return None
    return _regress(
        np.log(np.column_stack([sizes, sizes])), np.log(np.column_stack([values, values]))
    )


def study_settings(points: Points) -> Hparams | None:
    """Without a sweep, the trend of the study's own settings, which its forecast assumes."""
    frame = points.frame
    role = "batch_size" if has(frame, "batch_size") else "batch_tokens"
    lr, batch = _through(frame, "lr"), _through(frame, role)
    if not (lr or batch):
        return None
    params, tokens = frame["params"].to_numpy(), frame["tokens"].to_numpy()
    pairs = zip(params.tolist(), frame["beta2"].tolist(), strict=True) if "beta2" in frame else ()
    return Hparams(
        lr,
        batch,
        "sequences" if role == "batch_size" else "tokens",
        _through(frame, "warmup_tokens"),
        tuple(sorted({size: beta2 for size, beta2 in pairs if beta2 > 0}.items())),
        (float(params.min()), float(params.max())),
        (float(tokens.min()), float(tokens.max())),
        "the trend of the study's own settings, not a sweep",
    )
