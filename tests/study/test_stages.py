import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulation import TRUTH
from studies import losses

import isoflop
from isoflop.job.folder import RunFolder
from isoflop.job.schedule import Schedule
from isoflop.laws.surface import SurfaceLaw
from isoflop.study.file.load import load_study
from isoflop.study.folder.index import write_index
from isoflop.study.planning.adaptive import climb
from isoflop.study.planning.plan import make_plan
from isoflop.study.planning.search import SEARCHES

BARE = """
corpus = { text = "builtin:python" }
models = { min_params = "6M", max_params = "2B", vocab_size = 50432 }
"""


def best_setting(params):
    return 0.002 * (params / 1e8) ** -0.3, 300 * (params / 1e8) ** 0.6


def carry_out(tmp_path, text):
    """The real stages and study folder, with losses from a known surface in place of training."""
    (path := tmp_path / "study.toml").write_text(BARE + text)
    study, rng = load_study(path), np.random.default_rng(0)
    while True:
        write_index(plan := make_plan(study, lambda arm: None))
        folders = [
            folder for job in plan.jobs if (folder := RunFolder(study.folder, job)).missing_steps()
        ]
        if not folders:
            return plan, isoflop.fit(study.folder)
        for folder in folders:
            run, size = folder.job.run, folder.job.run.shape.size()
            off = np.log(np.divide((run.lr, run.batch_size), best_setting(size)))
            penalty = (0.03 * off @ off + abs(run.beta2 - 0.999)) * bool(study.tuning)
            folder.begin()
            for step in folder.missing_steps():
                loss = TRUTH.loss(size, step * run.batch_tokens) + penalty + 5e-4 * rng.normal()
                folder.log(step, "val", loss, seconds=step * run.batch_tokens * 6 * size / 1e15)


@pytest.mark.parametrize("search", SEARCHES)
@given(lr=st.integers(-6, 6), batch=st.integers(-6, 6), beta2=st.integers(0, 2))
def test_a_search_finds_an_optimum_outside_its_first_grid(search, lr, batch, beta2):
    def measure(trials):
        return [
            math.inf
            if a > lr + 1
            else (a - lr) ** 2 + (b - batch - (a - lr) / 2) ** 2 + abs(c - beta2)
            for a, b, c in trials
        ]

    assert SEARCHES[search]((lr - 4, 0, 1), 3, measure) == (lr, batch, beta2)


def test_from_no_hyperparameters_to_a_checked_law(tmp_path):
    plan, law = carry_out(
        tmp_path,
        "budgets = { min_flops = 2e17, max_flops = 2.56e19, adaptive = true }\n[tuning]\n[check]",
    )
    assert plan.is_whole
    assert law.hparams.lr.exponent.value == pytest.approx(-0.3, abs=0.15)
    assert law.hparams.batch_size.exponent.value == pytest.approx(0.6, abs=0.15)
    assert {beta2 for _, beta2 in law.hparams.beta2} == {0.999}
    assert law.noise.source == "repeated seeds"
    assert law.exponent.covers(TRUTH.exponent)
    (written,) = (json.loads(path.read_text()) for path in tmp_path.glob("study.study/forecasts/*"))
    check = next(finding for finding in law.findings if finding.code == "final-check")
    assert written["flops"]["value"] == pytest.approx(4 * 2.56e19)
    assert written["loss"]["value"] == pytest.approx(law.predict(4 * 2.56e19).loss.value)
    assert (check.severity, check.evidence["error"]) == ("info", pytest.approx(0, abs=0.02))
    assert law.flops_range[1] == 2.56e19


def test_a_written_check_stays_when_the_forecaster_recommends_another_size(tmp_path, monkeypatch):
    text = "budgets = { min_flops = 2e17, max_flops = 6.4e18 }\n[check]"
    plan, _ = carry_out(tmp_path, text)
    best = SurfaceLaw.log_best_sizes
    monkeypatch.setattr(SurfaceLaw, "log_best_sizes", lambda law, flops: best(law, flops) + 0.5)
    assert [job.run for job in carry_out(tmp_path, text)[0].jobs] == [job.run for job in plan.jobs]
    (written,) = tmp_path.glob("study.study/forecasts/*")
    written.unlink()
    assert carry_out(tmp_path, text)[0].jobs[-1].run != plan.jobs[-1].run


