"""The tables and figures of docs/reproduction.md, from the run tables beside this file.

Where a study folder lies beside its study file, its run table is written anew first.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import isoflop

HERE = Path(__file__).parent
ARMS = ("kaplan", "head-flops", "short-warmup", "cosine", "tuned", "kaplan-adjusted")
BIASES = ("head-not-counted", "warmup-too-long", "hparams-not-scaled")


def write_tables(name):
    """Validation losses, and for the sweep its training curves too."""
    frame = isoflop.read(HERE / f"{name}.study").frame.drop(
        columns=["left_out", "flops", "batch_tokens"]
    )
    frame = frame.round({"loss": 5, "loss_se": 5})
    # kaplan-adjusted shares the tuned arm's sweep.
    frame = frame[(frame.stage != "sweep") | (frame.arm != "kaplan-adjusted")]
    frame[frame.loss_kind == "val"].dropna(axis=1, how="all").to_csv(
        HERE / f"{name}.csv", index=False, float_format="%.10g"
    )
    if len(sweep := frame[frame.stage == "sweep"]):
        columns = [
            "run",
            "step",
            "params",
            "tokens",
            "loss",
            "loss_kind",
            "batch_size",
            "seq_len",
            "lr",
            "beta2",
        ]
        sweep[columns].to_csv(
            HERE / f"{name}-sweep.csv.gz",
            index=False,
            float_format="%.10g",
            compression={"method": "gzip", "mtime": 0},
        )


def ladder_flops(runs):
    """With the head. A trunk is paid for once, and each cooldown is a fifth of its budget."""
    flops = (
        6
        * runs.tokens
        * (runs.params + (runs.size_convention == "no-head") * runs.width * runs.vocab_size)
    )
    trunks = flops.groupby(runs.run, observed=True).max().sum()
    return 0.8 * trunks + 0.2 * flops.sum() if runs.schedule.iloc[0] == "cooldown" else trunks


def compare_schedules(table):
    arms = [isoflop.read(table, where=f"arm={arm}") for arm in ("cosine", "cooldown")]
    cosine, cooldown = (
        {o.flops: o.loss.value for o in isoflop.fit(arm).optima if o.used} for arm in arms
    )
    gaps = np.array(
        [cooldown[flops] - cosine[flops] for flops in sorted(cosine.keys() & cooldown.keys())]
    )
    share = ladder_flops(arms[1].frame) / ladder_flops(arms[0].frame)
    print(f"  cooldown minus cosine at the optima: {gaps.round(3)}, for {share:.0%} of the FLOPs")


def summarise(name):
    table = isoflop.read(HERE / f"{name}.csv")
    laws = {law.group["arm"]: law for law in isoflop.fit(table, by="arm")}
    costs = {
        arm: ladder_flops(runs)
        for arm, runs in table.frame.query("stage == 'ladder'").groupby("arm")
    }
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    print(f"\n{name}")
    for arm, axes in zip(ARMS, figure.subplots(2, 3, sharex=True).flat, strict=True):
        law = laws[arm]
        isoflop.plot(law, "params", axes).set_title(arm, loc="left", fontweight="bold")
        found = [finding.code for finding in law.findings if finding.code in BIASES]
        print(
            f"  {arm:16} {law.exponent.text()}, {sum(o.used for o in law.optima)} budgets, "
            f"{costs[arm]:.2g} FLOPs, {found}"
        )
    for axes in figure.axes:
        axes.set_ylim(500, 3e7)
    figure.savefig(HERE.parents[1] / "docs" / f"reproduction-{name}.png", dpi=100)

    if "cooldown" in laws:
        compare_schedules(table)
    print(
        "  "
        + next(
            finding.message for finding in laws["tuned"].findings if finding.code == "final-check"
        )
    )
    print(f"  seed noise: {laws['tuned'].noise}")
    sweep = HERE / f"{name}-sweep.csv.gz"
    print(f"  {isoflop.fit(table, where='arm=tuned', sweep=sweep).summary()[-1]}")
    hparams = isoflop.hparams(sweep)
    print(f"  lr = {hparams.lr}; batch size = {hparams.batch_size}")
    print(
        "  β₂ held fixed loses up to",
        {fixed.beta2: round(fixed.worst_excess_loss, 3) for fixed in hparams.fixed_beta2},
    )


if __name__ == "__main__":
    for name in ("python", "prose", "ablations", "schedules"):
        if (HERE / f"{name}.study").exists():
            write_tables(name)
    for name in ("python", "prose"):
        if (HERE / f"{name}.csv").exists():
            summarise(name)
    print("\nwith tuned hyperparameters")
    compare_schedules(isoflop.read(HERE / "schedules.csv"))
    print(
        isoflop.read(HERE / "ablations.csv")
        .frame.groupby("arm", sort=False)
        .loss.agg(["mean", "min", "max"])
        .round(3)
    )
