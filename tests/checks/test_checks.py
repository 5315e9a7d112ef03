import numpy as np
import pandas as pd
import pytest
from simulation import BUDGETS, TRUTH, finals, sound_study

import isoflop

MAIN = ("head-not-counted", "warmup-too-long", "hparams-not-scaled")
BUILT_WITH = {
    "kaplan": MAIN,
    "head-flops": MAIN[1:],
    "short-warmup": MAIN[2:],
    "cosine": MAIN[2:],
    "tuned": (),
    "kaplan-adjusted": MAIN[:2],
}


def found(runs, **options):
    return {finding.code: finding for finding in isoflop.audit(runs, **options).findings}


@pytest.mark.parametrize("hidden", [[], ["size_convention", "experiment"]])
@pytest.mark.slow
def test_the_papers_experiments_have_exactly_their_biases(paper_points, hidden):
    experiments = pd.read_csv(paper_points).groupby(["dataset", "experiment"])
    for (dataset, name), runs in experiments:
        findings = found(runs.drop(columns=hidden))
        assert findings.keys() & set(MAIN) == set(BUILT_WITH[name.removesuffix("-attn")]), (
            dataset,
            name,
        )
        assert not findings.keys() & {"outlier", "head-dominates"}
        if name == "kaplan":
            counted = {"refinedweb": 0.706, "openwebtext2": 0.699}[dataset]  # head-flops in table 1
            assert findings[MAIN[0]].evidence["exponent_with_head"] == pytest.approx(
                counted, abs=0.02
            )


@pytest.mark.parametrize("recipe", BUILT_WITH)
def test_a_plan_has_them_before_anything_is_trained(cli, tmp_path, request, recipe):
    text = (request.config.rootpath / "examples/paper.toml").read_text()
    (tmp_path / "a.toml").write_text(text.replace('"tuned"', f'"{recipe}"'))
    assert {
        f["code"] for f in cli("plan", tmp_path / "a.toml", "--untimed", "--json").json["findings"]
    } == {*BUILT_WITH[recipe], "heads-too-wide"}  # as the paper's largest shapes have


def test_a_missing_head_is_told_without_the_vocabulary(paper_points):
    points = pd.read_csv(paper_points).drop(columns=["size_convention", "vocab_size"])
    for name in ("kaplan", "tuned"):
        assert (MAIN[0] in found(points, where=["dataset=refinedweb", f"experiment={name}"])) == (
            name == "kaplan"
        )


@pytest.mark.parametrize(
    ("share", "convention", "warned"),
    [(0.7, "with-head", True), (0.3, "with-head", False), (0.7, "no-head", False)],
)
def test_a_head_that_is_most_of_the_model_is_named(share, convention, warned):
    runs = finals().assign(vocab_size=1000, size_convention=convention)
    findings = found(runs.assign(width=(share * runs.params / 1000).round()))
    assert ("head-dominates" in findings) == warned
    if warned:
        assert findings["head-dominates"].evidence == pytest.approx(
            {"budgets": len(BUDGETS), "largest_share": share}, abs=0.001
        )


def test_the_smaller_vocabulary_ends_that_warning(request):
    runs = request.config.rootpath / "examples/reproduction/prose-deep-doubts.csv"
    assert "head-dominates" in found(runs, where="arm=unchanged-again")
    assert "head-dominates" not in found(runs, where="arm=small-head-again")


def test_a_check_that_lacks_columns_names_them():
    audit = isoflop.audit(finals())
    needs = {check.code: check.needs for check in audit.not_checked}
    assert set(MAIN) <= needs.keys()
    assert needs["warmup-too-long"] == ("warmup_tokens",)
    assert "Add warmup_tokens" in str(audit)


def test_a_study_without_a_law_is_still_audited():
    assert {"no-law", "warmup-too-long"} <= found(
        finals(budgets=BUDGETS[:2]), set={"warmup_tokens": "2B"}, method="akima"
    ).keys()


@pytest.mark.parametrize("row", [3, 16, 24, 33, 45])
def test_one_raised_loss_is_named(row):
    runs = finals(noise=0.002)
    runs["run"] = [f"r{i}" for i in runs.index]
    assert "outlier" not in found(runs)
    runs.loc[row, "loss"] += 0.1
    outlier = found(runs)["outlier"]
    assert f"'r{row}'" in outlier.message
    assert outlier.evidence["excess_loss"] == pytest.approx(0.1, abs=0.02)


@pytest.mark.slow
def test_one_raised_loss_is_named_in_real_data(paper_points):
    runs = pd.read_csv(paper_points).query("dataset == 'refinedweb' and experiment == 'tuned'")
    near_minimum = runs.loss < runs.groupby("flops").loss.transform("min") + 0.03
    named = [
        "outlier"
        in found(runs.assign(loss=runs.loss + 0.1 * (runs.index == row)), method="parabola")
        for row in runs.index[near_minimum]
    ]
    assert np.mean(named) > 0.9


def test_the_lesser_findings():
    runs = finals(noise=0.001)
    assert "beta2-too-low" in found(runs, set={"beta2": 0.95, "batch_tokens": 65536})
    assert "beta2-too-low" not in found(runs, set={"beta2": 0.99, "batch_tokens": 65536})
    assert found(runs, set={"corpus_tokens": runs.tokens.max() / 2})["repeated-data"].evidence == {
        "epochs": 2
    }
    assert "implausible-exponent" in found(
        runs.assign(
            flops=6 * runs.params * runs.tokens, params=lambda f: f.params * (1e17 / f.flops) ** 0.5
        ).drop(columns="tokens")
    )
    assert "three-points" in found(finals(sizes=3, ratio=2))
    assert "edge-minimum" in found(pd.concat([runs, finals(budgets=[1e20], shift=5)]))
    # Small runs that pay a fixed toll in tokens, as under a long warmup.
    wide = finals(budgets=1e16 * 2.0 ** np.arange(12), sizes=15, shift=-2)
    held_back = found(
        wide.assign(loss=TRUTH.loss(wide.params, wide.tokens) + (1e9 / wide.tokens) ** 2)
    )
    assert "bending-trend" in held_back
    kinked = runs.loss + 0.1 * np.maximum(np.log(6 * runs.params * runs.tokens / BUDGETS[4]), 0)
    assert "loss-law-misses" in found(runs.assign(loss=kinked))
    # The outer sizes tilt more with each budget, which a parabola feels and an interpolant does
    # not.
    flops = 6 * runs.params * runs.tokens
    offset = np.log(runs.params / TRUTH.params(flops))
    skewed = runs.loss + 0.03 * np.log(flops / BUDGETS[0]) * (offset < -0.85)
    assert "estimators-disagree" in found(runs.assign(loss=skewed), noise=0.001, method="parabola")


@pytest.mark.slow
def test_simulated_sound_studies_are_covered_and_not_accused():
    covered, accused = [], []
    for truth, runs in map(sound_study, range(80)):
        law = isoflop.fit(runs)
        covered.append(law.exponent.covers(truth.exponent))
        accused.append(any(finding.code in MAIN for finding in law.findings))
    assert np.mean(covered) >= 0.92
    assert np.mean(accused) <= 0.05
