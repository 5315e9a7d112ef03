import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import least_squares

import isoflop
from isoflop import InputError, fit_formula

ROOT = Path(__file__).parents[2]
TRUE = {"e": 1.7, "a": 400, "b": 410, "alpha": 0.34, "beta": 0.28}
SLOPES = np.array([-1.5, 0.4, -0.5])


def line(x, a=0.0, b=0.0):
    return a + b * x


def surface(params, tokens, e=1, a=1, b=1, alpha=0.5, beta=0.5):
    return e + a / params**alpha + b / tokens**beta


def mixing(w, t=(0, 0, 0), floor=2):
    return floor + np.exp(w @ t)


def lines(rows=30, seed=0):
    x = np.linspace(0, 1, rows)
    return pd.DataFrame({"x": x, "loss": 3 - x + np.random.default_rng(seed).normal(0, 0.02, rows)})


def grid(noise):
    sizes, tokens = map(np.ravel, np.meshgrid(np.logspace(7, 9, 6), np.logspace(9, 11, 5)))
    losses = surface(sizes, tokens, **TRUE) + np.random.default_rng(0).normal(0, noise, 30)
    return pd.DataFrame({"params": sizes, "tokens": tokens, "loss": losses})


def mixtures():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.dirichlet([1, 1, 1], 60), columns=["w_web", "w_code", "w_books"])
    return runs.assign(loss=mixing(runs.to_numpy(), SLOPES, 2.5) + rng.normal(0, 0.01, 60))


def values(fit):
    return [estimate.value for estimate in fit.parameters.values()]


def codes(result):
    return [finding.code for finding in result.findings]


def test_exact_losses_give_back_parameters_of_any_scale():
    fit = fit_formula(surface, grid(0))
    assert fit.converged
    assert values(fit) == pytest.approx(list(TRUE.values()), rel=1e-5)
    assert codes(fit) == ["formula-not-calibrated"]


@pytest.mark.parametrize(("across", "up"), [(1e20, 1), (1e-12, 1), (1, 1e-9), (1e-6, 1e12)])
def test_a_change_of_unit_only_rescales(across, up):
    plain, scaled = (fit_formula(line, lines() * units) for units in ([1, 1], [across, up]))
    for end in ("value", "low", "high"):
        slope = getattr(scaled.parameters["b"], end) * across / up
        assert slope == pytest.approx(getattr(plain.parameters["b"], end), rel=1e-3)


def test_a_curved_law_agrees_with_scipy():
    runs = grid(0.005)
    fit = fit_formula(surface, runs)

    def misses(theta):
        return surface(runs.params, runs.tokens, *theta) - runs.loss

    found = least_squares(misses, list(TRUE.values()), x_scale="jac")
    deviation = np.median(np.sort(np.abs(misses(values(fit))))[4:]) / stats.norm.ppf(0.75)
    robust = least_squares(misses, found.x, x_scale="jac", loss="cauchy", f_scale=4 * deviation)
    errors = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)) * 2 * found.cost / 25)
    assert (np.abs(values(fit) - robust.x) < 0.05 * errors).all()
    widths = [one.high - one.low for one in fit.parameters.values()]
    assert widths == pytest.approx(2 * stats.t.ppf(0.975, 25) * errors, rel=0.15)


def test_a_forecast_far_along_a_narrow_valley_has_the_textbook_interval():
    runs = lines(12).assign(x=lambda runs: runs.x + 10)
    fit = fit_formula(lambda x, c=(0, 0, 0): np.polyval(c, x), runs)
    design = np.vander(runs.x, 3)
    best, (squares,), *_ = np.linalg.lstsq(design, runs.loss)
    for x in (10.5, 14):
        row, forecast = np.array([x**2, x, 1]), fit.predict(x=x)
        variance = squares / 9 * (1 + row @ np.linalg.solve(design.T @ design, row))
        half = stats.t.ppf(0.975, 9) * variance**0.5
        assert forecast.value == pytest.approx(row @ best, abs=0.15 * half)
        assert (forecast.high - forecast.low) / 2 == pytest.approx(half, rel=0.15)


@pytest.mark.slow
def test_intervals_hold_neither_too_seldom_nor_too_often():
    held, rng = [], np.random.default_rng(1)
    for seed in range(100):
        fit = fit_formula(line, lines(12, seed), seed=seed)
        x, slope = rng.uniform(0, 2, 20), fit.parameters["b"]
        new = 3 - x + rng.normal(0, 0.02, 20)
        ends = fit.predict(pd.DataFrame({"x": x}))
        inside = (ends.loss_low < new) & (new < ends.loss_high)
        held.append([inside.mean(), slope.covers(-1)])
    forecasts, slopes = np.mean(held, axis=0)
    assert 0.92 < forecasts < 0.975
    assert 0.89 < slopes < 0.995


