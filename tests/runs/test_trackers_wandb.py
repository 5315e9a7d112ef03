"""The real client, against a server on loopback."""

import io
import math
import os
import sys
from pathlib import Path

import pandas as pd
import pytest
from wandb_server import KEY, Run, export, ladder, serving, true_loss

import isoflop
from isoflop.messages.errors import InputError
from isoflop.messages.progress import followed
from isoflop.runs.readers.trackers import wandb_client
from isoflop.runs.readers.trackers.address import with_curves

PROJECT = "wandb://team/ladder"
ALL = f"{PROJECT}?history=all"


@pytest.fixture(scope="module")
def running_server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("home")) as server:
        yield server


@pytest.fixture
def server(running_server, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(wandb_client, "PAUSES", (0,))
    running_server.hold([])
    return running_server


def codes(table):
    return {finding.code for finding in table.findings}


def assert_same(table, other):
    frames = [each.frame.reset_index(drop=True) for each in (table, other)]
    pd.testing.assert_frame_equal(*frames, check_dtype=False, rtol=1e-14)


def test_a_failing_server_gives_the_export_and_is_asked_once(server, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(wandb_client, "PAGE_ROWS", 25)
    server.hold(runs := ladder(8, 60), failing=0.2)
    first = cli("import", ALL, "--out", tmp_path / "table.csv")
    assert (first.code, first.out) == (0, "")
    assert set(server.failed) == {429, 503}
    assert server.asked["HistoryPage"] >= 3 * 8
    server.hold(runs)
    assert_same(isoflop.read(ALL), isoflop.read(export(runs, tmp_path / "export.csv")))
    assert server.history_requests == 0


def test_the_library_prints_nothing(server, capfd):
    server.hold(ladder(2, 10))
    isoflop.read(PROJECT)
    assert tuple(capfd.readouterr()) == ("", "")


def test_fetching_announces_itself(server, monkeypatch):
    server.hold(ladder(2, 10))
    seen, history = [], wandb_client.Client.history

    def watched(*arguments):
        seen.append(under_way[-1])
        return history(*arguments)

    monkeypatch.setattr(wandb_client.Client, "history", watched)
    with followed() as under_way:
        isoflop.read(ALL)
    assert str(seen[0]) == "Fetching histories (2 of 2 done)"


def test_summaries_give_the_final_losses_and_the_forecast(server):
    server.hold(runs := ladder(6, 100))
    table = isoflop.read(PROJECT)
    rows = table.usable("params", "tokens").sort_values("params")
    assert list(rows["loss"]) == [run.rows[-1]["val/loss"] for run in runs]
    assert list(rows["tokens"]) == [run.rows[-1]["tokens"] for run in runs]
    assert "summaries-read" in codes(table)
    server.hold(runs)
    forecast = isoflop.predict(PROJECT, params=1e9, tokens=2e10)
    assert forecast.loss.value == pytest.approx(true_loss(1e9, 2e10), rel=0.02)
    assert server.history_requests == 0
    assert len(isoflop.read(with_curves([PROJECT])).usable()) == 6 * 10


@pytest.mark.parametrize(
    "change",
    [
        lambda run: run.rows[-1].pop("val/loss"),
        lambda run: [row.pop("val/loss", None) for row in run.rows[50:]],
        lambda run: [row.pop("val/loss", None) for row in run.rows],
        lambda run: run.summary.update({"val/loss": {"min": 2.0}}),
        lambda run: run.summary.update({"val/loss": 2.0}),
        lambda run: run.config.update(lr_schedule="constant"),
    ],
    ids=["earlier", "much earlier", "training only", "best", "overwritten", "constant rate"],
)
def test_a_summary_that_is_no_final_loss_is_not_used(server, change):
    change((runs := ladder(5, 100))[2])
    server.hold(runs)
    table = isoflop.read(PROJECT)
    assert "summaries-read" not in codes(table)
    rows = table.usable("params", "tokens")
    assert list(rows["loss"]) == pytest.approx(list(true_loss(rows["params"], rows["tokens"])))


@pytest.mark.parametrize(
    ("counter", "last", "is_final"),
    [
        (True, {"global_step": 20, "train_loss": 3.9}, True),
        (True, {"global_step": 21, "train/loss": 3.4}, False),
        (False, {"train/loss": 3.4}, False),
    ],
)
def test_what_follows_the_last_evaluation_where_rows_are_counted(server, counter, last, is_final):
    rows = [{"train/loss": 3.5} | ({"global_step": step} if counter else {}) for step in (10, 20)]
    rows = [{"_step": i} | row for i, row in enumerate([*rows, {"eval/loss": 3.6}, last])]
    server.hold([Run(f"r{size}", {"n_params": size * 1e7}, rows) for size in range(1, 6)])
    assert ("summaries-read" in codes(isoflop.read(PROJECT))) == is_final


def test_a_summarys_last_rate_is_not_the_peak(server):
    for run in (runs := ladder(5, 10)):
        run.config["optim"] = {"learning_rate": 3e-3}
        run.summary["lr"] = 3e-5
    server.hold(runs)
    assert set(isoflop.read(PROJECT).frame["lr"]) == {3e-3}


@pytest.mark.parametrize(
    ("query", "wanted"),
    [
        ("group=1e+3", {0, 1}),
        ("tag=a%20b&tag=c", {1, 2}),
        ("state=crashed", {3}),
        ("group=1e+3&tag=c&state=finished", {1}),
    ],
)
def test_filters(server, query, wanted):
    runs = ladder(4, 10)
    runs[0].group = runs[1].group = "1e+3"
    runs[1].tags, runs[2].tags, runs[3].state = ("c", "d"), ("a b",), "crashed"
    server.hold(runs)
    assert set(isoflop.read(f"{PROJECT}?{query}").frame["run"]) == {runs[i].name for i in wanted}


def test_a_running_run_is_fetched_anew_and_so_is_a_resumed_one(server):
    (run,) = ladder(1, 40)
    rows = run.rows
    server.hold([run])
    for run.state, length in [("running", 10), ("running", 20), ("finished", 30), ("finished", 40)]:
        run.rows = rows[:length]
        frame = isoflop.read(f"{PROJECT}/runs/id0").frame
        assert frame["tokens"].max() == rows[length - 1]["tokens"]
        assert set(frame["state"]) == {run.state}


def test_keys_on_rows_of_their_own_and_steps_that_count_tokens(server):
    rows = [
        {"tokens": 1e8, "train/loss": 4.0},
        {"val/loss": 4.1, "sample": {"_type": "image-file", "size": 9, "width": 3}},
        {"tokens": 2e8, "train/loss": 3.7},
        {"val/loss": 3.8},
    ]
    config = {"params": 3e7, "tokens": 9e9, "loss": "cross-entropy", "run": 1, "state": "on"}
    server.hold([Run("a", config, [{"_step": i} | row for i, row in enumerate(rows, 1)])])
    frame = isoflop.read(PROJECT).usable("params", "tokens")
    assert frame[["params", "tokens", "loss"]].values.tolist() == [[3e7, 1e8, 4.1], [3e7, 2e8, 3.8]]
    assert "sample.size" not in frame
    rows = [{"_step": i * 10**8, "loss": 5 - i / 10} for i in range(1, 21)]
    server.hold([Run("b", {}, rows)])
    assert len(isoflop.read(PROJECT).frame) == 20
    assert server.asked["HistoryPage"] == 1


@pytest.mark.parametrize("with_parents_rows", [False, True])
def test_forks_namesakes_nan_and_runs_without_a_loss(server, with_parents_rows):
    def rows(*losses, start=1):
        return [{"_step": step, "loss": loss} for step, loss in enumerate(losses, start)]

    own = rows(3.5, 3.4, start=3)
    branch = {"_wandb": {"branch_point": {"run_id": "a", "step": 2}}}
    server.hold(
        [
            Run("a", {"n_params": 3e7}, rows(4.0, 3.8, 3.7), name="same"),
            Run("b", branch, rows(4.0, 3.8) * with_parents_rows + own, name="same"),
            Run("c", {"n_params": 3e7}, rows(4.0, 3.9, math.nan)),
            Run("upload", {}, []),
        ]
    )
    table = isoflop.read(PROJECT, set={"batch_tokens": 1e8})
    assert table.usable()[["run", "step", "params"]].values.tolist() == [
        *(["same [a]", step, 3e7] for step in (1, 2, 3)),
        *(["same [b]", step, 3e7] for step in (3, 4)),
    ]
    assert "runs-skipped" in codes(table)
    assert math.isnan(table.frame["loss"][table.frame["run"] == "c"].iloc[-1])


def test_a_short_history_is_refused_or_pointed_out_and_never_cached(server):
    server.hold(runs := ladder(1, 20))
    runs[0].withheld = (runs[0].rows[-1]["_step"],)
    with pytest.raises(ConnectionError, match="stops before its last step"):
        isoflop.read(ALL)
    runs[0].withheld = (runs[0].rows[3]["_step"],)
    assert "history-short" in codes(isoflop.read(ALL))
    runs[0].withheld = ()
    assert len(isoflop.read(ALL).frame) == 22


def test_the_cache_serves_without_the_server_and_mends_itself(server, tmp_path):
    server.hold(runs := ladder(3, 10))
    with pytest.raises(InputError, match="not in the cache"):
        isoflop.read(f"{ALL}&offline=true")
    table = isoflop.read(ALL)
    server.hold(runs)
    assert_same(isoflop.read(f"{ALL}&offline=true"), table)
    assert not server.asked
    server.broken = True
    assert_same(stale := isoflop.read(ALL), table)
    assert "read-from-cache" in codes(stale)
    server.broken = False
    for path in (tmp_path / "cache").rglob("*.*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert_same(isoflop.read(ALL), table)


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("wandb://team/other", "no project team/other"),
        (f"{PROJECT}/nothing", "no run team/ladder/nothing"),
        (f"{PROJECT}?tag=none", "Check the filters"),
        (f"{PROJECT}?tags=a", "Did you mean 'tag'?"),
        (f"{PROJECT}?state=finishd", "Did you mean 'finished'?"),
        (f"{PROJECT}?group=", "no value"),
        (f"{PROJECT}/id0?group=a", "one run"),
        (f"{PROJECT}?key={KEY}", "takes no 'key'"),
        (f"wandb://me:{KEY}@team/ladder", "WANDB_API_KEY"),
        ("wandb://team", "wandb://ENTITY/PROJECT"),
    ],
)
def test_a_wrong_address_gets_one_message(server, cli, address, words):
    server.hold(ladder(1, 10))
    outcome = cli("fit", address)
    assert outcome.refuses(words), outcome.err
    assert outcome.err.count("\n") == 1 and KEY not in outcome.err


@pytest.mark.parametrize("key", ["", "tooshort", "f" * 40])
def test_a_missing_or_wrong_key_gets_one_message_and_no_prompt(server, cli, monkeypatch, key):
    class Keyboard(io.StringIO):
        def isatty(self):
            return True

    import wandb

    monkeypatch.setenv("WANDB_API_KEY", key)
    monkeypatch.setattr(wandb.setup().settings, "api_key", None)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stdin", Keyboard())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    outcome = cli("fit", PROJECT)
    assert outcome.refuses("WANDB_API_KEY"), outcome.err
    assert outcome.err.startswith("isoflop: ") and not (key and key in outcome.err)


def test_the_key_is_never_stored_or_printed(server, cli, tmp_path):
    for run in (runs := ladder(5, 10)):
        run.config |= {"logging": {"login": KEY}, "hub_token": "hf_hidden"}
    server.hold(runs)
    server.broken = True
    outcomes = [cli("fit", PROJECT)]
    server.broken = False
    outcomes.append(cli("fit", PROJECT, "--out", tmp_path / "law.json"))
    outcomes.append(cli("import", PROJECT, "--out", tmp_path / "table.csv"))
    assert [outcome.code for outcome in outcomes] == [1, 0, 0]
    paths = [*tmp_path.rglob("*"), *Path(os.environ["HOME"]).rglob("*")]
    kept = repr(outcomes).encode() + b"".join(p.read_bytes() for p in paths if p.is_file())
    assert KEY.encode() not in kept and b"hf_hidden" not in kept


@pytest.mark.parametrize("operation", ["RunParquetHistory", "HistoryPage"])
def test_a_history_that_never_comes_ends_the_call(server, cli, monkeypatch, operation):
    monkeypatch.setattr(wandb_client, "HISTORY_SECONDS", 0.5)
    server.hold(ladder(1, 10))
    server.unavailable = (operation,)
    outcome = cli("fit", ALL)
    assert outcome.code == 1
    assert "sent no history for 0.5 s" in " ".join(outcome.err.split())


def test_an_export_is_downloaded_once_a_call_and_never_stale(server, tmp_path):
    for run in (runs := ladder(5, 30)):
        run.exported = True
        # An early evaluation fails the check of the summaries, so that the histories are read.
        del run.rows[-1]["val/loss"]
    for _ in range(2):
        server.hold(runs)
        assert_same(isoflop.read(PROJECT), isoflop.read(export(runs, tmp_path / "export.csv")))
        assert (server.asked["RunParquetHistory"], server.asked["export"]) == (10, 5)
        for run in runs:
            last = run.rows[-1]
            run.rows.append(last | {"_step": 2 * last["_step"], "tokens": 2 * last["tokens"]})
    assert len([*Path(os.environ["WANDB_CACHE_DIR"]).glob("*.runhistory.parquet")]) == 5


def test_too_many_runs_are_refused_at_the_first_page(server, monkeypatch):
    monkeypatch.setattr(wandb_client, "MAX_RUNS", 7)
    server.hold(ladder(8, 10))
    with pytest.raises(InputError, match="has 8 runs"):
        isoflop.read(PROJECT)
    assert server.asked["Runs"] == 1
