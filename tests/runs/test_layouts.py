"""One study, written in many ways, gives that study or a refusal, and never another table."""

import gzip
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import isoflop
from isoflop.messages.errors import InputError

BATCH = 500_000
STUDY = pd.DataFrame(
    {
        "run": name,
        "params": params,
        "step": step,
        "tokens": step * BATCH,
        "val": round(loss := 1.7 + 400 / params**0.34 + 410 / (step * BATCH) ** 0.28, 4),
        "train": round(loss - 0.03, 4),
    }
    for name, params, steps in (
        ("tiny", 12_500_000, 600),
        ("small", 31_000_000, 1000),
        ("base", 85_000_000, 4400),
        ("large", 302_000_000, 11_000),
    )
    for step in range(steps // 4, steps + 1, steps // 4)
)
# Each name, and the unit that it states.
NAMES = {
    "run": dict.fromkeys(("run", "name", "Model", "run_name", "experiment")),
    "params": dict.fromkeys(("params", "N", "n_params", "Model Size", "numParameters"))
    | {"Params (M)": 1e6, "params_millions": 1e6, "size_b": 1e9},
    "tokens": dict.fromkeys(("tokens", "D", "tokens_seen", "Training Tokens", "train/tokens"))
    | {"Tokens (B)": 1e9, "tokens_M": 1e6},
    "flops": dict.fromkeys(("flops", "C", "total_flops")) | {"Compute (PF-days)": 8.64e19},
    "step": dict.fromkeys(("step", "iter", "global_step", "Steps")),
    "val": dict.fromkeys(("val_loss", "eval/loss", "Validation Loss", "valLoss", "test_loss")),
    "train": dict.fromkeys(("train_loss", "train/loss", "Training Loss")),
}
COUNTS = (
    int,
    float,
    "{:.6e}".format,
    "{:,.0f}".format,
    "{:_.0f}".format,
    lambda count: f"{count / 1e6:.12g}M",
    lambda count: f"{count / 1e9:.12g} B",
)
# Columns that resemble a role and have none.
BYSTANDERS = {
    "tokens_per_sec": lambda rows: 9e12 // rows["params"] + rows.index,
    "eval_tokens": lambda rows: 10_485_760,
    "embedding_params": lambda rows: rows["params"] // 5,
    "grad_norm": lambda rows: 3.5 - rows.index / 10,
    "z_loss": lambda rows: 0.001 + rows.index / 1e4,
    "TFLOPs": lambda rows: 140.5 + rows.index,
    "elapsed_s": lambda rows: rows["step"] * 0.7,
}


def markdown(frame):
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.astype(str).to_numpy()]
    return "# Results\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def printed(frame, pair, gap):
    lines = (gap.join(map(pair.format, row, row.values())) for row in frame.to_dict("records"))
    return "\n".join(lines) + "\n"


FORMATS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "indexed.csv": lambda frame: frame.to_csv(),
    "excel.csv": lambda frame: frame.to_csv(index=False, sep=";", decimal=",").encode("utf-8-sig"),
    "tsv": lambda frame: frame.to_csv(index=False, sep="\t").encode("utf-16"),
    "csv.gz": lambda frame: gzip.compress(frame.to_csv(index=False).encode()),
    "parquet": lambda frame: frame.to_parquet(),
    "md": markdown,
    "json": lambda frame: json.dumps({"results": frame.to_dict("records")}, indent=1),
    "lists.json": lambda frame: json.dumps(frame.to_dict("list")),
    "pandas.json": lambda frame: frame.to_json(double_precision=15),
    "jsonl": lambda frame: "".join(json.dumps(row) + "\n" for row in frame.to_dict("records")),
    "log": lambda frame: printed(frame, "{}={}", " "),
    "txt": lambda frame: printed(frame, "{}: {}", " | "),
}
LAYOUTS = ("finals", "curves", "interleaved", "unnamed", "a file a run", "nested", "keyed")


def spelled(rows, rng):
    """The rows as someone might write them, and the name of each role's column."""
    amounts = rng.choice([("params", "tokens"), ("params", "flops"), ("params", "tokens", "flops")])
    roles = ["run", *amounts, "val", *(role for role in ("step", "train") if rng.random() < 0.6)]
    rows = rows.assign(flops=6.0 * rows["params"] * rows["tokens"])
    names = {role: rng.choice(list(NAMES[role])) for role in roles}
    columns = {name: BYSTANDERS[name](rows) for name in rng.sample(list(BYSTANDERS), 2)}
    for role, name in names.items():
        columns[name] = rows[role]
        if unit := NAMES[role][name]:
            columns[name] = rows[role] / unit
        elif role in ("params", "tokens"):
            columns[name] = rows[role].map(rng.choice(COUNTS))
    return pd.DataFrame(columns)[rng.sample(list(columns), len(columns))], names


def written(folder, rng):
    """The path to read, and the rows that it holds."""
    layout, ending = rng.choice(LAYOUTS), rng.choice(list(FORMATS))
    rows = STUDY.groupby("run").tail(1) if layout == "finals" else STUDY
    frame, names = spelled(rows, rng)
    run, size = names["run"], names["params"]
    runs = {name: own.drop(columns=run) for name, own in frame.groupby(run, sort=False)}
    if layout in ("nested", "keyed"):
        records = {
            name: {size: own[size].tolist()[0], "log": own.drop(columns=size).to_dict("records")}
            for name, own in runs.items()
        }
        listed = [{run: name} | record for name, record in records.items()]
        files = {"results.json": json.dumps(records if layout == "keyed" else listed)}
    elif layout == "a file a run":
        place = rng.choice(("{}.{}", "{}/metrics.{}"))
        files = {place.format(name, ending): FORMATS[ending](own) for name, own in runs.items()}
    else:
        if layout == "interleaved":
            frame = frame.loc[rows.sort_values("step").index]
        frame = frame.drop(columns=run) if layout == "unnamed" else frame
        files = {f"results.{ending}": FORMATS[ending](frame)}
    for name, content in files.items():
        (path := folder / name).parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder if len(files) > 1 else path, rows


def is_read(rng):
    """False for a refusal. Any table but the study's fails."""
    with tempfile.TemporaryDirectory() as folder:
        path, rows = written(Path(folder), rng)
        try:
            table = isoflop.read(path).usable("params", "tokens")
        except InputError:
            return False
    found = table.sort_values(["params", "tokens"])
    np.testing.assert_allclose(
        found[["params", "tokens", "loss"]], rows[["params", "tokens", "val"]], rtol=1e-6
    )
    if "run" in found:
        assert (
            found["run"].nunique() == found.groupby(["run", "params"], observed=True).ngroups == 4
        )
    return True


@pytest.mark.slow
def test_every_way_of_writing_a_study_gives_it_or_a_refusal():
    outcomes = []

    @settings(max_examples=120)
    @given(st.randoms(use_true_random=True))
    def check(rng):
        outcomes.append(is_read(rng))

    check()
    assert np.mean(outcomes) > 0.7
