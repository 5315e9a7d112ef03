"""Values that a log gives only now and then, or that change during a run."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.runs.columns.assignment import Assigned
from isoflop.runs.columns.rate_records import is_log_by_tokens, is_rate
from isoflop.runs.table import Origin, codes

_CONSTANTS = (
    *("params", "total_params", "depth", "width"),
    *("vocab_size", "seq_len", "total_steps", "beta2"),
)
_COUNTERS = ("tokens", "flops")
# A rate that ends below this share of its peak has been decayed.
DECAYED = 0.9
# No step has fewer tokens than this.
FEWEST_BATCH_TOKENS = 64
# Two digits leave a number this far off.
ROUNDING = 0.06
_SAMPLE_ROWS = 100_000


def fill_along_runs(part: Assigned) -> None:
    frame = part.frame
    if is_log_by_tokens(frame):
        _read_rates(part, ["lr"], _in_order_of_steps(frame, "tokens"), "tokens")
    if "run" not in frame or "step" not in frame or frame.empty:
        return
    _set_aside_rates(part)
    _spread_totals(part)
    gappy = [role for role in (*_CONSTANTS, *_COUNTERS) if role in frame and frame[role].hasnans]
    rates = [name for name in frame.columns if is_rate(frame, name)]
    if not gappy and not rates:
        return
    runs = _in_order_of_steps(frame)
    for role in gappy:
        _fill_gaps(frame, role, runs)
    _read_rates(part, rates, runs)


def _logged(
    values: np.ndarray, step: np.ndarray, runs: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each run that logs a value: its rows in the order of steps, and those with the value."""
    for rows in runs:
        if len(known := rows[~np.isnan(values[rows] + step[rows])]):
            yield rows, known


def _fill_gaps(frame: pd.DataFrame, role: str, runs: list[np.ndarray]) -> None:
    step, values = frame["step"].to_numpy(), frame[role].to_numpy(copy=True)
    for rows, known in _logged(values, step, runs):
        gaps = rows[np.isnan(values[rows])]
        if role in _COUNTERS:
            values[gaps] = _counter_at(step[gaps], step[known], values[known])
        else:
            values[gaps] = values[known[-1]]
    frame[role] = values


def _read_rates(
    part: Assigned, names: list[str], runs: list[np.ndarray], clock: str = "step"
) -> None:
    """A logged rate gives its run's peak rate, and tells whether the schedule decays."""
    frame, step = part.frame, part.frame[clock].to_numpy()
    decays = np.full(len(frame), -1, np.int8)
    for name in names:
        rate, held, is_logged = frame[name].to_numpy(copy=True), np.zeros(len(frame), bool), False
        for rows, known in _logged(rate, step, runs):
            # Whole records that repeat a step may be namesakes, which their rates will tell apart.
            repeats = len(np.unique(step[known])) < len(known) == len(rows)
            if repeats and "loss_kind" not in frame:
                continue
            peak = rate[known].max()
            # A log that ends in its warmup shows no schedule.
            rises = len(known) > 2 and (np.diff(rate[known[-3:]]) > 0).all()
            rises = rises and rate[known[-1]] == peak
            if rate[known].min() < peak and not rises:
                decays[rows], is_logged = rate[known[-1]] < DECAYED * peak, True
            rate[rows], held[rows] = peak, len(known) > 1 and not rises
        # Beside rates that change, one that does not is no stated peak.
        decays[held & is_logged & (decays < 0)] = 0
        if name == "lr":
            frame[name] = rate
    if "schedule" not in frame and (decays >= 0).any():
        frame["schedule"] = pd.Categorical.from_codes(decays, ["constant", "decaying"])
        part.origins["schedule"] = [Origin("(from the logged rate)", "inferred")]


def _set_aside_rates(part: Assigned) -> None:
    """Tokens or FLOPs that do not add up along a run are those of a step, or of a second."""
    frame = part.frame
    for role in filter(frame.__contains__, _COUNTERS):
        rows = frame.iloc[:_SAMPLE_ROWS].dropna(subset=role)
        values, step = rows[role].to_numpy(), rows["step"].to_numpy()
        onward = (np.diff(codes(rows, ["run", "params"])) == 0) & (np.diff(step) > 0)
        changes = np.diff(values)[onward]
        if len(changes) < 2 or part.origins[role][0].kind != "column":
            continue
        wavers = len(changes) >= 8 and np.mean(changes < 0) > 0.25
        if wavers or (role == "tokens" and not changes.any() and _is_one_batch(rows)):
            name = part.origins.pop(role)[0].text
            frame[f"{name}_original" if name == role else name] = frame.pop(role)
            message = f"'{name}' does not add up along a run, so it is not taken as its {role}."
            remedy = f"If another column does, name it with {option('column', {role: 'NAME'})}."
            part.findings.append(Finding("not-a-total", "warning", message, remedy=remedy))


