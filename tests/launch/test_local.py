import math
import sys

import pytest

import isoflop


def states(cli, path):
    return [run["state"] for run in cli("status", path, "--json").json["runs"]]


def losses(path):
    frame = isoflop.read(path.with_suffix(".study")).frame
    return frame.set_index(["run", "loss_kind", "step"])["loss"].to_dict()


def test_a_study_trains_once_and_an_added_budget_gives_what_a_fresh_study_would(cli, study_file):
    path = study_file()
    assert states(cli, path) == ["pending"] * 2
    assert "a law needs 3" in cli("run", path).err
    assert states(cli, path) == ["done"] * 2
    assert "0 of 2 runs to train" in cli("run", path).err

    for flops in ([4e7, 8e7, 2e8], [4e7, 6e7, 8e7, 2e8]):
        cli("run", study_file(budgets={"flops": flops}))
    fresh = study_file("fresh", budgets={"flops": flops}, launch={"workers": 2})
    cli("run", fresh)
    assert losses(path) == losses(fresh)
    assert min(losses(path).values()) < math.log(300) - 2


def test_a_diverged_run_is_recorded_and_the_study_goes_on(cli, study_file):
    path = study_file(optimizer={"lr": [[3232, 1e3], [8128, 0.01]]})
    assert "diverged" in cli("run", path).err
    assert states(cli, path) == ["diverged", "done"]
    assert "diverged" in [
        finding.code for finding in isoflop.read(path.with_suffix(".study")).findings
    ]


@pytest.mark.parametrize("missing", ["torch", "tokenizers"])
def test_a_missing_extra_is_named(cli, tmp_path, monkeypatch, missing):
    for name in [
        name
        for name in sys.modules
        if name.startswith(("isoflop.training", "isoflop.corpus.build", "isoflop.corpus.tokenizer"))
    ]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, missing, None)
    assert cli("demo", "--out", tmp_path).refuses(missing, "[train]")
