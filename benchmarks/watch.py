"""How well `watch` forecasts a run's end, and tells drifting runs from healthy ones.

    python benchmarks/watch.py DATA [REPEATS]
    python benchmarks/watch.py correlated [REPEATS]

Each run is looked at 20 times. An alarm at any look counts, as does one that the last look recalls.
`correlated` has noise that lasts from record to record, and five looks.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import isoflop
from isoflop.analyses.watch.shapes import expected_shape
from isoflop.analyses.watch.verdict import judge
from isoflop.analyses.watch.watcher import ladder_shapes
from isoflop.messages.layout import columns

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from curves import curve, drifting, ladder

LOOKS = 20
Case = tuple[pd.DataFrame, list[pd.DataFrame]]


def scores(rungs: pd.DataFrame, runs: list[pd.DataFrame], looks: int) -> Iterator[dict[str, float]]:
    """The steps of `isoflop.watch`, with the ladder fitted once."""
    table = isoflop.read(rungs)
    law, shapes = isoflop.fit(table), ladder_shapes(table, None)
    for run in runs:
        params, planned = run["params"].iloc[-1], run["tokens"].iloc[-1]
        known = (
            expected_shape(shapes, params, planned),
            law.predict(params=params, tokens=planned).loss,
        )

        def look(rows, fraction, known=known, planned=planned):
            rows = rows[rows["tokens"] <= fraction * planned * 1.000001]
            return judge(rows, rows, *known, planned) if len(rows) else None

        truth = run["loss"].iloc[-max(1, len(run) // 200) :].mean()
        seen = [w for f in np.linspace(0, 1, looks + 1)[1:] if (w := look(run, f))]
        half = look(run, 0.5).final_loss
        yield {
            "quarter": abs(look(run, 0.25).final_loss.value / truth - 1),
            "half": abs(half.value / truth - 1),
            "width": np.log(half.high / half.value),
            "held": np.mean([w.final_loss.covers(truth) for w in seen[:-1]]),
            "alarm": any(w.status in ("above", "below") for w in seen)
            or any(d.kind == "spike" for d in seen[-1].departures),
            "slow": look(drifting(run, 0.02), 1).status == "above",
            "late": look(drifting(run, 0.02, 0.5), 1).status == "above",
            "early": look(drifting(run, 0.04, 0.2), 0.6).status == "above",
        }


def largest(frame: pd.DataFrame, rank: int = 1, below: int = 1) -> Case:
    """The runs of the `rank`th largest size, against the sizes from `below` places under it."""
    sizes = np.sort(frame["params"].unique())
    runs = [run for _, run in frame[frame["params"] == sizes[-rank]].groupby("run")]
    return frame[frame["params"] <= sizes[-rank - below]], runs


def real(data: Path) -> Iterator[tuple[str, list[Case]]]:
    olmo = pd.read_csv(data / "benchmarks/olmo-ladder-curves.csv.gz")
    olmo = olmo[["run", "params", "tokens", "loss", "seed"]]
    yield "OLMo, largest size", [largest(olmo)]
    yield "OLMo, next two sizes", [largest(olmo, 2), largest(olmo, 3)]
    yield "OLMo, two sizes up", [largest(olmo, 1, 2), largest(olmo, 2, 2)]
    ratio = olmo["run"].str.extract(r"-([\d.]+)xC$")[0]
    ladders = [rungs for _, rungs in olmo.groupby(ratio) if rungs["params"].nunique() > 3]
    yield "OLMo, one ratio", [largest(rungs) for rungs in ladders]

    li = pd.read_csv(data / "misfitting/scaling_results.csv")
    li["run"] = li[["model", "total_steps", "peak_lr", "sweep"]].astype(str).agg("-".join, axis=1)
    li = li.sort_values("D").groupby("run").filter(_is_whole)
    ends = li.groupby("run").tail(1).sort_values("loss").drop_duplicates(["N", "total_steps"])
    li = li[li["run"].isin(ends["run"])].rename(columns={"N": "params", "D": "tokens"})
    li = li[["run", "params", "tokens", "loss"]]
    yield "Li et al., best rates", [largest(li, rank) for rank in (1, 2, 3, 4)]


def _is_whole(run: pd.DataFrame) -> bool:
    done = run["portion_steps_elapsed"]
    return len(run) >= 8 and done.iloc[-1] > 0.97 and done.iloc[0] < 0.25


def simulated(repeats: int) -> Iterator[tuple[str, list[Case]]]:
    for name, design, how in (
        ("cosine", {}, {}),
        ("cooldown", {}, {"schedule": "cooldown"}),
        ("constant", {}, {"schedule": "constant"}),
        ("linear, grid", {"ratios": (10, 20, 40)}, {"schedule": "linear"}),
        ("three runs", {"sizes": (2e8, 4e8, 8e8)}, {}),
        ("10 records", {}, {"records": 10}),
        ("noise of 1%", {}, {"records": 2000, "noise": 0.01}),
    ):
        rng = np.random.default_rng(0)
        cases = [
            (ladder(rng, **design, **how), [curve(7e9, 1.4e11, rng, **how) for _ in range(2)])
            for _ in range(repeats)
        ]
        yield f"Simulated, {name}", cases


def correlated(repeats: int) -> Iterator[tuple[str, list[Case]]]:
    rng, how = np.random.default_rng(0), {"noise": 0.002, "rho": 0.7}
    cases = [
        (ladder(rng, **how), [curve(7e9, 1.4e11, rng, **how) for _ in range(2)])
        for _ in range(repeats)
    ]
    yield "Simulated, correlated", cases


def main(data: str, repeats: str = "20") -> None:
    header = (
        "",
        "runs",
        "error at 1/4",
        "at 1/2",
        "±",
        "held",
        "alarms",
        "2% slow",
        "late",
        "early",
    )
    rows = [header]
    if data == "correlated":
        looks, designs = 5, [*correlated(int(repeats))]
    else:
        looks, designs = LOOKS, [*real(Path(data)), *simulated(int(repeats))]
    for name, cases in designs:
        if cases:
            found = pd.DataFrame(score for case in cases for score in scores(*case, looks))
            errors = (f"{found[key].median():.2%}" for key in ("quarter", "half", "width"))
            counts = (str(found[key].sum()) for key in ("alarm", "slow", "late", "early"))
            rows.append((name, str(len(found)), *errors, f"{found['held'].mean():.0%}", *counts))
    print(columns(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
