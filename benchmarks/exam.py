"""Forecasts of studies' largest runs: python benchmarks/exam.py STUDIES [ENTRANT...]

STUDIES is a folder of tables SOURCE-NAME.csv (docs/reference-data.md), which cases.py cuts up.

    left-out    the default forecaster, with priors learned from the folder's other sources
    default     the same with the priors that isoflop ships, for studies that they never saw
    akima       the paper's estimator
    surface     a plain Chinchilla fit
    chinchilla  the package of that name, where it is installed
"""

import argparse
import tempfile
from functools import cache, partial
from unittest.mock import patch

import cases
import numpy as np
from priors import learn

import isoflop
from isoflop.analyses.fit.estimator import Estimator

parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("studies")
parser.add_argument("entrants", nargs="*", default=["left-out", "akima", "surface"])
parser.add_argument("--every", type=int, default=1, help="ask only every so many cases")
parser.add_argument("--by-source", action="store_true", help="also mark each source alone")
arguments = parser.parse_args()
studies = cases.read_studies(arguments.studies)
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
    return learn({name: runs for name, runs in studies.items() if cases.source_of(name) != source})


def ask_left_out(case):
    estimator = partial(Estimator, priors=priors_without(cases.source_of(case.study)))
    with patch("isoflop.api.options.Estimator", estimator):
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
    "left-out": ask_left_out,
    "default": ask_isoflop,
    "akima": partial(ask_isoflop, method="akima", interval="paper"),
    "surface": partial(ask_isoflop, method="surface", interval="paper"),
    "chinchilla": ask_chinchilla,
}


for name in arguments.entrants:
    answers = cases.answer(cases.cut_studies(studies)[:: arguments.every], ENTRANTS[name])
    print(name, cases.marks_by(answers, "kind").to_string(), sep="\n", flush=True)
    if arguments.by_source:
        print(cases.marks_by(answers, "kind", "source").to_string(), flush=True)