def test_an_outlier_moves_little_and_shows_in_the_residuals():
    clean, spoilt = lines().set_axis(range(100, 130)), lines().set_axis(range(100, 130))
    spoilt.loc[129, "loss"] += 3
    before, after = fit_formula(line, clean), fit_formula(line, spoilt)
    assert np.polyfit(spoilt.x, spoilt.loss, 1)[0] > -0.5
    assert values(after) == pytest.approx(values(before), abs=0.01)
    assert after.scatter == pytest.approx(before.scatter, rel=0.1)
    residuals = after.residuals()
    assert residuals.index[residuals.weight < 0.5].tolist() == [129]
    assert residuals.residual[129] == pytest.approx(3, abs=0.05)


def test_parameters_that_are_not_settled_are_named_and_spoil_no_forecast():
    fit = fit_formula(lambda w, t=(0, 0, 0), k=1, floor=2: floor + k * np.exp(w @ t), mixtures())
    assert fit.converged
    assert "do not settle t[0], t[1], t[2], k:" in fit.findings[0].message
    assert fit.parameters["k"].high == math.inf
    assert fit.parameters["floor"].high < 2.6
    own, settled = (f.predict(w=[0.8, 0.1, 0.1]) for f in (fit, fit_formula(mixing, mixtures())))
    assert [own.low, own.high] == pytest.approx([settled.low, settled.high], abs=0.003)
    assert fit.predict(w=[1, 1, 1]).high == math.inf


def test_a_column_that_never_varied_gives_no_false_certainty():
    fit = fit_formula(lambda x, z, a=0, b=0, c=0: a + b * x + c * z, lines().assign(z=0))
    assert "do not settle c:" in fit.findings[0].message
    assert fit.predict(x=0, z=0).high < 3.1
    assert fit.predict(x=0, z=1).high == math.inf


def test_a_formula_without_a_minimum_does_not_pass_for_settled():
    fit = fit_formula(lambda x, a=1, b=1, c=0: c + a * np.exp(-b * x), lines().eval("loss = 3 - x"))
    assert set(codes(fit)) & {"formula-not-converged", "formula-unsettled"}


def test_bounds_limit_and_fix():
    runs = lines()
    limited = fit_formula(line, runs, bounds={"b": (-0.5, None)})
    assert limited.parameters["b"].value == pytest.approx(-0.5) == limited.parameters["b"].low
    fixed = fit_formula(line, runs, start={"b": -1}, bounds={"b": (-1, -1)})
    assert values(fixed) == pytest.approx([(runs.loss + runs.x).mean(), -1], abs=0.001)
    assert codes(fixed) == ["formula-not-calibrated"]


def test_the_function_sees_one_set_of_parameters():
    def branching(x, a=1.0, b=5.0):
        return math.log(b) + (a * x if a < 0 else 2 * a * x)

    assert values(fit_formula(branching, lines())) == pytest.approx([-1, math.exp(3)], rel=0.03)


def test_every_way_to_ask_gives_one_answer():
    runs = mixtures()
    fit, asked = fit_formula(mixing, runs), runs.iloc[[7, 3], ::-1]
    frame, row = fit.predict(asked), asked.loc[3].drop("loss")
    assert frame.index.tolist() == [7, 3]
    for one in (fit.predict(**row), fit.predict(w=row), fit.predict(w=row.to_numpy()[::-1])):
        assert [one.value, one.low, one.high] == pytest.approx(frame.loc[3].tolist())
    assert one.covers(mixing(row.to_numpy()[::-1], SLOPES, 2.5))
    assert fit.predict(asked[:0]).shape == (0, 3)


def test_every_kind_of_table_gives_one_fit(tmp_path):
    import polars

    runs = mixtures().rename(columns={"loss": "y"})
    runs.to_csv(tmp_path / "a.csv", index=False)
    expected = values(fit_formula(mixing, runs, target="y"))
    for table in (tmp_path / "a.csv", polars.from_pandas(runs)):
        assert values(fit_formula(mixing, table, target="y")) == pytest.approx(expected)
    diverged = grid(0)
    diverged.loc[3, "loss"] = np.nan
    fit = fit_formula(surface, isoflop.read(diverged))
    assert values(fit) == pytest.approx(list(TRUE.values()), rel=1e-5)


def test_a_backtest_shows_a_formula_that_fails_beyond_its_runs():
    runs = lines(40)
    runs.loc[32:, "loss"] += 0.5
    fit = fit_formula(line, runs)
    beyond, within = fit.backtest("x"), fit.backtest()
    assert beyond.to_frame().row.tolist() == list(range(32, 40))
    assert (beyond.coverage, beyond.error) == (0, pytest.approx(0.5, abs=0.03))
    assert within.rows == 40
    frame = within.to_frame()
    assert within.rank_correlation == pytest.approx(stats.spearmanr(frame.forecast, runs.loss)[0])
    assert json.loads(json.dumps(beyond.to_dict()))["highest"] == "x"