def _is_one_batch(rows: pd.DataFrame) -> bool:
    tokens = rows["tokens"]
    batch = rows.get("batch_tokens", rows.get("batch_size", np.nan) * rows.get("seq_len", np.nan))
    too_few = (tokens < FEWEST_BATCH_TOKENS * rows["step"].max()) | (
        tokens < 0.1 * rows.get("params", 0)
    )
    return bool((too_few | (tokens <= batch)).all())


def sum_batches(part: Assigned) -> None:
    """Where the batch changes during a run, its tokens are a sum and not a product."""
    frame = part.frame
    if "tokens" in frame or not {"run", "step", "batch_tokens"} <= set(frame.columns):
        return
    step, batch = frame["step"].to_numpy(), frame["batch_tokens"].to_numpy(float)
    if (batch == batch[:1]).all():
        return
    tokens = step * batch
    for rows, known in _logged(batch, step, _in_order_of_steps(frame)):
        steps, first = np.unique(step[known], return_index=True)
        batches = batch[known][first]
        # Two batches at one step are two runs of one name, which are told apart later.
        if np.array_equal(batches[np.searchsorted(steps, step[known])], batch[known]):
            sums = np.cumsum(np.diff(steps, prepend=0) * batches)
            tokens[rows] = _counter_at(step[rows], steps, sums)
    frame["tokens"] = tokens
    part.origins["tokens"] = [Origin("step×batch_tokens", "formula", ("step", "batch_tokens"))]


def settle_sizes(part: Assigned) -> None:
    """A run has one size, though rounded FLOPs and tokens give each of its rows another."""
    frame = part.frame
    if "run" not in frame or {o.kind for o in part.origins.get("params", [])} != {"formula"}:
        return
    size, tokens = frame["params"].to_numpy(float, copy=True), frame["tokens"].to_numpy(float)
    for rows in _in_order_of_steps(frame, "tokens"):
        # Rounding to a fixed number of decimals spoils the early records most.
        known = rows[np.isfinite(size[rows]) & (size[rows] > 0)]
        if len(late := known[(len(known) - 1) // 2 :]):
            settled = np.average(size[late], weights=tokens[late])
            slack = ROUNDING * np.maximum(tokens[late[0]] / tokens[known], 1)
            if (np.abs(size[known] / settled - 1) < slack).all():
                size[rows] = settled
    frame["params"] = size


def _in_order_of_steps(frame: pd.DataFrame, clock: str = "step") -> list[np.ndarray]:
    """The rows of each run."""
    step = frame[clock].to_numpy()
    return [
        rows[np.argsort(step[rows], kind="stable")]
        for rows in frame.groupby("run", observed=True).indices.values()
    ]


def _spread_totals(part: Assigned) -> None:
    """Tokens or FLOPs that stand still while the steps rise are the run's total."""
    frame, sample = part.frame, part.frame.iloc[:_SAMPLE_ROWS]
    runs = sample.groupby("run", observed=True)
    if runs["step"].nunique().sum() <= sample["run"].nunique():
        return
    totals = [
        role
        for role in _COUNTERS
        if role in frame and (runs[role].count() > 1).any() and (runs[role].nunique() <= 1).all()
    ]
    measures = {*_COUNTERS, "batch_tokens", "batch_size"}
    if "flop_budget" in frame and measures.isdisjoint(frame.columns):
        frame["flops"] = frame["flop_budget"]
        part.origins["flops"] = [Origin("flop_budget")]
        totals = ["flops"]
    for role in totals:
        last = frame["step"].groupby(frame["run"], observed=True).transform("max")
        planned = frame["total_steps"].fillna(last) if "total_steps" in frame else last
        frame[role] = frame[role] * frame["step"] / planned
        message = (
            f"'{part.origins[role][0].text}' is the same throughout a run, so it is taken as the "
            f"run's total {role} and spread over its steps."
        )
        part.findings.append(Finding("totals-spread", "info", message))


def _counter_at(steps: np.ndarray, known_steps: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Straight between the logged values, from zero at step 0, and on at the last pace."""
    x, first = np.unique(np.append(known_steps, 0), return_index=True)
    y = np.append(known, 0)[first]
    pace = (y[-1] - y[-2]) / (x[-1] - x[-2]) if len(x) > 1 else np.nan
    return np.where(steps > x[-1], y[-1] + pace * (steps - x[-1]), np.interp(steps, x, y))
