"""Telling which rows belong to one run, where no column says so."""

import re

import numpy as np
import pandas as pd

from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.units import count
from isoflop.runs.columns.assignment import Assigned
from isoflop.runs.table import Origin, codes, has, labels, numeric_labels
from isoflop.runs.vocabulary.roles import ROLES, SETTING_ROLES, words

# A configuration with this many rows is a training curve; with fewer they may be separate runs.
CURVE_ROWS = 16
# Nobody trains one configuration to this many lengths, however they are spaced.
MOST_LENGTHS = 50
_ID_WORDS = {"id", "uid", "trial", "replicate", "rep"}


def name_runs(part: Assigned, name: str | None) -> None:
    frame = part.frame
    if "run" in frame or frame.empty:
        return
    is_log = "step" in frame and (not has(frame, "params") or frame["params"].nunique() == 1)
    may_hold_curves = (
        "step" in frame
        or "params" not in frame
        or frame["params"].value_counts().median() >= CURVE_ROWS
    )
    if not may_hold_curves:
        return
    groupings = [name for name in labels(frame) if frame[name].nunique() <= len(frame) / 4]
    keys = [name for name in sorted({"params", "seed", "total_steps", *groupings}) if name in frame]
    groups = codes(frame, [name for name in keys if frame[name].nunique() > 1])
    progress = "step" if "step" in frame else "tokens"
    restarts_in_place = False
    if progress in frame:
        groups = _split_by_ids(frame, _split_by_settings(frame, groups, progress), progress)
        if not is_log and "step" in frame and _repeated(frame, groups, progress) > 0.1:
            groups = _split_at_first_steps(frame, groups)
            restarts_in_place = True
    _, first, groups, sizes = np.unique(groups, True, True, True)
    checkpoints = (
        "step" in frame and "total_steps" in frame and (frame["step"] < frame["total_steps"]).any()
    )
    is_curves = np.median(sizes) >= (3 if restarts_in_place else CURVE_ROWS) and (
        progress in frame and _repeated(frame, groups, progress) < 0.1
    )
    if not (is_log or checkpoints or is_curves):
        return
    # `step` counts the records of a log, while `steps` may as well be the lengths of whole runs.
    counts_records = "step" in frame and words(part.origins["step"][0].text)[-1:] != ["steps"]
    may_be_finals = has(frame, "params") and progress in frame and not counts_records
    if may_be_finals and not checkpoints and not _is_logged(frame, groups, progress):
        return
    name = name or "run"
    if len(sizes) == 1:
        names = [name]
    else:
        params = (
            frame["params"].to_numpy()[first] if "params" in frame else np.full(len(first), np.nan)
        )
        names = [
            f"{name}#{i + 1}" + (f"-{count(n)}" if n > 0 else "") for i, n in enumerate(params)
        ]
    frame["run"] = pd.Categorical.from_codes(groups, names)
    part.origins["run"] = [Origin("(file name)" if len(sizes) == 1 else "(settings)", "inferred")]


def _is_logged(frame: pd.DataFrame, groups: np.ndarray, progress: str) -> bool:
    """Whether rows follow each other at a steady interval, as the lengths of a grid do not."""
    curve = codes(frame.assign(group=groups), ["group", "loss_kind"])
    if np.median(np.unique(curve, return_counts=True)[1]) >= MOST_LENGTHS:
        return True
    order = np.lexsort((frame[progress].to_numpy(), curve))
    gaps = np.diff(frame[progress].to_numpy()[order])
    gaps[np.diff(curve[order]) != 0] = np.nan
    changes = np.abs(np.diff(gaps)) / np.where(gaps[1:] > 0, gaps[1:], np.nan)
    changes = changes[~np.isnan(changes)]
    return bool(len(changes) and np.mean(changes < 0.05) > 2 / 3)


def _repeated(frame: pd.DataFrame, groups: np.ndarray, progress: str) -> float:
    """The share of rows that repeat a step of their group."""
    keys = codes(frame.assign(group=groups), ["group", "loss_kind", progress])
    return 1 - len(np.unique(keys)) / len(keys)


def _split_by_settings(frame: pd.DataFrame, groups: np.ndarray, progress: str) -> np.ndarray:
    """By each column that parts rows of the same step, unless it shatters runs as a rate may."""
    if not (repeated := _repeated(frame, groups, progress)):
        return groups
    settings = [role for role in SETTING_ROLES if role in frame]
    if "lr" in frame and progress == "step" and _rate_is_logged(frame, groups):
        settings.remove("lr")
    for name in settings + [name for name in numeric_labels(frame) if not _is_id(name)]:
        finer = codes(frame.assign(group=groups), ["group", name])
        if (
            len(np.unique(finer)) <= len(frame) / 3
            and (left := _repeated(frame, finer, progress)) < 0.9 * repeated
        ):
            groups, repeated = finer, left
    return groups


def _rate_is_logged(frame: pd.DataFrame, groups: np.ndarray) -> bool:
    """Whether it falls as the step rises, from nearly each row to the next, as no sweep's does."""
    step, rate = (np.diff(frame[name].to_numpy(float)) for name in ("step", "lr"))
    return bool(np.mean((np.diff(groups) == 0) & (step > 0) & (rate < 0)) > 0.85)


def _is_id(name: str) -> bool:
    return name not in ROLES and not _ID_WORDS.isdisjoint(words(name)[-1:])


