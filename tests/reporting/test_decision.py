"""What the page says, and what its figures show."""

import html
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from simulation import TRUTH, finals, scattered_runs

import isoflop
from isoflop.api import fitter, provenance
from isoflop.api.commands import Call

EXAMPLES = Path(__file__).parents[2] / "examples"
CHANGE = EXAMPLES / "change.csv"


def ladder(sizes=(5e7, 1e8, 2e8, 4e8), **columns):
    params = np.array(sizes)
    runs = {"params": params, "tokens": 50 * params, "loss": TRUTH.loss(params, 50 * params)}
    return pd.DataFrame(runs).assign(**columns)


def words(path, section):
    """A section's text without what is hidden at the opening budget."""
    part = re.search(rf'(?s)<section id="{section}".*?</section>', path.read_text())[0]
    part = re.sub(r'(?s)<span data-when="\w+" hidden>(?:<span.*?</span>|.)*?</span>', "", part)
    return " ".join(html.unescape(re.sub(r"(?s)<script.*?</script>|<.*?>", "", part)).split())


@pytest.fixture
def page(tmp_path):
    return tmp_path / "report.html"


def test_a_ladder_is_answered_at_its_own_ratio(page):
    isoflop.report(ladder(), page, flops=3e20)
    decision = words(page, "decision")
    assert "Train 1B parameters on 50B tokens" in decision
    loss = float(re.search(r"a loss of ([\d.]+) nats", decision)[1])
    assert loss == pytest.approx(TRUTH.loss(1e9, 5e10), rel=0.02)
    assert "cannot tell which size is best" in decision
    assert "No check speaks against it" in decision and "with care" not in decision
    assert 'alt="Best size"' not in page.read_text()


def test_the_cost_decides_which_group_is_chosen(page, monkeypatch):
    calls = []
    for module, name in ((provenance, "_checksum"), (fitter, "gather")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda x, f=real, n=name: calls.append(n) or f(x))
    slow = pd.read_csv(CHANGE).eval("gpu_hours = gpu_hours * (1 + 2 * (optimizer == 'new'))")
    slow.to_csv(runs := page.with_name("runs.csv"), index=False)
    isoflop.report(runs, page, by="optimizer", baseline="new", cost="gpu_hours")
    assert "Choose optimizer=adamw. For the same loss, optimizer=new needs" in words(
        page, "decision"
    )
    assert words(page, "findings").count("size-not-measured") == 1
    assert "In both groups" in words(page, "findings")
    assert sorted(calls) == ["_checksum", "gather", "gather"]


@pytest.mark.slow
def test_a_gain_that_fades_before_the_budget_is_not_chosen(page):
    fading = ladder(arm="b").assign(loss=lambda runs: runs.loss - [0.2, 0.12, 0.065, 0.02])
    runs = pd.concat([ladder(arm="a"), fading])
    isoflop.report(runs, page, by="arm", flops=1e23)
    assert "This answer is for arm=a. arm=b is ahead at the measured" in words(page, "decision")
    isoflop.report(runs, page, by="arm")
    assert re.search("Choose arm=b.*That gain shrinks with scale", words(page, "decision"))


def test_an_answer_for_a_worse_group_says_so(page):
    runs = pd.concat([ladder(arm="a")[:2], ladder(arm="b")[:3].eval("loss = loss + 0.1")])
    with pytest.warns(UserWarning, match="Left out"):
        isoflop.report(runs, page, by="arm", baseline="a")
    assert "arm=b, which is worse than the baseline" in words(page, "decision")
    assert "Train arm=a at one more size" in words(page, "decision")


@pytest.mark.slow
def test_a_biased_group_is_not_chosen_and_its_error_comes_first(page):
    biased = ladder(arm="a", warmup_tokens=5e9).eval("loss = 0.97 * loss")
    runs = pd.concat([biased, ladder(arm="b", warmup_tokens=1e6)])
    isoflop.report(runs, page, by="arm", baseline="b")
    assert "This answer is for arm=b." in words(page, "decision")
    assert "arm=a beats the baseline" in words(page, "decision")
    assert words(page, "findings").startswith("Findings Error.")
    isoflop.report(biased, page)
    assert re.search("Do not rely on it yet.*What to do next.*Warm up", words(page, "decision"))


