"""Backtests on a folder of scaling studies, and the marks for a forecaster's answers to them.

A study is a table SOURCE-NAME.csv of finished runs, with `params`, `tokens`, `flops` and `loss`.
Each case shows a study's smaller runs and asks about its larger ones:

    loss    the losses of up to three good runs at the top
    ladder  the loss of the top run near one ratio of tokens to parameters, from such runs alone
    size    the best size at the largest budget whose runs bracket it
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

# How many times less compute the runs that are shown have than those that are asked about.
REACHES = {"loss": (10, 30, 100, 300, 1000), "ladder": (3, 30, 300), "size": (3, 10, 30, 100, 300)}
LADDER_RATIOS = (20, 80, 320)
LEAST_SPAN = 8
# The interval score at 95% charges 2 / 0.05 for each unit by which the truth lies outside.
PENALTY = 40


@dataclass(frozen=True, eq=False)
class Case:
    kind: str
    study: str
    runs: pd.DataFrame
    flops: float
    """Of the largest run that is asked about."""
    questions: list[dict[str, float]]
    """Keywords for `predict`: `params` and `tokens` for a loss, or `flops` for a size."""
    truths: list[float]

    @property
    def reach(self) -> float:
        return self.flops / self.runs.flops.max()


# For each of a case's questions: the forecast and the two ends of its 95% interval.
Forecaster = Callable[[Case], Sequence[tuple[float, float, float]]]


def source_of(study: str) -> str:
    return study.partition("-")[0]


def source_weights(studies: Iterable[str]) -> np.ndarray:
    """Weights that sum to 1, of which each source has the same share."""
    sources = [source_of(study) for study in studies]
    _, group, counts = np.unique(sources, return_inverse=True, return_counts=True)
    return 1 / (counts[group] * len(counts))


def read_studies(folder: Path | str) -> dict[str, pd.DataFrame]:
    studies, columns = {}, ["params", "tokens", "flops", "loss"]
    for path in sorted(Path(folder).glob("*.csv")):
        runs = pd.read_csv(path)
        if lacking := [name for name in columns if name not in runs]:
            raise SystemExit(f"{path} lacks {', '.join(lacking)}. `isoflop import` writes them.")
        studies[path.stem] = runs[columns].astype(float)
    if not studies:
        raise SystemExit(f"{folder} has no tables SOURCE-NAME.csv.")
    return studies


def smaller_runs(runs: pd.DataFrame, flops: float, kind: str) -> list[pd.DataFrame]:
    """The distinct tables to forecast `flops` from. A tenth of slack admits rounded budgets."""
    tables = (runs[runs.flops <= 1.1 * flops / reach] for reach in REACHES[kind])
    distinct = {len(table): table for table in tables if len(table)}.values()
    return [table for table in distinct if table.flops.max() >= LEAST_SPAN * table.flops.min()]


def good_top_runs(runs: pd.DataFrame) -> pd.DataFrame:
    """The smallest, middle and largest model among the top runs within 3% of their best loss."""
    top = runs[2 * runs.flops >= runs.flops.max()]
    good = top[top.loss <= 1.03 * top.loss.min()].sort_values("params")
    last = len(good) - 1
    return good.iloc[sorted({0, round(last / 2), last})]


def ladder_at(runs: pd.DataFrame, tokens_per_param: float) -> pd.DataFrame:
    """The run nearest to a ratio for each size and budget, if it is within 0.3 in logs."""
    distance = np.log(runs.tokens / runs.params / tokens_per_param).abs()
    near = runs.assign(distance=distance).query("distance < 0.3")
    rungs = near.sort_values("distance", kind="stable").drop(columns="distance")
    return rungs.drop_duplicates("params").drop_duplicates("flops").sort_values("flops")


def bracketed_size(budget: pd.DataFrame) -> float | None:
    """The minimum of a parabola in logs through four or more sizes within 3 times of the best."""
    losses = budget.groupby("params").loss.min()
    offsets = np.log(losses.index.to_numpy(float)) - np.log(losses.idxmin())
    near = np.abs(offsets) <= np.log(3)
    if near.sum() < 4:
        return None
    bend, tilt, _ = np.polyfit(offsets[near], np.log(losses[near]), 2)
    if bend <= 0 or not offsets[near][0] < (lowest := -tilt / (2 * bend)) < offsets[near][-1]:
        return None
    return float(losses.idxmin() * np.exp(lowest))


def cut_study(study: str, runs: pd.DataFrame) -> list[Case]:
    def about(hidden: pd.DataFrame, kind: str, shown: pd.DataFrame) -> Case:
        places = zip(hidden.params, hidden.tokens, strict=True)
        questions = [{"params": float(size), "tokens": float(tokens)} for size, tokens in places]
        return Case(kind, study, shown, hidden.flops.max(), questions, hidden.loss.tolist())

    hidden = good_top_runs(runs)
    cases = [
        about(hidden, "loss", shown)
        for shown in smaller_runs(runs, runs.flops.max(), "loss")
        if len(shown) >= 8 and shown.flops.round(-14).nunique() >= 4
    ]
    for ratio in LADDER_RATIOS:
        ladder = ladder_at(runs, ratio)
        tables = smaller_runs(ladder, ladder.flops.max(), "ladder")
        cases += [about(ladder[-1:], "ladder", shown) for shown in tables if len(shown) >= 3]
    counts = runs.flops.value_counts()
    for flops in sorted(counts.index[counts >= 4], reverse=True):
        if size := bracketed_size(runs[runs.flops == flops]):
            return cases + [
                Case("size", study, shown, flops, [{"flops": flops}], [size])
                for shown in smaller_runs(runs, flops, "size")
                if shown.flops.nunique() >= 4
            ]
    return cases


def cut_studies(studies: Mapping[str, pd.DataFrame]) -> list[Case]:
    return [case for study, runs in studies.items() for case in cut_study(study, runs)]


def answer(cases: Iterable[Case], forecaster: Forecaster) -> pd.DataFrame:
    """A row for each question. A forecaster refuses one by answering with NaNs."""
    rows = []
    for case in cases:
        about = {"kind": case.kind, "study": case.study, "reach": case.reach}
        for truth, (value, low, high) in zip(case.truths, forecaster(case), strict=True):
            found = {"truth": truth, "value": value, "low": low, "high": high}
            rows.append(about | {"runs": len(case.runs)} | found)
    return pd.DataFrame(rows)


def mark(answers: pd.DataFrame) -> dict[str, float]:
    """In natural logs, with each source counting the same. Refusals only lower `answered`."""
    given = answers[answers.value.notna()]
    marks: dict[str, float] = {"cases": len(answers), "answered": len(given)}
    if given.empty:
        return marks
    sources = given.study.map(source_of)
    weights = 1 / sources.groupby(sources).transform("size").to_numpy()
    error, low, high = np.log(given[["value", "low", "high"]].div(given.truth, axis=0)).T.to_numpy()
    beyond = np.abs(np.clip(0, low, high))

    def mean(values: np.ndarray) -> float:
        return float(np.average(values, weights=weights))

    def median(values: np.ndarray) -> float:
        return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

    return marks | {
        "held": mean(beyond == 0),
        "error": median(np.abs(error)),
        "mean_error": mean(np.abs(error)),
        "bias": median(error),
        "half_width": median((high - low) / 2),
        "score": mean(high - low + PENALTY * beyond),
    }


def marks_by(answers: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """A row of marks for each value of the keys, such as "kind", or "kind" and "source"."""
    groups = answers.assign(source=answers.study.map(source_of)).groupby(list(keys))
    rows = [dict(zip(keys, values, strict=True)) | mark(part) for values, part in groups]
    return pd.DataFrame(rows).set_index(list(keys)).round(4)
