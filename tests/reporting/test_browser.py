"""The page in Chromium."""

import re
import shutil
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from simulation import finals, logs, scattered_runs, sound_study

import isoflop
from isoflop.messages import units
from isoflop.reporting.lookup import STYLES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.browser,
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH"),
]
EXAMPLES = Path(__file__).parents[2] / "examples"
LADDER = pd.read_csv(EXAMPLES / "ladder.csv")[:4]
FLAWS = (Path(__file__).parent / "flaws.js").read_text()
UNFOLD = "document.querySelectorAll('details').forEach((part) => { part.open = true; })"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-quic"]
        )


@pytest.fixture
def page(browser):
    """Fails a test in which the page logs, throws, opens a dialog or fetches anything."""
    tab, problems = browser.new_page(), []
    for event in ("console", "pageerror", "dialog"):
        tab.on(event, lambda problem: problems.append(problem))
    tab.on("request", lambda sent: sent.url.startswith(("file:", "data:")) or problems.append(sent))
    yield tab
    tab.close()
    assert not problems


@pytest.fixture
def opened(page, tmp_path):
    def open_report(runs, **options):
        fit = isoflop.report(runs, path := tmp_path / "report.html", **options)
        page.goto(path.as_uri())
        return fit

    return open_report


def check_looks(page):
    from axe_playwright_python.sync_playwright import Axe

    page.evaluate(UNFOLD)
    for width, scheme in ((390, "dark"), (1280, "light")):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(color_scheme=scheme)
        assert page.evaluate(FLAWS) == []
        found = Axe().run(page, options={"resultTypes": ["violations"], "preload": False})
        assert not found.response["violations"], found.generate_report()


@pytest.mark.parametrize(
    ("runs", "options"),
    [
        pytest.param(EXAMPLES / "runs.csv", {}, id="grid"),
        pytest.param(LADDER, {}, id="ladder"),
        pytest.param(scattered_runs(), {}, id="surface"),
        pytest.param(EXAMPLES / "change.csv", {"by": "optimizer"}, id="comparison"),
    ],
)
def test_nothing_is_clipped_overlapping_or_inaccessible(page, opened, runs, options):
    opened(runs, **options)
    check_looks(page)


def test_the_refinedweb_experiments(page, opened, paper_points):
    opened(paper_points, where="dataset=refinedweb", by="experiment")
    assert "experiment=tuned." in page.inner_text(".choice")
    assert page.locator("#findings .code", has_text="warmup-too-long").count() == 1
    check_looks(page)


def test_a_watched_run(page, tmp_path):
    isoflop.watch(
        EXAMPLES / "watch/simulated-drifting.csv",
        against=EXAMPLES / "watch/simulated-ladder.csv",
        tokens="140B",
        set={"params": "7B", "batch_tokens": "4M"},
        out=tmp_path / "watch.html",
    )
    page.goto((tmp_path / "watch.html").as_uri())
    page.fill("#budget", "1.2e22")
    assert "Train 10B parameters on 200B tokens" in page.inner_text("#decision .answer")
    assert page.evaluate(FLAWS) == []


def test_the_check_of_looks_sees_flaws(page, opened):
    opened(LADDER)
    page.add_style_tag(content="h1 { margin-bottom: -2rem } pre { width: 3000px }")
    page.evaluate(
        """() => { const image = document.images[0], [kind, data] = image.src.split(",");
        image.src = kind + "," + btoa(atob(data).replace(/viewBox="0 0/, 'viewBox="20 0')); }"""
    )
    kinds = {flaw.partition(":")[0] for flaw in page.evaluate(FLAWS)}
    assert kinds >= {"page, overlap", "page, clipped", "Loss against compute, clipped"}


def last_digits(text):
    """Each number of a text, and what its last digit is worth."""
    for word in re.findall(r"\d[\d,]*(?:\.\d+)?(?:e-?\d+)?[KMBT]?", text):
        value = units.readings(word)["."]
        is_fixed = re.fullmatch(r"\d+\.\d{3}", word) and value >= 1
        yield value, 0.001 if is_fixed else 10.0 ** (Decimal(str(value)).adjusted() - 2)


def assert_alike(shown, expected, *, whole=False):
    """The forecast within its last digit, and the ends of its interval within that or 1%."""
    pairs = zip(last_digits(shown), last_digits(expected), strict=True)
    for is_end, ((value, digit), (other, other_digit)) in enumerate(pairs):
        most = max(digit, other_digit, whole, 0.01 * other if is_end else 0)
        assert abs(value - other) <= 1.01 * most, (shown, expected)


