"""What was released stays. An addition goes into public-surface.json; nothing ever leaves it."""

import inspect
import json
from pathlib import Path

import isoflop
from isoflop.api.options import Options
from isoflop.cli import app
from isoflop.job.values import Section

HERE = Path(__file__).parent
EXAMPLES = HERE.parent / "examples"
ARMS, SWEEP = EXAMPLES / "reproduction/python.csv", EXAMPLES / "reproduction/python-sweep.csv.gz"
RUNS, STUDY = EXAMPLES / "runs.csv", HERE / "fixtures/format-1/study.toml"
SCORES = EXAMPLES / "scores.csv"
CALLS = {
    "fit": ["fit", RUNS, "--sweep", SWEEP],
    "fit --method surface": ["fit", RUNS, "--method", "surface"],
    "predict": ["predict", RUNS, "--flops", "1e13", "--inference-tokens", "1B"],
    "predict --gpu": ["predict", RUNS, "--gpu", "H100", "--hours", "1s"],
    "audit": ["audit", RUNS, "--by", "schedule", "--column", "warmup_tokens="],
    "backtest": ["backtest", RUNS],
    "compare": ["compare", ARMS, "--where", "recipe=short-warmup", "--by", "arm"],
    "hparams": ["hparams", SWEEP],
    "noise": ["noise", ARMS, "--where", "arm=tuned"],
    "suggest": ["suggest", RUNS],
    "compare --flops": ["compare", EXAMPLES / "change.csv", "--by", "optimizer", "--flops", "1e22"],
    "fit --metric": ["fit", SCORES, "--metric", "acc_*"],
    "predict --metric": ["predict", SCORES, "--flops", "1e22", "--metric", "acc_*"],
    "backtest --metric": ["backtest", SCORES, "--metric", "acc_*"],
    "watch": [
        *("watch", EXAMPLES / "watch/simulated-drifting.csv", "--tokens", "140B"),
        *("--against", EXAMPLES / "watch/simulated-ladder.csv"),
        *("--set", "params=7B", "--set", "batch_tokens=4M"),
    ],
    "watch --schedule": [
        *("watch", EXAMPLES / "schedules/simulated-run.csv", "--tokens", "12B"),
        *("--against", EXAMPLES / "schedules/simulated-curves.csv"),
    ],
    "plan": ["plan", STUDY, "--untimed"],
    "plan of the paper": ["plan", EXAMPLES / "paper.toml", "--untimed"],
    "status": ["status", STUDY],
}


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))


def keys(content, prefix=""):
    """Paths such as `optima.params`. An estimate is a leaf, marked with ±."""
    if isinstance(content, list):
        return {path for item in content for path in keys(item, prefix)}
    if not isinstance(content, dict) or prefix.endswith(("evidence", "group", "baseline")):
        return {prefix}
    if prefix == "metrics":
        return {path for entry in content.values() for path in keys(entry, "metrics.COLUMN")}
    if content.keys() == {"value", "low", "high"}:
        return {f"{prefix}±"}
    return {
        path
        for key, value in content.items()
        for path in keys(value, f"{prefix}.{key}".lstrip("."))
    }


def surface(cli):
    names = {name: getattr(isoflop, name) for name in isoflop.__all__}
    methods = (
        isoflop.Fit.predict,
        isoflop.Fit.residuals,
        isoflop.Estimate.interval,
        isoflop.FormulaFit.predict,
        isoflop.FormulaFit.residuals,
        isoflop.FormulaFit.backtest,
        isoflop.Hparams.predict,
        isoflop.RunTable.save,
        isoflop.Shape.size,
        isoflop.Shape.flops,
    )
    outputs = {name: keys(cli(*call, "--json").json) for name, call in CALLS.items()}
    for name in outputs:
        if " " in name:
            outputs[name] -= outputs[name.split()[0]]
    return {
        "python": sorted(
            [
                name + ("" if inspect.isclass(value) else signature(value))
                for name, value in names.items()
            ]
            + [method.__qualname__ + signature(method) for method in methods]
            + [
                f"{name}.{member}"
                for name, value in names.items()
                for member in ("to_frame", "draws")
                if hasattr(value, member)
            ]
        ),
        "options": " ".join(sorted(Options.__annotations__)),
        "commands": {
            name: " ".join(
                sorted(
                    flag
                    for argument in app[name].assemble_argument_collection(
                        default_parameter=app.default_parameter
                    )
                    for flag in argument.names
                    if flag != "*"
                )
            )
            for name in app
            if not name.startswith("-")
        },
        "study file": {
            section.__name__: " ".join(section.model_fields) for section in Section.__subclasses__()
        },
        "json": {name: sorted(paths) for name, paths in outputs.items()},
    }


def promises(pinned):
    """Each name, argument, flag, setting and key on its own."""
    found = {("option", name) for name in pinned["options"].split()}
    for line in pinned["python"]:
        name, _, arguments = line.removesuffix(")").partition("(")
        positional, _, keywords = arguments.partition("*, ")
        found.add((name,))
        found |= {(name, *place) for place in enumerate(filter(None, positional.split(", ")))}
        found |= {(name, keyword) for keyword in keywords.split(", ") if keyword}
    for part in ("commands", "study file"):
        found |= {(name, word) for name, words in pinned[part].items() for word in words.split()}
    for name, paths in pinned["json"].items():
        found |= {(name, "json", path) for path in paths}
    return found


def test_the_surface_is_the_pinned_one(cli):
    assert promises(surface(cli)) == promises(
        json.loads((HERE / "public-surface.json").read_text())
    )


def assert_attributes(result, content):
    if isinstance(content, list | tuple):
        for item, entry in zip(result, content, strict=True):
            assert_attributes(item, entry)
    elif isinstance(content, dict) and not isinstance(result, dict):
        for key, value in content.items():
            assert_attributes(getattr(result, key), value)
    else:
        assert result == content


def test_each_json_key_is_an_attribute_with_that_value():
    for result in (
        isoflop.read(RUNS),
        isoflop.fit(RUNS, sweep=SWEEP),
        isoflop.fit(RUNS, method="surface"),
        isoflop.predict(RUNS, 1e13, inference_tokens="1B"),
        isoflop.audit(RUNS),
        isoflop.backtest(RUNS),
        isoflop.suggest(RUNS),
        *isoflop.compare(ARMS, where="recipe=short-warmup", by="arm"),
    ):
        assert_attributes(result, result.to_dict())
