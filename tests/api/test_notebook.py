import json
import pickle
import re
from dataclasses import asdict, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import isoflop
from isoflop import Estimate, InputError
from isoflop.job.folder import RunStatus

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
RUNS, ARMS = EXAMPLES / "runs.csv", EXAMPLES / "reproduction/python.csv"


def grid(sizes=6, lengths=5):
    params, ratios = np.meshgrid(np.geomspace(1e7, 1e9, sizes), np.geomspace(5, 200, lengths))
    runs = pd.DataFrame({"params": params.ravel(), "tokens": (params * ratios).ravel()})
    loss = 1.7 + 400 / runs.params**0.34 + 410 / runs.tokens**0.28
    return runs.assign(loss=loss, run=[f"r{i}" for i in runs.index])


@pytest.fixture(scope="module")
def fit():
    return isoflop.fit(grid())


@pytest.fixture(scope="module")
def results():
    sweep = isoflop.hparams(EXAMPLES / "reproduction/python-sweep.csv.gz")
    scores = isoflop.fit(EXAMPLES / "scores.csv", metric="acc_*")
    law = isoflop.fit(RUNS)
    states = [RunStatus(f"run-{i}", "done", 10, 5, 5, 3.0, "") for i in range(300)]
    return [
        *(law, scores, sweep, sweep.predict("1M"), isoflop.read(RUNS), isoflop.audit(RUNS)),
        *(law.predict(1e13, inference_tokens="1B"), scores.predict(1e22), isoflop.suggest(RUNS)),
        isoflop.backtest(EXAMPLES / "scores.csv", metric="acc_*"),
        isoflop.compare(EXAMPLES / "change.csv", by="optimizer")[1],
        isoflop.noise(ARMS, where="arm=tuned"),
        isoflop.watch(
            EXAMPLES / "watch/simulated-drifting.csv",
            against=EXAMPLES / "watch/simulated-ladder.csv",
            tokens="140B",
            set={"params": "7B", "batch_tokens": "4M"},
        ),
        isoflop.plan(EXAMPLES / "paper.toml", untimed=True),
        isoflop.StudyResult(Path("study"), states, {}, [law] * 20),
    ]


def test_every_result_makes_a_frame_of_its_rows(results):
    rows = {
        "Hparams": lambda r: len(r.optima),
        "RunTable": lambda r: r.rows,
        "Audit": lambda r: len(r.findings) + len(r.not_checked),
        "Backtest": lambda r: len(r.forecasts) + sum(len(t.runs) for t in r.metrics.values()),
        "Noise": lambda r: len(r.measured),
        "Watch": lambda r: len(r.curve),
        **dict.fromkeys(["Suggestion", "StudyPlan", "StudyResult"], lambda r: len(r.runs)),
    }
    for result in results:
        frame = result.to_frame()
        assert len(frame) == rows.get(type(result).__name__, lambda r: 1)(result) > 0
        assert not frame.astype(object).map(is_dataclass).any(axis=None)
        assert len(isoflop.to_frame([result, result])) == 2 * len(frame)
    assert {"code", "severity"} <= set(isoflop.Audit((), ()).to_frame())
    assert isoflop.to_frame(results[0].optima).flops.tolist() == [
        optimum.flops for optimum in results[0].optima
    ]


def test_a_group_keeps_its_values_beside_a_column_of_its_name(fit):
    forecast = fit.predict(1e21)
    group = {"loss": "z-loss", "group_loss": 1, "arm": "a"}
    row = replace(forecast, group=group).to_frame().iloc[0]
    assert (row.group_group_loss, row.group_loss, row.arm) == ("z-loss", 1, "a")
    assert Estimate(row.loss, row.loss_low, row.loss_high) == forecast.loss


def test_reprs_are_short(results):
    page = (ROOT / "docs/api.md").read_text()
    named = dict(re.findall(r"autoclass:: (\w+)\(\)\n +:members: (.*)", page))

    def walk(value, place):
        assert isinstance(value, pd.DataFrame) or len(repr(value)) < 2500, place
        if isinstance(value, list | tuple | dict):
            for item in list(value.values() if isinstance(value, dict) else value)[:2]:
                walk(item, place)

    for result in results:
        assert len(repr(result)) < 200
        for name in [*re.findall(r"\w+", named.get(type(result).__name__, "")), *vars(result)]:
            if not name.startswith("_"):
                walk(getattr(result, name), (type(result), name))
    assert re.search(r"and 2\d\d more", repr(results[-1].runs))
    assert type(results[-2].to_dict()["runs"]) is list


def test_a_frame_of_questions_mixes_kinds_and_keeps_labels(fit):
    asked = pd.DataFrame(
        {"flops": ["1e21", None, ""], "loss": [None, 2.5, None], "params": [None, None, 1e9]},
        index=["a", "b", "b"],
    ).assign(team=["x", "y", "z"])
    frame = fit.predict(asked, level=0.8)
    alone = [fit.predict(**one, level=0.8) for one in ({"flops": 1e21}, {"loss": 2.5})]
    assert frame.tokens_high.tolist()[:2] == [one.tokens.high for one in alone]
    assert (frame.index.tolist(), frame.team.tolist()) == (["a", "b", "b"], ["x", "y", "z"])
    assert frame.asked_loss.notna().tolist() == [False, True, False]
    assert frame.params.iloc[2] == 1e9
    both = pd.concat([grid().assign(arm="p"), grid().assign(arm="q")]).drop(columns="run")
    assert isoflop.predict(both, asked, by="arm").arm.tolist() == [*"pppqqq"]


