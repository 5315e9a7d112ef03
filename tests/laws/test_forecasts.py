import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar
from simulation import BUDGETS, TRUTH, dense_study, finals

import isoflop
from isoflop.laws.porian.intervals import bend_covariance
from isoflop.laws.power import Spread
from isoflop.points.gather import gather
from isoflop.points.noise import estimate_noise

C = 3e19


@pytest.fixture(scope="module", params=["akima", "surface"])
def law(request):
    return isoflop.fit(finals(noise=1e-4), method=request.param)


def tokens_for(loss, params):
    return (TRUTH.B / (loss - TRUTH.E - TRUTH.A / params**TRUTH.alpha)) ** (1 / TRUTH.beta)


def flops_for(loss):
    return np.exp(brentq(lambda x: TRUTH.best_loss(np.exp(x)) - loss, 20, 80))


def test_the_budget_for_a_loss_a_size_or_tokens(law):
    target = law.predict(loss=TRUTH.best_loss(C))
    assert target.flops.value == pytest.approx(C, rel=0.05)
    assert target.flops.low < C < target.flops.high
    assert law.predict(params=TRUTH.params(C)).flops.value == pytest.approx(C, rel=0.1)
    assert law.predict(tokens=C / 6 / TRUTH.params(C)).flops.value == pytest.approx(C, rel=0.1)
    sized = law.predict(params=TRUTH.params(C))
    assert sized.flops.low < C < sized.flops.high
    assert sized.tokens.high / sized.tokens.low == pytest.approx(sized.flops.high / sized.flops.low)
    with pytest.raises(isoflop.InputError, match="floor"):
        law.predict(loss=1)


def test_the_price_of_a_fixed_size_or_amount_of_data(law):
    params = TRUTH.params(C) / 4
    tokens, loss = C / 6 / params, TRUTH.loss(params, C / 6 / params)
    for fixed in (
        {"flops": C, "params": params},
        {"flops": C, "tokens": tokens},
        {"params": params, "tokens": tokens},
    ):
        forecast = law.predict(**fixed)
        assert forecast.loss.value == pytest.approx(loss, abs=0.01)
        assert forecast.compute_overhead.value == pytest.approx(C / flops_for(loss), rel=0.06)
    assert law.predict(loss=loss, params=params).tokens.value == pytest.approx(tokens, rel=0.15)
    assert law.predict(loss=loss, tokens=tokens).params.value == pytest.approx(params, rel=0.15)
    with pytest.raises(isoflop.InputError, match="no budget reaches"):
        law.predict(loss=loss, params=1e5)


def test_the_sizes_that_waste_five_percent(law):
    for params in law.predict(C).near_optimal_params:
        assert C / flops_for(TRUTH.loss(params, C / 6 / params)) == pytest.approx(1.05, abs=0.012)


def test_the_best_size_with_inference(law):
    loss, served = TRUTH.best_loss(C), 1e12
    bounds = np.log(TRUTH.params(C)) - np.array([1.9, 0])
    best = minimize_scalar(
        lambda x: np.exp(x) * (6 * tokens_for(loss, np.exp(x)) + 2 * served) / C, bounds=bounds
    )
    assert law.predict(C, inference_tokens="1T").inference.params.value == pytest.approx(
        np.exp(best.x), rel=0.1
    )


def test_hardware_published_laws_and_a_shape(cli):
    forecast = cli(
        "predict",
        "hoffmann",
        *["--gpus", "1,024", "--gpu", "a100", "--hours", "100", "--utilisation", "50%", "--json"],
    ).json
    flops = 1024 * 312e12 * 360_000 / 2
    assert forecast["flops"]["value"] == pytest.approx(flops)
    assert forecast["params"]["value"] == pytest.approx((flops / 120) ** 0.5)
    shape = isoflop.Shape(forecast["shape"]["depth"], forecast["shape"]["width"])
    assert shape.size() == pytest.approx(forecast["params"]["value"], rel=0.1)
    assert isoflop.predict("porian", 8e19).params.value == pytest.approx(901e6, rel=0.05)
    assert isoflop.predict("kaplan-adjusted", 8.64e19).params.value == pytest.approx(1.3e9)
    assert cli("predict", "porian").refuses("--flops")
    assert cli("predict", "porian", "--gpu", "H10", "--hours", 1).refuses("Did you mean 'H100'")


def test_intervals_grow_with_distance_and_far_forecasts_say_so():
    runs = finals(noise=0.002)
    near, far = (isoflop.predict(runs, flops) for flops in (2e19, 1e24))
    paper = isoflop.predict(runs, 1e24, interval="paper")
    near_width, paper_width, far_width = (f.params.high / f.params.low for f in (near, paper, far))
    assert max(near_width, paper_width) < far_width
    assert [[f.code for f in forecast.findings] for forecast in (near, far)] == [
        [],
        ["far-extrapolation"],
    ]