def _split_by_ids(frame: pd.DataFrame, groups: np.ndarray, progress: str) -> np.ndarray:
    """By ids, and where steps still repeat by any column, if its values have a curve each."""
    position = pd.Series(frame[progress].to_numpy())

    def covered(key: np.ndarray) -> float:
        ends = position.groupby(key).agg(["min", "max"])
        return float((ends["max"] - ends["min"]).sum())

    repeated = _repeated(frame, groups, progress)
    for name in sorted(frame.columns, key=_is_id, reverse=True):
        if name in ROLES or not (_is_id(name) or repeated):
            continue
        if not 1 < frame[name].nunique() <= len(frame) / 2:
            continue
        finer = codes(frame.assign(group=groups), ["group", name])
        if not len(np.unique(groups)) < len(np.unique(finer)) <= len(frame) / 2:
            continue
        # The parts of a restarted run start at different steps, and cover it about once.
        starts = [position.groupby(key).transform("min") for key in (groups, finer)]
        if starts[0].equals(starts[1]) or (_is_id(name) and covered(finer) > 1.5 * covered(groups)):
            groups, repeated = finer, _repeated(frame, finer, progress)
    return groups


def _split_at_first_steps(frame: pd.DataFrame, groups: np.ndarray) -> np.ndarray:
    """Runs of one size that were written one after another."""
    curve = codes(frame.assign(group=groups), ["group", "loss_kind"])
    falls = (frame["step"].groupby(curve).diff() <= 0).groupby(curve).cumsum().to_numpy()
    return codes(pd.DataFrame({"group": groups, "falls": falls}), ["group", "falls"])


def separate_namesakes(frame: pd.DataFrame) -> None:
    """Give their own names to runs that share one, as `seed-0` may in two folders or data sets.

    They differ in size, seed or a label, and start at the same step, which a restart does not.
    """
    progress = "step" if "step" in frame else "tokens"
    if "run" not in frame or progress not in frame:
        return
    if "params" in frame:
        sizes = frame.groupby("run", observed=True)["params"].agg(["min", "max"])
        _rename(frame, sizes.index[sizes["max"] > sizes["min"]], "params")
    runs, position = codes(frame, ["run", "loss_kind"]), frame[progress].to_numpy()
    first = np.full(runs.max() + 1, np.inf)
    np.fmin.at(first, runs, position)
    groupings = [name for name in labels(frame) if name != "run"]
    groupings += filter(_is_id, frame.columns)
    starts = frame.loc[
        position == first[runs],
        [name for name in ("run", "seed", "lr", "batch_size", *groupings) if name in frame],
    ]
    starts = starts.loc[:, ~starts.columns.duplicated()]
    # A rate that changes along its runs would shatter them, so it is the last resort.
    is_logged = "lr" in frame and frame["lr"].nunique() > starts["lr"].nunique()
    for column in sorted(starts.columns[1:], key=lambda name: is_logged and name == "lr"):
        variety = starts.groupby("run", observed=True)[column].nunique()
        if (variety > 1).any():
            _rename(frame, variety.index[variety > 1], column)
            return separate_namesakes(frame)


def _rename(frame: pd.DataFrame, runs: pd.Index, column: str) -> None:
    if len(runs):
        names, values = frame["run"].astype(str), frame[column].astype(str).fillna("")
        frame["run"] = names.where(
            ~frame["run"].isin(runs).to_numpy(), names + " [" + values + "]"
        ).astype("category")


def stitch_restarts(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    """Join runs named `x-1`, `x-2`, … of which each takes up where the one before left off."""
    if "run" not in frame or "step" not in frame:
        return frame, []
    families: dict[str, list[str]] = {}
    for name in frame["run"].cat.categories:
        if match := re.fullmatch(
            r"(.+?)[-_. ]*(?:run|restart|part|version|attempt)?[-_. /]*\d+", name
        ):
            families.setdefault(match[1].rstrip("/"), []).append(name)
    families = {stem: names for stem, names in families.items() if len(names) > 1}
    if not families:
        return frame, []
    runs = frame.groupby("run", observed=True)
    spans = runs["step"].agg(["min", "max", "size"])
    sizes = runs["params"].first() if "params" in frame else None
    renamed: dict[str, str] = {}
    findings = []
    for stem, names in families.items():
        parts = spans.loc[spans.index.intersection(names)].sort_values("min")
        low, high = parts["min"].to_numpy(), parts["max"].to_numpy()
        if (
            len(parts) < 2
            or parts["size"].median() < 2
            or (sizes is not None and sizes[parts.index].nunique() > 1)
        ):
            continue
        # Together the parts cover their range about once; separate runs would each cover it all.
        if (
            (np.diff(low) > 0).mean() > 0.8
            and (high - low).sum() < 1.25 * (high.max() - low[0])
            and low[-1] > 3 * low[0]
        ):
            renamed |= dict.fromkeys(parts.index, stem)
            message = (
                f"{listing(parts.index, 3)} continue one another, and are read as the run '{stem}'."
            )
            findings.append(Finding("restarts-joined", "info", message))
    if renamed:
        # Rows go in the order of their parts, so that the later part's record of a step wins.
        order = np.argsort(frame["run"].map(spans["min"]).to_numpy(float), kind="stable")
        frame = frame.take(order)
        frame["run"] = frame["run"].astype(str).replace(renamed).astype("category")
    return frame, findings
