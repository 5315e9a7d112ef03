"""The cheaper designs, replayed on the paper's measurements: python benchmarks/replay.py DATA

Both choose only from losses that they have already paid for.
"""

import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import isoflop
from isoflop.laws.porian.cost import cost
from isoflop.study.planning.adaptive import climb
from isoflop.study.planning.search import descend


def replay_ladder(points):
    """The share of the FLOPs, the change of the exponent, and whether the top budget is reached."""
    losses = points.set_index(["flops", "params"]).loss.sort_index()
    paid = set()

    def measure(flops, sizes):
        paid.update((flops, size) for size in sizes)
        return list(losses[flops][sizes])

    list(
        climb(
            sorted(set(points.flops)), lambda flops: list(losses[flops].index), measure, bracket=3
        )
    )
    # Under a fixed schedule, a run that reaches one budget has passed all the smaller ones.
    passes = points.schedule.iloc[0] != "cosine"
    seen = points[
        [
            any(n == row.params and (c == row.flops or (passes and c > row.flops)) for c, n in paid)
            for row in points.itertuples()
        ]
    ]
    full, cheap = isoflop.fit(points), isoflop.fit(seen)
    # The full design is charged only for the points that the paper counts in its own cost.
    share = cost(seen.assign(seeds=1)) / full.accuracy[-1].cost_flops
    return (
        share,
        abs(cheap.exponent.value - full.exponent.value),
        cheap.flops_range[1] == full.flops_range[1],
    )


def replay_search(sweep):
    """The table has no β₂. Rows that repeat a cell are its variants, taken in the table's order."""
    sweep = sweep.assign(
        up=np.log2(sweep.lr / 0.003).round().astype(int),
        across=np.log2(sweep.gbsz).round().astype(int),
        variant=sweep.groupby(["N", "lr", "gbsz"]).cumcount(),
    )
    flops, excess, best, previous = 0, [], (2, 4, 0), sweep.N.min()
    for size, runs in sweep.groupby("N"):
        losses, paid = runs.set_index(["up", "across", "variant"]).loss.to_dict(), set()

        def measure(trials, losses=losses, paid=paid):
            paid.update(trial for trial in trials if trial in losses)
            return [losses.get(trial, math.inf) for trial in trials]

        best = descend((best[0], best[1] + round(0.7 * math.log2(size / previous)), 0), 3, measure)
        flops = flops + len(paid) * 6 * size * runs.D.iloc[0]
        previous = size
        excess.append(losses[best] - runs.loss.min())
    return flops / (6 * sweep.N * sweep.D).sum(), excess


if __name__ == "__main__":
    folder = Path(sys.argv[1]) / "porian2024"
    experiments = pd.read_csv(folder / "isoflop_points.csv").groupby(["dataset", "experiment"])
    shares, changes, tops = zip(*(replay_ladder(points) for _, points in experiments), strict=True)
    print(
        f"Adaptive ladder: {np.median(shares):.0%} of the FLOPs at the median ({min(shares):.0%} "
        f"to {max(shares):.0%})"
    )
    print(
        f"  exponent off by {np.median(changes):.3f} (worst {max(changes):.3f}); top budget in "
        f"{sum(tops)} of {len(tops)}"
    )
    share, excess = replay_search(pd.read_csv(folder / "hparam_sweep.csv"))
    print(
        f"Descent: {share:.0%} of the FLOPs; {np.median(excess):.4f} nats above the best (worst "
        f"{max(excess):.4f})"
    )
