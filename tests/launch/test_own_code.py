import io
import json
import os
import shutil
import sys
import tarfile
import tomllib
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from studies import finish, losses, start, states

import isoflop
from isoflop.corpus.order import draw
from isoflop.corpus.tokens import Corpus
from isoflop.job.folder import RunFolder
from isoflop.study.file.load import load_study
from isoflop.study.folder.tokens import token_folder
from isoflop.study.planning.plan import make_plan
from isoflop.training import mirrors
from isoflop.training.model import Transformer

EXAMPLES = Path(__file__).parents[2] / "examples" / "own-code"


def trainer_of(example, folder):
    shutil.copytree(EXAMPLES, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.study"))
    return tomllib.loads((EXAMPLES / f"{example}.toml").read_text())["trainer"]


@pytest.mark.slow
def test_own_model_and_optimizer_are_counted_resumed_and_fingerprinted(cli, study_file, tmp_path):
    trainer = trainer_of("model", tmp_path) | trainer_of("optimizer", tmp_path)
    cli("run", study_file(trainer=trainer, budgets={"flops": [4e7]}))
    for name in ("study", "fresh"):
        cli("run", path := study_file(name, trainer=trainer))
    assert states(cli, path) == ["done", "done"]
    assert losses(path) == losses(path.with_name("study.toml"))
    # A GRU has six square matrices, and the head comes on top.
    assert set(isoflop.read(path.with_suffix(".study")).frame.params) == {
        6 * w * w + 300 * w for w in (8, 16)
    }
    with (tmp_path / "factories.py").open("a") as file:
        file.write("# changed\n")
    assert states(cli, path) == ["pending", "pending"]


@pytest.mark.slow
def test_an_outside_trainer_gets_values_as_arguments(cli, study_file, tmp_path):
    trainer = trainer_of("command", tmp_path)
    trainer["command"][0] = sys.executable
    cli("run", path := study_file("a b; touch $(x)", trainer=trainer))
    assert states(cli, path) == ["done", "done"]
    logged = isoflop.read(list(tmp_path.glob("*.study/runs/*/out/losses.csv"))).frame.loss
    assert sorted(losses(path).values()) == sorted(logged)
    assert (
        "ended with code 3"
        in cli("run", study_file(trainer={"command": [sys.executable, "-c", "exit(3)"]})).err
    )
    assert cli("plan", study_file(trainer={"command": ["x", "{widht}"]})).refuses(
        "Did you mean 'width'"
    )


def test_existing_token_files_in_each_format(cli, study_file, corpus, tmp_path):
    tokens = np.asarray(corpus.tokens("train"))
    tokens.tofile(tmp_path / "a.bin")
    tokens.astype(np.uint32).tofile(tmp_path / "b.bin")
    with tarfile.open(tmp_path / "c.tar", "w") as archive:
        for number, piece in enumerate(np.split(tokens, range(8192, len(tokens), 8192))):
            content, member = json.dumps(piece.tolist()).encode(), tarfile.TarInfo(f"{number}.json")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))

    def study(name, dtype):
        source = {"tokens": None, "token_files": name, "dtype": dtype}
        return study_file(
            name, corpus=source, models={"vocab_size": 300}, trainer={"command": ["true"]}
        )

    for name, dtype in (("a.bin", "uint16"), ("b.bin", "uint32"), ("c.tar", None)):
        cli("run", study(name, dtype))
    made = [Corpus.open(folder) for folder in tmp_path.glob("*.study/tokens/*")]
    *flat, whole = sorted(made, key=lambda copy: copy.row_tokens or 0)
    assert (len(flat), len({copy.fingerprint for copy in flat}), whole.row_tokens) == (2, 1, 8192)
    assert flat[0].train_tokens + flat[0].holdout_tokens == len(tokens)
    assert cli("run", study("a.bin", "uint32")).refuses("dtype")
    assert cli("run", study("b.bin", "uint16")).refuses("looks like uint32")


def test_corpora_that_look_alike_stay_apart(study_file, tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "train.bin").write_text(name * 99)
        os.utime(tmp_path / name / "train.bin", (0, 0))
    study = load_study(
        study_file(corpus={"dtype": "uint16"}, vary={"corpus.token_files": ["a", "b"]})
    )
    assert len(set(map(token_folder, study.arms))) == 2


def test_the_export_scores_the_recorded_loss_and_tensorboard_mirrors_it(
    cli, study_file, corpus, tmp_path
):
    cli("run", path := study_file(models={"shapes": [[1, 8]]}, launch={"mirror": "tensorboard"}))
    (run,) = path.with_suffix(".study").glob("runs/*")
    assert sorted(isoflop.read(run / "tensorboard").frame.loss) == pytest.approx(
        sorted(losses(path).values())
    )
    assert cli("export", run, "--out", tmp_path / "model").code == 0
    config = json.loads((tmp_path / "model/config.json").read_text())
    model = Transformer(isoflop.Shape(**config["training"]["shape"] | {"ffn_multiple": 256}))
    weights = load_file(tmp_path / "model/model.safetensors")
    model.load_state_dict({name: weights[name] for name in model.state_dict()})
    assert {
        "layers.0.attention.in_proj.weight",
        "layers.0.feed_forward.w12.weight",
        "output.weight",
    } <= weights.keys()
    batch = torch.from_numpy(draw(corpus.tokens("holdout"), 16, 0, 0, 32))
    loss = torch.nn.functional.cross_entropy(model(batch[:, :-1]).mT, batch[:, 1:])
    assert loss.item() == pytest.approx(losses(path)[run.name, "val", config["step"]], rel=1e-5)
    assert (tmp_path / "model/tokenizer.json").exists()
    assert cli("export", run, "--out", tmp_path / "model").refuses("already holds")


def test_the_wandb_mirror_resumes_one_run_by_id(study_file, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "wandb", wandb := MagicMock())
    job = make_plan(load_study(study_file(models={"vocab_size": 300})), lambda arm: None).jobs[0]
    with mirrors.wandb(RunFolder(tmp_path, job)) as log:
        log(20, "train/loss", 3.5)
    assert wandb.init.call_args.kwargs["id"] == job.run.id
    wandb.init().__enter__().log.assert_called_once_with({"step": 20, "train/loss": 3.5})


@pytest.mark.slow
def test_without_a_compiler_training_goes_on(cli, study_file, tmp_path):
    path = study_file(models={"shapes": [[1, 8]]}, launch={"compile": True})
    broken = os.environ | {
        "CXX": str(tmp_path / "none"),
        "TORCHINDUCTOR_CACHE_DIR": str(tmp_path / "cache"),
    }
    assert "without torch.compile" in finish(start(path, env=broken))
    assert states(cli, path) == ["done"]


@pytest.mark.slow
def test_plan_estimates_the_time_that_is_left(cli, study_file):
    path = study_file()
    assert cli("plan", path, "--json").json["seconds"] > 0
    cli("run", path)
    assert cli("plan", path, "--json").json["seconds"] == 0
