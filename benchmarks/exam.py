"""Forecasts of public studies' largest runs: python benchmarks/exam.py EXAM [ENTRANT...]

EXAM is the script that cuts the studies into cases and marks the answers (docs/development.md).
The entrants are `default`, `akima`, `surface` and, where that package is installed, `chinchilla`.
The default forecaster meets each source with priors that were learned without it.
"""

import argparse
import tempfile
from functools import cache, partial
from itertools import cycle
from unittest.mock import patch

import numpy as np
import pandas as pd
from priors import learn, load_exam, source_of

import isoflop
from isoflop.analyses.fit.estimator import Estimator

parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("exam")
parser.add_argument("entrants", nargs="*", default=["default", "akima", "surface"])
parser.add_argument("--every", type=int, default=1, help="ask only every so many cases")
arguments = parser.parse_args()
exam = load_exam(arguments.exam)
REFUSED = (np.nan,) * 3


def ask_isoflop(case, **options):
    try:
        law = isoflop.fit(case.runs.reset_index(drop=True), **options)
    except isoflop.InputError:
        return [REFUSED] * len(case.questions)
    field = "params" if case.kind == "size" else "loss"
    answers = [getattr(law.predict(**asked), field) for asked in case.questions]
    return [(answer.value, answer.low, answer.high) for answer in answers]


@cache
def priors_without(source):
    return learn(exam, without=source)


def ask_default(case):
    estimator = partial(Estimator, priors=priors_without(source_of(case.study)))
    with patch("isoflop.api.experiment.Estimator", estimator):
        return ask_isoflop(case)


def ask_chinchilla(case):
    """The `chinchilla` package, with the grid of starts from its README. It gives no interval."""
    from chinchilla import Chinchilla

    grid = {"E": np.linspace(1, 2, 5), "a": np.linspace(1, 10, 5), "b": np.linspace(1, 10, 5)}
    grid |= {"alpha": np.linspace(0.1, 0.7, 5), "beta": np.linspace(0.1, 0.7, 5)}
    names = {"flops": "C", "params": "N", "tokens": "D"}
    with tempfile.TemporaryDirectory() as folder:
        case.runs.astype(float).rename(columns=names).to_csv(f"{folder}/df.csv", index=False)
        law = Chinchilla(folder, param_grid=grid, log_level=40)
        law.plot = lambda *arguments, **options: None
        try:
            law.fit(parallel=False)
        except ValueError:
            return [REFUSED] * len(case.questions)
    values = [
        law.allocate_compute(asked["flops"])[0]
        if case.kind == "size"
        else law.E + law.A / asked["params"] ** law.alpha + law.B / asked["tokens"] ** law.beta
        for asked in case.questions
    ]
    return [(float(value),) * 3 for value in values]


ENTRANTS = {
    "default": ask_default,
    "akima": partial(ask_isoflop, method="akima", interval="paper"),
    "surface": partial(ask_isoflop, method="surface", interval="paper"),
    "chinchilla": ask_chinchilla,
}


def sit(entrant):
    turns = cycle(range(arguments.every))
    return exam.sit(
        exam.STUDIES, lambda case: [REFUSED] * len(case.truths) if next(turns) else entrant(case)
    )


for name in arguments.entrants:
    marks = exam.summary(sit(ENTRANTS[name]))
    print(name, pd.DataFrame(marks).T.to_string(), sep="\n", flush=True)
