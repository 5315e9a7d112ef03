"""Folders and tables as people lay them out, and what is never overwritten."""

import ast
import json
import struct
from pathlib import Path

import pytest

import isoflop
from isoflop.runs.readers.tensorboard import _checksum
from isoflop.runs.vocabulary.roles import check_role, role_or_column

RUNS = "run,params,tokens,loss\na,10M,1B,3.9\nb,20M,2B,3.6\nc,40M,4B,3.3\nd,80M,8B,3.1\n"


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def events(folder, tag, values):
    def field(number, content):
        return bytes([number << 3 | 2, len(content)]) + content

    data = b""
    for step, value in enumerate(values, start=1):
        scalar = field(1, tag.encode()) + b"\x15" + struct.pack("<f", value)
        record = bytes([16, step]) + field(5, field(1, scalar))
        length = struct.pack("<Q", len(record))
        data += length + _checksum(length) + record + _checksum(record)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "events.out.tfevents.1").write_bytes(data)


def rows(table, *names):
    return sorted(map(tuple, table.frame[list(names)].to_numpy().tolist()))


@pytest.mark.parametrize("ending", ["csv", "tsv.gz", "json", "jsonl", "parquet", "xlsx"])
def test_import_replaces_only_a_table_of_its_own(cli, tmp_path, ending):
    runs, out = write(tmp_path / "runs.csv", RUNS), write(tmp_path / f"out.{ending}", "a,b\n1,2\n")
    assert cli("import", runs, "--out", out).refuses("is not a run table")
    assert out.read_text() == "a,b\n1,2\n"
    out.unlink()
    assert [cli("import", runs, "--out", out).code for _ in range(2)] == [0, 0]
    assert cli("import", runs, "--join", out, "--out", out).refuses("one of the inputs")


def test_a_page_or_a_model_replaces_no_other_file(cli, tmp_path):
    runs, page = write(tmp_path / "runs.csv", RUNS), write(tmp_path / "index.html", "<p>Mine")
    assert cli("report", runs, "--out", page).refuses("is not a report")
    assert page.read_text() == "<p>Mine"
    pytest.importorskip("torch")
    from isoflop.runs.readers.study_layout import RUN

    run, config = write(tmp_path / "run" / RUN, {}).parent, write(tmp_path / "config.json", "{}")
    assert cli("export", run, "--out", config.parent).refuses("already holds config.json")


def test_control_characters_are_shown_as_text(cli, tmp_path):
    cell = write(tmp_path / "cell.csv", RUNS.replace("3.6", "\x1b[2Jx"))
    assert cli("fit", cell).refuses(r"'\x1b[2Jx'")
    name = cli("fit", write(tmp_path / "a.csv", RUNS), "--set", "arm=\x1b]0;x\x07", "--by", "arm")
    assert r"arm=\x1b]0;x\x07" in name.out
    assert "\x1b" not in name.out + name.err


def test_a_folder_can_be_a_group(tmp_path):
    for recipe, loss in (("old-wd0.1", 3.5), ("new-wd0", 3.25)):
        info = {"run_info": {"model_size": 1e7, "total_tokens": 2e8, "val_loss": loss}}
        write(tmp_path / "all" / recipe / "small" / "result.json", info)
    named = isoflop.read(tmp_path / "all", name_pattern="{recipe}-wd{decay}")
    assert rows(named, "recipe", "decay", "params") == [("new", 0, 1e7), ("old", 0.1, 1e7)]
    side = write(tmp_path / "side.csv", "run,data\nbase,none\nold-wd0.1,web\nnew-wd0/small,code\n")
    joined = isoflop.read(tmp_path / "all", join=side)
    assert rows(joined, "data", "loss") == [("code", 3.25), ("web", 3.5)]


def test_a_side_table_of_words_keeps_its_first_row(tmp_path):
    side = write(tmp_path / "side.csv", "run,data\na,web\nb,code\nc,web\nd,code\n")
    table = isoflop.read(write(tmp_path / "runs.csv", RUNS), join=side)
    assert list(table.frame["data"]) == ["web", "code", "web", "code"]


@pytest.mark.parametrize(
    ("train", "val", "tag", "column"),
    [
        ("train", "validation", "epoch_loss", {}),
        ("logs/train", "logs/eval", "loss", {"loss": "loss"}),
        ("lm_Loss_train", "lm_Loss_val", "lm/Loss", {}),
    ],
)
def test_training_and_validation_belong_to_one_run(tmp_path, train, val, tag, column):
    for run, shift in (("s-1M", 0), ("s-2M", -1)):
        events(tmp_path / run / train, tag, [6 + shift, 5 + shift, 4 + shift])
        events(tmp_path / run / val, tag, [6.5 + shift, 5.5 + shift, 4.5 + shift])
    frame = isoflop.read(tmp_path, name_pattern="s-{params}", column=column).frame
    assert frame.groupby(["run", "loss_kind"], observed=True)["loss"].last().to_dict() == {
        ("s-1M", "train"): 4,
        ("s-1M", "val"): 4.5,
        ("s-2M", "train"): 3,
        ("s-2M", "val"): 3.5,
    }