def test_results_say_that_they_are_not_calibrated():
    fit = fit_formula(mixing, mixtures())
    content = json.loads(json.dumps(fit.to_dict()))
    assert "not calibrated on public studies" in str(fit)
    assert content["findings"][0]["code"] == "formula-not-calibrated"
    assert content["columns"] == {"w": ["w_web", "w_code", "w_books"]}
    assert fit.to_frame()["floor_low"][0] == content["parameters"]["floor"]["low"]


def in_place(x, a=1):
    x *= a
    return x


@pytest.mark.parametrize(
    ("function", "runs", "options", "words"),
    [
        (lambda token, a=1: a * token, grid(0), {}, "neither a column.*Did you mean 'tokens'"),
        (lambda params, tokens=1: params, grid(0), {}, "both a column"),
        (lambda loss, a=1: a * loss, lines(), {}, "its own answer"),
        (lambda x: x, lines(), {}, "needs an argument"),
        (lambda x, **rest: x, lines(), {}, "passed by name"),
        (lambda x, a="one": x, lines(), {}, "finite number"),
        (lambda x, a=1: a / x, lines(), {}, "row 0.*inf at its starting"),
        (lambda x, a=1: a * x[:, None], lines(), {}, r"shape \(30, 1\)"),
        (lambda x, a=0: a * (x - x.mean()), lines(), {}, "alone than among"),
        (lambda w, t=(0, 0): w @ t, mixtures(), {}, r"w \(60, 3\), t \(2,\)"),
        (in_place, lines(), {}, "read-only"),
        (lines(), line, {}, "formula comes first"),
        (line, lines(), {"target": "los"}, "Did you mean 'loss'"),
        (line, lines(), {"start": {"bb": 1}}, "Did you mean 'b'"),
        (line, lines(), {"start": np.ones(2)}, "is a dict"),
        (line, lines(), {"start": {"a": np.nan}}, "finite number"),
        (line, lines(), {"start": {"a": np.zeros(100)}}, "100 parameters, not 101"),
        (line, lines(), {"bounds": {"a": (1, 2)}}, "outside its bounds"),
        (line, lines(), {"bounds": {"a": 1}}, r"\(low, high\)"),
        (line, lines().replace(1.0, np.nan), {}, "row 29: 'x' is missing"),
        (line, lines().assign(x="web"), {}, "'web' is not a number"),
        (line, lines(3), {}, "3 rows.*needs 4"),
        (line, lines(100_001), {}, "at most 100,000"),
    ],
)
def test_bad_input_is_named(function, runs, options, words):
    with pytest.raises(InputError, match=words):
        fit_formula(function, runs, **options)


def test_bad_questions_are_named():
    fit = fit_formula(mixing, mixtures().assign(size=1))
    for ask, words in [
        (fit.predict, "Give a table"),
        (lambda: fit.predict(w=[1, 0]), "takes 3 numbers"),
        (lambda: fit.predict(w_wbe=1), "Did you mean 'w_web'"),
        (lambda: fit.predict(w_web=1), "also needs w_code, w_books"),
        (lambda: fit.predict(w=[1, 0, 0], w_web=0), "twice"),
        (lambda: fit.predict(w=[0, 1e4, 0]), "no finite value"),
        (lambda: fit.predict(mixtures().drop(columns="w_code")), "no column 'w_code'"),
        (lambda: fit.backtest("size"), "leaves 0 rows"),
    ]:
        with pytest.raises(InputError, match=words):
            ask()


def test_the_manual_shows_real_output(capsys):
    page = (ROOT / "docs/formula.md").read_text()
    code, shown = re.findall(r"(?s)```\w+\n(.*?)```", page)
    exec(code, {})
    printed, number = capsys.readouterr().out, r"\d+(?:\.\d+)?"
    assert re.sub(number, "#", printed).split() == re.sub(number, "#", shown).split()
    found, expected = (list(map(float, re.findall(number, text))) for text in (printed, shown))
    assert found == pytest.approx(expected, rel=0.01)


def test_the_mixing_law_ranks_unseen_mixtures(data):
    runs, target = pd.read_csv(data / "mixtures/regmix.csv.gz"), "loss_pile_cc"
    train, test = runs[runs.split == "train"], runs[runs.split == "test"]
    fit = fit_formula(mixing, train, target=target, start={"t": np.zeros(17)})
    forecasts = fit.predict(test)[target]
    ranks = [
        stats.spearmanr(forecasts[rows.index], rows[target])[0]
        for _, rows in test.groupby("params")
    ]
    assert fit.converged
    assert len(ranks) == 3
    assert min(ranks) >= 0.96
