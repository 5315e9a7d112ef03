"""The default forecaster, on every design, against truths that are known."""

import hashlib
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulation import (
    BUDGETS,
    CANNOT_MEASURE_SIZE,
    DESIGNS,
    TRUTH,
    CoupledTruth,
    Truth,
    dense_study,
    designed_study,
    finals,
)

import isoflop

EXAMPLES = Path(__file__).parents[2] / "examples"


def table(params, tokens, truth=TRUTH, noise=0.003, seed=0):
    params, tokens = np.broadcast_arrays(np.array(params, float), np.array(tokens, float))
    loss = truth.loss(params, tokens) + np.random.default_rng(seed).normal(0, noise, len(params))
    return pd.DataFrame({"params": params, "tokens": tokens, "loss": loss})


def ladder(rungs=5, ratio=20, **options):
    params = np.geomspace(4e7, 1e9, rungs)
    return table(params, ratio * params, **options)


def codes(result):
    return {finding.code for finding in result.findings}


@pytest.mark.parametrize("design", DESIGNS)
def test_intervals_hold_in_every_design_and_an_unmeasured_size_is_never_sharp(design):
    held = []
    for seed in range(10):
        truth, runs = designed_study(design, seed)
        law = isoflop.fit(runs)
        forecast = law.predict(flops := 30 * law.flops_range[1])
        reached = truth.loss(forecast.params.value, forecast.tokens.value)
        held.append([forecast.loss.covers(reached), forecast.params.covers(truth.params(flops))])
        if design in CANNOT_MEASURE_SIZE:
            assert forecast.params.high > 4 * forecast.params.low
            assert "size-not-measured" in codes(forecast)
    assert np.sum(held, axis=0).min() >= 9


@pytest.mark.parametrize(
    ("runs", "params", "tokens", "words"),
    [
        (ladder(4), 5e9, 1e11, "one ratio, 20 tokens"),
        (ladder(8, ratio=100), 5e9, 5e11, "one ratio, 100 tokens"),
        (table(3e8, np.geomspace(1e9, 1e11, 7)), 3e8, 1e12, "one size, 300M"),
        (table(np.geomspace(1e8, 8e9, 7), 2e11), 3e10, 2e11, "one length, 200B"),
        (pd.concat([ladder(7), table([8e7], [8e9])]), 5e9, 1e11, "all runs but one"),
    ],
)
def test_runs_on_a_line_forecast_along_it_and_say_what_they_lack(runs, params, tokens, words):
    forecast = isoflop.predict(runs, params=params, tokens=tokens)
    assert forecast.loss.value == pytest.approx(TRUTH.loss(params, tokens), rel=0.025)
    assert forecast.loss.covers(TRUTH.loss(params, tokens))
    (finding,) = (f for f in forecast.findings if f.code == "size-not-measured")
    assert words in finding.message and "train" in finding.remedy
    assert isoflop.fit(runs).exponent.covers(TRUTH.exponent)
    assert isoflop.predict(runs, 1e22).params.covers(TRUTH.params(1e22))


def test_one_budget_gives_its_optimum_and_no_trend():
    law = isoflop.fit(finals(budgets=[1e18], sizes=5, ratio=2, noise=0.002))
    assert law.optima[0].params.value == pytest.approx(TRUTH.params(1e18), rel=0.1)
    assert law.predict(1e18).params.value == pytest.approx(TRUTH.params(1e18), rel=0.1)
    assert codes(law) >= {"trend-not-measured"} and "size-not-measured" not in codes(law)


def test_a_coupled_truth_is_forecast_where_the_additive_surface_is_too_high():
    truth = CoupledTruth(1.5, 4e6, 4e7, 0.75, 0.75, 0.33)
    runs = table(
        *(v.ravel() for v in np.meshgrid(3e7 * 2 ** np.arange(5), 1e9 * 3 ** np.arange(5)))
    )
    runs["loss"] = truth.loss(runs.params, runs.tokens)
    default, additive = (
        isoflop.predict(runs, params=1e10, tokens=2e11, method=method).loss.value
        / truth.loss(1e10, 2e11)
        for method in ("auto", "surface")
    )
    assert abs(default - 1) < 0.01 < additive - 1


def test_the_runs_overrule_the_priors():
    truth = Truth(1.0, 12.0, 4e4, 0.13, 0.52)  # a = 0.8, as in Kaplan et al.'s set-up
    law = isoflop.fit(finals(truth, noise=0.001))
    assert law.forecaster.exponent.value == pytest.approx(0.8, abs=0.03)