def test_several_scalars_and_parts_that_are_named_one_by_one(tmp_path):
    events(tmp_path / "a", "tokens", [2**20, 2**21])
    for tag, key, values in (
        ("loss", "train", [5, 4]),
        ("loss", "val", [6, 4.5]),
        ("acc", "val", [0, 1]),
    ):
        events(tmp_path / "a" / f"{tag}_{key}", tag, values)
    write(tmp_path / "a" / ".hydra" / "config.yaml", "n_params: 5000\ntarget_val_loss: 3.25\n")
    table = isoflop.read(tmp_path, where="loss_kind=val")
    assert rows(table, "params", "tokens", "loss") == [(5000, 2**20, 6), (5000, 2**21, 4.5)]
    named = isoflop.read([tmp_path / "a" / "loss_train", tmp_path / "a" / "loss_val"])
    assert set(rows(named, "run", "loss_kind")) == {("a", "train"), ("a", "val")}


def test_tables_of_many_runs_are_not_parts_of_one(tmp_path):
    for name, sizes in (("train", (1, 2)), ("test", (4, 8))):
        lines = "".join(f"{size}M,{size}000,{size}B,{5 - size / 4}\n" for size in sizes)
        write(tmp_path / f"{name}.csv", f"params,steps,tokens,loss\n{lines}")
    assert len(isoflop.read(tmp_path).usable()) == 4


def test_files_of_one_run_share_their_counters_and_settings(tmp_path):
    write(tmp_path / "a" / "train.csv", "step,tokens,loss\n10,1e6,5\n20,2e6,4\n30,3e6,3\n")
    write(tmp_path / "a" / "val.csv", "step,loss\n15,4.75\n30,3.25\n")
    write(tmp_path / "a" / "config.toml", "[model]\nn_params = 500000\n")
    table = isoflop.read(tmp_path, where="loss_kind=val")
    assert rows(table, "run", "params", "tokens") == [("a", 5e5, 1.5e6), ("a", 5e5, 3e6)]


def test_a_configuration_beside_the_results_fills_in(tmp_path):
    write(tmp_path / "config.json", {"seq_len": 1, "n_params": 7e9})
    write(tmp_path / "a" / "final.json", {"val_loss": 3.5, "lr": 0.01})
    settings = {"n_params": 1e6, "train_tokens": 2e7, "lr": 1, "loss": "ce", "batch_size": 8}
    write(tmp_path / "a" / "args.json", settings)
    write(tmp_path / "b.json", {"val_loss": 3.25})
    yaml = "model:\n  n_params: 2e6  # all\ntrain_tokens: 40M\noptim:\n  lr: 0.02\nsize: small\n"
    write(tmp_path / "b_config.yaml", yaml)
    table = isoflop.read(tmp_path)
    assert rows(table, "params", "tokens", "lr") == [(1e6, 2e7, 0.01), (2e6, 4e7, 0.02)]
    assert not {"seq_len", "batch_size"} & set(table.frame)


def test_files_without_runs_are_passed_over_and_damaged_logs_are_not(tmp_path):
    history = [{"step": step, "eval_loss": 5 - step / 10} for step in (5, 10)]
    write(tmp_path / "a" / "trainer_state.json", {"max_steps": 10, "log_history": history})
    write(tmp_path / "a" / "all_results.json", {"train_loss": 4.8, "eval_loss": 4.0})
    write(tmp_path / "a" / "vocab.json", {"the": 1, "loss": 2})
    write(tmp_path / "counts.json", {f"w{number}": number for number in range(25_000)})
    write(tmp_path / "people.csv", "name,age\nA,1\nB,2,3,4\nC,3\n")
    assert rows(isoflop.read(tmp_path), "run", "loss") == [("a", 4), ("a", 4.5)]
    write(tmp_path / "b.json", '{"step": 1, "loss": ')
    with pytest.raises(isoflop.InputError, match=r"b\.json"):
        isoflop.read(tmp_path)


def test_set_adds_any_column_and_notices_a_slip(tmp_path):
    runs = write(tmp_path / "runs.csv", RUNS)
    own = {"tokenizer": "gpt2", "beta1": "0.9", "stage": "main", "warmup_type": "linear"}
    assert set(rows(isoflop.read(runs, set=own), *own)) == {("gpt2", 0.9, "main", "linear")}
    slips = {"parms": "params", "widht": "width", "batch_token": "batch_tokens"}
    for slip, role in (slips | {"learning_rate": "lr", "seqlen": "seq_len"}).items():
        with pytest.raises(isoflop.InputError, match=f"Did you mean '{role}'"):
            isoflop.read(runs, set={slip: 1})


