"""What W&B's client writes offline, and what MLflow wrote into tests/fixtures/mlflow."""

import gzip
import random
import shutil
import sqlite3
import struct
import zlib
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from wandb_server import serving

import isoflop
from isoflop.api.provenance import provenance
from isoflop.messages.errors import InputError
from isoflop.runs.readers.trackers import mlflow, wandb_files
from isoflop.runs.readers.trackers.stores import read_stores

MLFLOW = Path(__file__).parents[1] / "fixtures" / "mlflow"
SMALL = "small: größe 30M"
CONFIG = {"model": {"n_params": 30_000_000}, "batch_tokens": 2**20}


def loss_at(step):
    return 3 + 10 / (step + 5)


@pytest.fixture(scope="module")
def offline(tmp_path_factory):
    home, root = tmp_path_factory.mktemp("home"), tmp_path_factory.mktemp("offline")
    with serving(home) as server:
        import wandb

        quiet = {"x_disable_stats": True, "x_disable_meta": True, "x_disable_machine_info": True}
        settings = quiet | {"console": "off", "silent": True, "disable_git": True}

        def train(folder, steps, *, counted=True, shift=0.0, exit_code=0, **options):
            (root / folder).mkdir(exist_ok=True)
            run = wandb.init(dir=root / folder, mode="offline", settings=settings, **options)
            for step in steps:
                row = {"train": {"loss": loss_at(step) + shift}}
                run.log(row, step=step if counted else None)
            return run, lambda: run.finish(exit_code)

        # The notes make a record of three blocks.
        run, finish = train("long", [], id="a", name="long", group="g", notes="n" * 70_000)
        run.config.update(CONFIG)
        for step in range(1, 301):
            row = {"train/loss": loss_at(step) + 0.1}
            if step % 100 == 0:
                row |= {"val/loss": loss_at(step), "weights": wandb.Histogram([1, 2])}
            run.log(row, step=step)
        run.summary["accuracy"] = 0.25
        finish()
        for arguments, options in [
            (([1, 2, 3],), {"id": "resumed", "config": CONFIG, "exit_code": 1}),
            (([4, 5],), {"id": "resumed", "resume": "allow"}),
            (([3, 4],), {"id": "fork", "fork_from": "resumed?_step=2", "shift": -0.25}),
            (([1, 2, 3, 4],), {"id": "rewound", "config": CONFIG}),
            (([3],), {"resume_from": "rewound?_step=2", "shift": -0.25}),
            (([0, 1, 2],), {"id": "uncounted", "config": CONFIG, "counted": False}),
            (([3, 4],), {"id": "uncounted", "resume": "allow", "counted": False}),
            (([0, 1],), {"id": "anew", "config": CONFIG, "exit_code": 1}),
            (([0, 1, 2],), {"id": "anew", "resume": "allow"}),
            (([1, 2],), {"id": "failed", "config": CONFIG, "exit_code": 1}),
        ]:
            train("branches", *arguments, **options)[1]()
    assert not server.asked
    return root


@pytest.fixture
def long_file(offline, tmp_path):
    return Path(shutil.copy(next(offline.glob("long/wandb/offline-*/*.wandb")), tmp_path))


@pytest.fixture
def stores(tmp_path):
    shutil.copytree(MLFLOW / "mlruns", tmp_path / "mlruns")
    (tmp_path / "mlflow.db").write_bytes(gzip.decompress((MLFLOW / "mlflow.db.gz").read_bytes()))
    return tmp_path


def small_run(stores):
    names = stores.glob("mlruns/*/*/tags/mlflow.runName")
    return next(path.parents[1] for path in names if path.read_text("utf-8") == SMALL)


def raw(path):
    return read_stores([path], "store", None).frame


def test_a_wandb_folder_and_its_file_give_the_run_once(offline, long_file):
    next(offline.glob("long/wandb/offline-*/files")).joinpath("wandb-summary.json").write_text(
        '{"val/loss": 3.0, "_step": 300}'
    )
    for path in (offline / "long", offline / "long" / "wandb", long_file):
        table = isoflop.read(path)
        assert len(table.frame) == 303
        assert table.usable()[["run", "group", "params", "tokens", "loss"]].values.tolist() == [
            ["long", "g", 3e7, step * 2**20, loss_at(step)] for step in (100, 200, 300)
        ]
        assert set(table.frame["accuracy"]) == {0.25}
        assert not [name for name in table.frame if name.startswith("weights")]


def test_resumed_rewound_forked_and_failed_runs(offline):
    rows = isoflop.read(offline / "branches").usable("params")
    found = {
        name: list(zip(run["step"], run["loss"], strict=True)) for name, run in rows.groupby("run")
    }

    def curve(*steps, shift=0.0):
        return [(step, loss_at(step) + shift) for step in steps]

    assert found == {
        "resumed": curve(1, 2, 3, 4, 5),
        "fork": curve(3, 4, shift=-0.25),
        "rewound": curve(1, 2) + curve(3, shift=-0.25),
        "uncounted": curve(1, 2, 3, 4),
        "anew": curve(1, 2),
    }


def test_a_tracker_beside_logs_is_not_counted_twice(long_file):
    long_file.with_name("runs.csv").write_text("params,tokens,loss\n30M,1B,3.5\n")
    table = isoflop.read(long_file.parent)
    assert len(table.frame) == 1
    assert "tracker-skipped" in {finding.code for finding in table.findings}


