"""Where metrics were measured: at the finished runs, and at the checkpoints on their way."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from isoflop.analyses.fit.methods import finished_runs
from isoflop.laws.estimate import Floats
from isoflop.points.curves import smoothed
from isoflop.points.gather import CHECKPOINTS, SAME_LENGTH
from isoflop.points.points import Points
from isoflop.points.stated import ladder_stage
from isoflop.runs.table import RunTable, codes, labels
from isoflop.runs.vocabulary.roles import ROLES, SETTING_ROLES

# Earlier in a run, scores and losses have not settled into their relation.
EARLIEST_SHARE = 0.1
MAX_PAIRS = 400


@dataclass(frozen=True, eq=False)
class Evaluations:
    rows: pd.DataFrame
    """The usable rows of the table, with smoothed losses."""
    run: np.ndarray
    """For each row, a number for its run."""
    finished: pd.DataFrame
    """The runs that the forecaster learns from."""
    ends: tuple[np.ndarray, ...]
    """For each of those, the rows at its end, and at that of its other seeds."""
    seen: np.ndarray
    """The rows that a link may learn from."""

    @classmethod
    def of(cls, table: RunTable, runs: Points) -> "Evaluations":
        logged = ladder_stage(table.usable("params", "tokens", "flops"))
        rows = logged.assign(loss=smoothed(logged)["loss"].to_numpy())
        run = codes(rows, ["run"]) if "run" in rows else np.arange(len(rows))
        tags = [name for name in labels(rows) if name not in ROLES]
        tags = [name for name in tags if rows[name].nunique() <= len(rows) / 3]
        setting = codes(rows, ["params", *SETTING_ROLES, "warmup_tokens", *tags])
        tokens = rows["tokens"].to_numpy()
        length = pd.Series(tokens).groupby(run).transform("max").to_numpy()
        finished = finished_runs(runs)
        ends = []
        # The index of a measured point is its row's place.
        for place, seeds in zip(finished.index, finished["seeds"], strict=True):
            same = np.flatnonzero(setting == setting[place] if seeds > 1 else run == run[place])
            apart = np.log([tokens[same] / tokens[place], length[same] / length[place]])
            ends.append(same[(np.abs(apart) <= SAME_LENGTH).all(axis=0)])
        return cls(rows, run, finished, tuple(ends), tokens >= EARLIEST_SHARE * length)

    def up_to(self, flops: float) -> "Evaluations":
        """Without the larger runs, whose checkpoints would give them away."""
        keep = self.finished["flops"].to_numpy() <= flops
        ends = tuple(end for end, kept in zip(self.ends, keep, strict=True) if kept)
        larger = [end for end, kept in zip(self.ends, keep, strict=True) if not kept]
        hidden = np.isin(self.run, self.run[np.concatenate(larger)] if larger else [])
        for end in ends:
            hidden[end] = False
        logged = self.rows["flops"].to_numpy()
        reach = max((logged[end].max() for end in ends), default=0)
        seen = self.seen & ~hidden & (logged <= reach)
        return replace(self, finished=self.finished[keep], ends=ends, seen=seen)

    def finals(self, values: Floats) -> Floats:
        """For each finished run the mean over its seeds, or NaN if it was not evaluated."""

        def mean(end: np.ndarray) -> float:
            known = end[~np.isnan(values[end])]
            last = dict(zip(self.run[known].tolist(), values[known], strict=True))
            return sum(last.values()) / len(last) if last else np.nan

        return np.array([mean(end) for end in self.ends])

    def pairs(self, loss: Floats, score: Floats) -> tuple[Floats, Floats, Floats]:
        """Losses, scores, and shares of a run: its checkpoints together count as its end does."""
        known = np.flatnonzero(self.seen & ~np.isnan(loss + score))
        places: list[int] = []
        shares: list[float] = []
        for own in np.split(known, np.flatnonzero(np.diff(self.run[known])) + 1):
            if len(own):
                spaced = np.linspace(0, len(own) - 1, min(len(own), CHECKPOINTS + 1))
                places += own[spaced.round().astype(int)].tolist()
                shares += [1 / max(len(spaced) - 1, 1)] * (len(spaced) - 1) + [1.0]
        order = np.argsort(loss[places], kind="stable")[:: 1 + len(places) // MAX_PAIRS]
        return loss[places][order], score[places][order], np.array(shares)[order]
