from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from simulation import TRUTH, finals

import isoflop
from isoflop.analyses.hparams.cells import lowest_by_setting
from isoflop.analyses.hparams.fitting import fit_hparams, study_settings
from isoflop.analyses.hparams.optimum import loss_at
from isoflop.points.gather import gather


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


@pytest.mark.slow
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
    with pytest.raises(isoflop.InputError, match=min(option)):
        isoflop.hparams(sweep([1e7, 1e8]), **option)


def by_the_paper(runs):
    options = {"window": (0, np.inf), "interval": "calibrated", "noise": "auto", "seed": 0}
    return fit_hparams(isoflop.read(runs), method="akima", **options)


def words(result):
    return " ".join(str(result).split())


def around_a_guess(sizes, lengths, lr_steps=(-1, 0, 1)):
    """Three by three trials that follow the truth, at `lr_steps` doublings from its rate."""
    rows = []
    for params, tokens, up, across in product(sizes, lengths, lr_steps, (-1, 0, 1)):
        lr, batch = np.multiply(best(params, tokens), (2.0**up, 2.0**across))
        loss = TRUTH.loss(params, tokens) + mistuning(params, tokens, lr, round(batch))
        rows.append((params, tokens, lr, round(batch), loss))
    return pd.DataFrame(rows, columns=["params", "tokens", "lr", "batch_size", "loss"])


@pytest.mark.parametrize("lengths", [(2e9,), (2e9, 8e9, 3e10)])
@pytest.mark.parametrize(("steps", "edge"), [((-3, -2, -1), "highest"), ((1, 2, 3), "lowest")])
def test_a_sweep_that_stops_short_gives_the_best_tried_and_says_so(lengths, steps, edge):
    runs = around_a_guess([5e7, 1e8, 2e8, 4e8], lengths, steps)
    laws = isoflop.hparams(runs)
    advice = laws.predict(1e8, 2e9)
    assert laws.lr.exponent.value == pytest.approx(-0.35, abs=0.01)
    assert advice.lr.value == pytest.approx(0.002 if edge == "highest" else 0.008, rel=0.01)
    assert advice.lr.covers(0.004)
    assert f"learning rate is the {edge} tried" in words(advice)
    assert "not an optimum" in words(advice)
    assert laws.findings[0].code == "not-bracketed"
    with pytest.raises(isoflop.InputError, match=r"Widen the sweep at 50M, 100M, 200M, 400M\."):
        by_the_paper(runs)


def test_the_end_of_a_grid_is_no_law():
    runs = sweep([2e7, 6e7, 2e8]).query("lr < 0.002")
    laws = isoflop.hparams(runs)
    assert laws.lr is None
    assert laws.batch_size.exponent.value == pytest.approx(0.65, abs=0.1)
    assert "so it has no law" in words(laws)
    with pytest.raises(isoflop.InputError, match="Widen the sweep"):
        isoflop.hparams(runs.query("batch_size < 20"))


def test_one_size_gives_a_law_in_tokens_alone():
    laws = isoflop.hparams(sweep([1e8], ratios=(5, 20, 80)))
    assert laws.batch_size.tokens_exponent.value == pytest.approx(0.45, abs=0.03)
    assert laws.batch_size.exponent.value == 0
    assert "say nothing of N" in words(laws)
    assert [laws.predict(size, 2e9).extrapolated for size in (1e8, 2e8)] == [False, True]


def test_a_setting_counts_only_where_it_was_swept():
    runs = sweep([1e7, 3e7, 1e8, 3e8]).query("params < 2e8 or batch_size == 2")
    assert isoflop.hparams(runs).batch_size.exponent.value == pytest.approx(0.65, abs=0.03)
    laws = isoflop.hparams(runs.query("batch_size == 2"))
    assert laws.batch_size is None
    assert "batch size was not swept" in words(laws.predict(1e8))


def test_cells_keep_their_own_lengths():
    sizes, lengths = [1e8, 1.9e8, 3.7e8], [2e9, 4e9, 4.5e9, 8e9]
    runs = pd.concat(sweep([size], np.divide(lengths, size)) for size in sizes)
    runs["tokens"] += runs.batch_size * 512
    found = [(o.params, o.tokens) for o in isoflop.hparams(runs).optima]
    assert np.array(found) == pytest.approx(np.array(list(product(sizes, lengths))), rel=1e-3)


def flat_floor(seed):
    """Rate and batch size trade off, and the lengths of one setting share their luck."""
    runs = sweep([2e7, 5e7, 1e8, 2e8], ratios=(5, 20, 80)).query("8 <= batch_size <= 1024")
    up, across = np.log([runs.lr, runs.batch_size]) - np.log(best(runs.params, runs.tokens))
    trunk = runs.groupby(["params", "lr", "batch_size"]).ngroup()
    luck = np.random.default_rng(seed).normal(0, 0.003, trunk.max() + 1)[trunk]
    floor = 0.02 * (up - across) ** 2 + 0.002 * (up + across) ** 2
    return runs.assign(loss=TRUTH.loss(runs.params, runs.tokens) + floor + luck)


def test_on_a_flat_floor_the_centre_is_steadier_than_the_lowest_point():
    fits = [(isoflop.hparams(runs), by_the_paper(runs)) for runs in map(flat_floor, range(6))]
    errors = [
        [[np.log(o.lr / best(o.params, o.tokens)[0]) for o in laws.optima] for laws in pair]
        for pair in fits
    ]
    centre, lowest = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    assert centre < 0.8 * lowest
    assert sum(laws.lr.tokens_exponent.covers(0) for laws, _ in fits) >= 5


