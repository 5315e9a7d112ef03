import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import isoflop

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/compare.py"))
Design, simulate, surface = (BENCHMARK[name] for name in ("Design", "simulate", "additive"))
SIZES = np.array([1e8, 2e8, 4e8])


def ladder(arm, gain=1.0, sizes=SIZES, **columns):
    """Without noise: each run has the loss of the baseline's design at `gain` times the compute."""
    loss = surface(sizes * gain**0.5, 20 * sizes * gain**0.5)
    return pd.DataFrame({"arm": arm, "params": sizes, "tokens": 20 * sizes, "loss": loss} | columns)


def compared(*frames, **options):
    return isoflop.compare(pd.concat(frames, ignore_index=True), by="arm", **options)[1]


@pytest.mark.slow
def test_a_gain_is_called_and_held_and_no_gain_is_not_called():
    gain, none = simulate(Design(1.25), 10), simulate(Design(1), 15)
    assert gain["better"] >= 0.9 and gain["held"] >= 0.9 and gain["half-width"] < 0.12
    assert none["better"] + none["worse"] <= 0.07


@pytest.mark.parametrize(("gain", "verdict"), [(1.3, "Better"), (0.7, "Worse"), (1, "Cannot tell")])
def test_two_rungs_get_a_verdict_first(cli, tmp_path, gain, verdict):
    runs = pd.concat([ladder("a", sizes=SIZES[:2]), ladder("b", gain, SIZES[:2])])
    runs.to_csv(path := tmp_path / "runs.csv", index=False)
    assert cli("compare", path, "--by", "arm").out.splitlines()[1].startswith(verdict)
    base, variant = cli("compare", path, "--by", "arm", "--json").json
    assert variant["speedup"]["value"] == pytest.approx(gain, rel=0.04)
    assert variant["flops"] == pytest.approx(6 * 2e8 * 4e9)
    assert (base["speedup"]["value"], variant["exponent"]) == (1, None)


def test_a_single_run_is_read_against_the_curve_and_a_pair_is_tighter():
    paired, alone = (
        compared(ladder("a"), ladder("b", 1.1, np.array([size]))) for size in (4e8, 3e8)
    )
    assert alone.speedup.value == pytest.approx(1.1, rel=0.03)
    assert alone.speedup.low < paired.speedup.low < 1.1 < paired.speedup.high < alone.speedup.high
    assert "train the baseline with 300M parameters on 6B tokens" in alone.advice
    assert "seeds" in paired.advice
    with pytest.raises(isoflop.InputError, match="'b' needs 2 finished runs"):
        compared(ladder("a"), ladder("b", sizes=SIZES[:1]), baseline="b")


def test_a_fading_gain_is_seen_and_forecast():
    sizes = 5e7 * 2.0 ** np.arange(4)
    gains = np.array([1.8, 1.55, 1.33, 1.15])
    found = compared(ladder("a", sizes=sizes), ladder("b", gains, sizes), flops="1e21")
    assert found.trend == "shrinks" and found.speedup.covers(1.15)
    assert all(rung.speedup.covers(gain) for rung, gain in zip(found.rungs, gains, strict=True))
    assert found.forecast.flops == 1e21 and found.forecast.speedup.value < 1


def test_one_size_is_scaled_by_its_tokens():
    tokens = np.array([1e9, 2e9, 4e9, 8e9])
    base, variant = (
        pd.DataFrame({"arm": arm, "N": 1e8, "D": tokens, "loss": surface(1e8, gain * tokens)})
        for arm, gain in (("a", 1), ("b", 1.4))
    )
    assert compared(base, variant).speedup.value == pytest.approx(1.4, rel=0.05)


def test_a_grid_is_compared_at_each_group_s_own_best_size():
    flops = np.repeat([1e18, 1e19, 1e20], 9)
    sizes = np.sqrt(flops / 120) * np.tile(1.5 ** np.arange(-4, 5), 3)
    tokens = flops / 6 / sizes
    # The same frontier, reached with models of twice the size.
    base, variant = (
        pd.DataFrame({"arm": arm, "N": sizes, "D": tokens, "loss": surface(sizes / k, tokens * k)})
        for arm, k in (("a", 1), ("b", 2))
    )
    found = compared(base, variant)
    assert len(found.rungs) == 3 and found.speedup.value == pytest.approx(1, abs=0.04)


