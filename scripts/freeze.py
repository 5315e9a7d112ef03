"""Show that a change keeps the answers: python scripts/freeze.py FILE [FOLDER]

The first call writes what every verb says of the examples, and of each table in FOLDER, to FILE.
A later call lists what differs from it, by the largest relative change under each key.
"""

import json
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import pandas as pd

import isoflop

EXAMPLES = Path(__file__).parents[1] / "examples"


def of_table(runs, **options):
    law = isoflop.fit(runs, **options)
    flops = 30 * law.flops_range[1]
    yield "fit", law
    yield "budget", (best := law.predict(flops, inference_tokens=flops**0.5))
    # Rounded, so that a small change of one answer does not change the next question.
    size, loss = float(f"{best.params.value / 2:.1g}"), round(best.loss.value, 1)
    for name, asked in {
        "model": {"params": size, "tokens": 100 * size},
        "size": {"params": size},
        "tokens": {"tokens": 20 * size},
        "ratio": {"flops": flops, "tokens_per_param": 50},
        "loss": {"loss": loss + 0.1},
        "loss and size": {"loss": loss + 0.1, "params": size},
    }.items():
        yield name, law.predict(**asked)
    yield "backtest", isoflop.backtest(runs, **options)
    if not options:
        yield "suggest", isoflop.suggest(runs)


def of_examples():
    arms, sweep = (EXAMPLES / f"reproduction/python{end}" for end in (".csv", "-sweep.csv.gz"))
    yield from enumerate(isoflop.compare(EXAMPLES / "change.csv", by="optimizer", flops=1e22))
    yield from enumerate(isoflop.compare(arms, where="recipe=short-warmup", by="arm"), 10)
    yield from enumerate(isoflop.fit(arms, by="arm", where="stage=ladder"), 20)
    yield "hparams", isoflop.hparams(sweep)
    yield "sweep", isoflop.predict(EXAMPLES / "runs.csv", 1e14, sweep=sweep)
    yield "noise", isoflop.noise(arms, where="arm=tuned")
    yield "scores", isoflop.predict(EXAMPLES / "scores.csv", 1e22, metric="acc_*")
    ladder, run = (EXAMPLES / f"watch/simulated-{name}.csv" for name in ("ladder", "drifting"))
    yield "curves", isoflop.fit(ladder)
    given = {"params": "7B", "batch_tokens": "4M"}
    yield "watch", isoflop.watch(run, against=ladder, tokens="140B", set=given)


def answers(tables):
    sources = {"examples": of_examples()}
    for path in [EXAMPLES / "ladder.csv", EXAMPLES / "runs.csv", *tables]:
        sources[path.stem] = of_table(path)
        for method in ("akima", "surface"):
            sources[f"{path.stem} {method}"] = of_table(path, method=method)
    found = {}
    for source, results in sources.items():
        try:
            for name, result in results:
                found[f"{source}/{name}"] = {**result.to_dict(), "text": str(result)}
        except isoflop.InputError as error:
            found[f"{source}/refused"] = {"text": str(error).replace(str(EXAMPLES), "")}
    return json.loads(json.dumps(found))


def changes(old, new, key):
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old:
            yield from changes(old[name], new.get(name), f"{key}.{name}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            yield from changes(*pair, key)
    elif old != new:
        numbers = all(isinstance(value, int | float) for value in (old, new))
        yield key, abs(new - old) / max(abs(old), abs(new)) if numbers else 1.0


def main(file, folder=None):
    warnings.simplefilter("ignore")
    now = answers(sorted(Path(folder).glob("*.csv")) if folder else [])
    if not Path(file).exists():
        Path(file).write_text(json.dumps(now))
        return 0
    found = defaultdict(list)
    for name, before in json.loads(Path(file).read_text()).items():
        source, _, verb = name.partition("/")
        for key, change in changes(before, now.get(name), f"{source.partition(' ')[2]} {verb}"):
            if not change < 1e-9:
                found[key.strip()].append((change, source))
    rows = {key: (len(cases), *max(cases)) for key, cases in found.items()}
    if rows:
        print(pd.DataFrame(rows, ["changed", "most", "where"]).T.sort_index().to_string())
    print(f"{len(rows)} keys differ in {len(now)} answers.")
    return bool(rows)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
