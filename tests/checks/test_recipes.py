import numpy as np
import pandas as pd
import pytest

import isoflop


def true_loss(params, tokens):
    return 1.7 + 400 / params**0.34 + 410 / tokens**0.28


def study(ratios=(20,), sizes=6, noise=0.001):
    params = np.repeat(5e7 * 2.0 ** np.arange(sizes), len(ratios))
    tokens = params * np.tile(ratios, sizes)
    error = np.random.default_rng(3).normal(1, noise, len(params))
    return pd.DataFrame(
        {"params": params, "tokens": tokens, "loss": true_loss(params, tokens) * error}
    )


def found(runs, **options):
    return {finding.code: finding for finding in isoflop.audit(runs, **options).findings}


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("flavour", "old", "new"),
        ("knob", 0.1, 0.0),
        ("qk_norm", False, True),
        ("seq_len", 1024, 2048),
        ("beta2", 0.999, 0.95),
        ("lr", 3e-3, 3e-4),
        ("dataset_id", "a", "b"),
    ],
)
def test_a_step_is_named_whatever_its_column_is_called(name, before, after):
    runs = study()
    runs[name] = [before] * 4 + [after] * 2
    runs.loc[4:, "loss"] *= 1.04
    finding = found(runs)["recipe-differs"]
    assert f"'{name}'" in finding.message
    assert "at 800M, 1.6B parameters" in finding.message
    assert finding.evidence["forecast"] == pytest.approx(true_loss(1.6e9, 3.2e10), rel=0.02)
    condition = finding.remedy.split("'")[1] if "'" in finding.remedy else finding.remedy
    assert condition.startswith(name)
    assert "recipe-differs" not in found(runs, where=condition)


@pytest.mark.parametrize("values", [("a", "b", "c"), (0.001, 0.1, 10.0)])
def test_a_column_is_named_only_if_it_lines_up_with_the_residuals(values):
    runs = study((10, 20, 40, 80))
    runs["knob"] = np.random.default_rng(0).choice(values, len(runs))
    assert "recipe-differs" not in found(runs)
    runs.loc[runs["knob"] == values[2], "loss"] *= 1.02
    finding = found(runs)["recipe-differs"]
    assert finding.message.startswith(f"'knob' is {str(values[2]).removesuffix('.0')} at")
    assert finding.evidence["offset"] == pytest.approx(0.02, abs=0.004)


def test_what_follows_the_scale_or_keeps_the_books_raises_nothing():
    runs = study().assign(
        lr=6e-3 * 0.8 ** np.arange(6),
        batch_size=[64, 64, 64, 128, 128, 128],
        n_heads=[8, 8, 8, 8, 16, 16],
        depth=[6, 12, 12, 24, 16, 24],
        knob=[1, 1, 2, 2, 4, 4],
        label=list("abcdef"),
        launched=["2025-01-03"] * 4 + ["2025-02-11"] * 2,
        job_id=[7, 7, 7, 9, 9, 9],
        n_gpus=[8, 8, 8, 8, 64, 64],
        acc_exam=[0.25] * 5 + [0.31],
        hellaswag=[0.26, 0.27, 0.3, 0.35, 0.42, 0.5],
        beta2=[0.99] * 3 + [0.95] * 3,
    )
    assert "recipe-differs" not in found(runs)


def test_a_forecast_and_a_comparison_carry_the_warning():
    runs = study().assign(flavour=["old"] * 5 + ["new"], arm="a")
    forecast = isoflop.predict(runs, params=7e9, tokens=1.4e11)
    assert "recipe-differs" in [finding.code for finding in forecast.findings]
    both = pd.concat([study().assign(flavour="old", arm="b"), runs])
    plain, changed = isoflop.compare(both, by="arm", baseline="b")
    assert "recipe-differs" in [finding.code for finding in changed.findings]
    assert "recipe-differs" not in [finding.code for finding in plain.findings]


def test_a_swept_setting_is_no_group_and_no_change_of_recipe():
    def swept(name):
        parts = [study().assign(**{name: value}) for value in (0.025, 0.1, 0.4)]
        runs = pd.concat(parts, ignore_index=True)
        best = np.where(runs["params"] > 3e8, 0.4, 0.1)
        return runs.assign(loss=runs["loss"] * (1 + 0.01 * np.log(runs[name] / best) ** 2))

    assert not found(swept("weight_decay")).keys() & {"mixed-groups", "recipe-differs"}
    assert "mixed-groups" in found(swept("code_share"))


def sweep():
    parts = [study(sizes=4).assign(lr=lr) for lr in 2.0 ** np.arange(-12, -5)]
    runs = pd.concat(parts, ignore_index=True)
    best = 3e-3 * (runs["params"] / 5e7) ** -0.3
    return runs.assign(loss=runs["loss"] * (1 + 0.01 * np.log(runs["lr"] / best) ** 2))


def test_a_sweep_names_a_setting_that_changes_between_its_sizes():
    runs = sweep()
    assert not isoflop.hparams(runs).findings
    changed = runs.assign(knob=np.where(runs["params"] > 1.5e8, 0.3, 0.1))
    (finding,) = isoflop.hparams(changed).findings
    assert finding.code == "recipe-differs"
    assert finding.message.startswith("'knob' is 0.3 at 200M, 400M parameters")