def test_an_adaptive_ladder_finds_the_grids_law_for_less(tmp_path):
    grid = "budgets = { min_flops = 2e17, max_flops = 2.56e19"
    (full, law), (adaptive, same) = (
        carry_out(tmp_path, grid + end) for end in ("}", ", adaptive = true }")
    )
    assert sum(job.flops for job in adaptive.jobs) < 0.7 * sum(job.flops for job in full.jobs)
    assert same.exponent.value == pytest.approx(law.exponent.value, abs=0.015)


def test_a_ladder_stops_at_its_total_or_its_precision(tmp_path_factory):
    def stopped(limit):
        plan, law = carry_out(
            tmp_path_factory.mktemp("study"), f"budgets = {{ min_flops = 2e17, {limit} }}"
        )
        return sum(job.flops for job in plan.jobs), law

    assert 1e19 < stopped("total_flops = 3e19")[0] <= 3e19
    # The made-up trainer does 1e15 FLOPs a second.
    assert 1e19 < stopped("total_hours = 10")[0] <= 3.6e19 * 1.1
    (loose_cost, loose), (tight_cost, tight) = (
        stopped(f"exponent_precision = {width}") for width in (0.06, 0.015)
    )
    assert loose.exponent.high - loose.exponent.low <= 0.12
    assert tight.exponent.high - tight.exponent.low <= 0.03
    assert loose_cost < tight_cost


def test_a_final_check_that_outgrows_the_corpus_is_refused_before_training(cli, study_file):
    shapes = {"shapes": [[1, width] for width in (4, 8, 12, 16, 24, 32)]}
    path = study_file(models=shapes, budgets={"flops": [4e8, 8e8, 1.6e9]}, check={"factor": 100})
    assert cli("run", path).refuses("check.factor")
    assert not path.with_suffix(".study").exists()


def test_a_size_is_added_until_the_minimum_is_inside():
    asked = []

    def measure(flops, sizes):
        asked.append(sizes)
        return [1 + abs(math.log(size / 64)) for size in sizes]

    list(climb([120 * 4**2], lambda flops: [2**i for i in range(10)], measure, 3))
    assert (asked[0], asked[-1]) == ([2, 4, 8], [2, 4, 8, 16, 32, 64, 128])


def test_a_cooldown_leaves_the_trunk_as_it_was_and_costs_only_its_branch(cli, study_file):
    arms = {"vary": {'"schedule.kind"': ["constant", "cooldown"]}, "models": {"shapes": [[1, 8]]}}
    cli("run", path := study_file(budgets={"flops": [1e8, 2e8]}, **arms))
    frame = (
        isoflop.read(path.with_suffix(".study"))
        .frame.set_index(["schedule", "loss_kind", "step"])
        .loss
    )
    trunk = frame["cooldown", "train"]
    assert trunk.equals(frame["constant", "train"][: len(trunk)])
    assert not set(frame["cooldown", "val"]) & set(frame["constant", "val"])
    constant, cooldown = cli("plan", path, "--untimed", "--json").json["runs"]
    assert cooldown["flops"] / constant["flops"] == pytest.approx(0.8 + 0.2 + 0.1, abs=0.02)
    cli("run", grown := study_file("grown", budgets={"flops": [1e8]}, **arms))
    cli("run", study_file("grown", budgets={"flops": [1e8, 2e8]}, **arms))
    assert losses(grown) == losses(path)
    schedule = Schedule("cooldown", 0, 0, 0.0, 0.2)
    assert [schedule.branch_factor(step, 20) for step in range(16, 20)] == [0.75, 0.5, 0.25, 0]


def test_arms_override_settings_and_share_runs(cli, study_file):
    path = study_file(
        **{
            "arms.Kaplan": {"models.size_convention": "no-head"},
            "arms.same": {},
            "arms.fast": {"optimizer.batch_tokens": 32},
        }
    )
    assert [arm.labels["arm"] for arm in load_study(path).arms] == ["Kaplan", "same", "fast"]
    assert [run["batch_size"] for run in cli("plan", path, "--untimed", "--json").json["runs"]] == [
        4,
        4,
        2,
        2,
    ]
    assert cli("plan", study_file(vary={"optimizer.lrr": [1]})).refuses("Did you mean 'lr'")
    assert cli("plan", study_file(vary={"launch.workers": [1]})).refuses("the same for all arms")
