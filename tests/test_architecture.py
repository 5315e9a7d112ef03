import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import isoflop

SOURCE = Path(isoflop.__file__).parent
BASICS = {"messages", "storage"}
ANALYSIS = {"accounting", "runs", "points", "laws", "analyses", "checks"}
MAY_IMPORT = {
    "messages": set(),
    "storage": {"messages"},
    "accounting": set(),
    "runs": {"accounting"},
    "points": {"accounting", "runs"},
    "laws": {"accounting", "runs", "points"},
    "analyses": {"accounting", "runs", "points", "laws"},
    "checks": ANALYSIS,
    "corpus": set(),
    "job": {"accounting", "corpus", "runs"},
    "study": ANALYSIS | {"corpus", "job"},
    "training": {"accounting", "corpus", "runs", "job"},
    "launch": {"accounting", "corpus", "runs", "job", "study", "training"},
    "reporting": ANALYSIS,
    "api": ANALYSIS | {"job", "launch", "reporting", "study"},
    "doctor": {"accounting", "corpus", "job", "launch", "runs", "study", "training"},
    "paper": ANALYSIS | {"reporting", "api"},
}


def imports():
    for path in SOURCE.rglob("*.py"):
        place = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((place, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((place, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_point_one_way():
    for place, name in imports():
        package, _, rest = name.partition(".")
        if package == "isoflop" and place not in ("cli", "__init__", "__main__"):
            allowed = MAY_IMPORT[place] | (set() if place in BASICS else BASICS)
            assert rest.partition(".")[0] in allowed | {place, "__version__"}, (place, name)


def test_the_architecture_page_names_every_folder():
    page = (Path(__file__).parents[1] / "docs/development.md").read_text()
    folders = {path.parent.name for path in SOURCE.glob("*/__init__.py")}
    assert set(re.findall(r"(?m)^\| `(\w+)/` ", page)) == folders == {*MAY_IMPORT, "cli"}
    assert {path.stem for path in SOURCE.glob("*.py")} == {"__init__", "__main__"}


def test_no_modules_import_each_other():
    paths = {
        ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): path
        for path in SOURCE.rglob("*.py")
    }
    graph = {
        module: {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if name in paths
        }
        for module, path in paths.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == paths.keys()


def test_the_statistics_make_no_sentences():
    spoken = {name for place, name in imports() if place == "laws" and ".messages." in name}
    assert {name.rpartition(".")[0] for name in spoken} == {"isoflop.messages.units"}


def test_only_training_imports_torch():
    assert {place for place, name in imports() if name.split(".")[0] == "torch"} == {"training"}


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "isoflop", "fit", "--help"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "cyclopts" in loaded
    assert not loaded & {"numpy", "scipy", "pandas", "torch", "matplotlib"}
