from itertools import product

import numpy as np
import pandas as pd
import pytest
from simulation import TRUTH, finals

import isoflop
from isoflop.points.convention import infer_convention
from isoflop.points.gather import gather

SIZES = (1e8, 2e8, 4e8, 8e8)


def measured(runs, **options):
    return gather(isoflop.read(runs, **options)).runs


def codes(points):
    return {finding.code for finding in points.findings}


def grid(sizes=SIZES, lengths=(2e9, 4e9, 8e9)):
    runs = pd.DataFrame([(n, d) for n in sizes for d in lengths], columns=["params", "tokens"])
    return runs.assign(loss=TRUTH.loss(runs.params, runs.tokens))


def curves(records=40, *, noise=0.0, decay=1.0, loss="loss", seed=0):
    """Runs of 20 tokens a parameter, whose loss falls to the surface over the last `decay`."""
    rng, step = np.random.default_rng(seed), np.arange(1, records + 1)
    excess = 0.2 * np.minimum((1 - step / records) / decay, 1)
    parts = []
    for number, params in enumerate(SIZES):
        tokens = 20 * params * step / records
        values = TRUTH.loss(params, tokens) + excess + noise * rng.normal(size=records)
        columns = {"step": step, "params": params, "tokens": tokens, loss: values}
        parts.append(pd.DataFrame({"run": f"size {'abcd'[number]}", **columns}))
    return pd.concat(parts, ignore_index=True)


def test_final_losses_stay_where_they_were_measured():
    runs = finals()
    runs["tokens"] *= np.random.default_rng(0).uniform(0.96, 1.04, len(runs))
    points = measured(runs)
    assert points.layout == "scattered"
    assert points.frame.finished.all()
    assert points.frame.flops.is_monotonic_increasing
    roles = ["params", "tokens", "loss"]
    assert sorted(points.frame[roles].to_numpy().tolist()) == sorted(runs.to_numpy().tolist())


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_a_few_rows_are_enough(rows):
    assert len(measured(grid().head(rows)).frame) == rows


def test_seeds_are_averaged_and_the_best_setting_wins_however_its_batch_rounds_the_length():
    good = [grid().assign(seed=s, lr=0.01, loss=lambda f, s=s: f.loss + s / 100) for s in (0, 1)]
    bad = grid().assign(
        seed=0, lr=0.1, loss=lambda f: f.loss + 0.1, tokens=lambda f: f.tokens + 5e6
    )
    points = measured(pd.concat([*good, bad]))
    assert codes(points) == {"seeds-averaged", "best-setting"}
    assert sorted(points.frame.loss) == pytest.approx(sorted(grid().loss + 0.005))
    assert set(points.frame.seeds) == {2}


@pytest.mark.parametrize("records", [5, 40, 5000])
def test_of_curves_the_ends_are_finished_and_a_few_checkpoints_are_not(records):
    frame = measured(curves(records), set={"warmup_tokens": 5e8}).frame
    assert list(frame.tokens[frame.finished]) == [20 * params for params in SIZES]
    assert frame.groupby("run").size().between(4, 9).all()
    assert frame.tokens.min() >= 5e8


def test_under_a_constant_rate_every_checkpoint_is_finished():
    assert measured(curves(), set={"schedule": "constant"}).frame.finished.all()
    for schedule in ("cosine", "cooldown"):
        assert measured(curves(), set={"schedule": schedule}).frame.finished.sum() == len(SIZES)


def test_a_checkpoint_never_displaces_a_finished_run():
    short = curves(5).assign(run=lambda f: f.run + " short", tokens=lambda f: 0.8 * f.tokens)
    frame = measured(pd.concat([curves(5), short.assign(loss=short.loss + 0.1)])).frame
    assert frame.finished.sum() == 2 * len(SIZES)
    assert not frame.duplicated(["params", "tokens"]).any()


def test_a_setting_that_lost_leaves_no_checkpoints():
    worse = curves(37).assign(run=lambda f: f.run + " hot", lr=0.1, loss=lambda f: f.loss + 0.1)
    frame = measured(pd.concat([curves().assign(lr=0.01), worse])).frame
    assert set(frame.lr) == {0.01}