def test_a_bad_run_moves_little():
    runs = finals(noise=0.002)
    spoiled = runs.assign(loss=runs.loss * np.where(runs.index == len(runs) - 3, 1.06, 1))
    clean, other = (isoflop.predict(frame, 1e21) for frame in (runs, spoiled))
    assert other.loss.value == pytest.approx(clean.loss.value, rel=0.005)
    assert other.params.value == pytest.approx(clean.params.value, rel=0.1)


def test_the_ends_of_decaying_curves_count_and_their_middles_do_not():
    share = np.arange(1, 41) / 40
    curves = pd.concat(
        table(params, 60 * params * share, seed=seed)
        .assign(run=f"m{seed}", step=np.arange(1, 41) * 100)
        .assign(loss=lambda run: run.loss + 0.15 * (1 + np.cos(np.pi * share)))
        for seed, params in enumerate([1e8, 2e8, 4e8, 8e8])
    )
    ends = curves[curves.step == 4000][["params", "tokens", "loss"]]
    assert isoflop.predict(curves, 1e21).loss.value == pytest.approx(
        isoflop.predict(ends, 1e21).loss.value, rel=1e-3
    )
    additive = isoflop.predict(curves, 1e21, method="surface")
    assert additive.params.value == pytest.approx(TRUTH.params(1e21), rel=0.3)
    assert "mid-schedule" in codes(additive)


def test_a_loss_without_a_floor_gets_a_real_interval_for_it():
    grid = (v.ravel() for v in np.meshgrid(np.geomspace(1e6, 3e7, 4), np.geomspace(4e6, 1e8, 3)))
    floor = isoflop.fit(table(*grid, truth=Truth(E=0))).loss_law.irreducible
    assert floor.high > 3 * floor.low and floor.high > 0.1


@pytest.mark.parametrize(
    ("runs", "words"),
    [
        (ladder(2), "needs 3 runs"),
        (ladder().assign(loss=[0.3, 0.4, 0.5, 0.55, 0.6]), "does not fall"),
        (ladder().assign(loss=3.0), "does not fall"),
    ],
)
def test_what_has_no_honest_answer_is_refused(runs, words):
    with pytest.raises(isoflop.InputError, match=words):
        isoflop.fit(runs)


@given(
    st.lists(
        st.tuples(st.floats(5, 11), st.floats(7, 13), st.floats(0.5, 9)), min_size=3, max_size=9
    )
)
def test_any_table_gets_an_ordered_interval_or_a_message(rows):
    runs = pd.DataFrame([(10**n, 10**d, loss) for n, d, loss in rows], columns=["N", "D", "loss"])
    try:
        forecast = isoflop.predict(runs, 1e22)
    except isoflop.InputError:
        return
    for estimate in (forecast.loss, forecast.params):
        assert 0 < estimate.low <= estimate.value <= estimate.high


def test_a_ratio_and_lists_of_questions(cli, tmp_path):
    law = isoflop.fit(ladder())
    fixed = law.predict(params=2e9, tokens=1.6e11)
    for asked in ({"flops": 6 * 2e9 * 1.6e11}, {"params": "2B"}, {"tokens": "160B"}):
        forecast = law.predict(tokens_per_param=80, **asked)
        assert [forecast.params.value, forecast.loss.high] == pytest.approx([2e9, fixed.loss.high])
    singles = [law.predict(flops, params=1e9).loss for flops in (1e21, 1e22)]
    for many in ([1e21, "1e22"], np.array([1e21, 1e22]), pd.Series([1e21, 1e22])):
        assert [forecast.loss for forecast in law.predict(many, params=1e9)] == singles
    with pytest.raises(isoflop.InputError, match="2 for `flops` and 3 for `params`"):
        law.predict([1e21, 1e22], params=[1e9, 2e9, 3e9])
    ladder().to_csv(path := tmp_path / "a.csv", index=False)
    first, _ = cli("predict", path, "--flops", "1e21", "--flops", "1e22", "--json").json
    assert first == {"group": {}} | cli("predict", path, "--flops", "1e21", "--json").json
    assert cli("predict", path, "--tokens-per-param", 20).refuses("goes with one of --flops")


