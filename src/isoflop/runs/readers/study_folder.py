"""The results of our own trainer."""

from pathlib import Path

import pandas as pd

from isoflop.errors import InputError
from isoflop.files import read_json
from isoflop.findings import Finding
from isoflop.runs.readers import study_layout as layout
from isoflop.runs.readers.log import Log


def read_study_folder(folder: Path) -> Log:
    rows, unfinished = [], 0
    runs = read_json(folder / layout.INDEX, layout.FORMAT)["runs"]
    for run in runs:
        path, columns, budgets = (
            folder / layout.RUNS / run["id"],
            run["columns"],
            dict(run["budgets"]),
        )
        started = (path / layout.RUN).exists()
        outcome = read_json(path / layout.RUN, layout.FORMAT)["outcome"] if started else None
        # A resumed run repeats the records since its checkpoint.
        records = {
            (record["loss_kind"], record["step"]): record for record in layout.read_losses(path)
        }
        if outcome == "diverged":
            columns = columns | {"state": outcome}
            records = records or {
                ("train", 1): {"step": 1, "loss_kind": "train", "loss": float("inf")}
            }
        else:
            unfinished += any(("val", step) not in records for step in budgets)
        for (kind, step), record in records.items():
            if step in budgets or (kind == "train" and step <= max(budgets)):
                tokens = step * columns["batch_size"] * columns["seq_len"]
                budget = budgets[step] if kind == "val" else None
                rows.append(
                    {"run": run["id"], **record, "tokens": tokens, "flop_budget": budget, **columns}
                )
    if not rows:
        raise InputError(f"{folder} has no results yet. Train its study with: isoflop run")
    log = Log(pd.DataFrame(rows), str(folder))
    if unfinished:
        message = f"{unfinished} of {len(runs)} runs in {folder} are not finished."
        log.findings.append(
            Finding("study-unfinished", "warning", message, remedy="Run the study again.")
        )
    return log
