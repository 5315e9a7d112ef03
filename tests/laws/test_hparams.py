from itertools import product

import numpy as np
import pandas as pd
import pytest
from simulation import TRUTH, finals

import isoflop
from isoflop.laws.tuning.sweep import loss_at, lowest_by_setting


def best(params, tokens):
    return 0.004 * (params / 1e8) ** -0.35, 100 * (params / 1e8) ** 0.2 * (tokens / 2e9) ** 0.45


def mistuning(params, tokens, lr, batch):
    best_lr, best_batch = best(params, tokens)
    return 0.02 * np.log(lr / best_lr) ** 2 + 0.03 * np.log(batch / best_batch) ** 2


def sweep(sizes, ratios=(20,), beta2s=(0.99,)):
    grid = product(sizes, ratios, 0.0005 * 2.0 ** np.arange(8), 2.0 ** np.arange(1, 12), beta2s)
    rows = pd.DataFrame(grid, columns=["params", "tokens", "lr", "batch_size", "beta2"])
    rows["tokens"] *= rows.params
    penalty = (
        mistuning(rows.params, rows.tokens, rows.lr, rows.batch_size)
        + (0.99 - rows.beta2) * 30 / rows.batch_size
    )
    return rows.assign(loss=TRUTH.loss(rows.params, rows.tokens) + penalty)


def test_laws_in_size_and_tokens_are_recovered():
    laws = isoflop.hparams(sweep([2e7, 6e7, 2e8], ratios=(5, 20, 80))).to_dict()
    found = [
        laws[name][key]["value"]
        for name in ("lr", "batch_size")
        for key in ("exponent", "tokens_exponent")
    ]
    assert found == pytest.approx([-0.35, 0, 0.2, 0.45], abs=0.02)


def test_the_window_the_choice_of_beta2_and_its_fixed_fit():
    laws = isoflop.hparams(sweep([5e6, 2e7, 6e7, 2e8], beta2s=(0.95, 0.99)), max_params="100M")
    assert [(o.used, o.beta2) for o in laws.optima] == [(True, 0.99)] * 3 + [(False, 0.99)]
    assert laws.optima[-1].law_excess_loss < 0.001
    low, high = laws.fixed_beta2
    assert low.worst_excess_loss > 0.02 > high.worst_excess_loss
    assert low.batch_size_exponent.value < high.batch_size_exponent.value - 0.1
    assert laws.predict("1B").extrapolated
    assert laws.predict("50M").lr.value == pytest.approx(best(5e7, 1e9)[0], rel=0.05)


def test_an_optimum_on_the_edge_is_flagged_and_left_out():
    laws = isoflop.hparams(sweep([5e6, 6e7, 2e8, 6e8]), where="lr<0.01")
    assert [(o.lr_bracketed, o.used) for o in laws.optima][::2] == [(False, False), (True, True)]
    assert laws.findings[0].code == "not-bracketed"
    with pytest.raises(isoflop.InputError, match="no sweep"):
        isoflop.hparams(finals().assign(lr=0.1, batch_size=8))


def test_ideal_tuning_recovers_the_truth_of_a_mistuned_study():
    runs = finals(budgets=1e16 * 2.0 ** np.arange(9), sizes=11).assign(lr=0.004, batch_size=16)
    runs["loss"] += mistuning(runs.params, runs.tokens, runs.lr, runs.batch_size)
    trials = sweep(np.geomspace(1.4e6, 1e9, 12), ratios=2.0 ** np.arange(1, 9))
    law = isoflop.fit(runs, sweep=trials, noise=0.001)
    assert abs(law.ideal_tuning.observed_exponent.value - TRUTH.exponent) > 0.02
    assert law.ideal_tuning.exponent.value == pytest.approx(TRUTH.exponent, abs=0.005)
    assert law.predict(1e19).hparams.source == "the sweep"
    assert "no-ideal-tuning" not in {finding.code for finding in law.findings}
    law = isoflop.fit(runs, sweep=sweep([1e7, 1e8]))
    assert law.ideal_tuning is None
    assert "no-ideal-tuning" in {finding.code for finding in law.findings}


def test_the_papers_laws(cli, data):
    window = ("--where", "params>2.5e7", "--where", "params<1.1e8", "--json")
    laws = cli("hparams", data / "porian2024/hparam_sweep.csv", *window).json
    assert laws["batch_size"]["exponent"]["value"] == pytest.approx(0.703, abs=0.01)
    assert laws["lr"]["exponent"]["value"] == pytest.approx(-0.360, abs=0.01)


def test_the_loss_between_the_trials_of_a_search():
    star = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)])

    def loss(up, across):
        return np.exp(1 + 0.02 * up**2 + 0.01 * across**2 - 0.01 * up * across + 0.005 * up)

    cell = pd.DataFrame(
        {"lr": 2.0 ** star[:, 0], "batch": 2.0 ** star[:, 1], "loss": loss(*star.T)}
    )
    assert loss_at(lowest_by_setting(cell), 2**0.4, 2**-0.3) == pytest.approx(loss(0.4, -0.3))
    assert loss_at(lowest_by_setting(cell), 50, 50) is None


def test_a_sweep_is_recounted_as_the_law_that_it_serves():
    shape = {"width": 100, "vocab_size": 50_000}
    trials = sweep([1e7, 3e7, 1e8, 3e8]).assign(size_convention="with-head", **shape)
    headless = trials.assign(params=trials.params - 5e6, size_convention="no-head")
    expected = isoflop.hparams(trials).lr.exponent.value
    assert abs(isoflop.hparams(headless).lr.exponent.value - expected) > 0.03
    assert isoflop.hparams(headless, size="with-head").lr.exponent.value == pytest.approx(expected)
    law = isoflop.fit(finals().assign(size_convention="with-head"), sweep=headless)
    assert law.hparams.lr.exponent.value == pytest.approx(expected)


@pytest.mark.parametrize("option", [{"method": "surface"}, {"sweep": "other.csv"}])
def test_options_that_cannot_apply_to_a_sweep_are_refused(option):
    with pytest.raises(isoflop.InputError, match=f"--{min(option)}"):
        isoflop.hparams(sweep([1e7, 1e8]), **option)
