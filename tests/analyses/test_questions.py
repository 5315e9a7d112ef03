"""Properties that hold between the answers to different questions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulation import finals

import isoflop

# FLOPs for one parameter and token: plain, with attention, and with embeddings among the sizes.
COSTS = {
    "6ND": lambda params: 6 + 0 * params,
    "attention": lambda params: 6 * (1 + 300 / np.cbrt(params)),
    "embeddings": lambda params: 6.5 * (1 - 2e4 / np.cbrt(params) ** 2 / 2),
}


@cache
def fitted(method, cost):
    runs = finals(noise=0.002)
    tokens = runs.tokens * 6 / COSTS[cost](runs.params)
    loss = runs.loss + 2100 * (tokens**-0.37 - runs.tokens**-0.37)
    runs = runs.assign(flops=6 * runs.params * runs.tokens, tokens=tokens, loss=loss)
    return isoflop.fit(runs, method=method), runs


laws = st.tuples(st.sampled_from(["auto", "akima", "surface"]), st.sampled_from(list(COSTS)))
budgets = st.floats(17, 24).map(lambda power: 10**power)


def amounts(forecast):
    return {name: getattr(forecast, name).value for name in ("flops", "params", "tokens", "loss")}


@given(laws, budgets)
def test_budget_size_tokens_and_loss_each_give_the_same_best_model(which, flops):
    law = fitted(*which)[0]
    best = amounts(law.predict(flops))
    for name in ("params", "tokens", "loss"):
        assert amounts(law.predict(**{name: best[name]})) == pytest.approx(best, rel=0.005)


@given(laws, budgets, st.floats(-1.2, 1.2))
def test_any_two_amounts_give_the_others(which, flops, offset):
    law = fitted(*which)[0]
    model = amounts(law.predict(flops, params=law.predict(flops).params.value * np.exp(offset)))
    known = model | {"tokens_per_param": model["tokens"] / model["params"]}
    for names in (
        *("flops tokens", "params tokens", "loss params", "loss tokens"),
        *("flops tokens_per_param", "params tokens_per_param", "tokens tokens_per_param"),
    ):
        asked = {name: known[name] for name in names.split()}
        assert amounts(law.predict(**asked)) == pytest.approx(model, rel=0.005), names


@given(laws, budgets)
def test_the_recommended_size_has_the_lowest_forecast_at_its_budget(which, flops):
    law = fitted(*which)[0]
    size = law.predict(flops).params.value
    below, best, above = law.predict(flops, params=size * np.array([0.99, 1, 1.01]))
    assert best.loss.value < min(below.loss.value, above.loss.value)
    assert best.compute_overhead.value == pytest.approx(1, abs=1e-6)


def test_the_tokens_that_may_reach_a_loss_are_those_whose_interval_holds_it():
    law = fitted("auto", "attention")[0]
    loss = law.predict(params=2e9, tokens=2e10).loss.value
    tokens = law.predict(params=2e9, loss=loss).tokens
    assert law.predict(params=2e9, tokens=tokens.low).loss.low == pytest.approx(loss, rel=0.005)
    assert law.predict(params=2e9, tokens=tokens.high).loss.high == pytest.approx(loss, rel=0.005)


@pytest.mark.parametrize("cost", COSTS)
def test_a_token_costs_what_its_size_costs_at_any_budget(cost):
    law, runs = fitted("auto", cost)
    for params in (runs.params.min(), runs.params.median(), runs.params.max()):
        tokens = law.predict(1e22, params=params).tokens.value
        assert 1e22 / params / tokens == pytest.approx(COSTS[cost](params), rel=0.02)


def test_flops_that_are_only_rounded_cost_the_same_at_every_size():
    params = np.geomspace(4.1e7, 1.3e9, 6)
    runs = pd.DataFrame({"params": params, "tokens": 20 * params, "loss": 2 + 40 * params**-0.2})
    runs["flops"] = [float(f"{flops:.1e}") for flops in 120 * params**2]
    small, large = isoflop.predict(runs, params=[1e7, 1e12], tokens=1e12)
    assert large.flops.value / small.flops.value == pytest.approx(1e5)


@pytest.mark.parametrize(
    ("loss", "flops", "size"), [(0.31, 1, 1), (1, 1 / 3, 1), (1.44, 1e-4, 0.01)]
)
def test_a_change_of_unit_only_rescales(loss, flops, size):
    law, runs = fitted("auto", "attention")
    scaled = runs * pd.Series({"loss": loss, "flops": flops, "params": size, "tokens": size})
    before, after = law.predict(1e21), isoflop.predict(scaled, 1e21 * flops)
    for name, unit in (("loss", loss), ("params", size), ("tokens", size)):
        expected = getattr(before, name).map(lambda value, unit=unit: value * unit)
        found = getattr(after, name)
        assert [found.value, found.low, found.high] == pytest.approx(
            [expected.value, expected.low, expected.high], rel=2e-3
        )


def test_a_fits_words_and_formulas_are_those_of_its_forecasts():
    runs = finals(noise=0.002)
    # Small budgets that favour small models tilt the line through the minima, and not the top.
    handicap = 0.02 * np.log(runs.tokens / runs.params) * (runs.params * runs.tokens < 1e17)
    law = isoflop.fit(runs.assign(loss=runs.loss - 4 * handicap))
    own, size = law.forecaster, law.predict(1e25).params.value
    assert own.coefficient.value * 1e25**own.exponent.value == pytest.approx(size, rel=1e-4)
    assert abs(law.exponent.value - own.exponent.value) > 0.05
    text = " ".join(str(law).split())
    assert f"C^a with a = {own.exponent.text()}" in text
    assert f"has a = {law.exponent.text()}" in text.partition("As a check")[2]


def test_real_studies_that_state_their_flops(data):
    cerebras = isoflop.fit(data / "studies/cerebras-pile.csv")
    forward = cerebras.predict(7e23, params="13B")
    back = cerebras.predict(loss=forward.loss.value, params="13B")
    assert amounts(back) == pytest.approx(amounts(forward), rel=0.005)
    marin = isoflop.predict(data / "studies/marin-comma.csv", 3e20, params="156.5M")
    assert marin.tokens.value == pytest.approx(430e9, rel=0.02)