def test_stated_budgets_replace_only_flops_that_disagree_with_them():
    runs = finals().assign(flop_budget=lambda f: 6 * f.params * f.tokens)
    runs["tokens"] *= 1.03
    runs.loc[3, "tokens"] /= 3
    large = pd.DataFrame({"params": [1e10], "tokens": 2e11, "loss": TRUTH.loss(1e10, 2e11)})
    points = measured(pd.concat([runs, large]))
    assert codes(points) == {"crashed"}
    assert len(points.frame) == len(runs)
    assert list(points.frame.flops) == list(6 * points.frame.params * points.frame.tokens)

    table = isoflop.read(pd.concat([runs.assign(flop_budget=runs.flop_budget / 3), large]))
    points = gather(table).runs
    assert codes(points) == {"crashed", "flops-disagree", "no-budget"}
    assert list(points.frame.flops) == list(gather(table).budgets.frame.flops)


def test_of_a_study_only_the_ladder_counts():
    sweep = grid(lengths=[1e9]).assign(stage="sweep")
    assert len(measured(pd.concat([grid().assign(stage="ladder"), sweep])).frame) == len(grid())


@pytest.mark.parametrize("runs", [grid(), finals(), curves().groupby("run").tail(1)])
def test_a_final_loss_that_blew_up_is_left_out_wherever_it_lies(runs):
    for row in runs.index[:: 1 + len(runs) // 12]:
        points = measured(runs.assign(loss=runs.loss.mask(runs.index == row, 11.0)))
        assert codes(points) == {"diverged"}
        assert sorted(points.frame.loss) == sorted(runs.loss.drop(row))


def test_one_low_loss_does_not_make_the_others_diverged():
    runs = grid()
    assert not codes(measured(runs.assign(loss=runs.loss.mask(runs.index == 8, 2.0))))


@pytest.mark.parametrize("loss", ["loss", "val_loss"])
def test_a_last_validation_is_the_final_loss(loss):
    runs = curves(60, noise=0.004, decay=0.1, loss=loss)
    frame, last = measured(runs).frame, runs.groupby("run").tail(1)
    assert list(frame.loss[frame.finished]) == list(last[loss])
    assert list(frame.tokens[frame.finished]) == list(last.tokens)


@pytest.mark.parametrize(("decay", "tolerance"), [(1.0, 0.01), (0.03, 0.025)])
def test_a_training_loss_is_averaged_but_not_across_a_cooldown(decay, tolerance):
    frame = measured(curves(2000, noise=0.02, decay=decay, loss="train_loss")).frame
    ends = frame[frame.finished]
    assert list(ends.loss) == pytest.approx(TRUTH.loss(ends.params, ends.tokens), abs=tolerance)


LADDERS = {
    "deeper and wider": [(4, 256), (6, 384), (8, 512), (12, 768), (16, 1024), (24, 2048)],
    "one depth": [(8, 128), (8, 256), (8, 512), (8, 1024)],
    "two shapes": [(12, 768), (24, 1024)],
}
# A block's weights by its width.
BLOCKS = {
    "GPT-2": lambda d: 12 * d * d + 13 * d,
    "narrow": lambda d: 8 * d * d,
    "gated, 8/3": lambda d: (4 * d + 3 * 64 * np.ceil(8 * d / 3 / 64)) * d + 2 * d,
    "gated, 4": lambda d: 16 * d * d + 2 * d,
    "gated, 2.75": lambda d: 12.25 * d * d,
    "grouped queries": lambda d: 10.5 * d * d,
    "one key and value": lambda d: 10 * d * d + 2 * 64 * d,
}


def shapes(ladder, block, vocab_size, heads):
    depth, width = np.array(LADDERS[ladder], float).T
    params = depth * BLOCKS[block](width) + heads * vocab_size * width
    return pd.DataFrame(
        {"params": params, "depth": depth, "width": width, "vocab_size": vocab_size}
    )


@pytest.mark.parametrize("block", BLOCKS)
def test_a_head_that_is_counted_is_never_missed(block):
    for ladder, vocab_size, heads in product(LADDERS, (65, 256, 1024, 8192, 32768, 128256), (1, 2)):
        exact = shapes(ladder, block, vocab_size, heads)
        for frame in (exact, exact.assign(params=[float(f"{n:.3g}") for n in exact.params])):
            assert infer_convention(frame) != "no-head"
            assert infer_convention(frame.drop(columns="vocab_size")) is None


@pytest.mark.parametrize("block", [name for name in BLOCKS if name != "one key and value"])
def test_the_convention_is_told_whatever_the_block(block):
    for heads, convention in enumerate(("no-head", "with-head", "total")):
        assert infer_convention(shapes("deeper and wider", block, 32000, heads)) == convention


def test_where_the_head_cannot_be_told_it_is_not_checked():
    ladder = shapes("deeper and wider", "GPT-2", 256, 1).drop(columns="vocab_size")
    audit = isoflop.audit(grid(sizes=ladder.params).merge(ladder))
    assert "head-not-counted" in {check.code for check in audit.not_checked}