TUNED = sound_study(3)[1].assign(beta2=0.95)
SMALL = finals(budgets=[1e17, 4e17, 1.6e18, 6.4e18], sizes=5, noise=0.003)
FITS = {
    "grid with settings": (TUNED, {}, None),
    "ladder": (LADDER, {}, 20),
    "surface": (scattered_runs(30), {}, None),
    "parabola": (SMALL, {"method": "parabola"}, None),
    "paper": (SMALL, {"method": "akima", "interval": "paper"}, None),
    "envelope": (logs(runs=8, records=60), {"method": "envelope"}, None),
    "additive": (scattered_runs(30), {"method": "surface"}, None),
    "tied": (scattered_runs(30), {"method": "surface-tied"}, None),
    "coupled": (SMALL, {"method": "coupled"}, None),
    "perplexity": (LADDER.assign(ppl=np.exp(LADDER.loss)).drop(columns="loss"), {}, 20),
    "bits": (LADDER.assign(bpb=LADDER.loss / 3).drop(columns="loss"), {}, 20),
    "scores": (EXAMPLES / "scores.csv", {"metric": "acc_*"}, None),
}
CELLS = """() => Object.fromEntries([...document.querySelectorAll("[data-row]")].map((row) => (
    [row.dataset.row, [...row.cells].map((cell) => cell.innerText)])))"""


@pytest.mark.parametrize("kind", FITS)
def test_the_budget_field_agrees_with_predict(page, opened, kind):
    runs, options, ratio = FITS[kind]
    fit = opened(runs, **options)
    as_written = page.inner_text("main")
    page.dispatch_event("#budget", "input")
    assert page.inner_text("main") == as_written

    low, high = np.log10(fit.flops_range)
    for decade in np.random.default_rng(0).uniform(low - 1, high + 6, 10):
        page.fill("#budget", typed := f"{10**decade:.3g}")
        forecast, cells = fit.predict(typed, tokens_per_param=ratio), page.evaluate(CELLS)
        rows = dict(forecast.rows()) | {f"score {name}": t for name, t in forecast.metric_rows}
        assert cells.keys() == rows.keys()
        for name, (label, *shown) in cells.items():
            # `predict` leaves out an interval whose ends read like the value.
            text = " ".join(dict.fromkeys(part.strip("\xa0*") for part in shown))
            assert_alike(text, rows[name], whole=name == "batch size")
            assert ("*" in shown[0]) == ("*" in rows[name])
            assert all(word in label + text for word in re.findall(r"[a-z]{3,}", rows[name]))
        decision = page.inner_text("#decision")
        codes = {finding.code for finding in forecast.findings}
        assert ("That is far" in decision) == ("far-extrapolation" in codes)
        assert ("gives another answer" in decision) == ("departs-from-law" in codes)
        assert not forecast.hparams or forecast.hparams.note() in decision


def test_typing_and_formatting_numbers(page, opened):
    opened(LADDER)
    for typed in ("1.2e22", "1,2e22", " 12 000 000 000 T", "1.2×10^22"):
        page.fill("#budget", typed)
        assert "Train 10B parameters" in page.inner_text(".answer")
    for typed, problem in (("lots", "Type a number"), ("1e99", "reaches from 3e16 to 1e28")):
        page.fill("#budget", typed)
        assert problem in page.inner_text("#problem")
        assert not re.search(r"\d", page.inner_text(".answer"))

    values = [*np.exp(np.random.default_rng(0).uniform(-25, 70, 1500)), 999.7, 999_700, 0.99996]
    styles = {f"STYLES.{name}": style for name, style in STYLES.items()}
    for name, style in (styles | {"distance": units.distance}).items():
        written = page.evaluate(f"(values) => values.map((value) => {name}(value))", values)
        assert written == list(map(style, values))


def test_pointing_names_a_run_as_it_was_typed(page, opened):
    names = ["</script><script>alert(1)</script>", "$x^$", "_a&b", "w" * 200]
    opened(LADDER.assign(run=names), title=f"<i>{names[3]}")
    assert page.inner_text("h1") == page.title() == f"<i>{names[3]}"
    page.set_viewport_size({"width": 390, "height": 800})
    plot = page.locator(".plot").first
    for name in names:
        plot.press("ArrowRight")
        assert plot.locator(".tip").inner_text().startswith(f"{name}: ")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
    plot.press("Escape")
    assert not plot.locator(".tip").inner_text()

    # Where the picture itself has the second run's dot.
    x, y = plot.locator("img").evaluate(
        """(image) => {
        const svg = new DOMParser().parseFromString(atob(image.src.split(",")[1]), "image/svg+xml");
        const dot = svg.querySelectorAll("[id^=line2d] > [clip-path] > use")[1];
        const scale = image.width / svg.documentElement.viewBox.baseVal.width;
        return [scale * dot.x.baseVal.value, scale * dot.y.baseVal.value]; }"""
    )
    plot.hover(position={"x": x, "y": y})
    assert plot.locator(".tip").inner_text().startswith("$x^$: 100M parameters on 2B tokens")
    assert page.evaluate(FLAWS) == []
