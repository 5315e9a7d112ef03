import ast
import json
import re
from pathlib import Path

import pytest
from simulation import finals

import isoflop
from isoflop.accounting.hardware import Hardware
from isoflop.messages.errors import OptionError, TableError
from isoflop.points.noise import given_noise

SOURCE = Path(isoflop.__file__).parent
FLAG = r"(?<![\w-])--[a-z][a-z-]*"


def test_python_callers_see_keywords_and_the_command_line_sees_flags(cli, tmp_path):
    path = tmp_path / "runs.csv"
    finals().drop(columns="params").to_csv(path, index=False)
    with pytest.raises(TableError) as error:
        isoflop.fit(path)
    assert "set={'params': '124M'}, name_pattern='{params}'" in str(error.value)
    assert not re.search(FLAG, str(error.value).replace(str(path), ""))
    assert cli("fit", path).refuses("--set params=124M, --name-pattern '{params}'")


def test_so_do_the_readers_of_findings(cli, tmp_path):
    path = tmp_path / "runs.csv"
    finals().assign(**{"model params": 1e6}).to_csv(path, index=False)
    (finding,) = isoflop.read(path).findings
    assert finding.remedy.endswith("column={'params': 'model params'}")
    (shown,) = cli("import", path, "--out", tmp_path / "out.csv", "--json").json["findings"]
    assert shown["remedy"].endswith("--column 'params=model params'")


@pytest.mark.parametrize(
    "call",
    [
        lambda: isoflop.read(finals(), where="params"),
        lambda: isoflop.read(finals(), where="params<many"),
        lambda: isoflop.read(finals(), set={"sedd": 1}),
        lambda: isoflop.read(finals(), set={"seq_len": "long"}),
        lambda: isoflop.read(finals(), set={"size_convention": "headless"}),
        lambda: isoflop.read(finals(), column={"params": "size"}),
        lambda: isoflop.read(finals(), name_pattern="no placeholder"),
        lambda: isoflop.fit(finals(), size="headless"),
        lambda: isoflop.fit(finals(), by="arch"),
        lambda: given_noise("loud"),
        lambda: Hardware.typed(8, "H1000", 24, None),
        lambda: Hardware.typed(8, "H100", -1, None),
    ],
)
def test_a_wrong_option_has_its_own_error_and_no_flag(call):
    with pytest.raises(OptionError) as error:
        call()
    assert not re.search(FLAG, str(error.value))


def strings(node):
    """Each string in the code; an f-string is one, with {} for its fields."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(p.value if isinstance(p, ast.Constant) else "{}" for p in node.values)
        for part in node.values:
            if isinstance(part, ast.FormattedValue):
                yield from strings(part.value)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    else:
        for child in ast.iter_child_nodes(node):
            yield from strings(child)


def test_only_the_command_line_spells_its_flags():
    commands = json.loads((Path(__file__).parents[1] / "public-surface.json").read_text())[
        "commands"
    ]
    flags = set(re.findall(FLAG, " ".join(commands.values()))) | {"--{}"}
    whole_command = rf"isoflop (?:{'|'.join(commands)})(?: (?:[A-Z]+|\{{\}}|{FLAG}))*"
    spelled = [
        (str(path.relative_to(SOURCE)), flag)
        for path in SOURCE.rglob("*.py")
        if SOURCE / "cli" not in path.parents
        for text in strings(ast.parse(path.read_text()))
        for flag in re.findall(rf"{FLAG}|--\{{\}}", re.sub(whole_command, "", text))
        if flag in flags and path.name not in ("sbatch.py", "commands.py")  # which write commands
    ]
    assert not spelled
