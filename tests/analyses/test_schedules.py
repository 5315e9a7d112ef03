"""Losses under a schedule, on curves that follow Luo et al.'s sum step by step."""

import pickle

import numpy as np
import pandas as pd
import pytest

import isoflop
from isoflop.laws import curve as curve_law
from isoflop.points.schedules import LoggedCurve
from isoflop.runs.rates import Rates, logged_rates
from isoflop.runs.schedule import read_schedule

BATCH, PEAK, WARMUP = 1e6, 1e-3, 100


def rate(kind, steps):
    step = np.arange(1, steps + 1)
    after = np.clip((step - WARMUP) / (steps - WARMUP), 0, 1)
    shape = {
        "constant": np.ones(steps),
        "cosine": 0.1 + 0.45 * (1 + np.cos(np.pi * after)),
        "cooldown": np.minimum(1, (1 - step / steps) / 0.2),
        "drop": np.where(step > steps / 2, 0.3, 1),
    }[kind]
    return PEAK * np.minimum(step / WARMUP, 1) * shape


def true_loss(params, lr):
    """Equation 1 of the paper, with constants that are not the priors' centres."""
    areas = np.cumsum(lr[::-1])[::-1][WARMUP:] / PEAK
    falls, after = -np.diff(lr)[WARMUP - 1 :] / PEAK, np.maximum(lr[WARMUP:] / PEAK, 1e-9)
    gain = falls @ (1 - (1 + areas * after**-0.6 / 20) ** -0.6)
    return 1.7 + 400 / params**0.34 + 14 * (lr.sum() / PEAK) ** -0.42 - 0.11 * gain


def log(params, kind, steps, every=40):
    """The rate every 10 steps, and fewer losses."""
    lr, step = rate(kind, steps), np.arange(10, steps + 1, 10)
    loss = [
        true_loss(params, lr[:at]) if at % every == 0 and at > WARMUP else np.nan for at in step
    ]
    noise = np.random.default_rng([steps, len(kind)]).normal(0, 0.001, len(step))
    columns = {"step": step, "tokens": step * BATCH, "lr": lr[step - 1], "loss": loss + noise}
    return pd.DataFrame({"run": f"{params:g}-{kind}-{steps}", "params": params, **columns})


def table(kind, steps):
    return pd.DataFrame({"step": np.arange(1, steps + 1), "lr": rate(kind, steps)})


def study(sizes, kinds, steps=4000):
    logs = [log(size, kind, steps) for size in sizes for kind in kinds]
    return pd.concat(logs, ignore_index=True)


@pytest.fixture(scope="module")
def one_size():
    return isoflop.fit(study([1e8], ["constant", "cosine", "drop"]))


@pytest.fixture(scope="module")
def cosines():
    logs = [log(size, "cosine", steps) for size in (5e7, 1e8, 2e8) for steps in (2000, 4000)]
    return pd.concat(logs, ignore_index=True)


@pytest.mark.parametrize("kind", ["cosine", "cooldown", "drop"])
def test_the_pooled_sum_is_the_sum_over_every_step(kind):
    lr, at = rate(kind, 4000) / PEAK, np.array([2100, 3500, 4000])
    rates = Rates.of(np.arange(1, 4001) * BATCH, lr)
    curve = LoggedCurve("", 1e8, BATCH, rates, at, at, at)
    theta = {"log_gain": 0, "fading": 0, "log_delay_steps": 3, "log_beta": -1, "gamma": 0.5}
    fast = curve_law._gain(theta, curve_law._history(rates, at * BATCH, [curve]))
    for end, pooled in zip(at, fast, strict=True):
        naive = 0
        for k in range(WARMUP, end):
            lag, area = end - k - 0.5, lr[k:end].sum() - lr[end - 1] / 2
            time = area * max(area / lag, 1e-12) ** -0.5 / np.exp(3)
            naive += (lr[k - 1] - lr[k]) * (1 - (1 + time) ** -np.exp(-1))
        assert pooled == pytest.approx(naive, abs=0.002)


@pytest.mark.parametrize(("kind", "steps"), [("cooldown", 4000), ("cosine", 8000), ("drop", 3000)])
def test_three_curves_forecast_another_schedule_and_length(one_size, kind, steps):
    answer, truth = one_size.predict(schedule=table(kind, steps)), true_loss(1e8, rate(kind, steps))
    assert (answer.params.value, answer.tokens.value) == (1e8, steps * BATCH)
    assert answer.loss.value == pytest.approx(truth, abs=0.015)
    assert answer.loss.covers(truth)
    assert answer.loss.high - answer.loss.low < 0.06


