import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.special import huber
from simulation import BUDGETS, TRUTH, Truth, finals, logs, scattered_runs

import isoflop
from isoflop.laws.power import HUBER_DELTA


@pytest.mark.parametrize("method", ["akima", "parabola", "envelope", "surface"])
def test_every_method_recovers_size_and_loss(method):
    for runs in (finals(noise=0.001), logs(runs=20, records=2000)):
        law = isoflop.fit(runs, method=method)
        assert law.exponent.value == pytest.approx(TRUTH.exponent, abs=0.025)
        forecast = law.predict(5e19)
        assert forecast.params.value == pytest.approx(TRUTH.params(5e19), rel=0.12)
        assert forecast.loss.value == pytest.approx(TRUTH.best_loss(5e19), abs=0.02)


@pytest.mark.parametrize("method", ["akima", "parabola", "envelope"])
@pytest.mark.parametrize("shape", [[3.0, 3.1, 3.13, 3.1, 3.01], [3.3, 3.1, 3.03, 3.001, 3.0]])
def test_a_concave_or_one_sided_curve_is_no_minimum(method, shape):
    runs = finals(sizes=5)
    runs.loc[runs.index[-5:], "loss"] = shape
    assert not isoflop.fit(runs, method=method, noise=1e-3).optima[-1].used


def test_scattered_runs_get_a_surface_that_scipy_cannot_improve():
    runs = scattered_runs()
    law = isoflop.fit(runs, method="surface")
    assert isoflop.fit(runs).surface.alpha.value == law.surface.alpha.value

    def residual(theta):
        truth = Truth(*np.exp(theta[:3]), *theta[3:])
        return np.log(np.array(truth.loss(runs.params, runs.tokens) / runs.loss))

    E, A, B, alpha, beta, _ = (estimate["value"] for estimate in law.surface.to_dict().values())
    start = [*np.log([TRUTH.E, TRUTH.A, TRUTH.B]), TRUTH.alpha, TRUTH.beta]
    reference = least_squares(
        residual, start, loss="huber", f_scale=HUBER_DELTA, x_scale="jac", max_nfev=5000
    )
    assert huber(
        HUBER_DELTA, residual([*np.log([E, A, B]), alpha, beta])
    ).sum() <= reference.cost * (1 + 1e-5)
    assert law.predict(1e21).params.value == pytest.approx(Truth(E, A, B, alpha, beta).params(1e21))
    assert isoflop.fit(runs, method="surface-tied").exponent.value == 0.5


def test_a_fixed_ratio_of_tokens_to_size_cannot_give_an_additive_surface():
    params = np.geomspace(1e7, 1e9, 12)
    with pytest.raises(isoflop.InputError, match="other lengths"):
        isoflop.fit(
            pd.DataFrame({"N": params, "D": 20 * params, "loss": TRUTH.loss(params, 20 * params)}),
            method="surface",
        )


def test_epochs_chinchilla_fit_also_with_every_row_ten_times(data):
    points = pd.read_csv(data / "chinchilla/svg_extracted_data.csv")
    for runs in (points, pd.concat([points] * 10)):
        surface = isoflop.fit(runs, method="surface", where="loss<3.44").surface
        assert [surface.E.value, surface.alpha.value, surface.beta.value] == pytest.approx(
            [1.817, 0.348, 0.366], abs=0.01
        )


def test_the_loss_law_forecasts_the_papers_larger_run(paper_points):
    law = isoflop.fit(paper_points, where=["dataset=refinedweb", "experiment=tuned"])
    assert law.predict(8e19).loss.value == pytest.approx(2.943, abs=0.02)
    assert law.loss_law.irreducible.value == pytest.approx(1.62, abs=0.03)
    assert law.accuracy[-1].cost_flops == pytest.approx(1.54e20, rel=0.01)
    cosine = isoflop.fit(paper_points, where=["dataset=refinedweb", "experiment=cosine"])
    assert cosine.accuracy[-1].cost_flops == pytest.approx(2.99e20, rel=0.03)


def test_the_floor_is_identified_only_where_the_data_bend():
    assert isoflop.fit(finals(noise=0.001)).loss_law.identified
    straight = isoflop.fit(finals(Truth(E=0), noise=0.003))
    assert not straight.loss_law.identified
    assert "not identified" in " ".join(str(straight).split())


def test_the_noise_of_real_repeats(data, cli):
    noise = cli("noise", data / "repeats/val_loss.csv", "--json").json
    assert noise["losses"][0] == pytest.approx(3.2776, abs=1e-4)
    assert noise["stds"][0] == pytest.approx(0.0041, rel=0.1)
    assert isoflop.fit(finals(), noise=data / "repeats/val_loss.csv").noise.stds == tuple(
        noise["stds"]
    )


def test_recounting_the_head_matches_the_experiment_that_counted_it(paper_points):
    for dataset in ("refinedweb", "openwebtext2"):
        kaplan, counted = (
            [f"dataset={dataset}", f"experiment={name}"] for name in ("kaplan", "head-flops")
        )
        recounted = isoflop.fit(paper_points, where=kaplan, size="with-head", interval="paper")
        assert recounted.exponent.value == pytest.approx(
            isoflop.fit(paper_points, where=counted, interval="paper").exponent.value, abs=0.02
        )
    with pytest.raises(isoflop.InputError, match="needs 'width'"):
        isoflop.fit(finals(), set={"size_convention": "no-head"}, size="with-head")


def test_a_saved_fit_predicts_the_same(cli, tmp_path):
    pd.concat([finals().assign(data="a"), scattered_runs().assign(data="b")]).to_csv(
        runs := tmp_path / "runs.csv"
    )
    saved = tmp_path / "fit.json"
    assert cli("fit", runs, "--by", "data", "--out", saved).code == 0
    ask = ("--flops", BUDGETS[-1] * 50, "--json")
    assert cli("predict", saved, *ask).json == cli("predict", runs, "--by", "data", *ask).json
    assert cli("predict", saved, "--seed", 1, *ask).refuses("--seed")
    assert cli("fit", runs, "--by", "data", "--out", runs).refuses("not a saved fit")
    with pytest.raises(isoflop.InputError, match="can be saved"):
        isoflop.save_fit(isoflop.predict(saved, 1e20), tmp_path / "forecast.json")
    saved.write_text(saved.read_text().replace('"params_law"', '"x"'))
    assert cli("predict", saved, *ask).refuses("damaged")


def test_the_floors_interval_reaches_towards_zero_where_there_is_none():
    runs = finals(Truth(E=0), noise=0.002, seed=1)
    law = isoflop.fit(runs.assign(loss=runs.loss - 0.1)).loss_law  # so that noise suggests no floor
    assert np.mean(law.floor[1:] <= 1.01 * law.floor[0]) > 0.3
