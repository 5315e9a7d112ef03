"""The forecaster's intervals follow the evidence, and are neither too narrow nor too wide."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from simulation import TRUTH, Truth, finals

import isoflop
from isoflop.laws.coupled import Coupled
from isoflop.laws.forecaster import SIZE_ERROR, Inference
from isoflop.laws.priors import LEARNED

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
import cases


def ladder(truth=TRUTH, noise=0.003, seed=0, top=1e9):
    params = np.geomspace(top / 25, top, 5)
    loss = truth.loss(params, 20 * params) + np.random.default_rng(seed).normal(0, noise, 5)
    return pd.DataFrame({"params": params, "tokens": 20 * params, "loss": loss})


def width(estimate):
    return np.log(estimate.high / estimate.low)


def codes(result):
    return {finding.code for finding in result.findings}


def test_truths_from_the_priors_fall_evenly_among_the_draws():
    """A calibrated forecast puts the truth at a uniform rank; a wide one puts it in the middle."""
    sizes = np.geomspace(5e7, 8e8, 5)
    params, tokens = np.tile(sizes, 4), np.outer([5, 15, 45, 135], sizes).ravel()
    coupled, rng, ranks = Coupled(np.log(params * tokens).max(), ()), np.random.default_rng(0), []
    law, target = coupled.law(LEARNED), (1e10, 3e11)
    reach = np.log(np.prod(target)) - coupled.log_top
    for seed in range(60):
        theta = law.table[0] + np.append(1, law.table[1, 1:] * rng.standard_t(4, 5))
        truth = coupled.surface(law.named(theta.clip(*law.table[2:])[None]))
        loss = truth.draws(params, tokens) * np.exp(rng.normal(0, 0.003, len(params)))
        runs = pd.DataFrame({"params": params, "tokens": tokens, "loss": loss})
        found = Inference(runs.eval("flops = 6 * params * tokens"), LEARNED).law(seed)
        strays = np.hypot(
            [0.003 / 3**0.5, SIZE_ERROR],
            [LEARNED.loss_drift * reach**0.5, LEARNED.size_drift * reach],
        ) * rng.standard_t(3, 2)
        draws = np.log(found.loss_of(*target)), found.log_best_sizes(6 * np.prod(target))
        real = np.log(truth.draws(*target)), truth.log_best_size(np.log(np.prod(target)))
        ranks.append(np.mean(draws < real + strays[:, None], axis=1))
    distance = np.abs(np.array(ranks) - 0.5)
    assert (np.mean(distance < 0.475, axis=0) >= 0.88).all()
    # Intervals that are half as wide again would hold 70% of the truths in their middle half.
    assert np.mean(distance < 0.25, axis=0) == pytest.approx([0.5, 0.5], abs=0.15)


def test_more_seeds_make_a_ladder_surer():
    one = ladder()
    eight = pd.concat([one.assign(seed=seed) for seed in range(8)])
    few, many = (
        isoflop.predict(runs, params=5e9, tokens=1e11, noise=0.01) for runs in (one, eight)
    )
    assert width(many.loss) < 0.95 * width(few.loss)


def test_noisy_runs_lean_on_the_priors():
    steep = ladder(Truth(E=0.3))
    exact, noisy = (isoflop.predict(steep, params=5e9, tokens=1e11, noise=n) for n in (0.003, 0.1))
    assert noisy.loss.value > 1.02 * exact.loss.value and width(noisy.loss) > 1.5 * width(
        exact.loss
    )


@pytest.mark.parametrize("runs", [ladder(), finals(noise=0.002)], ids=["ladder", "grid"])
def test_one_sound_far_run_never_makes_a_forecast_less_sure(runs):
    top = runs.loc[runs.loss.idxmin()] * 10
    far = pd.DataFrame([top]).assign(loss=TRUTH.loss(top.params, top.tokens))
    before, after = isoflop.fit(runs), isoflop.fit(pd.concat([runs, far]))
    for flops in before.flops_range[1] * np.array([1, 100, 1e4]):
        old, new = before.predict(flops), after.predict(flops)
        # The allowance is for the chance in a thousand draws.
        assert width(new.params) < 1.03 * width(old.params)
        assert width(new.loss) < 1.03 * width(old.loss)


def test_handicapped_small_runs_do_not_pass_for_a_floor():
    truth = Truth(1.2, 40, 90, 0.2, 0.21)
    runs = finals(truth, budgets=1e17 * 2.0 ** np.arange(7), noise=0.002)
    runs["loss"] += 0.4 * (6 * runs.params * runs.tokens / 1e17) ** -0.8
    forecast = isoflop.predict(runs, 1e21)
    real = truth.loss(forecast.params.value, forecast.tokens.value)
    assert forecast.loss.covers(real) and forecast.loss.value == pytest.approx(real, rel=0.03)
    assert isoflop.predict(runs, 1e21, method="akima").loss.value > 1.06 * real
    small = runs.iloc[3]
    at_home = isoflop.predict(runs, params=small.params, tokens=small.tokens).loss
    assert at_home.value == pytest.approx(small.loss, rel=0.02)


def test_a_study_that_cannot_forecast_itself_is_told_so_and_gets_wide_intervals():
    sound = ladder(noise=0.001)
    breaking = sound.assign(loss=sound.loss * [1, 1, 1, 0.93, 0.82])
    usual, odd = (isoflop.predict(runs, params=5e9, tokens=1e11) for runs in (sound, breaking))
    assert "fails-backtest" in codes(odd) - codes(usual)
    assert width(odd.loss) > 3 * width(usual.loss)


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    from isoflop.laws.engine import posterior

    minimise = posterior.minimise
    assert "not-converged" not in codes(isoflop.fit(ladder()))
    monkeypatch.setattr(posterior, "minimise", lambda *a, **k: minimise(*a, **k | {"steps": 1}))
    assert "not-converged" in codes(isoflop.fit(ladder()))


def marks(studies):
    def ask(case):
        law = Inference(case.runs, LEARNED).law(0)
        found = [isoflop.Estimate.of_draws(law.loss_of(**asked)) for asked in case.questions]
        return [(loss.value, loss.low, loss.high) for loss in found]

    of_loss = [case for case in cases.cut_studies(studies) if case.kind != "size"]
    return cases.marks_by(cases.answer(of_loss, ask), "kind")


def test_intervals_on_public_studies_hold_and_are_as_wide_as_each_needs(data):
    studies = cases.read_studies(data / "studies")
    kempner, fantastic = (
        marks({name: runs for name, runs in studies.items() if name.startswith(source)})
        for source in ("kempner", "fantastic")
    )
    assert kempner.held.min() >= 0.9 and kempner.mean_error["loss"] <= kempner.mean_error["ladder"]
    assert fantastic.held.min() >= 0.9 and fantastic.half_width.max() < 0.025
    other = marks(cases.read_studies(data / "other-fields"))
    assert other.held @ other.cases >= 8 and other.half_width.min() > 0.1
