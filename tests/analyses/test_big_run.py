"""What a plan for a large run adds to a forecast: hardware, serving and a shape."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar
from simulation import TRUTH, finals

import isoflop

FLOPS, SERVED = 1e20, 3e11


@pytest.mark.parametrize(
    ("time", "hours"),
    [
        *(("6w", 1008), ("10d", 240), ("36h", 36), ("90min", 1.5), ("1w 3d", 240), (" 2 Days", 48)),
        *(("1h30min", 1.5), ("2mo", 1440), ("2k", 2000), ("1.5M", 1.5e6), ("1e3", 1000), (7, 7)),
    ],
)
def test_a_time_has_its_unit(time, hours):
    forecast = isoflop.predict("hoffmann", gpu="H100", hours=time)
    assert forecast.flops.value == pytest.approx(989e12 * 0.4 * 3600 * hours)


@pytest.mark.parametrize(
    "peak", ["989T", "989 TFLOPS", "989 TFLOP/s", "0.989PF", "9.89e14", 989e12]
)
def test_a_gpu_is_given_by_its_peak(peak):
    forecast = isoflop.predict("hoffmann", gpus=2, gpu=peak, hours=1, utilization="35%")
    assert forecast.flops.value == pytest.approx(2 * 989e12 * 0.35 * 3600)
    assert forecast.to_dict()["hardware"]["utilization"] == 0.35
    assert "35% of 989 TFLOP/s" in " ".join(str(forecast).split())


@pytest.mark.parametrize(
    ("gpu", "time", "words"),
    [
        *(("H100", time, "6min, 6mo or 6e6") for time in ("6m", "6M")),
        *(("H100", time, "not a time") for time in ("6 fortnights", "2-00:00", "-6w", "1h30m")),
        ("H100", "0w", "above 0"),
        *((gpu, "1", "gpu=.989T") for gpu in ("989", "H800", "910B", "TPU v5")),
    ],
)
def test_unclear_hardware_is_refused(gpu, time, words):
    with pytest.raises(isoflop.InputError, match=words):
        isoflop.predict("hoffmann", gpus=8, gpu=gpu, hours=time)


def cheapest_size(loss):
    """To train and serve, under the truth."""

    def total(x):
        tokens = (TRUTH.B / (loss - TRUTH.E - TRUTH.A / np.exp(x) ** TRUTH.alpha)) ** (
            1 / TRUTH.beta
        )
        return np.log(6 * tokens + 2 * SERVED) + x

    smallest = np.log(TRUTH.A / (loss - TRUTH.E)) / TRUTH.alpha
    return np.exp(minimize_scalar(total, bounds=(smallest + 0.01, smallest + 5)).x)


@pytest.fixture(scope="module")
def law():
    runs = finals()
    return isoflop.fit(runs.assign(lr=2 * runs["params"] ** -0.33, batch_size=64), method="surface")


def test_the_model_to_serve_spends_the_budget_and_is_the_cheapest_of_its_loss(law):
    def loss(size):
        return TRUTH.loss(size, FLOPS / 6 / size)

    best = TRUTH.params(FLOPS)
    size = brentq(lambda size: cheapest_size(loss(size)) - size, best / 30, best)
    forecast = law.predict(FLOPS, inference_tokens=SERVED)
    advised, choices = forecast.serving.recommended, forecast.serving.choices
    assert advised.params.value == pytest.approx(size, rel=0.01)
    assert [choice.params for choice in choices if choice.recommended] == [advised.params.value]
    assert len(choices) == 4
    for choice in choices:
        assert 6 * choice.params * choice.tokens == pytest.approx(FLOPS)
        assert choice.loss_given_up.value == pytest.approx(
            loss(choice.params) - loss(best), abs=2e-3
        )
        assert choice.serving_saved == pytest.approx(1 - choice.params / best, abs=0.01)

    plain = law.predict(FLOPS)
    assert (forecast.params, forecast.loss, forecast.hparams) == (
        plain.params,
        plain.loss,
        plain.hparams,
    )
    text = " ".join(str(forecast).split())
    assert "serve" in forecast.headline()
    assert "more than the budget" in text
    rates = [dict(each.rows())["learning rate"] for each in (advised, plain)]
    assert [rate in text for rate in rates] == [True, False]


def test_with_a_target_loss_the_model_to_serve_reaches_it(law):
    advised = law.predict(loss=2.8, inference_tokens=SERVED).serving.recommended
    assert advised.params.value == pytest.approx(cheapest_size(2.8), rel=0.01)
    assert advised.loss.value == pytest.approx(2.8, abs=1e-3)


def test_the_model_to_serve_keeps_to_the_limits_on_data_and_memory():
    law = isoflop.fit(finals(noise=0.002))
    limits = {"unique_tokens": 4e9, "max_total_params": 5e9}
    forecast = law.predict(FLOPS, inference_tokens=SERVED, **limits)
    advised = forecast.serving.recommended
    assert advised.params.value < 0.9 * forecast.params.value
    assert advised.epochs.value == pytest.approx(FLOPS / 6 / advised.params.value / 4e9)
    assert advised.total_params.value == 5e9

    def total(size):
        tokens = law.predict(loss=advised.loss.value, params=size, **limits).tokens.value
        return size * (6 * tokens + 2 * SERVED)

    assert np.argmin([total(times * advised.params.value) for times in (0.95, 1, 1.05)]) == 1


def family(depths):
    """Plain blocks, not the trainer's gated ones."""
    runs = pd.DataFrame({"width": [256, 512, 1024], "depth": depths, "vocab_size": 32000})
    runs = runs.eval("params = 12 * depth * width**2 + vocab_size * width").eval(
        "tokens = 20 * params"
    )
    return runs.assign(loss=TRUTH.loss(runs["params"], runs["tokens"]))


@pytest.mark.parametrize(
    ("depths", "depth"), [([4, 8, 16], 32), ([12, 12, 12], 12), ([8, 11, 16], 22.6)]
)
def test_a_shape_continues_the_runs_trend(depths, depth, tmp_path):
    size = 12 * depth * 2048**2 + 32000 * 2048
    isoflop.save_fit(isoflop.fit(family(depths)), tmp_path / "law.json")
    forecast = isoflop.predict(tmp_path / "law.json", params=size, tokens_per_param=20)
    shape = forecast.shape
    assert (shape.width, shape.depth, shape.advised) == (2048, pytest.approx(depth, abs=1), True)
    assert "depth, width" in str(forecast)


def test_no_shape_is_advised_far_from_the_runs_or_without_theirs():
    runs = family([4, 8, 16])
    for shown, size in ((runs, 4e11), (runs.drop(columns="depth"), 5e8)):
        forecast = isoflop.predict(shown, params=size, tokens_per_param=20)
        assert forecast.shape.params == pytest.approx(size, rel=0.1)
        assert not forecast.shape.advised
        assert "depth, width" not in str(forecast)


def test_the_sizes_that_waste_little_are_said_relative_to_the_best(law):
    def waste(times):
        size = times * TRUTH.params(FLOPS)
        return TRUTH.loss(size, FLOPS / 6 / size) - TRUTH.best_loss(FLOPS / 1.05)

    low, high = brentq(waste, 0.1, 1), brentq(waste, 1, 10)
    assert f"{low:.2g} to {high:.2g} times the best" in str(law.predict(FLOPS))
