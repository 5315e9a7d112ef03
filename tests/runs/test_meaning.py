import json

import numpy as np
import pandas as pd
import pytest
from simulation import BUDGETS, TRUTH, finals, logs
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

import isoflop


def codes(result):
    return [finding.code for finding in result.findings]


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def test_any_text_log_through_patterns_with_values_from_folder_names(tmp_path):
    write(
        tmp_path / "gpt2-70M-3e+19/train.log",
        "hi\nit 10 | l=4.50\nit 20 | l=4.25\neval 20: 4.30\nit 30 | l=4.",
    )
    write(tmp_path / "gpt2-1.4B-3e+19/train.log", "it  10 | l=5.50\n")
    table = isoflop.read(
        tmp_path,
        line_pattern=["it {step} | l={train_loss}", r"eval (?P<step>\d+): (?P<val_loss>\S+)"],
        name_pattern="{params}-{flop_budget}",
        set={"batch_tokens": "0.5M"},
    )
    assert table.frame[["params", "flop_budget", "tokens", "loss"]].to_numpy().tolist() == [
        [1.4e9, 3e19, 5e6, 5.5],
        [7e7, 3e19, 5e6, 4.5],
        [7e7, 3e19, 1e7, 4.25],
        [7e7, 3e19, 1e7, 4.3],
    ]
    assert "cut-off" in codes(table)


def test_nanogpt_as_its_train_script_prints(tmp_path):
    text = "tokens per iteration will be: 491,520\nnumber of parameters: 123.59M\n"
    text += (
        "step 10: train loss 9.1000, val loss 9.2000\niter 10: loss 9.1500, time 31.2ms, mfu "
        "3.00%\n"
    )
    frame = isoflop.read(write(tmp_path / "out.txt", text)).frame
    assert frame[["params", "tokens", "loss"]].to_numpy().tolist() == [
        [123.59e6, 4915200, 9.15],
        [123.59e6, 4915200, 9.2],
    ]


def test_scalar_and_tensor_summaries(tmp_path):
    with (tmp_path / "events").open("wb") as file:
        for step, dtype in enumerate([None, np.float32, np.float64], start=1):
            event = Event(step=step)
            value = (
                {"tensor": make_tensor_proto(dtype(4 - step / 4))}
                if dtype
                else {"simple_value": 3.75}
            )
            event.summary.value.add(tag="train/loss", **value)
            RecordWriter(file).write(event.SerializeToString())
    assert list(isoflop.read(tmp_path / "events").frame.loss) == [3.75, 3.5, 3.25]


def test_the_trainers_closing_mean_is_no_loss_and_checkpoints_are_one_run(tmp_path):
    history = [
        {"step": 5, "loss": 4},
        {"step": 9, "loss": 3},
        {"step": 9, "train_loss": 5, "train_runtime": 1},
    ]
    for step, records in ((5, history[:1]), (10, history)):
        write(
            tmp_path / f"a/checkpoint-{step}/trainer_state.json",
            json.dumps({"log_history": records}),
        )
    frame = isoflop.read(tmp_path).frame
    assert (list(frame.run), list(frame.loss)) == (["a", "a"], [4, 3])


def test_the_later_record_of_a_step_wins_but_namesakes_stay_apart():
    restart = pd.DataFrame({"run": "a", "step": [1, 2, 3, 2, 3, 4], "loss": [6, 5, 4, 5.1, 4.1, 3]})
    assert list(isoflop.read(restart).usable().loss) == [6, 5.1, 4.1, 3]
    other = restart.assign(loss=restart.loss + 1)
    for runs in ([restart, other], pd.concat([restart.assign(data="x"), other.assign(data="y")])):
        assert list(isoflop.read(runs).usable().loss) == [6, 5.1, 4.1, 3, 7, 6.1, 5.1, 4]


def test_crashed_and_diverged_runs_are_counted():
    runs = logs(runs=4, records=40).assign(total_steps=800)
    runs.loc[35:39, "train_loss"] = 20
    runs.loc[79, "train_loss"] = np.inf
    table = isoflop.read(runs.drop(range(100, 120)))
    assert {f.code: f.evidence["rows"] for f in table.findings if f.code != "bad-loss"} == {
        "diverged": 80,
        "crashed": 20,
    }
    assert set(table.usable().run) == {"run-3"}


def test_a_batch_size_in_tokens_and_odd_flops_are_pointed_out():
    runs = finals()
    table = isoflop.read(
        runs.assign(batch_size=2**19, seq_len=2048, flops=8 * runs.params * runs.tokens)
    )
    assert set(codes(table)) == {"batch-in-tokens", "flops-disagree"}
    assert set(table.frame.batch_size) == {256}
    forecast = isoflop.fit(table).predict(1e21)
    assert 8 * forecast.params.value * forecast.tokens.value == pytest.approx(1e21, rel=1e-3)


