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