def test_seeds_and_a_stated_noise_set_the_width():
    def width(spread, **options):
        frames = [
            (runs := ladder(arm, seed=seed)).assign(loss=runs.loss + spread * (seed - 1))
            for arm in "ab"
            for seed in range(3)
        ]
        speedup = compared(*frames, **options).speedup
        return np.log(speedup.high / speedup.low)

    assert width(0.02) > 3 * width(0.001)
    assert width(0.001, noise=0.02) == pytest.approx(width(0.02), rel=0.25)


def test_a_change_that_saves_flops_can_lose_time():
    hours = (SIZES / 1e8) ** 2
    base, variant = ladder("a", gpu_hours=hours), ladder("b", 1.25, gpu_hours=1.6 * hours)
    found = compared(base, variant, cost="GPU hours")
    assert found.verdict == "worse" and found.speedup.value == pytest.approx(1.25 / 1.6, rel=0.03)
    for column, values, message in (
        ("hours", hours, "has no column"),
        ("gpu_hours", [1, np.nan, 16], "200M parameters on 4B tokens has no cost"),
        ("gpu_hours", [9, 8, 7], "not a rate"),
    ):
        with pytest.raises(isoflop.InputError, match=message):
            compared(base.assign(gpu_hours=values), variant, cost=column)


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("tokenizer", ("gpt2", "llama")),
        ("vocab_size", (50257, 32000)),
        ("val_set", ("c4", "pile")),
        ("loss_kind", ("val", "train")),
    ],
)
def test_unlike_losses_are_refused(column, values):
    frames = [ladder(arm, **{column: value}) for arm, value in zip("ab", values, strict=True)]
    with pytest.raises(isoflop.InputError, match="cannot be compared"):
        compared(*frames)


def test_padding_and_bits_per_byte_are_alike_and_corpora_need_one_validation_set():
    assert compared(ladder("a", vocab_size=50257), ladder("b", vocab_size=50304)).speedup
    bits = [ladder(arm, tokenizer=arm).rename(columns={"loss": "bpb"}) for arm in "ab"]
    assert compared(*bits).speedup
    corpora = [ladder(arm, dataset=arm) for arm in "ab"]
    withheld = compared(*corpora)
    assert withheld.exponent_difference and not withheld.speedup and not withheld.savings
    assert withheld.findings[0].code == "no-speedup"
    assert compared(*(frame.assign(validation_set="c4") for frame in corpora)).speedup
    arms = [ladder(arm, stage="ladder", corpus_tokens=n) for arm, n in (("a", 1e12), ("b", 2e12))]
    assert not compared(*arms).speedup


def test_a_loss_below_the_baseline_s_floor_gets_no_number():
    found = compared(ladder("a"), ladder("b").assign(loss=[1.2, 1.1, 1.0]))
    assert found.speedup is None and found.findings[0].code == "out-of-reach"


def test_of_logs_only_the_ends_and_their_costs_count():
    def logs(arm, gain, price):
        done = np.arange(1, 41) / 40
        return [
            pd.DataFrame({"arm": arm, "run": f"{arm}{run.params}", "params": run.params}, done)
            .assign(tokens=done * run.tokens, val_loss=run.loss + 1 - done, schedule="cosine")
            .assign(seconds=price * done * (run.params / 1e7) ** 2)
            for run in ladder(arm, gain, SIZES[:2]).itertuples()
        ]

    found = compared(*logs("a", 1, 1), *logs("b", 1.2, 0.8), cost="seconds")
    assert len(found.rungs) == 2 and found.speedup.value == pytest.approx(1.2 / 0.8, rel=0.04)


def test_the_figure_and_the_report_show_a_variant_without_a_law(tmp_path):
    runs = pd.concat([ladder("a"), ladder("<b>", 1.5, SIZES[1:])])
    axes = isoflop.plot(isoflop.compare(runs, by="arm", baseline="a"), "speedup")
    assert axes.containers[0][0].get_ydata() == pytest.approx([1.5, 1.5], rel=0.05)
    with pytest.warns(UserWarning, match="Left out"):
        isoflop.report(runs.replace("<b>", "b<i>"), page := tmp_path / "a.html", by="arm")
    assert "<b>arm=b&lt;i&gt;.</b> Better" in page.read_text()
