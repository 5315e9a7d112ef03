"""The commands and code in the docs run, and their links lead somewhere."""

import json
import os
import re
import shlex
import shutil
import textwrap
import tomllib
from pathlib import Path

import matplotlib
import pytest

import isoflop
from isoflop.job.values import Section
from isoflop.reporting.figures import PLOTS

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
NOTEBOOK = ROOT / "docs/delphi.ipynb"
REFRESH = bool(os.environ.get("REFRESH_DOCS"))


def blocks(page, language):
    pattern = rf"(<!-- not run: .*-->\n)?```{language}\n((?s:.*?))```"
    return [code for skipped, code in re.findall(pattern, PAGES[page].read_text()) if not skipped]


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(
        ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("*.study")
    )
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "line", re.findall(r"`isoflop (import \S+ .*?)`", PAGES["reading-runs.md"].read_text())
)
def test_each_formats_line_gives_enough_for_a_fit(cli, in_a_clone, line):
    assert cli(*shlex.split(line)).code == 0
    assert len(isoflop.read("table.csv").usable("params", "tokens", "flops")) >= 1


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")])
@pytest.mark.slow
def test_commands_run_and_fit_a_terminal(cli, in_a_clone, page):
    for line in "\n".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *words = shlex.split(line, comments=True) or [""]
        if program == "isoflop":
            outcome = cli(*(["plan", words[1], "--untimed"] if words[0] == "run" else words))
            assert outcome.code == 0, (line, outcome.err)
            assert max(map(len, outcome.out.splitlines()), default=0) <= 80, outcome.out


def alike(shown, printed):
    """Equal but for the last digits of numbers, which differ between processors."""
    number = r"\d+(?:\.\d+)?"
    words = [re.sub(number, "#", text).split() for text in (shown, printed)]
    values = [list(map(float, re.findall(number, text))) for text in (shown, printed)]
    return words[0] == words[1] and values[0] == pytest.approx(values[1], rel=0.03, abs=0.011)


def commands(block):
    """Each command as typed, with any continued lines or here-document, and its shown output."""
    typed = r"cat > \S+ <<END\n(?s:.*?)^END|(?:.*\\\n)*.*"
    return re.findall(rf"(?m)^\$ ({typed})\n((?:(?!\$ ).*\n)*)", block)


def head(text, option):
    return "".join(text.splitlines(keepends=True)[: int(option.removeprefix("-"))])


def output_of(command, cli, refused=False):
    if written := re.fullmatch(r"(?s)cat > (\S+) <<END\n(.*)END", command):
        Path(written[1]).write_text(written[2])
        return ""
    match shlex.split(command.replace("\\\n", "")):
        case [*words, "|", "head", count]:
            return head(output_of(shlex.join(words), cli), count)
        case ["head", count, file]:
            return head(Path(file).read_text(), count)
        case ["cat", file]:
            return Path(file).read_text()
        case ["isoflop", *words]:
            outcome = cli(*words)
            assert outcome.code == (2 if refused else 0), (command, outcome.err)
            if refused:
                return textwrap.fill(outcome.err[outcome.err.index("isoflop: ") :], 80) + "\n"
            return outcome.out or outcome.err
    pytest.fail(f"This test cannot run: {command}")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")])
def test_shown_output_is_real(cli, in_a_clone, page):
    """With REFRESH_DOCS=1 this writes the output into the page."""
    for block in blocks(page, "console"):
        printed = "".join(
            f"$ {command}\n{output_of(command, cli, refused=shown.startswith('isoflop: '))}"
            for command, shown in commands(block)
        )
        if REFRESH:
            text = PAGES[page].read_text()
            PAGES[page].write_text(text.replace(f"console\n{block}```", f"console\n{printed}```"))
        else:
            assert alike(block, printed), printed


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_code_runs(cli, in_a_clone, capsys, page):
    for command, _ in commands("".join(blocks(page, "console"))):
        if command.startswith("cat >"):
            output_of(command, cli)
    exec("\n".join(blocks(page, "python")), {})
    assert capsys.readouterr().out


def test_the_notebooks_stored_output_is_real(capsys, monkeypatch):
    """With REFRESH_DOCS=1 and the extra `docs`, a kernel first writes it anew, figures included."""
    if REFRESH:
        import nbclient
        import nbformat

        notebook = nbformat.read(NOTEBOOK, as_version=4)
        nbformat.write(nbclient.execute(notebook, record_timing=False), NOTEBOOK)
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: matplotlib.pyplot.close("all"))
    names = {}
    for cell in json.loads(NOTEBOOK.read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
            stored = "".join(line for output in cell["outputs"] for line in output.get("text", ()))
            printed = capsys.readouterr().out
            assert alike(stored, printed), printed


@pytest.mark.parametrize("snippet", [code for page in PAGES for code in blocks(page, "toml")])
def test_study_snippets_plan(cli, tmp_path, snippet):
    template = (Path(isoflop.__file__).parent / "study/template.toml").read_text()
    for section in tomllib.loads(snippet):
        template = re.sub(rf"(?ms)^\[{section}\].*?(?=^\[|\Z)", "", template)
    (tmp_path / "a.toml").write_text(f"{template}\n{snippet}")
    assert cli("plan", tmp_path / "a.toml", "--untimed").code == 0


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text().lower())
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings():
    for path in PAGES.values():
        for target, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", path.read_text()):
            file = path.parent / target if target else path
            assert file.exists(), (path.name, target)
            assert not heading or heading in anchors(file), (path.name, heading)


def test_every_public_name_and_figure_is_documented():
    listed = re.findall(r"(?m)^\.\. auto\w+:: (\w+)", PAGES["api.md"].read_text())
    assert sorted(listed) == sorted(isoflop.__all__)
    assert {name for name in PLOTS if f"`{name}`" not in PAGES["python.md"].read_text()} == set()


def test_every_setting_and_finding_is_documented():
    settings = {key for section in Section.__subclasses__() for key in section.model_fields} - {
        "rows"
    }
    assert {
        key for key in settings if not re.search(rf"\b{key}\b", PAGES["study-file.md"].read_text())
    } == set()
    source = "".join(path.read_text() for path in Path(isoflop.__file__).parent.rglob("*.py"))
    codes = set(re.findall(r'Finding\(\s*"([a-z0-9-]+)"', source))
    assert len(codes) > 30
    assert {code for code in codes if f"`{code}`" not in PAGES["findings.md"].read_text()} == set()
