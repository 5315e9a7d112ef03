import json

import numpy as np
import pandas as pd
import pytest
from curves import curve, drifting, ladder
from scipy.stats import binom
from wandb_server import Run, serving

import isoflop
from isoflop.analyses.watch.shapes import CurveShape, expected_shape
from isoflop.analyses.watch.tracking import track
from isoflop.analyses.watch.verdict import judge
from isoflop.laws.estimate import Estimate
from isoflop.messages.errors import InputError

SIZE, TOKENS = 7e9, 1.4e11
RUNGS = ladder(np.random.default_rng(0), noise=0.0005)
RUN = curve(SIZE, TOKENS, np.random.default_rng(1), noise=0.0005)
BARE = ("--tokens", "140B", "--set", "params=7B", "--set", "batch_tokens=1M")


def watch(run, against=RUNGS, **options):
    return isoflop.watch(run, against=against, tokens=TOKENS, **options)


def codes(result):
    return {finding.code for finding in result.findings}


def scaled(run, rows, factor):
    run = run.copy()
    run.loc[rows, "loss"] *= factor
    return run


@pytest.fixture
def files(tmp_path):
    RUNGS.to_csv(tmp_path / "ladder.csv", index=False)

    def write(run, tail=""):
        text = run[["step", "loss"]].to_csv(index=False, na_rep="nan")
        (tmp_path / "big.csv").write_text(text + tail)
        return "watch", tmp_path / "big.csv", "--against", tmp_path / "ladder.csv", *BARE

    return write