def test_a_name_a_table_of_steps_and_one_of_shares_agree(one_size, tmp_path):
    (path := tmp_path / "wsd.csv").write_text("tokens,lr\n0,0\n100M,1\n4B,1\n5B,0\n")
    named = one_size.predict(tokens="5B", schedule="cooldown:20%").loss.value
    for schedule in (path, table("cooldown", 5000)):
        assert one_size.predict(schedule=schedule).loss.value == pytest.approx(named, abs=2e-4)


def test_a_table_is_cut_at_fewer_tokens_and_never_extended(one_size):
    cut = one_size.predict(tokens=3e9, schedule=table("cooldown", 5000))
    assert cut.loss.value == pytest.approx(true_loss(1e8, rate("constant", 3000)), abs=0.003)
    with pytest.raises(isoflop.InputError, match="ends at 5B tokens"):
        one_size.predict(tokens=6e9, schedule=table("cooldown", 5000))


def test_a_target_loss_is_met_by_the_same_law(one_size):
    found = one_size.predict(params=1e8, loss=2.8, schedule="cooldown")
    again = one_size.predict(params=1e8, tokens=found.tokens.value, schedule="cooldown")
    assert again.loss.value == pytest.approx(2.8, abs=2e-4)


def test_a_peak_that_no_curve_has_is_named(one_size):
    high = table("cosine", 4000).assign(lr=lambda frame: 4 * frame["lr"])
    assert "schedule-beyond-curves" in {f.code for f in one_size.predict(schedule=high).findings}


def test_the_runs_own_schedule_is_the_default_question(cosines):
    fit = isoflop.fit(cosines)
    for params in (1e8, 4e8):
        asked = {"params": params, "tokens": 6e9}
        assert fit.predict(**asked, schedule="cosine").loss == fit.predict(**asked).loss


def test_a_difference_is_carried_to_another_size():
    fit = isoflop.fit(study([5e7, 1e8, 2e8], ["cosine", "constant"]))
    cosine, cooled = (fit.predict(params=4e8, tokens=4e9, schedule=s) for s in ("cosine", "wsd"))
    truth = true_loss(4e8, rate("cooldown", 4000)) - true_loss(4e8, rate("cosine", 4000))
    assert cooled.loss.value - cosine.loss.value == pytest.approx(truth, abs=0.015)
    assert cooled.loss.high - cooled.loss.low > cosine.loss.high - cosine.loss.low
    with pytest.raises(isoflop.InputError, match="counts steps"):
        fit.predict(params=4e8, schedule=table("cosine", 4000))


def test_one_constant_curve_takes_the_cooldown_from_the_prior():
    answer = isoflop.predict(log(1e8, "constant", 4000), tokens=4e9, schedule="cooldown")
    assert answer.loss.covers(true_loss(1e8, rate("cooldown", 4000)))
    assert "schedule-assumed" in {finding.code for finding in answer.findings}


