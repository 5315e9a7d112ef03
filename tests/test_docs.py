"""The commands and code in the docs run."""

import re
import shlex
from pathlib import Path

import pytest

import isoflop

ROOT = Path(__file__).parent.parent


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "line", re.findall(r"`isoflop (import \S+ .*?)`", (ROOT / "docs/reading-runs.md").read_text())
)
def test_each_formats_line_gives_enough_for_a_fit(cli, in_a_clone, line):
    assert cli(*shlex.split(line)).code == 0
    assert len(isoflop.read("table.csv").usable("params", "tokens", "flops")) >= 1
