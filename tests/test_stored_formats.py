"""Files that a release wrote. They are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
from safetensors.torch import load_file, save_file
from studies import states

import isoflop
from isoflop.corpus.tokens import Corpus


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "fixtures/format-1", tmp_path / "stored")


def test_a_saved_fit_gives_the_forecast_that_it_gave(stored):
    expected = json.loads((stored / "forecast.json").read_text())
    forecast = isoflop.predict(stored / "fit.json", 1e21).to_dict()
    for name in ("params", "tokens", "loss"):
        assert forecast[name] == pytest.approx(expected[name])


def test_a_saved_surface_keeps_its_group_its_sweep_and_its_findings(stored):
    (law,) = isoflop.load_fit(stored / "surface-by-group.json")
    forecast = law.predict(1e13, params="100K")
    assert law.group == {"corpus": "python"}
    assert law.surface.alpha.value == pytest.approx(0.79044)
    assert [forecast.loss.value, forecast.loss.high] == pytest.approx([3.568553, 4.029054])
    assert forecast.hparams.lr.value == pytest.approx(0.01083972)
    assert law.ideal_tuning.exponent.value == pytest.approx(0.24285)
    assert (len(law.findings), len(law.hparams.fixed_beta2)) == (1, 3)


@pytest.mark.parametrize(("version", "flops", "runs"), [(2, 1e22, "ladder"), (3, 1e14, "runs")])
def test_a_later_fit_keeps_its_forecast_and_its_origin(version, flops, runs, tmp_path):
    folder = Path(__file__).parent / f"fixtures/format-{version}"
    law = isoflop.load_fit(folder / "fit.json")
    isoflop.save_fit(law, tmp_path / "again.json")
    expected = json.loads((folder / "forecast.json").read_text())
    for source in (law, tmp_path / "again.json"):
        forecast = isoflop.predict(source, flops).to_dict()
        for name in ("params", "tokens", "loss"):
            assert forecast[name] == pytest.approx(expected[name])
    assert [source.path for source in law.provenance.sources] == [f"examples/{runs}.csv"]


def test_a_study_is_still_done_and_goes_on_from_its_checkpoint(cli, stored):
    assert Corpus.open(stored / "tokens").vocab_size == 260
    path = stored / "study.toml"
    assert states(cli, path) == ["done"]
    assert list(isoflop.read(stored / "study.study").usable().step) == [40]
    (run,) = stored.glob("study.study/runs/*")
    assert cli("export", run, "--out", stored / "model").code == 0
    before = (run / "losses.jsonl").read_text()
    path.write_text(path.read_text().replace("flops = [", "flops = [1e7, "))
    assert "damaged" not in cli("run", path).err
    added = [
        json.loads(line)
        for line in (run / "losses.jsonl").read_text().removeprefix(before).splitlines()
    ]
    assert added[0]["step"] == 60
    assert added[-1]["loss"] < json.loads(before.splitlines()[-1])["loss"]


@pytest.mark.parametrize(
    ("file", "call"),
    [
        ("fit.json", ["predict", "fit.json", "--flops", "1e21"]),
        ("tokens/manifest.json", ["plan", "study.toml"]),
        ("study.study/study.json", ["fit", "study.study"]),
        ("study.study/study.json", ["run", "study.toml"]),
        ("study.study/runs/*/run.json", ["status", "study.toml"]),
    ],
)
def test_a_newer_format_is_refused(cli, stored, monkeypatch, file, call):
    monkeypatch.chdir(stored)
    (path,) = stored.glob(file)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99}))
    assert cli(*call).refuses("format 99", "Upgrade isoflop")


def test_a_newer_checkpoint_is_refused_and_left_alone(cli, stored):
    (path,) = stored.glob("study.study/runs/*/step-*")
    save_file(
        {name: value.clone() for name, value in load_file(path).items()},
        path,
        {"isoflop": '{"format": 99}'},
    )
    assert cli("export", path.parent, "--out", stored / "model").refuses("Upgrade isoflop")
    assert path.exists()
