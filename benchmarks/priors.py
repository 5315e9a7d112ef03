"""Derive the forecaster's priors: python benchmarks/priors.py EXAM

EXAM is the script that cuts public studies into cases (docs/development.md).
"""

import runpy
import sys
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit, stdtrit

from isoflop.laws import coupled
from isoflop.laws.forecaster import fit_forecaster, infer
from isoflop.laws.porian.optima import STD_FLOOR
from isoflop.laws.priors import SIZE_EXPONENT, TOKENS_PER_PARAM, Priors
from isoflop.points.budgets import LADDER_RATIO

# The studies are first fitted under these, which say next to nothing. The errors are 1, so that
# their draws can be scaled afterwards.
VAGUE = Priors(0.12, 0.6, 1.0, 1.0, 0.4, 2.0, 0.5, 1.0, 1.0, 1.0, 1.0)
# A dozen sources understate how much the next can differ.
WIDENING = 1.5
LEVEL = 0.95
# A study shows its own best size if its runs settle the log of it this well.
SETTLED_SIZE = 0.25
# Only three sources bracket an optimum, too few to show that sizes err less than the paper's
# estimator assumes: a standard deviation of a third of its ladder's step, and an exponent that
# stays within 0.1. Both are given as scales of Student's t with three degrees of freedom.
LEAST_SIZE_ERROR = STD_FLOOR * np.log(LADDER_RATIO) / np.sqrt(3)
LEAST_SIZE_DRIFT = 0.1 / stdtrit(3, 0.975)


def load_exam(path):
    return SimpleNamespace(**runpy.run_path(path))


def source_of(study):
    return study.split("-")[0]


def evenly_by_source(sources):
    sources = pd.Series(sources)
    return (1 / sources.map(sources.value_counts())).to_numpy()


def shape_priors(studies):
    """Centres and widths from the fits of whole studies, with each source counting the same."""
    modes = np.array([infer(runs, VAGUE).mode for runs in studies.values()])
    weights = evenly_by_source(list(map(source_of, studies)))
    centre = np.average(modes, axis=0, weights=weights)
    centre[coupled.RATIO] = np.log(TOKENS_PER_PARAM)
    centre[coupled.EXPONENT] = np.log(SIZE_EXPONENT / (1 - SIZE_EXPONENT))
    width = WIDENING * np.sqrt(np.average((modes - centre) ** 2, axis=0, weights=weights))
    return replace(
        VAGUE,
        loss_exponent=np.exp(centre[coupled.LOSS_EXPONENT]),
        loss_exponent_width=width[coupled.LOSS_EXPONENT],
        curvature=np.exp(centre[coupled.CURVATURE]),
        curvature_width=width[coupled.CURVATURE],
        reducible_share=expit(centre[coupled.SHARE]),
        tokens_per_param_width=width[coupled.RATIO],
        size_exponent_width=width[coupled.EXPONENT],
    )


def forecaster(runs, priors):
    return fit_forecaster(runs, infer(runs, priors), priors, noise=0, seed=0)


def loss_misses(case, priors):
    """For each question: draws of log(forecast ÷ truth), the scatter, unit errors and drifts."""
    law = forecaster(case.runs, priors)
    drift = law.loss_law.spread
    for asked, truth in zip(case.questions, case.truths, strict=True):
        flops = law.cost_at(np.inf) * asked["params"] * asked["tokens"]
        reach = np.log(flops * law.ratio_reach(asked["tokens"] / asked["params"])) - drift.last
        miss = np.log(law.surface.draws(**asked) / truth)
        yield miss, law.scatter, drift.error + drift.shift, drift.rate * max(reach, 0)


def size_misses(runs, flops, truth, priors):
    law = forecaster(runs, priors)
    drift = law.params_law.spread
    miss = law.without_drift().params_law.log_draws(flops) - np.log(truth)
    return miss, 0, drift.error, drift.rate * (np.log(flops) - drift.last)


def error_scales(misses, errors, drifts):
    """The best interval score among the scales that hold 95% in each kind of case."""
    kinds, sources, parts = zip(*misses, strict=True)
    miss, scatter, error, drift = map(np.array, zip(*parts, strict=True))
    groups = [np.flatnonzero(np.array(kinds) == kind) for kind in set(kinds)]
    weights = [evenly_by_source(np.array(sources)[rows]) for rows in groups]

    def rank(scales):
        own = np.hypot(scales[0], scatter / np.sqrt(3))[:, None]
        low, high = np.quantile((miss + own * error + scales[1] * drift)[:, 1:], [0.025, 0.975], 1)
        outside = np.maximum(low, 0) + np.maximum(-high, 0)
        held, score = (
            [np.average(values[rows], weights=w) for rows, w in zip(groups, weights, strict=True)]
            for values in (outside == 0, high - low + 40 * outside)
        )
        return max(LEVEL - min(held), 0), sum(score)

    return min(product(errors, drifts), key=rank)


def learn(exam, without=None):
    """The priors from all studies but those of one source."""
    paths = [path for path in sorted(exam.STUDIES.glob("*.csv")) if source_of(path.stem) != without]
    studies = {path.stem: pd.read_csv(path).astype(float) for path in paths}
    priors = shape_priors(studies)
    losses, sizes = [], []
    for study, runs in studies.items():
        source = source_of(study)
        for case in (*exam.loss_cases(study, runs), *exam.ladder_cases(study, runs)):
            losses += [(case.kind, source, miss) for miss in loss_misses(case, priors)]
        questions = [
            (case.runs, case.questions[0]["flops"], case.truths[0])
            for case in exam.size_cases(study, runs)
        ]
        # Few studies bracket an optimum. In the others the whole study's own fit stands in for it.
        whole = forecaster(runs, replace(VAGUE, size_error=0, size_drift=0))
        top = runs.flops.max()
        if not questions and whole.params_law.log_draws(top).std() < SETTLED_SIZE:
            cuts = exam.cuts(runs, top, (3, 10, 30, 100, 300))
            questions = [(early, top, whole.best_size(top)) for early in cuts if len(early) >= 8]
        sizes += [("size", source, size_misses(*question, priors)) for question in questions]
    loss_error, loss_drift = error_scales(losses, np.arange(13) / 1000, np.arange(2, 13) / 100)
    wider = np.arange(1, 3, 0.1)
    size_error, size_drift = error_scales(sizes, LEAST_SIZE_ERROR * wider, LEAST_SIZE_DRIFT * wider)
    learned = replace(
        priors,
        loss_error=loss_error,
        loss_drift=loss_drift,
        size_error=size_error,
        size_drift=size_drift,
    )
    return Priors(**{name: float(f"{value:.3g}") for name, value in vars(learned).items()})


if __name__ == "__main__":
    for name, value in vars(learn(load_exam(sys.argv[1]))).items():
        print(f"{name}={value},")
