"""One bad run is named, and never decides the answer in silence."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulation import CoupledTruth, finals

import isoflop

TRUTH = CoupledTruth(1.6, 1.1e5, 6.6e5, 0.58, 0.58, 0.38)
ASKED = {"params": 8e9, "tokens": 1.6e11}
ONE_RUN = {"absurd-run", "influential-run"}


def ladder(rungs=6, seed=0):
    params = 1e9 / 2.0 ** np.arange(rungs)[::-1]
    noise = np.exp(np.random.default_rng(seed).normal(0, 0.001, rungs))
    return pd.DataFrame(
        {"params": params, "tokens": 20 * params, "loss": TRUTH.loss(params, 20 * params) * noise}
    )


def spoilt(runs, row, column, factor):
    runs = runs.astype(float)
    runs.loc[runs.index[row], column] *= factor
    return runs


def about_one_run(result):
    return [finding for finding in result.findings if finding.code in ONE_RUN]


def test_a_top_run_that_a_cheaper_one_beats_is_left_out_and_named_by_its_line(cli, tmp_path):
    spoilt(ladder(), -1, "loss", 1.1).to_csv(path := tmp_path / "runs.csv", index=False)
    forecast = isoflop.predict(path, **ASKED)
    assert forecast.loss == isoflop.predict(ladder()[:-1], **ASKED).loss
    (finding,) = about_one_run(forecast)
    assert finding.code == "absurd-run" and "1B on 20B tokens (line 7)" in finding.message
    assert "[absurd-run]" in cli("audit", path).out
    assert isoflop.fit(path).residuals().dropna(subset="left_out").params.tolist() == [1e9]


@pytest.mark.parametrize("factor", [1.035, 0.965])
def test_a_run_that_the_answer_hangs_on_stays_and_the_answer_without_it_is_given(factor, tmp_path):
    isoflop.save_fit(isoflop.fit(spoilt(ladder(), -1, "loss", factor)), tmp_path / "fit.json")
    forecast = isoflop.predict(tmp_path / "fit.json", **ASKED)
    without = isoflop.predict(ladder()[:-1], **ASKED).loss
    (finding,) = about_one_run(forecast)
    assert finding.code == "influential-run" and without.text() in finding.bias
    assert finding.evidence["params"] == 1e9 and abs(forecast.loss.value / without.value - 1) > 0.02


@settings(max_examples=12)
@given(st.integers(0, 5), st.sampled_from(["params", "tokens"]), st.sampled_from([1e-3, 1e3]))
def test_an_amount_that_is_off_by_a_thousand_is_named_or_harmless(row, column, factor):
    runs = spoilt(ladder(), row, column, factor)
    forecast = isoflop.predict(runs, **ASKED)
    named = [finding.evidence["params"] for finding in about_one_run(forecast)]
    assert named in ([], [runs.params[row]])
    assert forecast.loss.covers(TRUTH.loss(**ASKED))


@pytest.mark.parametrize(("row", "column", "factor"), [(3, "loss", 0.6), (20, "params", 1e3)])
def test_one_absurd_row_does_not_get_a_grid_refused(row, column, factor):
    runs = finals(TRUTH, noise=0.002)
    forecast = isoflop.predict(bad := spoilt(runs, row, column, factor), 1e21)
    assert [finding.evidence["params"] for finding in about_one_run(forecast)] == [bad.params[row]]
    assert forecast.loss.value == pytest.approx(isoflop.predict(runs, 1e21).loss.value, rel=0.003)


def test_the_right_run_is_blamed_where_the_top_only_seems_odd():
    (finding,) = about_one_run(isoflop.fit(spoilt(ladder(), -2, "loss", 0.9)))
    assert finding.evidence["params"] == 5e8


def test_sound_studies_are_not_accused():
    studies = [*(ladder(4 + seed % 4, seed) for seed in range(8)), finals(TRUTH, noise=0.01)]
    assert not [finding for runs in studies for finding in about_one_run(isoflop.fit(runs))]


def test_predict_and_audit_say_that_a_study_fails_its_backtest():
    runs = ladder(7)
    runs["loss"] *= [1, 1, 1, 1, 1, 0.95, 0.9]
    assert "miss the loss too often" in isoflop.backtest(runs).headline()
    for result in (isoflop.predict(runs, **ASKED), isoflop.audit(runs)):
        assert "fails-backtest" in {finding.code for finding in result.findings}
    assert "fails-backtest" not in {finding.code for finding in isoflop.audit(ladder(7)).findings}


def test_a_public_study_with_one_spoilt_run(data):
    porian = pd.read_csv(data / "studies/porian-refinedweb.csv")
    porian.loc[row := porian.flops.idxmin(), "loss"] = 3.087
    assert about_one_run(isoflop.fit(porian))[0].evidence["params"] == porian.params[row]