def test_a_model_for_inference_gets_the_warnings_of_a_fixed_size():
    forecast = isoflop.predict(finals(noise=0.002), 1e20, inference_tokens=1e15)
    assert "far-from-optimum" in codes(forecast)


def test_a_forecast_says_when_it_leaves_the_law_through_the_optima():
    runs = isoflop.read(EXAMPLES / "reproduction/python.csv", where="arm=cooldown")
    own, law = (isoflop.predict(runs, 1e14, method=method) for method in ("auto", "akima"))
    assert not law.params.covers(own.params.value) or not own.params.covers(law.params.value)
    assert "departs-from-law" in codes(own) - codes(law)
    assert "departs-from-law" not in codes(isoflop.predict(finals(noise=0.002), 1e21))


def test_a_dense_ladder_is_read_with_parabolas():
    assert isoflop.fit(dense_study(0)[1]).method == "parabola"
    assert isoflop.fit(dense_study(0)[1], interval="paper").method == "akima"
    assert isoflop.fit(finals()).method == "akima"


def test_a_backtest_forecasts_single_large_runs_without_seeing_them():
    grid, large = finals(noise=0.002), table([3e9], [6e10])
    last = isoflop.backtest(pd.concat([grid, large])).forecasts[-1]
    assert (last.params, last.measured_params) == (None, 3e9)
    assert last.loss == isoflop.predict(grid, params=3e9, tokens=6e10).loss
    (rung,) = isoflop.backtest(ladder(4)).forecasts
    assert rung.loss == isoflop.predict(ladder(4)[:3], params=1e9, tokens=2e10).loss
    with pytest.raises(isoflop.InputError, match="cannot use it"):
        isoflop.backtest(grid, sweep=grid)


@pytest.mark.parametrize("runs", [finals(noise=0.003), ladder()])
def test_suggested_runs_surround_the_forecast_and_narrow_it_as_promised(runs):
    suggestion = isoflop.suggest(runs, 1e21)
    sizes, best = [run.params for run in suggestion.runs], isoflop.predict(runs, 1e21).params.value
    assert sizes[0] * 1.5 < best < sizes[-1] / 1.5
    trained = pd.concat([runs, table(sizes, [run.tokens for run in suggestion.runs], seed=1)])
    after = isoflop.predict(trained, suggestion.gain.flops)
    assert "edge-minimum" not in codes(after)
    before, promised, real = (
        np.log(size.high / size.low)
        for size in (suggestion.gain.params, suggestion.gain.expected_params, after.params)
    )
    assert promised < before and real == pytest.approx(promised, rel=0.25)


def test_suggestions_close_an_edge_and_then_open_the_next_budget():
    runs = finals(budgets=BUDGETS[:4])
    assert {run.flops for run in isoflop.suggest(runs).runs} == {BUDGETS[4]}
    assert isoflop.suggest(runs, BUDGETS[3]).runs == ()
    edge = finals(budgets=BUDGETS[4:5], sizes=3, shift=-3)
    closing = isoflop.suggest(pd.concat([runs, edge])).runs
    assert edge.params.max() < closing[0].params and TRUTH.params(BUDGETS[4]) < closing[-1].params


def test_a_group_without_a_fit_is_named_and_the_others_are_answered(cli, tmp_path):
    groups = {"a": ladder(), "b": ladder(seed=1), "tiny": ladder(2)}
    runs = pd.concat([frame.assign(arch=name) for name, frame in groups.items()])
    with pytest.warns(UserWarning, match="arch=tiny"):
        assert [law.group["arch"] for law in isoflop.fit(runs, by="arch")] == ["a", "b"]
    runs.to_csv(path := tmp_path / "runs.csv", index=False)
    with warnings.catch_warnings(action="error", category=UserWarning):
        outcome = cli("fit", path, "--by", "arch", "--json")
    assert len(outcome.json) == 2 and "arch=tiny" in outcome.err


def test_a_saved_fit_records_what_it_was_made_from(cli, tmp_path):
    ladder().rename(columns={"loss": "y"}).to_csv(path := tmp_path / "a.csv", index=False)
    cli("fit", path, "--column", "loss=y", "--seed", 3, "--out", saved := tmp_path / "fit.json")
    assert json.loads(saved.read_text())["fits"][0]["provenance"] == {
        "sources": [{"path": str(path), "sha256": hashlib.sha256(path.read_bytes()).hexdigest()}],
        "options": {"seed": 3, "column": {"loss": "y"}},
        "version": isoflop.__version__,
    }