@pytest.mark.slow
def test_the_stated_command_makes_the_page_again(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ladder(note="it's $HOME").rename(columns={"loss": "my loss"}).to_csv("-my runs.csv")
    page = Path("a page.html")
    options = {"where": ["params<1B", "note=it's $HOME"], "column": {"loss": "my loss"}}
    isoflop.report("-my runs.csv", page, title='-"Q3" `plan`; <b>', seed=3, **options)
    first, texts = words(page, "decision"), []
    for _ in range(2):
        command = html.unescape(re.search(r'id="command">(.*)</code>', page.read_text())[1])
        page.unlink()
        assert cli(*shlex.split(command)[1:]).code == 0
        texts.append(page.read_text())
    assert texts[0] == texts[1]
    assert words(page, "decision").partition("What to do")[0] == first.partition("What to do")[0]
    assert "<h1>-&#34;Q3&#34; `plan`; &lt;b&gt;</h1>" in texts[0]


def test_the_command_holds_no_credentials():
    where = ["url=https://ann:hunter2@host/x?token=hunter2&a=1", "WANDB_API_KEY=hunter2"]
    kept = ["tokens=5B", "flops_per_token=6", "tokenizer=gpt2"]
    command = str(Call("report", pd.DataFrame(), {"where": where + kept}))
    assert "hunter2" not in command
    assert all(part in command for part in ("report FILE", "@host/x", *kept))


@pytest.mark.slow
def test_wrong_options_are_refused(cli, page):
    by = ("report", CHANGE, "--out", page, "--by", "optimizer")
    assert cli(*by, "--baseline", "adam").refuses("Did you mean 'adamw'")
    assert cli(*by, "--flops", "much").refuses("--flops")
    assert cli(*by[:4], "--cost", "gpu_hours").refuses("--by")
    assert not page.exists()


def drawn(axes):
    return {line.get_label(): line.get_xydata() for line in axes.get_lines()}


def test_figures_show_the_runs_and_mark_those_left_out():
    runs = ladder(state="finished", lr=0.01, seed=0)
    others = [
        runs[:1].assign(seed=1),  # averaged with the first, so not left out
        runs[1:2].assign(lr=0.1, loss=runs.loss[1] + 0.1),
        runs[2:3].assign(state="diverged", loss=9.0),
    ]
    fit = isoflop.fit(pd.concat([runs, *others]), set={"loss_unit": "bits-per-token"})
    axes = isoflop.plot(fit, "loss-law")
    flops = (6 * runs.params * runs.tokens).to_numpy()
    assert drawn(axes)["Run"] == pytest.approx(np.column_stack([flops, runs.loss]))
    assert drawn(axes)["Left out"] == pytest.approx(
        np.array([[flops[1], runs.loss[1] + 0.1], [flops[2], axes.get_ylim()[1]]])
    )
    assert axes.get_ylabel() == "Loss (bits per token)"
    solid, dashed = axes.get_lines()[:2]
    assert (solid.get_linestyle(), dashed.get_linestyle()) == ("-", "--")
    assert solid.get_xdata()[-1] == dashed.get_xdata()[0] == pytest.approx(flops[-1])


def test_a_residual_is_a_runs_excess_over_the_law():
    runs = scattered_runs(100, noise=0)  # so many that one of them cannot pull the law
    runs.loc[12, "loss"] *= 1.02
    marks = drawn(isoflop.plot(isoflop.fit(runs), "residuals"))
    flops, residual = np.vstack([marks["Run near the best size"], marks["Other run"]]).T
    assert flops[residual.argmax()] == pytest.approx(6 * runs.params[12] * runs.tokens[12])
    assert residual.max() == pytest.approx(0.02, abs=0.002)


def test_a_budget_without_a_minimum_is_left_out_of_a_law_through_minima():
    runs = finals(budgets=[1e17, 2e17, 4e17, 8e17], sizes=5)[:-3]
    fit = isoflop.fit(runs, method="akima", interval="paper")
    assert [run.flops for run in fit.runs if run.left_out] == pytest.approx([8e17] * 2)
