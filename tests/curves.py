"""Simulated loss curves, after Tissue et al.'s law: a power of the summed rate, less annealing."""

import numpy as np
import pandas as pd

_AT = np.linspace(0, 1, 2001)[1:]
SCHEDULES = {
    "cosine": 0.1 + 0.45 * (1 + np.cos(np.pi * _AT)),
    "linear": 1 - _AT,
    "cooldown": np.minimum(1, (1 - _AT) / 0.2),
    "constant": np.ones_like(_AT),
}


def curve(
    params, tokens, rng, *, schedule="cosine", records=50, noise=0.001, seed_noise=0.002, rho=0.0
):
    """One run's records. Both noises are shares of the loss, and `rho` links record to record."""
    rate = SCHEDULES[schedule]
    summed = tokens * np.cumsum(rate) / len(rate)
    loss = 1.7 + 400 / params**0.34 + 330 / summed**0.28 + 0.12 * rate
    at = np.arange(1, records + 1) / records
    seed, scatter = rng.normal(0, seed_noise), rng.normal(0, noise, records)
    for now in range(1, records):
        scatter[now] = rho * scatter[now - 1] + np.sqrt(1 - rho**2) * scatter[now]
    return pd.DataFrame(
        {
            "run": f"{params / 1e6:g}M-{tokens / params:g}x",
            "params": params,
            "step": np.round(at * tokens / 1e6),
            "tokens": at * tokens,
            "loss": np.interp(at, _AT, loss) * np.exp(seed + scatter),
        }
    )


def ladder(rng, sizes=(1e8, 2e8, 4e8, 8e8), ratios=(20,), **how):
    runs = [curve(size, size * ratio, rng, **how) for size in sizes for ratio in ratios]
    return pd.concat(runs, ignore_index=True)


def drifting(run, by, start=0.0):
    """With a gap that grows evenly from the fraction `start`, to the share `by` at the end."""
    at = run["tokens"] / run["tokens"].max()
    return run.assign(loss=run["loss"] * (1 + by * ((at - start) / (1 - start)).clip(lower=0)))
