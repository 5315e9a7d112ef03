"""Studies with a known truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Truth:
    """L = E + A/N^alpha + B/D^beta; the defaults are near Epoch's fit of Chinchilla."""

    E: float = 1.8
    A: float = 480.0
    B: float = 2100.0
    alpha: float = 0.35
    beta: float = 0.37

    @property
    def exponent(self):
        return self.beta / (self.alpha + self.beta)

    def loss(self, params, tokens):
        return self.E + self.A / params**self.alpha + self.B / tokens**self.beta

    def params(self, flops):
        scale = (self.alpha * self.A / (self.beta * self.B)) ** (1 / (self.alpha + self.beta))
        return scale * (flops / 6) ** self.exponent

    def best_loss(self, flops):
        return self.loss(self.params(flops), flops / 6 / self.params(flops))


TRUTH = Truth()
BUDGETS = 1e17 * 2.0 ** np.arange(8)


def finals(truth=TRUTH, budgets=BUDGETS, *, noise=0.0, seed=0, sizes=7, ratio=2**0.5, shift=0.0):
    """Final losses of the `sizes` rungs of one ladder that lie around each budget's optimum."""
    rng = np.random.default_rng(seed)
    rows = []
    for flops in budgets:
        centre = np.log(truth.params(flops) / 1e6) / np.log(ratio) + shift
        for rung in np.round(centre - (sizes - 1) / 2) + np.arange(sizes):
            params = round(1e6 * ratio**rung)
            tokens = flops / 6 / params
            rows.append((params, tokens, truth.loss(params, tokens) + noise * rng.normal()))
    return pd.DataFrame(rows, columns=["params", "tokens", "loss"])


def logs(truth=TRUTH, *, runs=14, records=400, noise=0.02, seed=0, top=1e19):
    """Training curves at a constant rate: each record is the mean loss since the one before."""
    rng = np.random.default_rng(seed)
    sizes = np.geomspace(truth.params(top / 300) / 3, truth.params(top) * 3, runs).round()
    parts = []
    for number, params in enumerate(sizes):
        best_at = top * (params / truth.params(top)) ** (1 / truth.exponent)
        interval = min(top, 10 * best_at) / 6 / params / records
        step = np.arange(1, records + 1)
        loss = truth.loss(params, (step - 0.5) * interval) + noise * rng.normal(size=records)
        columns = {"step": 20 * step, "params": params, "tokens": step * interval}
        parts.append(pd.DataFrame({"run": f"run-{number}", **columns, "train_loss": loss}))
    return pd.concat(parts, ignore_index=True)


def sound_study(seed):
    """A study without the paper's biases, with a random surface, noise, grid and ladder."""
    rng = np.random.default_rng([seed, 99])
    alpha, beta = rng.uniform(0.24, 0.45, 2)
    # The two terms are placed so that 100M parameters are best with 10 to 40 tokens each.
    size_term, tokens = rng.uniform(0.5, 1.0), 1e8 * rng.uniform(10, 40)
    B = size_term * alpha / beta * tokens**beta
    truth = Truth(rng.uniform(1.2, 2.2), size_term * 1e8**alpha, B, alpha, beta)
    budgets = 10 ** rng.uniform(16.5, 18) * rng.choice([2, 3]) ** np.arange(
        rng.integers(4, 11), dtype=float
    )
    runs = finals(
        truth,
        budgets,
        noise=rng.choice([0.0005, 0.002, 0.005, 0.01]),
        seed=seed,
        sizes=rng.integers(5, 10),
        ratio=rng.choice([2**0.5, 1.7, 2]),
        shift=rng.uniform(-1, 1),
    )
    return truth, runs.assign(
        size_convention="with-head",
        lr=0.005 * (runs.params / 1e8) ** -0.33,
        batch_tokens=(2048 * 150 * (runs.params / 1e8) ** 0.67).round(),
        warmup_tokens=runs.params,
    )


def dense_study(seed):
    """Like Llama 3's: 11 to 17 unevenly spaced sizes within a factor of three of each optimum."""
    rng = np.random.default_rng([seed, 5])
    truth, parts = sound_study(seed)[0], []
    noise, sizes = rng.choice([0.002, 0.005, 0.01]), rng.integers(11, 18)
    for flops in 1e18 * rng.choice([2, 3]) ** np.arange(rng.integers(4, 9), dtype=float):
        offsets = rng.uniform(-0.3, 0.3) + np.linspace(-1.1, 1.1, sizes)
        params = truth.params(flops) * np.exp(offsets + rng.normal(0, 0.05, sizes))
        loss = truth.loss(params, flops / 6 / params) + rng.normal(0, noise, sizes)
        parts.append(pd.DataFrame({"params": params, "flops": flops, "loss": loss}))
    return truth, pd.concat(parts, ignore_index=True)