def test_sizes_that_disagree_widen_the_exponent_in_tokens():
    runs = around_a_guess([5e7, 1e8, 2e8, 4e8], np.geomspace(1e9, 1e11, 9))
    own_power = runs.params.map({5e7: 0.3, 1e8: -0.1, 2e8: 0.2, 4e8: 0.0})
    laws = isoflop.hparams(runs.assign(lr=runs.lr * (runs.tokens / 1e10) ** own_power))
    assert laws.lr.tokens_exponent.value == pytest.approx(0.1, abs=0.01)
    assert laws.lr.tokens_exponent.covers(-0.1)


def test_the_rule_the_units_and_whole_batches_are_printed():
    laws = isoflop.hparams(sweep([2e7, 6e7, 2e8], ratios=(5, 20, 80)).assign(seq_len=2048))
    assert "batches are in sequences of 2,048 tokens" in words(laws)
    assert laws.to_dict()["selection"] in words(laws)
    assert max(map(len, str(laws).splitlines())) <= 80
    assert all(o.batch_size % 1 == 0 for o in laws.optima)
    for size in (1, 3e6, 3e10):
        advice = laws.predict(size)
        ends = advice.batch_size.value, advice.batch_size.low, advice.batch_size.high
        assert all(end >= 1 and end % 1 == 0 for end in ends)
        assert "." not in dict(advice.rows())["batch size"]
    unrounded = replace(laws, whole_batches=False).predict(3e6, 6e7).batch_size
    assert unrounded == laws.batch_size.at(3e6, 6e7)


def test_sequences_of_several_lengths_are_counted_in_tokens():
    runs = sweep([2e7, 6e7, 2e8])
    runs["seq_len"] = np.where(runs.params > 1e8, 2048, 1024)
    laws = isoflop.hparams(runs.assign(batch_size=runs.batch_size * 2048 / runs.seq_len))
    assert laws.batch_unit == "tokens"
    assert laws.batch_size.exponent.value == pytest.approx(0.65, abs=0.03)


def settings_of(runs):
    return study_settings(gather(isoflop.read(runs)).budgets)


def test_a_studys_batch_is_followed_in_tokens_and_called_no_optimum():
    runs = finals().assign(batch_size=lambda f: 2 ** np.round(np.log2(f.tokens / 1e8)))
    advice = settings_of(runs).predict(1e10, 1e12)
    assert advice.batch_size.covers(1e4)
    assert 1.5 < advice.batch_size.high / advice.batch_size.low < 4
    assert advice.extrapolated
    assert "what the study used, which is no evidence of an optimum" in words(advice)


def test_a_setting_by_size_stays_one_and_an_exact_rule_has_no_interval():
    laws = settings_of(finals().assign(lr=lambda f: f.params**-0.3))
    lr = laws.predict(1e9, 1e13).lr
    assert lr.low == lr.high == pytest.approx(1e9**-0.3)
    assert not laws.lr.tokens_power.any()


def test_settings_without_a_law_are_withheld():
    runs = finals().assign(lr=lambda f: f.params**-0.3)
    runs["batch_size"] = 2 ** np.random.default_rng(0).integers(4, 9, len(runs))
    advice = settings_of(runs).predict(1e9)
    assert advice.lr
    assert advice.batch_size is None
    assert "batch sizes show no law" in words(advice)
    assert "follow" not in words(settings_of(runs.drop(columns="lr")).predict(1e9))
    assert settings_of(runs.assign(lr=0.01, batch_size=8)) is None


def test_a_ladder_at_one_ratio_does_not_vouch_for_another():
    sizes = 1e8 * 2.0 ** np.arange(5)
    runs = pd.DataFrame({"params": sizes, "tokens": 20 * sizes, "lr": sizes**-0.3})
    laws = settings_of(runs.assign(loss=TRUTH.loss(sizes, 20 * sizes)))
    assert [laws.predict(4e8, 4e8 * ratio).extrapolated for ratio in (20, 200)] == [False, True]


def test_beta2_is_not_advised_where_the_audit_warns_against_it():
    runs = finals().assign(lr=lambda f: f.params**-0.3, beta2=0.95, seq_len=2048)
    laws = settings_of(runs.assign(batch_size=runs.params / 1e6))
    assert [laws.predict(size).beta2 for size in (1e7, 128.4e6, 129e6)] == [0.99, 0.99, 0.95]
    assert "β₂ is raised" in words(laws.predict(1e7))
    fixed = [settings_of(runs.assign(batch_size=batch)).predict(1e9).beta2 for batch in (64, 256)]
    assert fixed == [0.99, 0.95]
    swept = isoflop.hparams(sweep([2e7, 6e7, 2e8])[lambda f: f.columns.drop("beta2")])
    assert [swept.filled_from(laws).predict(size).beta2 for size in (2e7, 1e9)] == [0.99, 0.95]


def test_public_sweeps_in_size_and_tokens(data):
    english = isoflop.hparams(data / "sweeps/openeurollm-english.csv", max_params="1.2B")
    assert english.lr.tokens_exponent.covers(0.086)
    assert english.lr.exponent.value == pytest.approx(-0.417, abs=0.05)
    assert english.batch_size.tokens_exponent.value == pytest.approx(0.460, abs=0.02)
    assert "not an optimum" in words(isoflop.hparams(data / "sweeps/openeurollm-multilingual.csv"))
    step_law = isoflop.hparams(data / "steplaw/dense_lr_bs_loss.csv")
    assert step_law.lr.exponent.covers(-0.713)
    assert step_law.lr.tokens_exponent.covers(0.307)
    assert step_law.batch_size.tokens_exponent.covers(0.571)


def test_delphis_batch_grows_with_its_tokens(data):
    laws = settings_of(data / "sweeps/delphi-settings.csv")
    assert laws.predict(447e6, 36.7e9).batch_size.covers(256)
    assert laws.predict(15e9, 1e12).batch_size.low > 1024