@pytest.mark.parametrize(
    "how", [{}, {"schedule": "cooldown"}, {"records": 10}, {"records": 1000, "noise": 0.01}]
)
def test_half_a_healthy_run_narrows_the_forecast_around_the_truth(how):
    rng, how = np.random.default_rng(2), {"seed_noise": 0} | how
    run = curve(SIZE, TOKENS, rng, **how)
    truth = curve(SIZE, TOKENS, rng, **how | {"noise": 0})["loss"].iloc[-1]
    result = watch(run[: len(run) // 2], ladder(rng, **how))
    final, before = result.final_loss, result.ladder_loss
    assert (result.status, result.left_band, codes(result)) == ("on-track", None, set())
    assert final.covers(truth)
    assert final.high - final.low < (before.high - before.low) / 2


def test_the_filter_equals_conditioning_a_gaussian():
    error, noise, prior = np.linspace(0.01, 0.002, 8), np.full(8, 0.001), 0.02
    gaps = 0.01 + np.random.default_rng(0).normal(0, 0.0005, 8)
    covariance = prior**2 + np.minimum.outer(error, error) ** 2 + np.diag(noise**2)
    weights = np.linalg.solve(covariance, np.full(8, prior**2))
    path = track(gaps, noise, error, prior)
    assert path.gap == pytest.approx(weights @ gaps)
    assert path.variance == pytest.approx(prior**2 * (1 - weights.sum()))


def test_one_healthy_run_in_twenty_ever_leaves_the_band():
    rng, left = np.random.default_rng(0), np.linspace(1e-4, 0, 45)
    steps = rng.normal(0, np.sqrt(np.abs(np.diff(left, append=0))), (400, 45))
    walks = steps[:, ::-1].cumsum(axis=1)[:, ::-1]
    gaps = rng.normal(0, 0.01, (400, 1)) + walks + rng.normal(0, 0.001, walks.shape)
    paths = (track(row, np.full(45, 0.001), np.sqrt(left), 0.01) for row in gaps)
    alarms = sum(any(e.certain for e in path.excursions) for path in paths)
    assert binom.ppf(0.01, 400, 0.05) <= alarms <= binom.ppf(0.99, 400, 0.05)


@pytest.mark.parametrize(("by", "status"), [(0.02, "above"), (-0.02, "below")])
def test_a_drift_is_caught_after_it_began(by, status):
    result = watch(drifting(RUN, by, 0.5))
    assert (result.status, result.left_band.kind) == (status, "drift")
    assert 70_000 < result.left_band.step < 125_000
    assert result.final_loss.covers(RUN["loss"].iloc[-1] * (1 + by))


@pytest.mark.parametrize("start", [0.4, 0.7])
def test_a_drift_is_traced_back_to_where_it_began(start):
    result = watch(drifting(RUN, 0.03, start))
    drift = result.left_band
    assert drift.began_tokens == pytest.approx(start * TOKENS, abs=0.05 * TOKENS)
    assert drift.began_step == round(drift.began_tokens / 1e6) < drift.step
    assert f"began near step {drift.began_step:,}" in str(drift)
    assert f"step {drift.began_step:,}" in result.next_step()


def test_noise_that_lasts_is_no_drift():
    rng, how = np.random.default_rng(0), {"noise": 0.002, "rho": 0.7}
    alarms = 0
    for _ in range(20):
        rungs = [run for _, run in ladder(rng, **how).groupby("run")]
        shapes = [
            CurveShape.of("", run["params"].max(), *run[["tokens", "loss"]].to_numpy().T, final)
            for run in rungs
            for final in run["loss"][-1:]
        ]
        run = curve(SIZE, TOKENS, rng, **how)
        forecast = Estimate(*run["loss"].iloc[-1] * np.array([1, 0.96, 1.04]))
        result = judge(run, run, expected_shape(shapes, SIZE, TOKENS), forecast, TOKENS)
        alarms += bool(result.departures)
    assert alarms <= binom.ppf(0.95, 20, 0.05)


def test_a_spike_is_an_alarm_until_it_has_recovered():
    run = scaled(RUN, [20, 21], 1.05)
    assert watch(run[:21]).left_band.kind == "jump"
    result = watch(run[:30])
    assert result.status == "on-track"
    assert [(d.kind, d.step) for d in result.departures] == [("spike", RUN["step"][20])]
    assert result.final_loss.value == pytest.approx(watch(RUN[:30]).final_loss.value, rel=1e-3)


def test_a_spike_of_a_few_steps_is_named():
    run = curve(SIZE, TOKENS, np.random.default_rng(3), records=1000, noise=0.003)
    result = watch(scaled(run, [410, 411], 1.2)[:600])
    assert result.status == "on-track"
    assert [(d.kind, d.step) for d in result.departures] == [("spike", run["step"][410])]


def test_a_run_that_is_high_from_the_start_is_above():
    assert watch(scaled(RUN, RUN.index, 1.1)[:15]).left_band.kind == "offset"


@pytest.mark.parametrize(("rows", "factor"), [(3, np.nan), (30, 3), (30, np.inf)])
def test_a_diverged_run_is_above(cli, files, rows, factor):
    outcome = cli(
        *files(scaled(RUN[: rows + 2], [rows, rows + 1], factor)), "--json", "--exit-code"
    )
    result = json.loads(outcome.out)
    assert (outcome.code, result["status"]) == (3, "above")
    assert result["left_band"]["step"] == RUN["step"][rows]


def test_an_early_run_has_the_ladders_forecast_and_is_not_crashed():
    result = watch(RUN[:2].assign(total_steps=140_000, state="running"))
    assert (result.status, codes(result)) == ("too-early", set())
    assert result.final_loss == isoflop.predict(RUNGS, params=SIZE, tokens=TOKENS).loss


@pytest.mark.parametrize("tail", ["72", "72800,", "72800,2.1"])
def test_a_bare_log_that_is_being_written(cli, files, tail):
    outcome = cli(*files(RUN[:25], tail), "--json", "--exit-code")
    assert outcome.code == 0
    assert json.loads(outcome.out)["final_loss"] == pytest.approx(vars(watch(RUN[:25]).final_loss))


def test_it_keeps_looking_until_the_run_ends(cli, files, monkeypatch):
    later = iter([RUN[:20], RUN[:0], RUN])
    monkeypatch.setattr("isoflop.cli.watch.time.sleep", lambda _: files(next(later)))
    outcome = cli(*files(RUN[:20]), "--every", 60)
    assert (outcome.code, outcome.out.count("On track")) == (0, 2)
    assert "Could not look" in outcome.err


def test_a_running_tracked_run_in_its_ladders_project(tmp_path):
    def tracked(rows, state):
        history = rows[["step", "tokens", "loss"]].astype({"step": int})
        history = history.rename(columns={"step": "_step", "loss": "val/loss"})
        config = {"n_params": int(rows["params"].iloc[0])}
        return Run(rows["run"].iloc[0], config, history.to_dict("records"), state=state)

    rungs = [tracked(rows, "finished") for _, rows in RUNGS.groupby("run")]
    with serving(tmp_path) as server:
        server.hold([*rungs, tracked(RUN[:25], "running")])
        result = watch("wandb://team/ladder/7000M-20x", "wandb://team/ladder")
    assert (result.status, codes(result)) == ("on-track", {"run-in-ladder"})
    assert result.final_loss.value == pytest.approx(watch(RUN[:25]).final_loss.value)


def test_like_is_compared_with_like():
    def both(rows):
        training = rows.assign(loss=rows["loss"] * 0.9, loss_kind="train")
        return pd.concat([rows.assign(loss_kind="val"), training])

    training = RUN[:25].assign(loss=RUN["loss"] * 0.9, loss_kind="train")
    assert watch(both(RUN[:25]), both(RUNGS)).loss_kind == "val"
    result = watch(training, both(RUNGS))
    assert result.final_loss.covers(0.9 * RUN["loss"].iloc[-1])
    stated = watch(both(RUN[:25]), set={"loss_kind": "val"})
    assert stated.final_loss == watch(RUN[:25]).final_loss


@pytest.mark.parametrize(
    ("run", "rungs", "words"),
    [
        (RUN.assign(loss_kind="train"), RUNGS.assign(loss_kind="val"), "cannot be compared"),
        (RUN.assign(loss_unit="bits"), RUNGS, "cannot be compared"),
        (RUN.assign(vocab_size=32000), RUNGS.assign(vocab_size=50304), "cannot be compared"),
        (RUN, RUNGS.groupby("run").tail(1), "0 whole curves"),
        (RUNGS, RUNGS, "holds 4 runs"),
        (RUN.assign(tokens=RUN["tokens"] * 2), RUNGS, "more than the 140B"),
        (RUN, RUNGS.drop(columns="params"), "gives only the run's"),
        (RUN.drop(columns="params"), RUNGS, "size is missing"),
    ],
)
def test_refusals(run, rungs, words):
    with pytest.raises(InputError, match=words):
        watch(run, rungs)


def test_the_run_is_not_its_own_yardstick():
    result = watch(RUN[:25], pd.concat([RUNGS, RUN[:24]]))
    assert result.final_loss == watch(RUN[:25]).final_loss
    assert "run-in-ladder" in codes(result)


def test_options_apply_where_they_fit():
    result = watch(RUN[:25].rename(columns={"loss": "x"}), column={"loss": "x"}, where="params<1B")
    assert result.final_loss == watch(RUN[:25]).final_loss
    with pytest.raises(InputError, match="no column 'y'"):
        watch(RUN, column={"loss": "y"})


def test_other_schedules_are_named():
    rng, rate = np.random.default_rng(0), np.minimum(1, np.arange(1, 51) / 3)
    cosine = RUNGS.assign(schedule="cosine")
    cooled = curve(3e8, 6e9, rng, schedule="cooldown", noise=0.0005)
    assert "schedules-differ" in codes(watch(RUN, cosine, set={"schedule": "wsd"}))
    assert "schedules-differ" in codes(watch(RUN.assign(lr=rate)[:30], cosine))
    assert "schedules-differ" not in codes(watch(RUN.assign(lr=rate)[:8], cosine))
    assert "schedules-differ" in codes(watch(RUN, pd.concat([RUNGS, cooled])))


def test_figure_and_page(tmp_path):
    result = watch(drifting(RUN, 0.04, 0.4)[:40], out=tmp_path / "a.svg")
    assert f"drift at step {result.left_band.step:,}" in (tmp_path / "a.svg").read_text()
    assert isoflop.plot(result).get_title().startswith("Above")
    watch(RUN[:25], out=tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert page.index("On track, after 70B") < page.index("Recommendation")
