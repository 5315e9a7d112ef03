"""Forecasts of metrics, against ladders whose true scores are known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import isoflop
from isoflop.analyses.scores.link import fit_link
from isoflop.analyses.scores.names import own_loss
from isoflop.messages.errors import InputError, OptionError

TARGET = {"params": 7e9, "tokens": 1.4e11}
EXAMPLE = Path(__file__).parents[2] / "examples/scores.csv"


def truth(params, tokens):
    """The links are logistic in the loss itself, which is not the form that is fitted."""
    loss = 1.7 + 400 / params**0.34 + 410 / tokens**0.28
    bpb = 0.3 * loss + 0.1
    return {
        "loss": loss,
        "code_loss": 0.9 + 0.5 * (loss - 1.7),
        "bpb_quiz": bpb,
        "acc_quiz": 0.25 + 0.7 / (1 + np.exp(9 * (bpb - 0.85))),
        "acc_hard": 0.25 + 0 * loss,
    }


def ladder(seed=0):
    rng = np.random.default_rng(seed)
    params = np.repeat(np.geomspace(5e7, 1e9, 5), 2)
    tokens = params * np.tile([20, 60], 5)
    noisy = {name: x + rng.normal(0, 0.004, 10) for name, x in truth(params, tokens).items()}
    return pd.DataFrame({"params": params, "tokens": tokens, **noisy})


def forecast(runs, metric):
    return isoflop.predict(runs, metric=metric, **TARGET)


def codes(result):
    return {finding.code for finding in result.findings}


def ends(estimate):
    return np.array([estimate.value, estimate.low, estimate.high])


@pytest.fixture(scope="module")
def fit():
    return isoflop.fit(ladder(), metric=["acc_*", "code_loss"])


def test_scores_and_losses_are_near_the_truth(fit):
    metrics, true = fit.predict(**TARGET).metrics, truth(**TARGET)
    assert list(metrics) == ["acc_quiz", "acc_hard", "code_loss"]
    for name, estimate in metrics.items():
        assert estimate.covers(true[name])
        assert estimate.value == pytest.approx(true[name], abs=0.04)
    assert metrics["acc_quiz"].high - metrics["acc_quiz"].low < 0.3
    assert fit.to_dict()["metrics"]["acc_quiz"]["through"] == ["bpb_quiz", "loss"]


def test_another_loss_is_forecast_as_if_it_were_the_loss(fit):
    alone = isoflop.predict(ladder(), column={"loss": "code_loss"}, **TARGET).loss
    assert ends(fit.predict(**TARGET).metrics["code_loss"]) == pytest.approx(ends(alone))


def test_a_task_at_chance_gets_no_sharp_number(fit):
    result = fit.predict(**TARGET)
    assert "at-chance" in codes(result)
    assert result.metrics["acc_hard"].high > 0.45
    assert dict(result.metric_rows)["acc_hard"].endswith("at chance")


def test_a_noisy_task_is_said_to_be_so():
    runs = ladder().assign(acc_bool=np.random.default_rng(1).normal(0.6, 0.06, 10))
    assert "too-noisy" in codes(forecast(runs, "acc_bool"))


def test_a_few_runs_at_chance_are_no_error_rate():
    runs = ladder().iloc[::3].assign(mmlu=[0.262, 0.255, 0.251, 0.244])
    (metric,) = isoflop.fit(runs, metric="mmlu").metrics
    assert (metric.kind, metric.doubt) == ("accuracy", "at-chance")


def test_units_and_error_rates_give_the_same_answer():
    runs = ladder().drop(columns="bpb_quiz")
    score = runs["acc_quiz"]
    runs = runs.assign(
        **{
            "quiz acc": 100 * score,
            "quiz signed": [f"{100 * x}%" for x in score],
            "quiz_err": 1 - score,
            "quiz wrong": 1 - score,
            "quiz missed": 100 - 100 * score,
            "code_ppl": np.exp(runs["code_loss"]),
        }
    )
    result = forecast(runs, ["acc_quiz", "quiz*", "quiz missed:error", "code_*"])
    got = {name: ends(estimate) for name, estimate in result.metrics.items()}
    expected, flipped = got["acc_quiz"], 1 - got["acc_quiz"][[0, 2, 1]]
    assert got["quiz acc"] == pytest.approx(100 * expected)
    assert got["quiz signed"] == pytest.approx(100 * expected)
    assert got["quiz_err"] == pytest.approx(flipped)
    assert got["quiz wrong"] == pytest.approx(flipped)
    assert got["quiz missed"] == pytest.approx(100 * flipped)
    assert got["code_ppl"] == pytest.approx(np.exp(got["code_loss"]))
    assert "metric-assumed" in codes(result)


@pytest.mark.parametrize("blank", [np.nan, 0, "-"])
def test_a_run_without_a_score_is_not_a_run_that_scored_nothing(blank):
    runs = ladder().astype({"acc_quiz": object})
    runs.loc[8, "acc_quiz"] = blank
    result = forecast(runs, "acc_quiz")
    assert "metric-missing" in codes(result)
    assert result.metrics["acc_quiz"].value == pytest.approx(truth(**TARGET)["acc_quiz"], abs=0.04)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([-1] + [0.3] * 9, "negative"),
        ([0.3] * 5 + [40] * 5, "mix fractions"),
        ([300] * 10, "at most 100"),
        ([0.3, 0.4] + [np.nan] * 8, "2 runs"),
        (["failed"] + [0.3] * 9, "no number"),
    ],
)
def test_a_bad_column_is_refused_by_name_and_skipped_by_wildcard(values, words):
    runs = ladder().drop(columns="bpb_quiz").assign(acc_bad=values, acc_quiz_stderr=0.01)
    with pytest.raises(InputError, match=words):
        forecast(runs, "acc_bad")
    result = forecast(runs, "acc_*")
    assert list(result.metrics) == ["acc_quiz", "acc_hard"]
    assert "metric-skipped" in codes(result)


def test_seeds_are_averaged():
    runs = ladder()
    other = runs.assign(seed=1, acc_quiz=runs["acc_quiz"] + 0.02, loss=runs["loss"] + 0.001)
    (metric,) = isoflop.fit(pd.concat([runs.assign(seed=0), other]), metric="acc_quiz").metrics
    assert sorted(metric.values) == pytest.approx(sorted(runs["acc_quiz"] + 0.01))


@pytest.mark.slow
def test_checkpoints_inform_the_link_but_not_a_backtest_of_their_run():
    rows = [
        {"run": f"r{size:.0f}", "params": size, "tokens": tokens, **truth(size, tokens)}
        for size in (5e7, 1e8, 2e8, 4e8, 2e9)
        for tokens in np.linspace(2, 20, 10) * size
    ]
    runs = pd.DataFrame(rows).drop(columns="bpb_quiz")
    early = runs["tokens"] < 19 * runs["params"]

    def tested(changed):
        scores = runs["acc_quiz"].mask(changed, 0.3)
        test = isoflop.backtest(runs.assign(acc_quiz=scores), metric="acc_quiz")
        return test.metrics["acc_quiz"].runs[-1].forecast

    plain = tested(early & False)
    assert tested(early & (runs["params"] == 2e9)) == plain
    assert tested(early & (runs["params"] == 2e8)) != plain


def test_scores_in_records_of_their_own_are_read():
    records = [
        {"run": f"r{size:.0f}", "step": step, "params": size, "tokens": 2 * step * size}
        | {name: truth(size, 2 * step * size)[name]}
        for size in (5e7, 1e8, 2e8, 4e8)
        for step in range(1, 11)
        for name in ("loss", "acc_quiz")
    ]
    (metric,) = isoflop.fit(pd.DataFrame(records), metric="acc_quiz").metrics
    sizes = np.array([5e7, 1e8, 2e8, 4e8])
    assert metric.values == pytest.approx(truth(sizes, 20 * sizes)["acc_quiz"])


def test_a_backtest_is_the_forecast_from_the_smaller_runs():
    runs = ladder()
    test = isoflop.backtest(runs, metric="acc_quiz").to_dict()["metrics"]["acc_quiz"]
    lower = runs[6 * runs["params"] * runs["tokens"] <= 1.01 * test["fitted_to_flops"]]
    direct = isoflop.predict(lower, metric="acc_quiz", params=1e9, tokens=6e10).metrics["acc_quiz"]
    assert list(test["runs"][-1]["forecast"].values()) == pytest.approx(ends(direct))
    assert test["runs"][-1]["measured"] == runs["acc_quiz"].iloc[-1]


def test_saved_fits_keep_their_metrics(fit, tmp_path):
    isoflop.save_fit(fit, path := tmp_path / "fit.json")
    assert isoflop.predict(path, 1e22).metrics == fit.predict(1e22).metrics
    picked = json.loads(json.dumps(isoflop.predict(path, 1e22, metric="*quiz").to_dict()))
    assert list(picked["metrics"]) == ["acc_quiz"]
    with pytest.raises(OptionError, match="acc_quiz"):
        isoflop.predict(path, 1e22, metric="acc_quizz")
    with pytest.raises(OptionError, match="no metrics"):
        isoflop.predict("hoffmann", 1e22, metric="acc_quiz")


@pytest.mark.parametrize("chance", [0, 0.25, 0.5, 0.62])
def test_chance_is_inferred(chance):
    rng = np.random.default_rng(0)
    loss = np.linspace(2.6, 4.5, 20)
    score = chance + (0.95 - chance) / (1 + (loss / 2.7) ** 14) + rng.normal(0, 0.004, 20)
    assert fit_link(loss, score, np.ones(20), rng).chance[0] == pytest.approx(chance, abs=0.015)


def test_a_task_finds_its_own_loss():
    names = ["val_loss", "bpb_arc", "bpb_arc_easy", "eval/piqa/loss"]
    assert own_loss("acc_arc_easy", names) == "bpb_arc_easy"
    assert own_loss("eval/piqa/acc_norm", names) == "eval/piqa/loss"
    assert own_loss("acc_arc_challenge", names) is None


def test_the_report_shows_the_scores(tmp_path):
    isoflop.report(EXAMPLE, page := tmp_path / "report.html", metric="acc_*")
    assert all(words in page.read_text() for words in ('alt="Scores"', "acc_exam", "at-chance"))
