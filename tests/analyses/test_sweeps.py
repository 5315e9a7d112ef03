"""Sweeps of any setting, and the recipe that follows from a sweep, the runs or the paper."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from simulation import TRUTH, finals

import isoflop

SIZES = (4e7, 1.2e8, 3.6e8)
RATES = 2.0 ** np.arange(-13, -4)


def grid(**axes):
    return pd.DataFrame(product(*axes.values()), columns=list(axes))


def bowl(values, best):
    return 0.03 * np.log(values / best) ** 2


def best_rate(params):
    return 0.003 * (params / 1e8) ** -0.3


def best_decay(params):
    return 0.1 * (params / 1e8) ** -0.5


def words(result):
    return " ".join(str(result).split())


def found(result):
    return {finding.code: finding for finding in result.findings}


def with_loss(runs, penalty):
    runs = runs if "tokens" in runs else runs.assign(tokens=20 * runs.params)
    return runs.assign(loss=TRUTH.loss(runs.params, runs.tokens) + penalty)


def decay_sweep():
    runs = grid(params=SIZES, lr=RATES, wd=[0.0125, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8])
    penalty = bowl(runs.lr, best_rate(runs.params)) + bowl(runs.wd, best_decay(runs.params))
    return with_loss(runs, penalty).assign(batch_size=256, seq_len=1024)


def test_any_setting_on_a_grid_gets_a_law_and_a_measurement_gets_none():
    runs = decay_sweep()
    laws = isoflop.hparams(runs.assign(grad_norm=runs.loss / 7, min_lr=runs.lr / 10))
    assert list(laws.settings) == ["wd"]
    assert laws.settings["wd"].exponent.value == pytest.approx(-0.5, abs=0.05)
    assert laws.lr.exponent.value == pytest.approx(-0.3, abs=0.05)
    assert [o.settings["wd"] for o in laws.optima] == pytest.approx(
        best_decay(np.array(SIZES)), rel=0.1
    )
    assert laws.predict(1e8).settings["wd"].value == pytest.approx(0.1, rel=0.1)


def test_settings_changed_one_at_a_time():
    base = {"lr": 0.004, "warmup_steps": 1000, "weight_decay": 0.1, "momentum": 0.9}
    changes = {
        "lr": [0.001, 0.002, 0.004, 0.008],
        "warmup_steps": [250, 500, 2000, 4000],
        "weight_decay": [0, 0.2],
        "momentum": [0.8, 0.95],
    }
    runs = pd.DataFrame(
        base | {"params": size, name: value}
        for size in SIZES
        for name, values in changes.items()
        for value in values
    )
    penalty = bowl(runs.lr, best_rate(runs.params)) + (runs.momentum - 0.95) ** 2
    penalty += bowl(runs.warmup_steps, 1000 * (runs.params / 1e8) ** 0.4)
    laws = isoflop.hparams(with_loss(runs, penalty + (runs.weight_decay - 0.1) ** 2))
    assert laws.settings["warmup_steps"].exponent.value == pytest.approx(0.4, abs=0.06)
    assert laws.settings["momentum"] is None
    for best in laws.optima:
        assert best.settings["momentum"] == 0.95
        assert best.settings["weight_decay"] == pytest.approx(0.1, rel=0.25)
        assert "weight_decay" not in best.unbracketed


def test_a_rate_alone_over_sizes_and_lengths_names_the_cells_left_out():
    runs = grid(params=SIZES, tokens=[1e9, 4e9, 16e9], lr=RATES)
    runs = with_loss(runs, bowl(runs.lr, best_rate(runs.params) * (runs.tokens / 4e9) ** 0.15))
    few = runs[runs.lr.between(4e-4, 8e-3) & (runs.lr != 2**-9)]
    laws = isoflop.hparams(few.query("params < 3e8 or tokens < 1e10 or lr < 0.001"))
    assert len(laws.optima) == 8
    assert "360M on 16B tokens, too few" in found(laws)["cells-left-out"].message
    laws = isoflop.hparams(runs)
    exponents = laws.lr.exponent.value, laws.lr.tokens_exponent.value
    assert exponents == pytest.approx((-0.3, 0.15), abs=0.06)
    assert laws.batch_size is laws.optima[0].batch_size is None
    assert "batch" not in str(laws).split("Brackets")[0]


def test_one_cell_or_sizes_that_hardly_vary_give_no_exponent():
    runs = grid(params=[1e8, 1.002e8, 1.005e8], lr=RATES)
    runs = with_loss(runs, bowl(runs.lr, runs.params.rank(method="dense") * 0.002))
    assert isoflop.hparams(runs).lr is None
    for one in (runs[:9], runs[:9][["lr", "loss"]]):
        laws = isoflop.hparams(one)
        assert laws.lr is None
        assert laws.optima[0].lr == pytest.approx(0.002, rel=0.05)
        assert "the best learning rate is 0.00" in laws.headline()


def test_widths_stand_in_for_sizes_and_mixed_sweeps_are_named():
    runs = grid(kind=["mup", "sp"], width=[128, 256, 512, 1024], lr=RATES)
    best = np.where(runs.kind == "sp", 0.5 / runs.width, 0.002)
    runs["loss"] = 3 + 100 / runs.width + bowl(runs.lr, best)
    mup, sp = isoflop.hparams(runs, by="kind")
    assert [mup.lr.exponent.value, sp.lr.exponent.value] == pytest.approx([0, -1], abs=0.03)
    assert sp.predict(2048).lr.value == pytest.approx(0.5 / 2048, rel=0.1)
    assert (sp.size, sp.optima[0].width, sp.optima[0].params) == ("width", 128, None)
    assert "twice the width" in sp.headline()
    assert "'kind'" in found(isoflop.hparams(runs))["mixed-sweeps"].message
    assert isoflop.plot(sp, "sweep-lr")
    with pytest.raises(isoflop.InputError, match="size is missing"):
        isoflop.fit(finals(), sweep=runs)


def test_runs_that_are_a_sweep_advise_their_own_forecast(cli, tmp_path):
    decay_sweep().to_csv(tmp_path / "sweep.csv", index=False)
    law = isoflop.fit(tmp_path / "sweep.csv")
    isoflop.save_fit(law, tmp_path / "fit.json")
    question = ("--params", "1B", "--tokens", "20B", "--json")
    recipe = cli("predict", tmp_path / "fit.json", *question).json["recipe"]
    assert (
        recipe == json.loads(json.dumps(law.predict(params=1e9, tokens=2e10).to_dict()))["recipe"]
    )
    assert recipe["lr"]["value"] == pytest.approx(best_rate(1e9), rel=0.1)
    assert recipe["weight_decay"]["value"] == pytest.approx(best_decay(1e9), rel=0.15)
    assert (recipe["batch_tokens"]["value"], recipe["steps"]) == (2**18, 76294)
    assert recipe["origins"] == {
        "lr": "this sweep",
        "weight_decay": "this sweep",
        "batch_tokens": "these runs",
        "warmup_tokens": "the paper",
        "beta2": "the paper",
    }


@pytest.fixture(scope="module")
def plain():
    return isoflop.fit(finals())


def test_without_settings_the_recipe_is_the_papers(plain):
    forecast = plain.predict(params=1e9, tokens=2e10)
    recipe = forecast.recipe
    assert forecast.hparams is None
    assert set(recipe.origins.values()) == {"the paper"}
    assert recipe.lr.value == pytest.approx(3.69 * 1e9**-0.36)
    assert recipe.batch_tokens.value == 2048 * round(0.000374 * 1e9**0.703)
    assert (recipe.warmup_tokens, recipe.beta2) == (1e9, 0.95)
    assert "From the paper" in words(forecast)
    assert plain.predict(params=1e9, tokens=1e9).recipe.warmup_tokens == 2e8


def test_settings_that_the_runs_hold_fixed_are_kept():
    runs = finals().assign(lr=3e-4, batch_size=64, seq_len=1024, warmup_steps=500, beta2=0.95)
    forecast = isoflop.predict(runs, params=1e9, tokens=2e10)
    recipe = forecast.recipe
    assert forecast.hparams is None
    assert (recipe.lr.value, recipe.batch_tokens.value, recipe.warmup_steps) == (3e-4, 2**16, 500)
    assert (recipe.origins["lr"], recipe.beta2) == ("these runs", 0.99)


def test_a_dictated_batch_moves_the_rate_as_in_public_sweeps(plain):
    model = {"params": 1e9, "tokens": 2e10}
    usual = plain.predict(**model).recipe
    small, large = plain.predict(**model, batch_tokens=usual.batch_tokens.value * np.r_[0.25, 8])
    assert small.recipe.lr.low < small.recipe.lr.value < usual.lr.value / 2
    assert small.recipe.steps == pytest.approx(4 * usual.steps, rel=1e-3)
    assert ["batch-too-large" in found(forecast) for forecast in (small, large)] == [False, True]
    for batch in (0.5, "1T"):
        with pytest.raises(isoflop.InputError, match="whole run"):
            plain.predict(**model, batch_tokens=batch)


def test_a_dictated_batch_moves_the_rate_as_the_sweep_shows():
    runs = grid(params=SIZES, lr=2.0 ** np.arange(-14, -2), batch_tokens=2.0 ** np.arange(17, 22))
    ratio = runs.batch_tokens / 2**19
    penalty = bowl(runs.lr, best_rate(runs.params) * ratio**0.9) + bowl(ratio, 1)
    forecast = isoflop.predict(with_loss(runs, penalty), params=1e8, tokens=2e9, batch_tokens=2**21)
    assert forecast.recipe.lr.value == pytest.approx(0.003 * 4**0.9, rel=0.1)
    assert forecast.recipe.origins["batch_tokens"] == "given"
    assert "as in this sweep" in words(forecast)


def test_the_best_rate_of_one_size_is_carried_by_the_papers_exponent():
    runs = grid(params=[1e7], lr=RATES)
    sweep = with_loss(runs, bowl(runs.lr, 0.004)).assign(batch_tokens=2**15)
    recipe = isoflop.predict(finals(), params=1e9, tokens=2e10, sweep=sweep).recipe
    assert recipe.lr.value == pytest.approx(0.004 * 100**-0.36, rel=0.05)
    assert recipe.batch_tokens.value == pytest.approx(2**15 * 100**0.703, rel=0.01)