def test_curves_are_fitted_on_demand_and_saved(tmp_path):
    fit = isoflop.fit(study([1e8], ["constant", "cosine", "drop"]))
    fit.predict(params=1e8, tokens=5e9)
    assert not fit._curves.fitted
    isoflop.save_fit(fit, tmp_path / "fit.json")
    asked = {"schedule": table("cooldown", 5000)}
    for copy in (isoflop.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.predict(**asked).to_dict() == fit.predict(**asked).to_dict()
        assert len(isoflop.plot(copy, "schedules").lines) == 7


def rates_of(runs):
    read = isoflop.read(runs)
    return logged_rates(read, read.usable("params", "tokens"))


def test_rates_outlast_rows_without_a_loss_in_any_order_and_under_one_name():
    runs = study([1e8], ["cosine", "drop"], 1000)
    namesakes = runs.assign(dataset=runs["run"], run="same")
    shuffled, by_tokens = runs.sample(frac=1, random_state=0), runs.drop(columns="step")
    for form in (shuffled, namesakes, by_tokens, [runs[:100], runs[100:]]):
        for found, kind in zip(rates_of(form).values(), ("cosine", "drop"), strict=True):
            assert found.at(runs["tokens"][:100]) == pytest.approx(rate(kind, 1000)[9::10])
    assert isoflop.read(runs).frame["lr"].to_numpy() == pytest.approx(PEAK, rel=0.01)


def test_the_peak_rates_of_several_lengths_are_no_logged_rate():
    lengths = {
        "tokens": [1e9, 2e9, 4e9, 8e9],
        "lr": [4e-3, 3e-3, 2e-3, 1e-3],
        "loss": [4, 3.8, 3.6, 3.5],
    }
    assert rates_of(pd.DataFrame({"run": "100M", "params": 1e8, **lengths})) == {}


def test_a_branch_that_logs_only_its_cooldown_has_its_trunks_past():
    branch = log(1e8, "cooldown", 2000).query("step > 1600")
    found = rates_of(pd.concat([log(1e8, "constant", 4000), branch]))["1e+08-cooldown-2000"]
    assert found.area(np.array([2e9])) == pytest.approx(BATCH * rate("cooldown", 2000).sum(), 1e-3)


def test_a_rate_that_never_changes_beside_ones_that_do_is_a_trunk():
    runs = pd.concat([log(1e8, "constant", 1000).query("step > 100"), log(1e8, "cosine", 1000)])
    assert set(isoflop.read(runs).frame["schedule"]) == {"constant", "decaying"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("tokens,rate of decay\n0,1\n1e9,0\n", "no schedule"),
        ("step,lr\n0,0.001\n100,\n200,0\n", "line 3: `lr` must"),
        ("step,lr\n0,0.001\n100,-0.001\n", "line 3: `lr` must"),
        ("step,lr\n0,30\n100,3\n", "above 1"),
        ("step,lr\n0,0.001\n100,0\n0,0.002\n100,0\n", "line 4: `step` falls"),
        ("run,step,lr\na,0,0.001\nb,100,0\n", "several runs"),
        ("step,lr\n100,0.001\n", "two rows"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, cause):
    (path := tmp_path / "schedule.csv").write_text(text)
    with pytest.raises(isoflop.InputError, match=cause):
        read_schedule(path)


@pytest.mark.parametrize("name", ["cosin", "cooldown:20", "cooldown:0", "cosine:0.1", 3])
def test_a_bad_name_is_refused(name):
    with pytest.raises(isoflop.InputError, match="schedule"):
        read_schedule(name)


def trunks_and_branches():
    rows = [
        (f"{name}-{params}-{name != 'constant' and tokens}", params, tokens, name, gap)
        for params in (5e7, 1e8, 2e8, 4e8)
        for tokens in (2e9, 4e9, 8e9, 16e9)
        for name, gap in (("constant", 1.04), ("cooldown", 1))
    ]
    runs = pd.DataFrame(rows, columns=["run", "params", "tokens", "schedule", "gap"])
    return runs.assign(loss=runs.pop("gap") * surface(runs["params"], runs["tokens"]))


def surface(params, tokens):
    return 1.7 + 400 / params**0.34 + 410 / tokens**0.28


def test_trunks_and_branches_forecast_a_decayed_run_unless_asked_otherwise():
    fit, asked = isoflop.fit(trunks_and_branches()), {"params": 8e8, "tokens": 2e10}
    decayed = fit.predict(**asked)
    names = ("cooldown", "cooldown:0.02", "constant")
    whole, brief, none = (fit.predict(**asked, schedule=name).loss.value for name in names)
    assert decayed.loss.value == whole == pytest.approx(surface(8e8, 2e10), rel=0.004)
    assert whole < brief < none == pytest.approx(1.04 * whole, rel=0.003)
    assert "decayed rate" in decayed.schedule
    assert isoflop.plot(fit, "schedules").get_xlabel() == "Tokens, at 400M parameters"


def test_trunks_alone_keep_their_forecast_and_add_a_cooldown():
    answer = isoflop.predict(
        trunks_and_branches(), where="schedule=constant", params=8e8, tokens=2e10
    )
    assert answer.loss.value == pytest.approx(1.04 * surface(8e8, 2e10), rel=0.004)
    assert answer.cooled_loss.covers(surface(8e8, 2e10))
    assert answer.cooled_loss.value < 0.99 * answer.loss.value
    assert "To measure it" in answer.schedule


def test_watch_says_what_a_cooldown_now_and_a_longer_run_would_give():
    ladder, run = study([5e7, 1e8, 2e8], ["cooldown"]), log(4e8, "cooldown", 6000)[:400]
    watched = isoflop.watch(run, against=ladder, tokens=6e9)
    now = np.append(rate("constant", 4000), np.linspace(PEAK, 0, 400))
    for what_if, lr in zip(watched.what_if, (now, rate("cooldown", 12000)), strict=True):
        assert what_if.tokens == pytest.approx(len(lr) * BATCH)
        assert what_if.loss.covers(true_loss(4e8, lr))
        assert what_if.loss.value == pytest.approx(true_loss(4e8, lr), abs=0.04)
    (planned,) = isoflop.watch(run, against=ladder, tokens=6e9, schedule="cooldown").what_if
    assert planned.loss == watched.final_loss


def test_watch_needs_a_logged_rate_for_a_schedule(cosines):
    run = log(4e8, "cosine", 4000)[:200].drop(columns="lr")
    assert isoflop.watch(run, against=cosines, tokens=4e9).what_if == ()
    with pytest.raises(isoflop.InputError, match="learning rate logged"):
        isoflop.watch(run, against=cosines, tokens=4e9, schedule="constant")
