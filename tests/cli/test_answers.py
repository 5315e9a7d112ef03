"""Every command gives the answer, then how far to trust it, then the next step."""

import re
from pathlib import Path

import pandas as pd
import pytest

import isoflop
from isoflop.analyses.backtest import Backtest, Forecast
from isoflop.messages.findings import Finding, merged

EXAMPLES = Path(__file__).parents[2] / "examples"
LADDER = EXAMPLES / "ladder.csv"
NONSENSE = r"\b(nan|inf|never)\b|\d[KMBT](×| times)|\de[+]|\de-0|\d{7}|\d\.\d+ sequences"


def words(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module")
def ladder():
    return isoflop.fit(LADDER)


@pytest.mark.parametrize(
    ("call", "opening"),
    [
        (["fit", EXAMPLES / "runs.csv"], "Ten times the compute is best spent on"),
        (["fit", LADDER], "These runs forecast a loss, but do not measure the best size."),
        (["predict", LADDER, "--flops", "1e21"], "With 1e21 FLOPs, train"),
        (["backtest", LADDER], "Forecasts of the largest runs from the smaller ones hold up"),
        (["audit", LADDER], "The law needs care"),
        (["suggest", LADDER], "Train next"),
        (["compare", EXAMPLES / "change.csv", "--by", "optimizer"], "== optimizer=new ==\nBetter"),
    ],
)
def test_the_answer_comes_first_and_the_next_step_last(cli, call, opening):
    outcome = cli(*call)
    assert outcome.out.startswith(opening)
    assert outcome.out.split("\n\n")[-1].startswith("Next: ")
    assert max(map(len, outcome.out.splitlines())) <= 80
    assert len(words(outcome.err).replace(str(EXAMPLES), "")) <= 2 * 80


@pytest.mark.parametrize(
    "question",
    [
        *({"flops": flops} for flops in (1, 1e12, 1e34, 9e59)),
        {"params": "1M", "tokens": "100T"},
        {"params": "10T", "tokens": 1000},
        {"params": "100M", "tokens_per_param": 2500},
        {"params": "1B", "loss": 2.45},
        {"loss": 1.8},
        {"flops": 1e21, "inference_tokens": 1e30},
    ],
)
def test_an_extreme_question_gets_a_readable_answer(ladder, question):
    assert not re.search(NONSENSE, words(ladder.predict(**question)))


def test_a_finding_of_several_groups_or_budgets_stands_once(cli, tmp_path):
    runs = pd.read_csv(LADDER)
    pd.concat([runs.assign(arch=name) for name in "ab"]).to_csv(tmp_path / "two.csv", index=False)
    out = cli("predict", tmp_path / "two.csv", "--by", "arch", "--flops", 1e20, "--flops", 1e21).out
    assert out.count("[size-not-measured]") == out.count("Next:") == 1
    assert "In all groups: These runs share one ratio" in out


def test_merged_findings_come_worst_first_and_keep_what_differs():
    def short(steps):
        return Finding("short", "error", f"Only {steps} steps.", "That biases it.", "Go on.")

    note = Finding("seen", "info", "Seen.")
    worst, least = merged([("a", [note, short(1)]), ("b", [short(2)]), ("c", [])])
    assert str(worst).splitlines() == [
        "Error: In 2 groups:",
        "  - a: Only 1 steps.",
        "  - b: Only 2 steps.",
        "  That biases it. Go on. [short]",
    ]
    assert str(least) == "Note: In a: Seen. [seen]"


def test_a_plan_says_once_what_its_arms_share(cli):
    study = EXAMPLES / "reproduction/python.toml"
    plan = isoflop.plan(study, untimed=True)
    codes = [finding.code for finding in plan.findings]
    assert len(codes) > len(set(codes))
    assert sorted(re.findall(r"\[([a-z0-9-]+)\]", str(plan))) == sorted(set(codes))


def test_advice_on_beta2_agrees_with_the_warning():
    runs = isoflop.read(LADDER).frame[["params", "tokens", "loss"]]
    law = isoflop.fit(runs.assign(batch_size=runs.params / 5e6, seq_len=2048, beta2=0.95))
    small, large = (law.predict(params=size, tokens_per_param=20) for size in ("100M", "7B"))
    assert "beta2-too-low" in [finding.code for finding in large.findings]
    assert (small.hparams.beta2, large.hparams.beta2) == (0.99, 0.95)
    assert "β₂ = 0.95 suits only batches above 262K tokens" in words(large)
    assert "suits only" not in words(small)


def test_sweep_runs_are_compared_only_on_request():
    runs = pd.read_csv(EXAMPLES / "change.csv").assign(stage="sweep", recipe="tuned")
    entry = isoflop.compare(runs, by="optimizer")[1]
    assert entry.verdict is None
    assert "only the runs of its sweep" in words(entry)
    assert isoflop.compare(runs, by="optimizer", where="stage=sweep")[1].verdict == "better"


def test_a_backtests_losses_do_not_hide_its_missed_sizes():
    size, loss = isoflop.Estimate(2, 1, 4), isoflop.Estimate(3, 2.9, 3.1)
    mixed = Backtest(tuple(Forecast(1, 10, size, best, loss, 3) for best in (2, 2, 2, 9, 9)))
    assert "miss the best size too often: the truth lies within 3 of 5" in mixed.headline()
    assert "isoflop audit" in mixed.next_step()


@pytest.mark.parametrize("flops", [100, 1e40])
def test_no_runs_are_suggested_for_an_absurd_budget(cli, flops):
    assert cli("suggest", LADDER, "--flops", flops).refuses("--flops", "from 3e14 to 7.68e25")


def test_an_audit_without_a_law_does_not_ask_for_more_columns():
    rising = pd.read_csv(LADDER).eval("loss = 7 - loss")
    assert "mend what the error names" in isoflop.audit(rising).next_step()
