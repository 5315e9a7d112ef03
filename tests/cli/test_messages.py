from pathlib import Path

import pytest

from isoflop.cli import app

RUNS = Path(__file__).parents[2] / "examples/runs.csv"


@pytest.mark.parametrize(
    ("call", "way_out"),
    [
        (["predict", "hofmann", "--flops", "1e21"], "Did you mean 'hoffmann'?"),
        (["fit", RUNS, "--set", "loss=3"], "--column loss=NAME"),
        (["fit", RUNS, "--where", "flops<0"], "e+10, "),
        (["fit", RUNS, "--noise", RUNS], "goes through `isoflop import` first"),
        (["audit", RUNS, "--sweep", RUNS], "--sweep: no size has runs of one length"),
        (["fit", RUNS, "--out", RUNS / "law.json"], "Check the path."),
    ],
)
def test_an_error_names_the_way_out(cli, call, way_out):
    assert cli(*call).refuses(way_out)


@pytest.mark.parametrize("command", [name for name in app if not name.startswith("-")])
def test_every_help_has_an_example(cli, command):
    assert f"Example: isoflop {command}" in cli(command, "--help").out


def test_a_long_error_fits_a_terminal(cli, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    outcome = cli("predict", "hoffmann")
    assert outcome.refuses("--flops")
    assert 60 < max(map(len, outcome.err.splitlines())) <= 80