@pytest.mark.parametrize("beyond", [0, 2, 10])
def test_the_variance_of_the_bend_equals_a_numerical_one(beyond):
    x = np.append(np.linspace(0, 4, 800), 4 + beyond)
    weights = np.append(-np.array([x[-1], 1]) @ np.linalg.pinv(np.vander(x[:-1], 2)), 1)
    spread = Spread.of(x[:-1], np.zeros(1), np.ones(1))
    assert spread.draws(x[-1])[1] ** 2 == pytest.approx(
        weights @ bend_covariance(x) @ weights, rel=0.01
    )


@pytest.mark.parametrize("losses", [[1.074, 1.067, 1.066], [1.074, 1.066, 1.067]])
def test_a_nearly_flat_curve_is_never_a_sharp_optimum(losses):
    runs = pd.DataFrame(
        [
            (flops, flops**0.5 * size, loss * (flops / 1e18) ** -0.05)
            for flops in (1e16, 1e17)
            for size, loss in ((0.025, 1.2), (0.05, 1.1), (0.1, 1.08), (0.2, 1.11))
        ],
        columns=["flops", "params", "loss"],
    )
    runs = pd.concat(
        [runs, runs.assign(flops=runs.flops / 100, params=runs.params / 10, loss=runs.loss * 1.26)]
    )
    flat = pd.DataFrame({"flops": 1e18, "params": [5e7, 1e8, 2e8], "loss": losses})
    last = isoflop.fit(pd.concat([runs, flat])).optima[-1]
    assert not last.used or last.params.high / last.params.low > 1.5


def test_the_backtest_never_sees_its_target():
    runs = finals(noise=0.002)
    test = isoflop.backtest(runs)
    assert [forecast.fitted_to_flops for forecast in test.forecasts] == list(BUDGETS[3:6])
    assert test.forecasts[0].params == isoflop.predict(runs[:28], BUDGETS[-1]).params
    assert (test.params.covered, test.loss.covered) == (3, 3)


@pytest.mark.slow
def test_the_papers_backtests_hold(paper_points):
    scores = [test.params for test in isoflop.backtest(paper_points, by=["dataset", "experiment"])]
    assert (
        sum(score.covered for score in scores)
        >= 0.9 * sum(score.forecasts for score in scores)
        > 80
    )


def test_a_surface_is_backtested_on_its_largest_runs(data):
    test = isoflop.backtest(data / "gadre2024/runs.csv", where="dataset=rpj")
    assert test.params is None
    assert test.loss.covered == test.loss.forecasts > 0


def test_compare_finds_a_known_saving_and_admits_when_there_is_none(cli, tmp_path):
    base, again, better = (finals(noise=0.002, seed=seed) for seed in range(3))
    better["loss"] += TRUTH.loss(
        better.params * 1.5**TRUTH.exponent, better.tokens * 1.5 ** (1 - TRUTH.exponent)
    ) - TRUTH.loss(better.params, better.tokens)
    runs = pd.concat(
        [base.assign(arm="base"), again.assign(arm="again"), better.assign(arm="better")]
    )
    first, same, saving = isoflop.compare(runs, by="arm", baseline="base")
    assert (first.group, first.exponent_difference) == ({"arm": "base"}, None)
    assert not same.exponents_differ and not same.compute_differs
    assert "cannot tell them apart" in " ".join(str(same).split())
    assert saving.compute_differs
    assert all(level.multiplier.covers(1.5) for level in saving.savings)
    runs.assign(size_convention=np.where(runs.arm == "base", "no-head", "total")).to_csv(
        tmp_path / "a.csv"
    )
    assert cli("compare", tmp_path / "a.csv", "--by", "arm").refuses("--size with-head")


def test_a_dense_ladder_measures_its_noise_with_all_its_points():
    """Five of its sizes lie so close together that they alone give errors twice as large."""
    errors = []
    for seed in range(12):
        truth, runs = dense_study(seed)
        actual = (runs.loss - truth.loss(runs.params, runs.flops / 6 / runs.params)).std()
        errors.append(np.log(estimate_noise(gather(isoflop.read(runs)).budgets).stds[0] / actual))
    assert np.sqrt(np.mean(np.square(errors))) < 0.15


def test_one_sharp_looking_minimum_of_a_dense_ladder_does_not_steer_the_law():
    runs = finals(budgets=BUDGETS[:6], sizes=21, ratio=1.1, noise=0.002)
    lucky = runs.index == 4 * 21 + 14  # half as large again as the fifth budget's best size
    law = isoflop.fit(runs.assign(loss=runs.loss - 0.03 * lucky), noise=0.002)
    assert law.exponent.covers(TRUTH.exponent)