@pytest.mark.parametrize("name", ["mlruns", "mlflow.db", "sqlite:///mlflow.db"])
def test_mlflows_stores(stores, monkeypatch, name):
    monkeypatch.chdir(stores)
    before = (stores / "mlflow.db").read_bytes()
    table = isoflop.read(name)
    assert set(table.frame["run"]) == {SMALL, "blown"}
    columns = ["run", "experiment", "arch", "params", "tokens", "loss"]
    assert table.usable()[columns].values.tolist() == [
        [SMALL, "ladder: größer", "gpt", 3e7, step * 2**20, loss]
        for step, loss in ((100, 4.1), (300, 3.6))
    ]
    assert table.usable()["accuracy"].fillna(0).tolist() == [0, 0.25]
    blown = table.frame[table.frame["step"] == 400]
    assert len(blown) == 2 and not (blown["loss"] < 1e309).any()
    assert (stores / "mlflow.db").read_bytes() == before


def test_an_mlflow_restart_and_a_final_loss_without_a_step(stores):
    run = small_run(stores)
    (run / "metrics/train/loss").write_text("10 4.2 100\n20 9.9 200\n30 3.9 200 c4 0a1b\n")
    (run / "metrics/val_loss").write_text("40 3.8 0\n")
    table = isoflop.read(run)
    assert table.usable()[["step", "loss"]].values.tolist() == [[200, 3.8]]
    assert table.usable(kind="train")["loss"].tolist()[:2] == [4.2, 3.9]


def test_the_checksum_follows_a_trackers_records(stores):
    def checksum():
        return provenance(isoflop.read(stores / "mlruns"), {}).sources[0]

    before = checksum()
    (small_run(stores) / "metrics/val_loss").write_text("1 4.0 100\n")
    assert checksum() != before


@pytest.mark.parametrize("form", ["wandb", "metric", "meta", "database"])
def test_cut_off_anywhere_a_run_is_a_prefix_of_itself_or_refused(form, long_file, stores):
    run, database = small_run(stores), stores / "mlflow.db"
    store, file = {
        "wandb": (long_file, long_file),
        "metric": (run, run / "metrics/train/loss"),
        "meta": (run, run / "meta.yaml"),
        "database": (database, database),
    }[form]

    def curve():
        frame = raw(store)
        rows = frame.filter(["run", "_step", "step", "model.n_params", "train/loss"])
        return rows[rows["train/loss"].notna()].values.tolist() if "train/loss" in rows else []

    data, whole, rng = file.read_bytes(), curve(), random.Random(0)
    ends = {0, 3, len(data) - 1, *rng.sample(range(len(data)), 25)}
    ends |= {block + shift for block in range(2**15, len(data), 2**17) for shift in (-3, 0, 3)}
    lengths = set()
    for end in sorted(ends):
        file.write_bytes(data[:end])
        try:
            rows = curve()
        except InputError:
            rows = []
        assert rows == whole[: len(rows)], end
        assert not (form == "wandb" and rows and "finished" in set(raw(store)["state"]))
        lengths.add(len(rows))
    assert 0 in lengths and (form == "database" or len(lengths) > 1)


def test_damage_is_refused_and_a_tail_of_zeros_is_a_cut(long_file):
    data, whole = long_file.read_bytes(), raw(long_file)
    for place in random.Random(0).sample(range(len(data) - 2**15), 10):
        long_file.write_bytes(data[:place] + bytes([data[place] ^ 16]) + data[place + 1 :])
        with pytest.raises(InputError, match="damaged at byte"):
            raw(long_file)
    long_file.write_bytes(data[:-5000] + bytes(5000))
    pd.testing.assert_series_equal(raw(long_file)["train/loss"][:250], whole["train/loss"][:250])


@pytest.mark.parametrize("depth", [32, 33, 5000])
def test_nesting_has_a_limit(tmp_path, depth):
    with serving(tmp_path):
        from wandb.proto.wandb_internal_pb2 import Record

    nested = '{"a":' * (depth - 1) + "1" + "}" * (depth - 1)
    items = [{"key": "loss", "number": 3.5}, {"key": "a", "value_json": nested}]
    record = Record(history={"item": [*items, {"key": "b", "integer": -7}]}).SerializeToString()
    head = struct.pack("<IHB", zlib.crc32(b"\1" + record), len(record), 1)
    (path := tmp_path / "a.wandb").write_bytes(wandb_files.MAGIC + b"\0" + head + record)
    if depth <= 32:
        assert raw(path)[[".".join("a" * depth), "b", "loss"]].values.tolist() == [[1, -7, 3.5]]
    else:
        with pytest.raises(InputError, match="more than 32 levels"):
            raw(path)


def test_limits_of_size_and_foreign_files(long_file, stores, monkeypatch):
    monkeypatch.setattr(wandb_files, "MAX_RECORD_BYTES", 2**16)
    monkeypatch.setitem(mlflow._MOST_ROWS, "metrics", 10)
    with closing(sqlite3.connect(stores / "other.db")) as database:
        database.execute("CREATE TABLE runs (loss)")
    (small_run(stores) / "metrics/val_loss").write_text("1 4.0 100\nloss\n")
    for name, words in {
        long_file.name: "too large: a record",
        "mlflow.db": "more than 10 rows",
        "other.db": "not MLflow's",
        "mlruns": "val_loss, line 2",
    }.items():
        with pytest.raises(InputError, match=words):
            isoflop.read(stores / name)


def test_a_folder_of_artifacts_points_to_its_database(tmp_path):
    (artifacts := tmp_path / "mlruns/1/abc/artifacts").mkdir(parents=True)
    (artifacts / "notes.txt").write_text("Nothing here.")
    with pytest.raises(InputError, match="no table or log"):
        isoflop.read(tmp_path / "mlruns")
    (tmp_path / "mlflow.db").touch()
    for folder in ("mlruns", "mlruns/1"):
        with pytest.raises(InputError, match=r"The runs are in .*mlflow\.db"):
            isoflop.read(tmp_path / folder)
