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


@dataclass(frozen=True)
class CoupledTruth(Truth):
    """L = E + (A/N^alpha + B/D^beta)^k, whose best size does not depend on k."""

    k: float = 1.0

    def loss(self, params, tokens):
        return self.E + (self.A / params**self.alpha + self.B / tokens**self.beta) ** self.k


def random_truth(rng):
    """Additive or coupled, with even odds. 100M parameters are best at 8 to 60 tokens each."""
    k = rng.choice([1, rng.uniform(0.3, 0.8)])
    exponent, loss_exponent = rng.uniform(0.38, 0.62), rng.uniform(0.08, 0.19)
    alpha, beta = loss_exponent / k / exponent, loss_exponent / k / (1 - exponent)
    inner, tokens = rng.uniform(1.0, 2.0) ** (1 / k), 1e8 * np.exp(rng.uniform(*np.log([8, 60])))
    A, B = inner * exponent * 1e8**alpha, inner * (1 - exponent) * tokens**beta
    return CoupledTruth(rng.uniform(1.2, 2.2), A, B, alpha, beta, k)


def _isoflop_grid(truth, rng, budgets):
    runs = finals(
        truth,
        budgets,
        sizes=rng.integers(5, 9),
        ratio=rng.uniform(1.4, 2),
        shift=rng.normal(0, 0.5),
    )
    return runs.params.to_numpy(float), runs.tokens.to_numpy()


def _ladder(truth, rng):
    params = np.geomspace(3e7, 10 ** rng.uniform(8.3, 9.2), rng.integers(3, 9))
    return params, params * rng.choice([20, 20, 50, 100])


def _grid(truth, rng):
    sizes = np.geomspace(5e7, 10 ** rng.uniform(8.5, 9.2), rng.integers(3, 6))
    lengths = np.geomspace(2e9, 10 ** rng.uniform(10.2, 11), rng.integers(3, 6))
    return tuple(values.ravel() for values in np.meshgrid(sizes, lengths))


def _mixture(truth, rng):
    params, tokens = _ladder(truth, rng)
    again = rng.choice(len(params), rng.integers(1, 4), replace=False)
    longer = tokens[again] * rng.uniform(2, 8, len(again))
    return np.append(params, params[again]), np.append(tokens, longer)


def _one_size(truth, rng):
    params = np.full(rng.integers(4, 9), 10 ** rng.uniform(8, 9))
    return params, params * np.geomspace(3, rng.uniform(80, 400), len(params))


def _one_length(truth, rng):
    params = np.geomspace(5e7, 10 ** rng.uniform(9, 10), rng.integers(4, 9))
    return params, np.full(len(params), 10 ** rng.uniform(10, 11.5))


# Each gives the sizes and tokens of finished runs.
DESIGNS = {
    "IsoFLOP grid": lambda truth, rng: _isoflop_grid(
        truth, rng, 10 ** rng.uniform(17, 18) * 2.5 ** np.arange(rng.integers(3, 8))
    ),
    "N × D grid": _grid,
    "ladder": _ladder,
    "one size": _one_size,
    "one length": _one_length,
    "one budget": lambda truth, rng: _isoflop_grid(truth, rng, [10 ** rng.uniform(18, 20)]),
    "curves": _ladder,
    "mixture": _mixture,
}
CANNOT_MEASURE_SIZE = ("ladder", "one size", "one length")


def designed_study(design, seed):
    """A random truth and a study of it. Curves have a constant rate or a cosine's excess."""
    rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
    truth = random_truth(rng)
    params, tokens = DESIGNS[design](truth, rng)
    runs, excess = pd.DataFrame({"params": params.round(), "tokens": tokens}), 0
    if design == "curves":
        runs = runs.loc[runs.index.repeat(20)].reset_index(names="run")
        share = (runs.index.to_numpy() % 20 + 1) / 20
        runs = runs.assign(run="run-" + runs.run.astype(str), step=share * 2000)
        runs["tokens"] *= share
        if rng.random() < 0.5:
            runs["schedule"] = "constant"
        else:
            excess = 0.125 * (1 + np.cos(np.pi * share))
    noise = rng.choice([0.001, 0.003, 0.005, 0.01]) * rng.normal(size=len(runs))
    return truth, runs.assign(val_loss=truth.loss(runs.params, runs.tokens) + excess + noise)


def scattered_runs(count=60, truth=TRUTH, noise=0.003, seed=0):
    rng = np.random.default_rng(seed)
    params = 10 ** rng.uniform(7, 9, count)
    tokens = params * 10 ** rng.uniform(0.3, 2.3, count)
    loss = truth.loss(params, tokens) * np.exp(noise * rng.normal(size=count))
    return pd.DataFrame({"params": params, "tokens": tokens, "loss": loss})


TERMS = {"repeats": "unique_tokens", "experts": "total_params", "schedule": "schedule"}


@dataclass(frozen=True)
class TermTruth:
    """A surface with terms, whose forms are on purpose not quite the forecaster's."""

    base: Truth = TRUTH
    lasting: float = 15.0
    harm: float = 0.02
    gain: float = 0.55
    gap: float = 0.12

    def loss(self, params, tokens, unique_tokens=np.inf, total_params=0, schedule="cooldown"):
        unique = np.minimum(unique_tokens, tokens)
        repeats = tokens / unique - 1
        fresh = unique * (1 + self.lasting * (1 - np.exp(-repeats / self.lasting)))
        sparsity = np.log(np.maximum(total_params / params, 1))
        size = params * np.exp(self.gain * sparsity / (1 + sparsity / 20))
        harm = self.harm * (repeats / 20) ** 1.5 * params / unique
        return self.base.loss(size, fresh) * (1 + harm) + self.gap * (
            np.asarray(schedule) == "constant"
        )


def models_with(terms, params, rng):
    """Each term is off in a third of them."""
    count = len(params)
    models = pd.DataFrame(
        {"params": params.round(), "tokens": params * 10 ** rng.uniform(1, 2, count)}
    )
    on = rng.random((3, count)) < 2 / 3
    columns = {
        "unique_tokens": models.tokens / np.where(on[0], 2 ** rng.uniform(0, 5, count), 1),
        "total_params": models.params * np.where(on[1], 2 ** rng.integers(1, 6, count), 1),
        "schedule": np.where(on[2], "constant", "cooldown"),
    }
    return models.assign(**{TERMS[term]: columns[TERMS[term]] for term in terms})


def study_with(terms, seed, runs=40):
    """A random truth, runs of 30M to 600M parameters, and a model of 1.5B to 6B to ask about."""
    rng = np.random.default_rng([seed, 20])
    scales = np.exp(rng.normal(0, [0.5, 0.7, 0.2, 0.4]))
    truth = TermTruth(random_truth(rng), *(scales * [15, 0.02, 0.55, 0.12]))
    study = models_with(terms, 10 ** rng.uniform(7.5, 8.8, runs), rng)
    noise = rng.choice([0.001, 0.002, 0.004])
    study["loss"] = truth.loss(**study) * np.exp(rng.normal(0, noise, runs))
    (asked,) = models_with(terms, 1.5e9 * 4 ** rng.random(1), rng).to_dict("records")
    return truth, study, asked
