"""Derive the forecaster's priors: python benchmarks/priors.py STUDIES

STUDIES is a folder of tables SOURCE-NAME.csv (docs/reference-data.md). Each source counts the same.
"""

import sys
from dataclasses import replace

import cases
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from isoflop.laws.forecaster import DRIFT_TAILS, Inference
from isoflop.laws.priors import SIZE_EXPONENT, TOKENS_PER_PARAM, Priors

# The studies are first fitted under these, which say little.
VAGUE = Priors(0.04, 1.0, 0.33, 2.0, 0.5, 1.0, 1.0, usual_miss=1.0, loss_drift=1.0)
# A dozen sources understate how much the next can differ.
WIDENING = 1.5
# The forecasts' errors are nearly linear in the log of the decay, and are found at these two.
DECAYS = 0.25, 0.4


def moments(tables):
    """The centre and width of each parameter over the modes of (study, runs) pairs."""
    posteriors = [Inference(runs, VAGUE).posterior for _, runs in tables]
    modes = pd.DataFrame(
        [p.mode for p in posteriors], columns=[*posteriors[0].objective.law.parameters]
    )
    weights = cases.source_weights(study for study, _ in tables)
    centre = weights @ modes
    centre[["ratio", "exponent"]] = np.log(TOKENS_PER_PARAM), special.logit(SIZE_EXPONENT)
    return np.exp(centre), WIDENING * np.sqrt(weights @ (modes - centre) ** 2)


def with_shape(studies, backtests):
    centre, width = moments(list(studies.items()))
    # The slope depends on a study's scale, so it is learned from the smaller tables.
    small, small_width = moments([(case.study, case.runs) for case in backtests])
    return replace(
        VAGUE,
        slope=small["slope"],
        slope_width=small_width["slope"],
        tokens_per_param_width=width["ratio"],
        size_exponent_width=width["exponent"],
        curvature=centre["curvature"],
        curvature_width=width["curvature"],
    )


def with_decay(priors, backtests, weights):
    """The one with the least mean error."""

    def errors(case, decay):
        posterior = Inference(case.runs, replace(priors, decay=decay)).posterior
        asked = np.log(pd.DataFrame(case.questions)).add_prefix("log_")
        runs = {**posterior.objective.runs, **{name: asked[name].to_numpy() for name in asked}}
        return posterior.objective.law(posterior.mode, runs) - np.log(case.truths)

    low, high = (np.concatenate([errors(case, decay) for case in backtests]) for decay in DECAYS)
    share = optimize.minimize_scalar(lambda x: weights @ np.abs(low + x * (high - low))).x
    return replace(priors, decay=DECAYS[0] * (DECAYS[1] / DECAYS[0]) ** share)


def with_drift(priors, backtests, weights):
    """The median study's miss, and the drift under which the backtests' errors are likeliest."""
    inferences = [Inference(case.runs, priors) for case in backtests]
    questions = [len(case.truths) for case in backtests]
    misses = np.repeat(np.array([inference.miss for inference in inferences], float), questions)
    tested = np.isfinite(misses)
    usual = np.quantile(misses[tested], 0.5, weights=weights[tested], method="inverted_cdf")
    priors, rows = replace(priors, usual_miss=usual), []
    for case in backtests:
        law = Inference(case.runs, priors).law(seed=0)
        for asked, truth in zip(case.questions, case.truths, strict=True):
            draws = np.log(law.trend(**asked) / truth)
            own = np.ptp(np.quantile(draws[1:], [0.025, 0.975])) / 2
            own = np.hypot(own / special.stdtrit(DRIFT_TAILS, 0.975), law.loss_drift.error)
            ratio = asked["tokens"] / asked["params"]
            reach = max(np.log(law.cost.flops(**asked)) - law.loss_drift.last, 0)
            reach += np.log(law.ratio_reach(ratio))
            rows.append((draws[0], own, law.loss_drift.walk * np.sqrt(reach)))
    errors, own, unit = np.transpose(rows)

    def cost(log_drift):
        scale = np.hypot(own, np.exp(log_drift) * unit)
        return -weights @ stats.t.logpdf(errors, DRIFT_TAILS, scale=scale)

    return replace(priors, loss_drift=WIDENING * np.exp(optimize.minimize_scalar(cost, (-6, -4)).x))


def learn(studies):
    backtests = [case for case in cases.cut_studies(studies) if case.kind != "size"]
    if not backtests:
        sys.exit("No study spans enough compute for a backtest, so no priors can be learned.")
    # One weight for each question. Each kind of case counts the same, and each source within it.
    rows = pd.DataFrame([(case.kind, case.study) for case in backtests for _ in case.truths])
    weights = rows.groupby(0)[1].transform(cases.source_weights).to_numpy(float)
    priors = with_decay(with_shape(studies, backtests), backtests, weights)
    priors = with_drift(priors, backtests, weights)
    return Priors(**{name: float(f"{value:.3g}") for name, value in vars(priors).items()})


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for name, value in vars(learn(cases.read_studies(sys.argv[1]))).items():
        print(f"{name}={value},")
