"""Before a fit: the run that the others rule out, or that the answer hangs on, by name."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from isoflop.laws.estimate import Estimate
from isoflop.laws.influence import Suspect
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decimals
from isoflop.runs.table import RunTable, has

INFLUENTIAL = "influential-run"


@dataclass(frozen=True, eq=False)
class Doubt:
    """Runs that stay in the fit, though the answer hangs on them or their recipe is another."""

    finding: Finding
    law: ScalingLaw
    """Without them."""

    def at(self, params: float, tokens: float, loss: Estimate) -> Finding:
        """With what the other runs forecast for a model."""
        model = f"{count(params)} on {count(tokens)} tokens"
        evidence = {"loss_without": loss.value, "low_without": loss.low, "high_without": loss.high}
        without = "Without it" if self.finding.code == INFLUENTIAL else "Under the others' recipe"
        return replace(
            self.finding,
            bias=f"{without}, the forecast for {model} is {loss.text()}.",
            evidence=self.finding.evidence | evidence,
        )


def rows_of(table: RunTable, run: pd.Series) -> np.ndarray:
    """Those behind a point: of its size, and of its run or else its length."""
    frame = table.frame
    same = frame["params"] == run["params"]
    if has(frame, "run") and pd.notna(run.get("run")):
        same &= frame["run"] == run["run"]
    # Each row of a table of lengths stands for itself, and a log falls as a whole.
    if "step" not in frame or not has(frame, "run"):
        same &= np.abs(np.log(frame["tokens"] / run["tokens"])) < 0.01
    return same.to_numpy(bool)


def named(table: RunTable, runs: pd.DataFrame, suspect: Suspect) -> Finding:
    def name(place: int) -> str:
        run = runs.iloc[place]
        label = f" '{run['run']}'" if has(runs, "run") else ""
        return f"run{label} of {count(run['params'])} on {count(run['tokens'])} tokens"

    run = runs.iloc[suspect.place]
    lines = table.frame.index[rows_of(table, run)]
    evidence = {role: float(run[role]) for role in ("params", "tokens", "loss")}
    where = ""
    if (kind := table.frame.index.name) and len(lines) and len(table.sources) == 1:
        where, evidence[str(kind)] = f" ({kind} {lines[-1]})", float(lines[-1])
    what = f"{name(suspect.place)}{where}"
    reason = (
        f"its loss is {decimals(run['loss'])}, where the others expect {suspect.expected.text()}"
    )
    if suspect.beaten_by is not None:
        smaller = "smaller and " if runs["params"].iloc[suspect.beaten_by] < run["params"] else ""
        rival = decimals(runs["loss"].iloc[suspect.beaten_by])
        reason = (
            f"its loss of {decimals(run['loss'])} is above the {rival} of the {smaller}cheaper "
            f"{name(suspect.beaten_by)}"
        )
    if suspect.is_absurd:
        return Finding(
            "absurd-run",
            "warning",
            f"The {what} is left out: {reason}.",
            "If it is sound, the other runs miss something, and the answer without it is wrong.",
            f"Check the size, tokens and loss of the {what}, and repeat it if they are as logged.",
            evidence,
        )
    return Finding(
        INFLUENTIAL,
        "warning",
        f"The answer hangs on the {what}: {reason}.",
        remedy=f"Repeat the {what}, or leave it out with {option('where')} if it went wrong.",
        evidence=evidence,
    )
