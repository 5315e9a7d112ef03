"""What holds for a run table, whichever reader made it."""

import json

import numpy as np
import pandas as pd
import pytest

import isoflop

SIZES = (3e7, 9e7, 2.5e8, 7e8)


def law(params, tokens):
    return 1.8 + 400 / params**0.33 + 900 / tokens**0.31


def lengths(ratios, **columns):
    rows = [(n, n * ratio, law(n, n * ratio)) for n in SIZES for ratio in ratios]
    return pd.DataFrame(rows, columns=["params", "tokens", "loss"]).assign(**columns)


def codes(result):
    return {finding.code for finding in result.findings}


@pytest.mark.parametrize(
    "ratios", [(5, 10, 15, 20), (1, 6, 11, 17, 22, 27, 33), (4, 8, 12, 16, 20, 21)]
)
def test_even_lengths_under_a_decay_are_checkpoints(ratios):
    table = isoflop.read(lengths(ratios, schedule="cosine").sample(frac=1, random_state=0))
    assert table.frame.groupby("run")["params"].agg(set).map(len).tolist() == [1] * 4
    assert "checkpoints" in codes(table)


def test_checkpoints_of_two_runs_of_each_size_stay_apart():
    frame = pd.concat([lengths((2, 4, 6, 8, 10)), lengths((8, 16, 24, 32, 40))])
    table = isoflop.read(frame, set={"schedule": "linear"})
    assert table.frame.groupby("run").size().tolist() == [5] * 8


@pytest.mark.parametrize(
    "frame",
    [
        lengths((5, 10, 15, 20, 25), schedule="cooldown"),
        lengths((5, 10, 15, 20, 25), schedule="wsd"),
        lengths((5, 10, 15, 20, 25)),
        lengths((5, 10, 15, 20, 25), schedule="cosine", run=[f"r{i}x" for i in range(20)]),
        lengths((5, 10, 20, 40, 80), schedule="cosine"),
        lengths((10, 12, 14.4, 17.3, 20.7), schedule="cosine"),
    ],
)
def test_branches_and_grids_are_finished_runs(frame):
    table = isoflop.read(frame)
    assert "run" not in table.frame or table.frame["run"].nunique() == 20


def test_files_named_by_their_step_are_checkpoints(tmp_path):
    for size in (20, 80):
        for step in (1, 30, 500, 2000):
            loss = law(size * 1e6, step * 1e6)
            (tmp_path / f"{size}m-at{step}.json").write_text(json.dumps({"val_loss": loss}))
    table = isoflop.read(tmp_path, name_pattern="{params}-at{step}", set={"batch_tokens": "1M"})
    assert sorted(table.frame.groupby("run")["flops"].max()) == [2.4e17, 9.6e17]


@pytest.mark.parametrize("rounded", [lambda x: float(f"{x:.1e}"), lambda x: round(x, -15)])
def test_a_size_from_rounded_flops_is_derived_once(rounded):
    step = np.arange(1, 31) * 70
    tokens = step * 32768
    flops = [rounded(6 * 4.7e7 * int(seen)) for seen in tokens]
    log = pd.DataFrame({"step": step, "tokens": tokens, "flops": flops, "loss": law(4.7e7, tokens)})
    frame = isoflop.read(log).frame
    assert frame["run"].nunique() == 1
    assert frame["params"].unique() == pytest.approx([4.7e7], rel=0.01)


