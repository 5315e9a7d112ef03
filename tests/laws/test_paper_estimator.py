import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import Akima1DInterpolator
from simulation import BUDGETS, TRUTH, Truth, finals, logs

import isoflop
from isoflop.laws.porian.locate import akima_minimum
from isoflop.points.curves import at_budgets, smooth, smoothed

PAPER = {"method": "akima", "interval": "paper"}


@pytest.mark.parametrize(
    ("dataset", "noise", "count"), [("refinedweb", 0.002, 10), ("openwebtext2", 0.01, 5)]
)
def test_the_published_fits(cli, paper_points, dataset, noise, count):
    options = (
        f"--where dataset={dataset} --by experiment --method akima --interval paper --noise "
        f"{noise} --json"
    )
    fits = cli("fit", paper_points, *options.split()).json
    published = pd.read_csv(paper_points.with_name("published_fits.csv"), index_col=[0, 1]).loc[
        dataset
    ]
    optima = (
        pd.read_csv(paper_points.with_name("published_optima.csv"), index_col=0)
        .loc[dataset]
        .dropna()
    )
    assert len(fits) == count
    for fit in fits:
        name, exponent = fit["group"]["experiment"], fit["exponent"]
        assert exponent["value"] == pytest.approx(published.a[name], abs=0.004)
        assert exponent["low"] == pytest.approx(published.a_lo[name], abs=0.008)
        assert exponent["high"] == pytest.approx(published.a_hi[name], abs=0.008)
        assert fit["r2"] == pytest.approx(published.r2[name], abs=0.001)
        used = [optimum["flops"] for optimum in fit["optima"] if optimum["used"]]
        assert used == list(optima.flops[optima.experiment == name])


@pytest.mark.parametrize(
    "truth", [TRUTH, Truth(1.7, 406, 411, 0.34, 0.28), Truth(2, 60, 2e4, 0.24, 0.48)]
)
def test_a_known_exponent_from_final_losses_and_from_curves(truth):
    for runs in (finals(truth, noise=0.001), logs(truth, runs=20, records=2000)):
        law = isoflop.fit(runs, **PAPER)
        assert law.exponent.value == pytest.approx(truth.exponent, abs=0.025)
        assert law.predict(1e19).params.value == pytest.approx(truth.params(1e19), rel=0.1)


@given(st.integers(0, 10**6), st.integers(3, 12))
def test_the_solved_minimum_is_that_of_the_grid(seed, sizes):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.uniform(0.2, 0.6, sizes))
    y = 0.05 * (x - x.mean()) ** 2 + 0.005 * rng.normal(size=(50, sizes))
    grid = np.linspace(x[0], x[-1], 25 * (sizes - 1))
    values = Akima1DInterpolator(x, y.T)(grid)
    places, lowest = akima_minimum(x, y)
    assert np.mean(np.abs(places - grid[values.argmin(axis=0)]) < 1.01 * (grid[1] - grid[0])) > 0.95
    assert lowest == pytest.approx(values.min(axis=0), abs=2e-4)


def test_smoothing_is_the_papers_window():
    loss = np.random.default_rng(0).uniform(3, 4, 500)
    naive = [loss[i - i // 20 - 1 : i + i // 20].mean() for i in range(1, 470)]
    assert smooth(np.arange(1.0, 501), loss)[:469] == pytest.approx(naive)


def test_lag_compensation_recovers_the_true_curve_from_start_to_end():
    curve = smoothed(isoflop.read(logs(runs=1, noise=0)).frame)
    assert curve.loss.to_numpy() == pytest.approx(TRUTH.loss(curve.params, curve.tokens), rel=3e-4)


def test_a_budget_needs_a_record_within_ten_percent():
    flops = np.array([1e17, 2e17])
    run = pd.DataFrame(
        {"run": "a", "flops": flops, "tokens": flops / 6e7, "loss": 200 * flops**-0.1}
    )
    found = at_budgets(run, np.array([1.05e17, 1.4e17, 2.1e17, 3e17]))
    assert list(found.flops) == [1.05e17, 2.1e17]
    assert list(found.loss) == pytest.approx(list(200 * found.flops**-0.1))


def test_two_records_at_one_place_give_a_budget_their_own_loss():
    run = pd.DataFrame({"run": "a", "flops": 1e17, "tokens": 1e9, "loss": [3.0, 3.01]})
    assert list(at_budgets(run, np.array([1.05e17])).loss) == pytest.approx([3.0], abs=0.011)


def test_a_seed_fixes_the_result_and_the_ramp_widens_it():
    runs = finals(noise=0.002)
    first, again, other = (isoflop.fit(runs, noise=0.002, seed=seed, **PAPER) for seed in (0, 0, 1))
    assert first.to_dict() == again.to_dict() != other.to_dict()
    ramp = isoflop.fit(runs, noise="ramp", **PAPER)
    assert ramp.noise.at(np.array([2, 21**0.5, 9])) == pytest.approx([0.002, 0.01, 0.05])
    assert ramp.exponent.high - ramp.exponent.low > first.exponent.high - first.exponent.low


def test_noise_is_estimated_from_the_curves():
    estimates = [isoflop.fit(finals(noise=0.003, seed=seed)).noise.at(3.3) for seed in range(10)]
    assert np.mean(estimates) == pytest.approx(0.003, rel=0.15)


def test_dropped_budgets_have_reasons():
    runs = pd.concat(
        [
            finals(budgets=BUDGETS[:4]),
            finals(budgets=[1e19], shift=5),
            finals(budgets=[2e19], sizes=2),
        ]
    )
    *used, edge, few = isoflop.fit(runs).optima
    assert all(optimum.used for optimum in used)
    assert "smallest size" in edge.reason
    assert "only 2 sizes" in few.reason


def test_bad_tables_get_clear_messages(cli, tmp_path):
    def fit(frame):
        frame.to_csv(tmp_path / "runs.csv", index=False)
        return cli("fit", tmp_path / "runs.csv", "--method", "akima")

    runs = finals()
    assert fit(finals(budgets=BUDGETS[:2])).refuses("runs.csv", "2 budgets", "needs 3")
    assert fit(finals(sizes=2)).refuses("3 sizes")
    assert fit(runs.drop(columns="params")).refuses("--column params=")
    assert fit(runs.drop(columns="loss")).refuses("--column loss=")
    assert fit(runs.assign(loss=-runs.loss)).refuses("negative")
    runs.loc[[0, 7], "loss"] = [np.nan, -1]
    assert "Left out 2 rows at line 2, 9" in fit(runs).out