@pytest.mark.parametrize(
    ("name", "small", "large"),
    [("tokenizer", "BPE", "Unigram"), ("vocab_size", 32000, 50257), ("eval_set", "web", "code")],
)
def test_unlike_losses_are_refused_everywhere_with_a_way_out(name, small, large):
    def mixed(runs):
        return runs.assign(**{name: np.where(runs["params"] > 3e8, large, small)})

    runs = mixed(study())
    for ask in (
        lambda: isoflop.predict(runs, flops=1e21),
        lambda: isoflop.backtest(runs),
        lambda: isoflop.fit(runs.drop(columns="tokens")),
        lambda: isoflop.hparams(mixed(sweep())),
    ):
        with pytest.raises(isoflop.InputError, match=f"they differ in {name}") as refusal:
            ask()
    assert isoflop.fit(runs, where=str(refusal.value).split("where=")[1].split("'")[1])
    assert len(isoflop.fit(runs, by=name)) == 2


def test_padding_and_losses_per_byte_are_alike():
    assert isoflop.fit(study().assign(vocab_size=[50304] * 4 + [50432, 50688]))
    assert isoflop.fit(study().rename(columns={"loss": "bpb"}).assign(tokenizer=list("aaabbb")))


def repeated(*factors):
    runs = study(noise=0)
    return pd.concat([runs.assign(loss=runs["loss"] * x) for x in factors], ignore_index=True)


def test_repeats_without_a_seed_column_are_averaged():
    forecast = isoflop.predict(repeated(0.99, 1, 1.01), params=1.6e9, tokens=3.2e10)
    assert forecast.loss.value == pytest.approx(true_loss(1.6e9, 3.2e10), rel=0.003)
    assert "seeds-assumed" in [finding.code for finding in forecast.findings]
    arms = pd.concat([study(noise=0).assign(arm="a"), repeated(0.99, 1, 1.01).assign(arm="b")])
    assert isoflop.compare(arms, by="arm", baseline="a")[1].speedup.covers(1)


@pytest.mark.parametrize(
    "runs",
    [
        repeated(1, 1.1),
        repeated(1, 1.02).assign(weight_decay=[0.1] * 6 + [0.2] * 6),
        repeated(1, 1.02, 1.03, 1.03).assign(lr=np.repeat([2e-3, 2e-3, 1e-3, 4e-3], 6)),
    ],
    ids=["far apart", "a recorded setting", "a sweep"],
)
def test_a_forecast_says_when_the_best_row_is_taken(runs):
    forecast = isoflop.predict(runs, params=1.6e9, tokens=3.2e10)
    assert forecast.loss.value == pytest.approx(true_loss(1.6e9, 3.2e10), rel=0.003)
    assert "best-setting" in [finding.code for finding in forecast.findings]


@pytest.mark.parametrize("header", ["non_embedding_params", "params_no_embed", "N (non-embedding)"])
def test_a_header_tells_that_the_head_is_not_counted(header):
    runs = study().rename(columns={"params": header})
    assert isoflop.fit(runs).size_convention == "no-head"
    assert header in found(runs)["head-not-counted"].message
    assert "head-not-counted" not in found(runs, set={"size_convention": "with-head"})
    assert "head-not-counted" not in found(runs.assign(params=runs[header] + 2e7))


def test_a_minimum_among_checkpoints_does_not_measure_the_best_size():
    rows = [
        (f"m{params}", params, tokens, true_loss(params, tokens))
        for params in 2e7 * 1.6 ** np.arange(6)
        for tokens in np.linspace(1.6e8, 4e9, 25)
    ]
    runs = pd.DataFrame(rows, columns=["run", "params", "tokens", "val_loss"])
    assert any(optimum.used for optimum in isoflop.fit(runs).optima)
    assert "one length" in found(runs)["size-not-measured"].message


def test_a_forecast_gives_the_loss_under_the_others_recipe_also_from_a_saved_fit(cli, tmp_path):
    runs = study((10, 20, 40), sizes=5).assign(flavour=["old"] * 12 + ["new"] * 3)
    runs.loc[12:, "loss"] *= 1.04
    runs.to_csv(tmp_path / "runs.csv", index=False)
    cli("fit", tmp_path / "runs.csv", "--out", tmp_path / "fit.json")
    model = {"params": 3e9, "tokens": 6e10}
    findings = isoflop.predict(tmp_path / "fit.json", **model).findings
    (loss,) = (f.evidence["loss_without"] for f in findings if f.code == "recipe-differs")
    assert loss == pytest.approx(isoflop.predict(runs[:12], **model).loss.value, rel=1e-3)
    assert loss == pytest.approx(true_loss(**model), rel=0.02)


@pytest.mark.parametrize(("name", "values"), [("data", "ab"), ("arm", ("C4", "fineweb-edu"))])
def test_corpora_get_no_speedup_without_one_validation_text(name, values):
    both = pd.concat(
        [repeated(x).assign(**{name: v}) for x, v in zip((1, 0.97), values, strict=True)]
    )
    withheld = isoflop.compare(both, by=name)[1]
    assert withheld.speedup is None and withheld.findings[0].code == "no-speedup"
    assert isoflop.compare(both.assign(validation_set="one"), by=name)[1].speedup
