"""Real files of each format, checked against a plain reading of the raw file."""

import csv
import json
import random
import re

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader
from tensorboard.util.tensor_util import make_ndarray

import isoflop


def curve(table, kind=None, run=None):
    frame = table.frame[~table.frame.left_out.str.contains("later|copy", na=False)]
    frame = frame[frame.loss_kind == kind] if kind else frame
    frame = frame[frame.run == run] if run else frame
    return dict(zip(frame.step, frame.loss, strict=True))


def raw_curve(path, step, loss):
    with path.open() as file:
        return {float(row[step]): float(row[loss]) for row in csv.DictReader(file) if row[loss]}


def test_llmc_and_nanogpt(data):
    lines = [line.split() for line in (data / "logs/llmc/main.log").read_text().splitlines()]
    table = isoflop.read(data / "logs/llmc", set={"params": "124M", "batch_tokens": 524288})
    for kind, key in (("val", "tel"), ("train", "trl")):
        assert curve(table, kind) == {
            int(s[2:]): float(v[4:]) for s, v, *_ in lines if v[:3] == key
        }
    final = table.usable().iloc[-1]
    assert (final.loss, final.tokens, final.schedule) == (3.2722, 19560 * 524288, "decaying")

    lines = [line.split() for line in (data / "logs/nanogpt/log.txt").read_text().splitlines()]
    table = isoflop.read(data / "logs/nanogpt/log.txt")
    for kind in ("val", "train"):
        assert curve(table, kind) == {int(s): float(v) for s, key, v in lines if key == kind}


def test_megatron(data):
    (path,) = (data / "logs/megatron").iterdir()
    table, text = isoflop.read(path), path.read_text()
    val = re.findall(r"valid loss at iteration (\d+) \| lm loss value: (\S+)", text)
    train = re.findall(r"iteration +(\d+)/.* lm loss: (\S+)", text)
    for kind, raw in (("val", val), ("train", train)):
        assert curve(table, kind) == {int(step): float(loss) for step, loss in raw}
    frame = table.frame
    tokens = [int(count) for count in re.findall(r"consumed tokens: +(\d+)", text)]
    assert list(frame.tokens[frame.loss_kind == "train"]) == tokens
    # Validation lines have no token count, and the batch is still ramping up from 128.
    assert frame.tokens[frame.loss_kind == "val"].iloc[2] == 300 * 128 * 2048
    assert (frame.run.nunique(), frame.params.iloc[0]) == (1, pytest.approx(353_824_768))
    assert [finding.code for finding in table.findings] == ["diverged"]


def test_hugging_face_lightning_and_tensorboard_csv(data):
    history = json.loads((data / "logs/hf-trainer/trainer_state.json").read_text())["log_history"]
    for name in ("loss", "eval_g2_loss"):
        table = isoflop.read(data / "logs/hf-trainer", column={"loss": name})
        assert curve(table) == {
            record["step"]: record[name] for record in history if name in record
        }
    path = data / "logs/lightning/metrics.csv"
    assert curve(isoflop.read(path), "val") == raw_curve(path, "step", "val_loss")
    assert curve(isoflop.read(path), "train") == raw_curve(path, "step", "train_loss_step")
    (path,) = (data / "logs/tensorboard-csv").iterdir()
    assert curve(isoflop.read(path)) == raw_curve(path, "Step", "Value")


def test_tensorboard_events_against_tensorboards_own_reader(cli, data, tmp_path):
    folder, tag = data / "logs/tensorboard-events", "loss_per_all_target_tokens"
    assert cli("import", folder, "--out", tmp_path / "a.csv").refuses(f"--column loss={tag}")
    table = isoflop.read(folder, column={"loss": tag})
    for run in ("base", "large"):
        events = [
            e
            for path in sorted((folder / run).iterdir())
            for e in EventFileLoader(str(path)).Load()
        ]
        raw = {
            e.step: make_ndarray(v.tensor).item()
            for e in events
            for v in e.summary.value
            if v.tag == tag
        }
        assert curve(table, run=run) == raw


def test_wandb_charts_with_restarts_joined(data):
    for path, run in zip(
        sorted((data / "logs/wandb-chart").iterdir()), ("OLMo-7B", "OLMo-1B"), strict=True
    ):
        names = next(csv.reader(path.read_text().splitlines()))[1::3]
        raw = {}
        for name in sorted(names):
            raw |= raw_curve(path, "Step", name)
        assert curve(isoflop.read(path), run=run) == raw


def test_wandb_histories_with_sizes_from_a_side_table_or_the_names(data, tmp_path):
    folder, loss = data / "logs/wandb-history-olmo-ladder", "eval/c4_en-validation/CrossEntropyLoss"
    (side := tmp_path / "sizes.csv").write_text(
        "run,params\n190M,190354176\n370M,371262464\n760M,758220288\n1B,1279395840"
    )
    table = isoflop.read(folder, column={"loss": loss}, join=side)
    for path in folder.iterdir():
        assert curve(table, run=path.stem) == raw_curve(path, "_step", loss)
    assert set(table.frame.params) == {190354176, 371262464, 758220288, 1279395840}
    named = isoflop.read(folder, column={"loss": loss}, name_pattern="{params}-")
    assert set(named.frame.params) == {190e6, 370e6, 760e6, 1e9}


@pytest.mark.parametrize(
    ("options", "top"), [([], 3e20), (["--name-pattern", "isoflop-{flop_budget}"], 1e20)]
)
def test_the_marin_export(cli, data, options, top):
    fit = cli("fit", data / "logs/wandb-runs", *options, "--json").json
    assert [optimum["used"] for optimum in fit["optima"]] == [True] * 7
    assert fit["optima"][-1]["flops"] == top
    assert fit["exponent"]["value"] == pytest.approx(0.46, abs=0.02)
    assert "flops-disagree" in [finding["code"] for finding in fit["findings"]]


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("chinchilla/svg_extracted_data.csv", 245),
        ("gadre2024/runs.csv", 104),
        ("misfitting/scaling_results.csv", 4852),
    ],
)
def test_published_tables_need_no_options(data, name, rows):
    frame = isoflop.read(data / name).frame
    assert len(frame) == rows
    assert np.allclose(frame.flops, 6 * frame.params * frame.tokens)


@pytest.mark.parametrize(
    "pattern",
    [
        "llmc/*",
        "nanogpt/*",
        "megatron/*",
        "hf-trainer/*",
        "lightning/*.csv",
        "tensorboard-csv/*",
        "tensorboard-events/large/*1691998534*",
        "wandb-chart/*17_09*",
        "wandb-runs/*",
    ],
)
def test_damaged_logs_give_a_message_or_a_correct_part(data, tmp_path, pattern):
    (source,) = (data / "logs").glob(pattern)
    content, path, rng = source.read_bytes()[:100_000], tmp_path / source.name, random.Random(0)
    column = {"loss": "loss_per_all_target_tokens"} if "events" in pattern else {}
    whole = set(isoflop.read(source, column=column).frame.loss)

    def losses(damaged):
        path.write_bytes(damaged)
        try:
            return isoflop.read(path, column=column).frame.loss.dropna().to_numpy()
        except isoflop.InputError:
            return []

    for _ in range(8):
        # A last number that lost only its last two digits cannot be told from a rounded one.
        for loss in set(losses(content[: rng.randrange(len(content))])) - whole:
            assert min(abs(loss - other) for other in whole) < 1e-9
        mutated = bytearray(content)
        for _ in range(3):
            mutated[rng.randrange(len(content))] = rng.randrange(256)
        assert len(set(losses(bytes(mutated))) - whole) <= 3