def test_budgets_a_few_percent_apart_are_one_and_losses_are_moved_to_it():
    runs = finals(budgets=[4e18, 8e18, 1.5e19, 2.4e19, 5e19])
    exact = isoflop.fit(runs, noise=1e-4)
    runs["tokens"] *= np.random.default_rng(0).uniform(0.96, 1.04, len(runs))
    runs["loss"] = TRUTH.loss(runs.params, runs.tokens)
    for ragged, optimum in zip(isoflop.fit(runs, noise=1e-4).optima, exact.optima, strict=True):
        assert ragged.flops == pytest.approx(optimum.flops, rel=0.04)
        assert ragged.params.value == pytest.approx(optimum.params.value, rel=0.05)


def test_seeds_are_averaged_and_inform_the_noise_and_the_best_setting_is_taken():
    good = pd.concat(finals(noise=0.004, seed=seed).assign(seed=seed, lr=0.01) for seed in range(4))
    law = isoflop.fit(pd.concat([good, good.assign(lr=0.1, loss=good.loss + 0.2)]))
    assert {"seeds-averaged", "best-setting"} <= set(codes(law))
    assert (law.noise.source, law.noise.at(3.3)) == (
        "repeated seeds",
        pytest.approx(0.004, rel=0.15),
    )
    first = good[np.isclose(6 * good.params * good.tokens, BUDGETS[0])]
    assert law.optima[0].curve.loss == pytest.approx(tuple(first.groupby("params").loss.mean()))


def test_experiments_that_compete_in_one_law_are_pointed_out():
    runs = pd.concat([finals().assign(data="a"), finals(noise=0.001).assign(data="b")])
    assert "mixed-groups" in codes(isoflop.fit(runs))
    assert [law.group for law in isoflop.fit(runs, by="data")] == [{"data": "a"}, {"data": "b"}]
    with pytest.raises(isoflop.InputError, match="mixes the size conventions"):
        isoflop.fit(runs.assign(size_convention=runs.data.map({"a": "no-head", "b": "total"})))


@pytest.mark.parametrize("named", [False, True])
def test_a_point_without_its_budget_is_counted(named):
    runs = finals().assign(flop_budget=lambda runs: 6.0 * runs.params * runs.tokens)
    runs = runs.assign(run=runs.params.astype(str)) if named else runs
    runs.loc[10, "flop_budget"] = np.nan
    (finding,) = (f for f in isoflop.fit(runs).findings if f.code == "no-budget")
    assert finding.message == "Left out 1 row without a budget: row 10."


def test_a_counter_is_not_taken_for_the_label_of_an_experiment():
    ends = pd.concat([finals().assign(lr=lr, loss=finals().loss + lr) for lr in (0.01, 0.02)])
    ends = ends.assign(run=np.arange(len(ends)), step=2, epoch=1 + np.arange(len(ends)) % 3)
    starts = ends.assign(step=1, epoch=0, tokens=1e6, loss=9)
    assert "mixed-groups" not in codes(isoflop.fit(pd.concat([starts, ends])))
    assert "mixed-groups" in codes(isoflop.fit(ends))


@pytest.mark.parametrize(("schedule", "said"), [("cosine", True), ("constant", False)])
def test_checkpoints_of_a_decaying_schedule_are_named(schedule, said):
    found = codes(isoflop.fit(logs(), set={"schedule": schedule}))
    assert "grid-chosen" in found
    assert ("mid-schedule" in found) == said


def test_where_takes_roles_own_names_and_typed_numbers(cli, tmp_path):
    finals().rename(columns={"params": "Model Size"}).to_csv(path := tmp_path / "a.csv")
    for condition in ("params<=32M", "model size <= 3,2e7"):
        assert isoflop.read(path, where=condition).frame.params.max() == 32e6
    assert cli("fit", path, "--where", "parms>1").refuses("Did you mean 'params'")
    assert cli("fit", path, "--where", "params>1T").refuses("leaves no rows")
    assert cli("fit", path, "--set", "sedd=1").refuses("Did you mean 'seed'")
    assert cli("import", path, "--out", path).refuses("one of the inputs")