@pytest.mark.parametrize("name", ["unique_tokens", "eval_tokens"])
def test_another_quantity_is_never_offered_for_a_missing_column(tmp_path, name):
    with pytest.raises(isoflop.InputError, match="has no column") as refusal:
        isoflop.read(write(tmp_path / "runs.csv", RUNS), where=f"{name}=1B")
    assert "Did you mean" not in str(refusal.value)


def test_every_name_that_a_message_advises_is_accepted():
    checks = {"set": role_or_column, "column": check_role}
    advised = [
        (node.args[0].value, key.value)
        for path in Path(isoflop.__file__).parent.rglob("*.py")
        if "option(" in (text := path.read_text())
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "option"
        if getattr(node.args[0], "value", None) in checks
        for key in getattr(node.args[-1], "keys", ())
        if isinstance(key, ast.Constant)
    ]
    assert len(advised) > 20
    assert [checks[flag](name, flag) for flag, name in advised]


def test_a_latex_table(tmp_path):
    source = r"""Prose with a loss of 9.9 at step 3.
\begin{tabular}{@{}l|p{2cm}r@{}} \toprule
\multicolumn{2}{c}{Setup} & Result \\ \cmidrule(lr){1-2}
\textbf{Params (M)} & FLOPs & Val.\ loss \\ \midrule
\multirow{2}{*}{1{,}200.5} & $1.5\times10^{20}$ & $3.25 \pm 0.01$ \\ % 7 & 7 & 7 \\
 & $10^{21}$ & \textbf{2.75}$^{*}$ \\[2pt]
\rowcolor{gray!10} 70 & 3e18 &
  3.5 \\ \bottomrule
\end{tabular}"""
    table = isoflop.read(write(tmp_path / "paper.tex", source))
    expected = [(7e7, 3e18, 3.5), (1.2005e9, 1.5e20, 3.25), (1.2005e9, 1e21, 2.75)]
    assert rows(table, "params", "flops", "loss") == expected


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("size | 20x | 40x", [(1e7, 2e8, 4), (1e7, 4e8, 3.5), (2e7, 4e8, 3.25)]),
        ("size | 1B | 2B", [(1e7, 1e9, 4), (1e7, 2e9, 3.5), (2e7, 1e9, 3.25)]),
        ("tokens | 1M | 2M", [(1e6, 1e7, 4), (1e6, 2e7, 3.25), (2e6, 1e7, 3.5)]),
    ],
)
def test_a_matrix_holds_losses_if_its_caption_says_so(tmp_path, header, expected):
    matrix = f"| {header} |\n|-|-|-|\n| 10M | 4 | 3.5 |\n| 20M | 3.25 | - |\n"
    table = isoflop.read(write(tmp_path / "a.md", f"Final loss\n\n{matrix}"))
    assert rows(table, "params", "tokens", "loss") == expected
    bare = write(tmp_path / "b.md", f"Accuracy\n\n{matrix}")
    with pytest.raises(isoflop.InputError, match="no column looks like a loss"):
        isoflop.read(bare)
    assert isoflop.read(bare, column={"loss": "value"}).rows == 3


@pytest.mark.parametrize(
    "text",
    [
        "params,tokens_per_param,loss\n1e7,20,3\n",
        "tokens,D/N,loss\n2e8,20x,3\n",
        "flops,tpp,loss\n1.2e16,20,3\n",
        "params,model_flops,hardware_flops,loss\n1e7,1.2e16,4e16,3\n",
    ],
)
def test_size_and_tokens_follow_from_a_ratio_or_the_models_flops(tmp_path, text):
    table = isoflop.read(write(tmp_path / "runs.csv", text))
    assert rows(table, "params", "tokens") == [pytest.approx((1e7, 2e8))]


def test_sizes_are_counted_from_shapes_only_when_asked(tmp_path):
    shapes = [(2, 128, 393_216), (4, 256, 3_145_728), (6, 384, 10_616_832), (8, 512, 25_165_824)]
    lines = [(d, w, n, 20 * n, 2 + 400 / n**0.3) for d, w, n in shapes]
    text = "".join(f"{d},{w},{n},{tokens},{loss}\n" for d, w, n, tokens, loss in lines)
    runs = write(tmp_path / "runs.csv", f"depth,width,params,tokens,loss\n{text}")
    stated = isoflop.fit(runs, size="no-head", set={"size_convention": "no-head"})
    unsized = isoflop.read(runs).frame.drop(columns=["params", "flops"])
    counted = isoflop.fit(unsized, size="no-head")
    assert counted.flops_range == pytest.approx(stated.flops_range)
    assert "size-assumed" in [finding.code for finding in counted.findings]
    by_compute = isoflop.read(runs).frame.drop(columns=["params", "tokens"])
    with pytest.raises(isoflop.InputError, match="from depth and width"):
        isoflop.fit(by_compute)