def written(tmp_path, name, content, **options):
    (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return isoflop.read(tmp_path / name, **options)


def validations(table):
    return table.frame[table.frame["loss_kind"] == "val"]


def test_each_stage_keeps_its_validation_loss_in_its_own_unit(tmp_path):
    first = [f"step {s} | loss {6 - s / 20} | val bpb {2 - s / 100}\n" for s in (0, 20, 40, 60)]
    second = [f"step {s} | loss {2 - s / 50} | val loss {3 - s / 50}\n" for s in (0, 5, 10)]
    ends = validations(written(tmp_path, "a.log", "".join(first + second))).groupby("run").last()
    assert ends["loss"].tolist() == [1.4, 2.8]
    assert ends["loss_unit"].nunique() == 2


def test_a_validation_loss_that_only_some_runs_have_is_named():
    runs = lengths([20], run=list("abcd"), val_bpb=[1.3, 1.2, 1.1, 1.0])
    runs["val_loss"] = runs.pop("loss").mask(runs["run"] == "d")
    assert any("val_bpb" in finding.message for finding in isoflop.read(runs).findings)


def test_a_loss_does_not_take_the_step_of_another_section(tmp_path):
    tuning = "## Tuning\nval loss: 1.25\n"
    with pytest.raises(isoflop.InputError):
        written(tmp_path, "a.md", "## Samples\nstep: 900\n" + tuning)
    table = written(tmp_path, "b.md", "## Base\nstep: 900\n## Eval\nval loss: 3.5\n" + tuning)
    assert table.frame["loss"].tolist() == [3.5]
    table = written(tmp_path, "c.md", "## Base\nstep: 900, loss: 3.5\n" + tuning)
    assert table.frame["loss"].tolist() == [3.5]
    assert "losses-skipped" in codes(table)


def test_a_stray_line_does_not_make_json_lines_a_console_log(tmp_path):
    records = lengths((10, 20), d_model=np.repeat([64, 128, 256, 512], 2)).to_dict("records")
    lines = ["connected", *map(json.dumps, records), "done"]
    table = written(tmp_path, "out.txt", "\n".join(lines) + "\n")
    assert table.frame["width"].tolist() == [record["d_model"] for record in records]
    assert "lines-skipped" in codes(table)


@pytest.mark.parametrize(("final", "steps"), [(2.9, [20, 40, 50]), (3.1, [20, 40])])
def test_a_summary_ends_its_curve_and_settings_are_no_losses(tmp_path, final, steps):
    train = [{"step": step, "train_loss": 4 - step / 50} for step in range(10, 60, 10)]
    val = [{"step": 20, "val_loss": 3.6}, {"step": 40, "val_loss": 3.1}]
    run = {"args": {"loss": "l2"}, "mtp_loss": "off", "final_val_loss": final}
    table = written(tmp_path, "run.json", run | {"train": train, "val": val})
    assert validations(table)["step"].tolist() == steps
    assert validations(table)["loss"].iloc[-1] == final
    assert "other-losses" not in codes(table)


def test_runs_may_be_keyed_by_group_and_name(tmp_path):
    runs = dict(zip("kmbt", lengths([20]).to_dict("records"), strict=True))
    unfinished = runs | {"t": runs["t"] | {"loss": None}}
    frame = written(tmp_path, "all.json", {"old": runs, "new": unfinished}).frame
    assert frame.groupby("group")["params"].agg(sorted).tolist() == [list(SIZES)] * 2


def curve(val, train, **columns):
    step = np.arange(1, len(val) + 1)
    losses = {"val_loss": val, "train_loss": train}
    return isoflop.read(pd.DataFrame({"step": step, "tokens": step * 1e7} | losses | columns))


FALLING = np.linspace(4, 3, 30)
RISING = np.r_[FALLING[:20], np.linspace(3.4, 5, 10)]


def test_a_run_whose_validation_loss_falls_has_not_diverged():
    assert "diverged" not in codes(curve(FALLING, RISING))
    assert "diverged" in codes(curve(np.r_[FALLING[:20], [np.nan] * 10], RISING))


def test_overfitting_on_repeated_data_is_no_divergence():
    assert "diverged" not in codes(curve(RISING, FALLING, corpus_tokens=1e7))
    assert "diverged" in codes(curve(RISING, FALLING, corpus_tokens=1e9))
    assert "diverged" in codes(curve(RISING, RISING - 0.1, corpus_tokens=1e7))


@pytest.mark.parametrize(("final", "is_reported"), [(3.1, True), (3.2001, False), (3.2, False)])
def test_a_final_loss_that_its_curve_lacks_is_reported(tmp_path, final, is_reported):
    log = [{"step": 100 * n, "tokens": 1e8 * n, "val_loss": 4.0 - 0.2 * n} for n in range(1, 5)]
    runs = {f"{n}M": {"params": n * 1e6, "final_val_loss": final, "log": log} for n in (20, 40)}
    (path := tmp_path / "runs.json").write_text(json.dumps(runs))
    table = isoflop.read(path)
    assert table.frame.loss.min() == pytest.approx(3.2)
    assert ("losses-skipped" in [finding.code for finding in table.findings]) == is_reported


def test_a_width_is_the_embeddings_where_another_column_may_be_the_feed_forward_layers():
    runs = {"params": [5e6], "tokens": [1e8], "loss": [4.0], "hidden_dim": [384], "n_embd": [128]}
    assert isoflop.read(pd.DataFrame(runs)).frame.width.tolist() == [128]
