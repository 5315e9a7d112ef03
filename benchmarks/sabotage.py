"""Spoil sound studies in ordinary ways: python benchmarks/sabotage.py STUDIES [EVERY]

Each study's longest ladder and its grid are spoilt, and asked for the loss of a real larger run. An
answer is safe if its interval holds that loss, or if a warning names the cause.
"""

import sys
import warnings

import cases
import numpy as np
import pandas as pd

import isoflop

ONE_RUN = {"absurd-run", "influential-run", "diverged", "outlier"}
CAUSES = {
    "top run high": ONE_RUN,
    "off by 1,000": ONE_RUN,
    "changed recipe": {"recipe-differs", "mixed-groups"},
    "checkpoints": {"checkpoints", "mid-schedule", "ends-only"},
}
# These say that something is wrong, but not what.
ALARMS = {"fails-backtest", "misses-own-runs", "poor-surface"}


def top_run_high(runs, rng):
    place = runs.loss[runs.flops >= 0.9 * runs.flops.max()].idxmin()
    runs.loc[place, "loss"] *= rng.uniform(1.03, 1.1)
    return runs, place


def off_by_1000(runs, rng):
    place = rng.choice(runs.index)
    runs.loc[place, [rng.choice(["params", "tokens"]), "flops"]] *= rng.choice([1e-3, 1e3])
    return runs, place


def changed_recipe(runs, rng):
    sizes = np.unique(runs.params)
    changed = runs.params >= sizes[rng.integers(len(sizes) // 2, len(sizes))]
    name, old, new = [("mix", "v1", "v2"), ("clip", 1.0, 0.5), ("use_qk", False, True)][
        rng.integers(3)
    ]
    factor = 1 + rng.choice([-1, 1]) * rng.uniform(0.02, 0.05)
    runs.loc[changed, "loss"] *= factor
    return runs.assign(**{name: np.where(changed, new, old)}), None


def checkpoints(runs, rng):
    """Ten of each size's longest run, on a cosine schedule, as if each were a finished run."""
    ends, share = runs.loc[runs.groupby("params").tokens.idxmax()], np.arange(1, 11) / 10
    rows = ends.loc[ends.index.repeat(10)].reset_index(drop=True)
    share = np.tile(share, len(ends))
    rows[["tokens", "flops"]] *= share[:, None]
    rows["loss"] *= share**-0.05 * (1 + 0.02 * (1 + np.cos(np.pi * share)))
    return rows.assign(schedule="cosine"), None


SPOILERS = dict(zip(CAUSES, (top_run_high, off_by_1000, changed_recipe, checkpoints), strict=True))


def names(finding, runs, place):
    """A warning about one run must be about the right one, where it says which."""
    if place is None or "params" not in finding.evidence:
        return True
    return bool(np.isclose(finding.evidence["params"], runs.params[place]))


def outcome(case, runs, causes, place=None):
    try:
        forecast = isoflop.predict(runs, **case.questions[-1])
    except isoflop.InputError:
        return {"held": False, "named": False, "safe": False, "alarm": False, "refused": True}
    found = [f for f in forecast.findings if f.code in causes and names(f, runs, place)]
    held, alarm = (
        forecast.loss.covers(case.truths[-1]),
        any(f.code in ALARMS for f in forecast.findings),
    )
    return {
        "held": held,
        "named": bool(found),
        "safe": held or bool(found),
        "alarm": alarm,
        "refused": False,
    }


def trials(studies, every):
    for study, table in list(studies.items())[::every]:
        own = cases.cut_study(study, table)
        for design, kind in (("ladder", "ladder"), ("grid", "loss")):
            if not (chosen := [case for case in own if case.kind == kind and len(case.runs) >= 4]):
                continue
            case = max(chosen, key=lambda case: len(case.runs))
            runs, about = case.runs.reset_index(drop=True), {"study": study, "design": design}
            for name, causes in CAUSES.items():
                rng = np.random.default_rng(list(f"{study} {design} {name}".encode()))
                spoilt, place = SPOILERS[name](runs.copy(), rng)
                yield about | {"kind": name} | outcome(case, spoilt, causes, place)
            clean = isoflop.predict(runs, **case.questions[-1])
            codes = {finding.code for finding in clean.findings}
            for name, causes in {**CAUSES, "any": set().union(*CAUSES.values())}.items():
                yield about | {"kind": f"unspoilt: {name}", "named": bool(codes & causes)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = pd.DataFrame(
        trials(cases.read_studies(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 1)
    )
    rates = found.drop(columns="study").astype(dict.fromkeys(found.columns[3:], float))
    table = (
        rates.groupby(["kind", "design"], sort=False)
        .mean()
        .assign(cases=rates.groupby(["kind", "design"]).size())
    )
    print(table.round(2).sort_index().to_string(na_rep=""))
    unsafe = found[found.safe.eq(False)]
    print(
        "Not safe:",
        ", ".join(unsafe.study + " " + unsafe.design + " (" + unsafe.kind + ")") or "none",
    )
    warned = found[found.kind.eq("unspoilt: any") & found.named]
    print("Unspoilt, with such a warning:", ", ".join(warned.study + " " + warned.design) or "none")
