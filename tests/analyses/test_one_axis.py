"""Runs that give only their compute, their size or their tokens."""

import json

import numpy as np
import pandas as pd
import pytest
from simulation import TRUTH

import isoflop

SIZES = 50e6 * 2.0 ** np.arange(5)
# The amounts of the runs, and the true loss at any amount.
SERIES = {
    "flops": (120 * SIZES**2, TRUTH.best_loss),
    "params": (SIZES, lambda size: TRUTH.loss(size, 50 * size)),
    "tokens": (20 * SIZES, lambda tokens: TRUTH.loss(3e8, tokens)),
}


def series(axis):
    amounts, loss = SERIES[axis]
    return pd.DataFrame({axis: amounts, "loss": [loss(amount) for amount in amounts]})


@pytest.mark.parametrize("axis", SERIES)
def test_one_axis_gives_a_law_and_nothing_of_the_others(axis, cli, tmp_path):
    runs, saved = tmp_path / "runs.csv", tmp_path / "law.json"
    series(axis).to_csv(runs, index=False)
    at, others = 3 * SERIES[axis][0][-1], {*SERIES} - {axis}
    fitted = cli("fit", runs, "--out", saved, "--json").json
    assert (fitted["axis"], fitted["exponent"], fitted["forecaster"]["surface"]) == (
        axis,
        None,
        None,
    )

    law = isoflop.load_fit(saved)
    forecast = law.predict(**{axis: at})
    assert forecast.loss.covers(truth := SERIES[axis][1](at))
    assert forecast.loss.value == pytest.approx(truth, rel=0.02)
    assert forecast.extrapolation == pytest.approx(3, rel=1e-3)
    assert forecast.loss == isoflop.predict(runs, **{axis: at}).loss
    assert {forecast.to_dict()[name] for name in (*others, "tokens_per_param", "shape")} == {None}
    assert law.loss_law.at(at).value == pytest.approx(forecast.loss.value, rel=0.005)
    assert getattr(law.predict(loss=forecast.loss.value), axis).value == pytest.approx(at, rel=1e-3)

    residuals = law.residuals()
    assert residuals[list(others)].isna().all(axis=None)
    assert residuals["residual"].abs().max() < 0.03
    assert {
        run[name] for run in json.loads(saved.read_text())["fits"][0]["runs"] for name in others
    } == {None}

    test = isoflop.backtest(runs)
    assert test.forecasts[-1].at == pytest.approx(SERIES[axis][0][-1])
    assert test.loss.error < 0.03
    words = f"{law} {forecast} {test}"
    assert ("FLOPs" in words, "parameters" in words) == (axis == "flops", axis == "params")
    assert "one-axis" in {finding.code for finding in isoflop.audit(runs).findings}
    assert all(len(result.to_frame()) for result in (law, forecast, test))
    with pytest.raises(isoflop.InputError, match="figures need size and tokens"):
        isoflop.plot(law, "loss-law")
    assert cli("report", runs, "--out", tmp_path / "page.html").refuses("give only", "isoflop fit")


@pytest.mark.parametrize("tokens", [lambda size: 2e10, lambda size: 25 * size])
def test_sizes_are_forecast_whether_their_tokens_were_fixed_or_grew(tokens):
    runs = pd.DataFrame({"params": SIZES, "loss": TRUTH.loss(SIZES, tokens(SIZES))})
    forecast = isoflop.predict(runs, params=8e9)
    knowing = isoflop.predict(runs.assign(tokens=tokens(SIZES)), params=8e9, tokens=tokens(8e9))
    assert forecast.loss.covers(TRUTH.loss(8e9, tokens(8e9)))
    assert forecast.loss.value == pytest.approx(knowing.loss.value, rel=0.015)


def test_a_question_that_needs_another_amount_is_refused_with_advice_that_works():
    runs = series("params")
    for asked in (
        {"flops": 1e21},
        {"params": 3e9, "tokens": 1e11},
        {"loss": 2.5, "inference_tokens": 1e12},
    ):
        with pytest.raises(isoflop.InputError, match=r"only their size.*set="):
            isoflop.predict(runs, **asked)
    with pytest.raises(isoflop.InputError, match="cannot apply"):
        isoflop.fit(runs, method="surface")
    assert isoflop.predict(runs, 1e21, set={"tokens": "10B"}).tokens.value > 1e9


def test_runs_that_differ_in_more_than_the_axis_are_not_blended():
    sizes, lengths = (grid.ravel() for grid in np.meshgrid(SIZES, [1e9, 1e10]))
    grid = pd.DataFrame({"params": sizes, "loss": TRUTH.loss(sizes, lengths)})
    with pytest.raises(isoflop.InputError, match=r"are missing.*size alone cannot"):
        isoflop.fit(grid)
    log = pd.DataFrame(
        {"step": np.arange(1, 6), "tokens": 20 * SIZES, "loss": series("tokens")["loss"]}
    )
    with pytest.raises(isoflop.InputError, match="size is missing"):
        isoflop.fit(log)


def test_of_budgets_the_best_runs_count_and_seeds_are_averaged():
    runs = series("flops").rename(columns={"flops": "budget"})
    expected = isoflop.predict(runs, 1e21).loss.value
    wasteful = pd.DataFrame({"budget": [runs["budget"][2], 5e19], "loss": 4.5})
    forecast = isoflop.predict(pd.concat([runs, wasteful]), 1e21)
    assert forecast.loss.value == pytest.approx(expected)
    assert "5e19" in next(f.message for f in forecast.findings if f.code == "behind-cheaper-run")
    seeds = pd.concat(runs.assign(seed=s, loss=runs["loss"] + 0.01 * (2 * s - 1)) for s in (0, 1))
    assert isoflop.fit(seeds).residuals()["loss"].tolist() == pytest.approx(runs["loss"].tolist())