def test_questions_may_come_from_polars(fit):
    asked = pytest.importorskip("polars").DataFrame({"flops": [1e21, None], "loss": [None, 2.5]})
    assert isoflop.predict(fit, asked).flops[1] == fit.predict(loss=2.5).flops.value


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"flops": [1e21, -1]}, "Row 1 .*above 0"),
        ({"flops": [1e21], "param": [1e9]}, "Did you mean 'params'"),
        ({"params": [1e9], "flop_budget": [1e20], "loss": [3]}, "Did you mean 'flops'"),
        ({"team": ["a"]}, "No column asks"),
        ({"flops": [[1e20, 1e21]]}, "no lists"),
        (grid(), "like a finished run.*residuals"),
    ],
)
def test_a_frame_that_could_be_misread_is_refused(fit, columns, words):
    with pytest.raises(InputError, match=words):
        fit.predict(pd.DataFrame(columns))


def test_residuals_show_a_planted_error_and_name_what_was_left_out(tmp_path):
    runs = grid()
    runs.loc[14, "loss"] += 0.05
    runs.loc[3, "loss"] = np.nan
    law = isoflop.fit(runs)
    frame = law.residuals().set_index("run")
    assert sorted(frame.index) == sorted(runs.run)
    assert frame.residual["r14"] - frame.residual["r15"] == pytest.approx(0.05, abs=0.015)
    assert "r3" in frame.left_out.dropna()
    isoflop.save_fit(law, tmp_path / "law.json")
    loaded = isoflop.load_fit(tmp_path / "law.json").residuals().set_index("run")
    assert loaded.residual.to_dict() == pytest.approx(frame.residual.dropna().to_dict())


def test_no_residual_is_missing_in_silence(tmp_path, monkeypatch):
    monkeypatch.setattr("isoflop.analyses.fit.shown.MAX_SHOWN", 20)
    law = isoflop.fit(grid())
    assert len(law.runs) < len(pickle.loads(pickle.dumps(law)).residuals()) == 30
    isoflop.save_fit(law, tmp_path / "law.json")
    with pytest.warns(UserWarning, match="may not be all"):
        isoflop.load_fit(tmp_path / "law.json").residuals()


def test_an_estimate_has_draws_levels_and_formats():
    estimate = Estimate.of(50, np.arange(101.0)).map(lambda x: -2 * x)
    for same in (estimate, pickle.loads(pickle.dumps(estimate))):
        assert same.draws.tolist() == list(range(0, -201, -2))
        assert same.interval("80%") == Estimate(-100, -180, -20)
        assert asdict(same.interval(0.5).interval(0.95)) == {"value": -100, "low": -195, "high": -5}
    assert (float(estimate), f"{estimate:.1f}") == (-100, "-100.0")
    assert f"{Estimate(2.5, 2, 3)}" == "2.5 (2 to 3)"
    with pytest.raises(InputError, match="without draws"):
        Estimate(2, 1, 3).interval(0.8)
    with pytest.raises(InputError, match="80%"):
        estimate.interval(80)


def test_a_level_reaches_every_interval_of_a_forecast(results, cli):
    law, scores = results[:2]
    for fit, asked in ((law, {"flops": 1e13, "inference_tokens": 1e9}), (scores, {"flops": 1e22})):
        wide, narrow = (fit.predict(**asked, level=x).to_frame().iloc[0] for x in (None, 0.5))
        for name in (n[:-4] for n in wide.index if n.endswith("_low") and "near" not in n):
            spans = [row[f"{name}_high"] - row[f"{name}_low"] for row in (narrow, wide)]
            assert spans[0] < spans[1] or spans[1] == 0, name
    forecast = law.predict(1e13)
    products = forecast.params.draws * forecast.tokens.draws
    assert 6 * products == pytest.approx(forecast.flops.draws, rel=0.01)
    out = cli("predict", RUNS, "--flops", "1e13", "--level", "0.8").out
    assert "hold 80% intervals" in out
    assert json.dumps(forecast.to_dict()["loss"]).count(":") == 3


@pytest.mark.parametrize(
    ("verb", "wrong", "right"),
    [
        ("predict", "flop", "flops"),
        ("predict", "param", "params"),
        ("predict", "metod", "method"),
        ("compare", "basline", "baseline"),
        ("watch", "agains", "against"),
        ("report", "titel", "title"),
        ("hparams", "min_param", "min_params"),
        ("read", "wher", "where"),
        ("fit", "colum", "column"),
        ("plan", "untime", "untimed"),
    ],
)
def test_a_misspelt_keyword_is_matched_against_all(fit, verb, wrong, right):
    with pytest.raises(TypeError, match=f"Did you mean '{right}'"):
        getattr(isoflop, verb)(fit, **{wrong: 1})


def test_a_method_matches_its_keywords_too(fit):
    with pytest.raises(TypeError, match="Did you mean 'tokens'"):
        fit.predict(token=1e9)