def cosine_logs():
    """A run for each size and budget, whose loss reaches the surface only at its end."""
    share = np.arange(1, 21) / 20
    parts = [
        pd.DataFrame(
            {
                "run": f"r{row.Index}",
                "step": (share * row.tokens / 2**19).round(),
                "params": row.params,
                "tokens": share * row.tokens,
                "lr": 1.01 - share,
                "val_loss": TRUTH.loss(row.params, share * row.tokens) + 0.3 * (1 - share),
            }
        )
        for row in finals().itertuples()
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    "runs",
    [
        lambda: cosine_logs().drop(columns="run"),
        lambda: cosine_logs().assign(tokens=lambda f: f.groupby("run").tokens.transform("max")),
        lambda: finals().assign(name="gpt"),
        lambda: pd.concat(
            finals().assign(decay=d, loss=lambda f, d=d: f.loss + d)
            for d in (0, 0.01, 0.02, 0.03, 0.04)
        ),
    ],
    ids=[
        "no run column",
        "total tokens on each row",
        "one name for all",
        "an unknown swept setting",
    ],
)
def test_layouts_that_hide_the_final_losses(runs):
    assert isoflop.fit(runs()).exponent.value == pytest.approx(
        isoflop.fit(finals()).exponent.value, abs=0.002
    )


def test_a_decaying_rate_does_not_part_the_records_of_unnamed_runs():
    named = cosine_logs()
    assert isoflop.read(named.drop(columns="run")).frame.run.nunique() == named.run.nunique()


def test_sparse_validation_is_read_between_records():
    runs = (
        logs(records=10, noise=0, runs=20)
        .assign(val_loss=lambda f: TRUTH.loss(f.params, f.tokens))
        .drop(columns="train_loss")
    )
    assert isoflop.fit(runs).exponent.value == pytest.approx(TRUTH.exponent, abs=0.02)


def test_what_could_mislead_is_refused_or_pointed_out():
    runs = finals(noise=0.002)
    for wrong, words in (
        (runs.assign(tokens=runs.tokens / 1e9), "another unit"),
        (runs.assign(params=runs.params / 1e6), "another unit"),
        (
            runs.drop(columns="tokens").assign(
                steps=runs.tokens / 2**18, batch_size=16, block_size=1024, grad_accum=16
            ),
            "part of the batch",
        ),
    ):
        with pytest.raises(isoflop.InputError, match=words):
            isoflop.fit(wrong)
    assert "other-columns" in codes(isoflop.fit(runs.assign(params_no_embed=runs.params / 2)))
    assert "mixed-groups" in codes(
        isoflop.fit(pd.concat([runs.assign(experts=1), finals().assign(experts=8)]))
    )
    partly = runs.assign(
        run=runs.index, train_loss=runs.loss, val_loss=runs.loss.where(runs.index < 42)
    ).drop(columns="loss")
    assert "unvalidated" in codes(isoflop.fit(partly))
    far_off = runs.assign(loss=runs.loss - 0.5 * (runs.index == 23))
    assert "absurd-run" in codes(isoflop.fit(far_off))


def test_one_diverged_final_loss_leaves_the_law_alone():
    runs = finals(noise=0.002)
    law, clean = (
        isoflop.fit(runs.assign(loss=runs.loss.mask(runs.index == 52, 7))),
        isoflop.fit(runs),
    )
    assert "diverged" in codes(law)
    assert (law.exponent.low, law.exponent.high) == pytest.approx(
        (clean.exponent.low, clean.exponent.high), abs=0.015
    )


def test_a_size_is_not_taken_from_a_budget_in_the_path(tmp_path):
    write(tmp_path / "1.28e19/128M/metrics.csv", "tokens,loss\n1e9,3\n")
    write(tmp_path / "2.56e19/128M/metrics.csv", "tokens,loss\n2e9,3\n")
    assert set(isoflop.read(tmp_path, name_pattern="{params}").frame.params) == {128e6}


@pytest.mark.parametrize("name", ["size", "size ×1", "(all) size"])
def test_a_column_is_checked_alike_whatever_its_name(name):
    runs = finals()[["params", "tokens", "loss"]].rename(columns={"params": name})
    column = {"params": name}
    assert "maybe-total-params" in codes(isoflop.read(runs.assign(num_experts=8), column=column))
    in_thousands = runs.assign(**{name: 50_000.0}, depth=12, width=768)
    with pytest.raises(isoflop.InputError, match="times what their depth and width make") as error:
        isoflop.read(in_thousands, column=column)
    assert f"{name}:thousands" in str(error.value)


@pytest.mark.parametrize("name", ["width×depth", "(old) corpus"])
def test_any_column_is_offered_for_a_misspelt_one(name):
    runs = finals().assign(**{name: "a"})
    with pytest.raises(isoflop.InputError) as error:
        isoflop.read(runs, where=f"{name}x=a")
    assert f"'{name}'" in str(error.value)


def test_a_rate_that_still_rises_is_not_constant():
    rows = {"step": [10, 20, 30, 40], "loss": [9.0, 8.0, 7.0, 6.5]}
    held, rising = (
        isoflop.read(pd.DataFrame(rows | {"run": "a", "lr": rates})).frame
        for rates in ([1e-4, 2e-4, 2e-4, 2e-4], [1e-4, 2e-4, 3e-4, 4e-4])
    )
    assert set(held["schedule"]) == {"constant"}
    assert "schedule" not in rising
