"""The surface fit beside the `chinchilla` package (pip install chinchilla), on the same points.

python benchmarks/surface.py CHINCHILLA_POINTS.csv
"""

import sys
import tempfile
from functools import partial

import numpy as np
from chinchilla import Chinchilla
from chinchilla._metrics import log_huber
from timing import best_seconds

import isoflop

if __name__ == "__main__":
    table = isoflop.read(sys.argv[1], where="loss<3.44")
    ours = best_seconds(lambda: isoflop.fit(table, method="surface"))
    print(
        f"isoflop, with 1,000 refits: {ours:.2f} s, {isoflop.fit(table, method='surface').surface}"
    )

    levels, powers = np.arange(0, 30, 5), np.arange(0, 2.5, 0.5)
    starts = {
        "e": np.arange(-1, 1.5, 0.5),
        "a": levels,
        "b": levels,
        "alpha": powers,
        "beta": powers,
    }
    with tempfile.TemporaryDirectory() as folder:
        names = {"flops": "C", "params": "N", "tokens": "D", "loss": "loss"}
        table.frame[list(names)].rename(columns=names).to_csv(f"{folder}/df.csv", index=False)
        peer = Chinchilla(
            folder, param_grid=starts, loss_fn=partial(log_huber, delta=1e-3), log_level=40
        )
        theirs = best_seconds(peer.fit, 1)
    print(f"chinchilla, one fit from 4,500 starts: {theirs:.0f} s, {peer.get_params()}")
    print(f"{theirs / ours:.0f} times faster")
