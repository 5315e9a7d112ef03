"""Limited data and experts, against truths whose forms differ a little from the law's."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from simulation import TERMS, TermTruth, finals, models_with, study_with

import isoflop
from isoflop.laws import terms
from isoflop.points.gather import TERM_ROLES

TRUTH = TermTruth()


def study(*names, truth=TRUTH, runs=60):
    rng = np.random.default_rng(0)
    models = models_with(names, 10 ** rng.uniform(7.5, 8.8, runs), rng)
    return models.assign(loss=truth.loss(**models) * np.exp(rng.normal(0, 0.001, runs)))


@cache
def fit(*names):
    return isoflop.fit(study(*names))


def codes(result):
    return {finding.code for finding in result.findings}


def width(estimate):
    return np.log(estimate.high / estimate.low)


def test_runs_that_differ_in_a_term_are_different_points():
    assert {term.role for term in terms.TERMS} == set(TERM_ROLES)


def test_columns_that_make_no_difference_change_no_forecast():
    runs = finals(noise=0.002)
    stated = runs.assign(unique_tokens=1e15, total_params=runs.params, schedule="cosine")
    plain, same = (isoflop.predict(table, 1e21) for table in (runs, stated))
    assert [*same.loss.draws, same.params.high] == pytest.approx(
        [*plain.loss.draws, plain.params.high]
    )


@pytest.mark.parametrize(
    ("name", "asked"), [("repeats", {"unique_tokens": 2e9}), ("experts", {"total_params": 3.2e10})]
)
def test_a_term_is_sharp_where_it_is_measured_and_wide_and_named_where_not(name, asked):
    model = {"params": 1e9, "tokens": 4e10, **asked}
    measured, assumed, loss = (
        fit(name).predict(**model),
        fit().predict(**model),
        TRUTH.loss(**model),
    )
    assert measured.loss.value == pytest.approx(loss, rel=0.015)
    assert measured.loss.covers(loss) and assumed.loss.covers(loss)
    assert width(assumed.loss) > 1.3 * width(fit().predict(params=1e9, tokens=4e10).loss)
    assert codes(assumed) - codes(measured) == {f"{name}-assumed"}
    assert "train" in next(f.remedy for f in assumed.findings if f.code == f"{name}-assumed")
    assert fit(name).forecaster.fitted_terms == [name] and not fit().forecaster.fitted_terms


def test_the_tables_own_corpus_limits_the_plan_and_an_option_lifts_that():
    runs = study().assign(corpus_tokens=8e10)
    limited, free = (isoflop.predict(runs, 1e23, unique_tokens=u) for u in (None, "unlimited"))
    assert limited.epochs.value == pytest.approx(limited.tokens.value / 8e10)
    assert limited.tokens.value < 0.7 * free.tokens.value and free.epochs is None
    assert limited.unlimited_loss == free.loss and free.loss.value < limited.loss.value
    assert "so the limit costs" in str(limited)


def test_compute_that_buys_nothing_is_not_spent():
    def loss(logs):
        return TRUTH.loss(*np.exp(logs), unique_tokens=1e9)

    best = minimize(loss, np.log([5e8, 1e10]), method="Nelder-Mead")
    plan = fit("repeats").predict(1e24, unique_tokens=1e9)
    assert "compute-buys-nothing" in codes(plan) and plan.flops.value < 1e22
    assert plan.flops.value == pytest.approx(6 * plan.params.value * plan.tokens.value)
    assert loss(np.log([plan.params.value, plan.tokens.value])) < 1.02 * best.fun
    with pytest.raises(isoflop.InputError, match="out of reach within these limits"):
        fit("repeats").predict(loss=0.9 * best.fun, unique_tokens=1e9)


def test_runs_that_overfit_have_not_diverged():
    runs = study("repeats", truth=TermTruth(harm=0.3))
    assert (runs.loss > 1.3 * TRUTH.loss(runs.params, runs.tokens)).any()
    assert isoflop.fit(runs).residuals().left_out.isna().all()


def test_a_question_without_a_total_is_about_the_tables_own_kind():
    dense = fit("experts").predict(params=1e9, tokens=2e10)
    assert dense.loss.value == pytest.approx(TRUTH.loss(1e9, 2e10), rel=0.01)
    assert dense.total_params.value == 1e9
    runs = study().eval("total_params = 8 * params")
    runs["loss"] = TRUTH.loss(runs.params, runs.tokens, total_params=runs.total_params)
    own = isoflop.predict(runs, params=1e9, tokens=2e10)
    assert (
        own.loss == isoflop.predict(runs.drop(columns="total_params"), params=1e9, tokens=2e10).loss
    )
    assert own.total_params.value == pytest.approx(8e9)
    as_dense = isoflop.predict(runs, params=1e9, tokens=2e10, total_params=1e9)
    assert as_dense.loss.covers(TRUTH.loss(1e9, 2e10)) and "experts-assumed" in codes(as_dense)
    assert as_dense.loss.value > 1.03 * own.loss.value


def test_memory_limits_the_total_and_the_gain_of_experts_ends():
    law = fit("experts")
    best = minimize(
        lambda x: TRUTH.loss(np.exp(x[0]), 1e21 / 6 / np.exp(x[0]), total_params=1e10), [21]
    )
    plan = law.predict(1e21, max_total_params="10B")
    assert plan.total_params.value == 1e10
    assert TRUTH.loss(plan.params.value, plan.tokens.value, total_params=1e10) < 1.002 * best.fun
    assert law.predict(1e21, max_total_params="100M").params.high <= 1.002e8
    roomy = law.predict(1e21, max_total_params=1e15)
    assert roomy.total_params.value == pytest.approx(64 * roomy.params.value)
    vast, vaster = law.predict(params=1e9, tokens=2e10, total_params=[1e18, 1e24])
    assert vaster.loss.value == pytest.approx(vast.loss.value, rel=1e-3)


@given(st.floats(19, 20.5), st.floats(9.7, 11), st.floats(9.7, 11), st.booleans())
def test_questions_invert_each_other_under_all_terms(flops, unique, total, constant):
    law = fit(*TERMS)
    limits = {"unique_tokens": 10**unique, "total_params": 10**total}
    limits["schedule"] = "constant" if constant else None
    best = law.predict(10**flops, **limits)
    for names in (["loss"], ["params"], ["params", "tokens"], ["loss", "params"]):
        again = law.predict(**{name: getattr(best, name).value for name in names}, **limits)
        assert [again.flops.value, again.params.value, again.loss.value] == pytest.approx(
            [best.flops.value, best.params.value, best.loss.value], rel=0.005
        )


@pytest.mark.slow
def test_intervals_hold_with_all_terms_at_once():
    found = []
    for seed in range(12):
        truth, runs, asked = study_with(TERMS, seed)
        found.append((isoflop.predict(runs, **asked).loss, truth.loss(**asked)))
    assert sum(forecast.covers(loss) for forecast, loss in found) >= 11
    assert np.median([width(forecast) for forecast, _ in found]) < 0.2


def test_terms_reach_backtest_suggest_compare_and_saved_fits(tmp_path):
    runs, law = study(*TERMS), fit(*TERMS)
    test = isoflop.backtest(runs).loss
    assert test.covered == test.forecasts > 5 and test.error < 0.02
    assert law.residuals().eval("abs(residual / loss)").median() < 0.005
    gain = isoflop.suggest(runs).gain
    assert width(gain.expected_params) < width(gain.params)

    faster = runs.assign(params=runs.params * 1.2, total_params=runs.total_params * 1.2)
    faster = faster.assign(tokens=runs.tokens * 1.2, unique_tokens=runs.unique_tokens * 1.2)
    better = runs.assign(loss=TRUTH.loss(**faster.drop(columns="loss")))
    both = pd.concat([runs.assign(arm="a"), better.assign(arm="b")])
    assert isoflop.compare(both, by="arm")[1].speedup.value == pytest.approx(1.44, rel=0.12)

    isoflop.save_fit(law, path := tmp_path / "fit.json")
    asked = {"flops": 1e21, "unique_tokens": 2e10, "max_total_params": 2e10}
    assert isoflop.predict(path, **asked).to_dict() == law.predict(**asked).to_dict()
    assert isoflop.load_fit(path).residuals().residual.tolist() == law.residuals().residual.tolist()


@pytest.mark.parametrize("name", ["repeats", "experts"])
def test_a_terms_figure_shows_what_it_does_to_each_run(name):
    runs, axes = study(name), isoflop.plot(fit(name), name)
    drawn = np.vstack([line.get_xydata() for line in axes.lines if line.get_marker() == "o"])
    real = runs.loss / TRUTH.loss(runs.params, runs.tokens) - 1
    assert np.sort(drawn[:, 1]) == pytest.approx(np.sort(real), abs=0.012)
    with pytest.raises(isoflop.InputError, match="lacks the data"):
        isoflop.plot(fit(), name)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"params": 2e9, "total_params": 1e9}, "above the total"),
        ({"total_params": 1e9, "max_total_params": 1e9}, "not both"),
        ({"unique_tokens": 0}, "above 0"),
        ({"unique_tokens": 1e9, "method": "surface"}, "Only the default forecaster"),
    ],
)
def test_limits_that_cannot_hold_are_refused(asked, words):
    with pytest.raises(isoflop.InputError, match=words):
        isoflop.predict(study(), 1e21, **asked)


def test_public_runs_with_repeats_and_experts(data):
    plan = isoflop.predict(data / "epochs/datablations-c4.csv", 1e22, where="unique_tokens=1.5e9")
    assert 2e8 < plan.params.value < 1.5e9 and plan.flops.value < 3e21
    law = isoflop.fit(data / "experts/routing.csv", where=["router!=Hash", "router!=RL-R"])
    dense, sparse = (
        law.predict(params="1.3B", tokens="130B", total_params=p) for p in (None, "207B")
    )
    assert [dense.loss.value, sparse.loss.value] == pytest.approx([2.24, 2.00], abs=0.015)
