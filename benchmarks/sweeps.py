"""The figures of docs/hyperparameters.md: python benchmarks/sweeps.py DATA"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import isoflop
from isoflop.analyses.hparams.batch_rule import powers
from isoflop.analyses.hparams.fitting import fit_hparams, study_settings
from isoflop.points.gather import gather

DATA = Path(sys.argv[1])
METHODS = ("auto", "akima")
COLUMNS = ["params", "tokens", "lr", "batch_size", "loss"]
SIMULATIONS = 60


def load(name):
    return isoflop.read(DATA / name).usable()[COLUMNS]


def laws(runs, method="auto", interval="calibrated"):
    options = {"window": (0, np.inf), "interval": interval, "noise": "auto", "seed": 0}
    return fit_hparams(isoflop.read(runs), method=method, **options)


def exponents(fit):
    return [e for law in (fit.lr, fit.batch_size) for e in (law.exponent, law.tokens_exponent)]


def excess_loss(runs, hidden, method="auto"):
    """Judged by the measured run nearest to the advice, not by an interpolation."""
    fit = laws(runs.drop(hidden.index), method)
    for pair, own in hidden.groupby(["params", "tokens"]):
        advice = fit.predict(*pair)
        distance = np.hypot(
            np.log(own.lr / advice.lr.value), np.log(own.batch_size / advice.batch_size.value)
        )
        yield own.loss.iloc[distance.argmin()] / own.loss.min() - 1


def summary(excess):
    return f"{len(excess)} cells, median {np.median(excess):.2%}, worst {max(excess):.2%}"


def left_out(runs, method, by):
    return summary([e for _, own in runs.groupby(by) for e in excess_loss(runs, own, method)])


def largest_hidden(sweeps):
    def most_compute(runs):
        compute = runs.params * runs.tokens
        return compute >= np.quantile(compute.unique(), 0.75)

    for name, hides in {
        "size": lambda runs: runs.params == runs.params.max(),
        "quarter of the cells by compute": most_compute,
    }.items():
        print(f"Loss above the best, with the largest {name} hidden:")
        found = {key: list(excess_loss(runs, runs[hides(runs)])) for key, runs in sweeps.items()}
        for key, excess in (found | {"all": np.concatenate(list(found.values()))}).items():
            print(f"  {key}: {summary(excess)}")


def batch_rule(sweeps):
    """The constants of the rule for a dictated batch. Each sweep counts once."""
    optima = [laws(runs).optima for runs in sweeps]
    for side, name in ((-1, "below"), (1, "above")):
        found = [powers(own, side) for own in optima]
        means = [own.mean() for own in found]
        spread = np.sqrt(np.var(means, ddof=1) + np.mean([own.var() for own in found]))
        print(
            f"The rate's power {name} the best batch: {np.mean(means):.2f} ± {spread:.2f}", end=""
        )
        print(f", from {np.round(means, 2)}")
    for doublings in (1, 2):
        lost = [
            [
                min(loss for _, own, loss in best.trials if own == batch)
                / min(loss for *_, loss in best.trials)
                - 1
                for best in cells
                for batch in {trial[1] for trial in best.trials}
                if round(np.log2(batch / best.batch_size)) == doublings
            ]
            for cells in optima
        ]
        print(
            f"Lost at {2**doublings} times it:", *(f"{np.median(own):.1%}" for own in lost if own)
        )


def quadratics(runs):
    """The runs with each pair's losses replaced by one quadratic in the logs, and its minima."""
    parts, minima = [], []
    for pair, own in runs.groupby(["params", "tokens"]):
        x, y = np.log(own.lr), np.log(own.batch_size)
        design = np.column_stack([x**0, x, y, x * x / 2, x * y, y * y / 2])
        terms = np.linalg.lstsq(design, own.loss)[0]
        parts.append(own.assign(loss=design @ terms))
        minima.append([*np.log(pair), *-np.linalg.solve([terms[3:5], terms[4:]], terms[1:3])])
    table = np.array(minima)
    slopes = np.linalg.lstsq(np.column_stack([table[:, 0] ** 0, table[:, :2]]), table[:, 2:])[0]
    return pd.concat(parts), slopes[1:].T.ravel()


def why_rules_differ(runs):
    smooth, truth = quadratics(runs)
    residual = runs.loss - smooth.loss
    trunk = runs.groupby(["params", "lr", "batch_size"]).ngroup()
    shared = residual.groupby(trunk).transform("mean").var() / residual.var()
    print(f"  a quadratic for each pair: {truth.round(3)}")
    print(f"  residual variance {residual.std():.4f}², {shared:.0%} of it in each setting's mean")
    for method in METHODS:
        print(f"  {method} on the quadratics: {laws(smooth, method).lr.tokens_exponent.value:.3f}")
        rng, found = np.random.default_rng(0), []
        for _ in range(SIMULATIONS):
            luck = shared**0.5 * rng.normal(size=trunk.max() + 1)[trunk]
            luck += (1 - shared) ** 0.5 * rng.normal(size=len(runs))
            noisy = smooth.assign(loss=smooth.loss + residual.std() * pd.Series(luck, runs.index))
            found.append(exponents(laws(noisy, method)))
        in_tokens = [four[1].value for four in found]
        held = np.mean([list(map(isoflop.Estimate.covers, four, truth)) for four in found], axis=0)
        print(
            f"    with such noise: {np.mean(in_tokens):.3f} ± {np.std(in_tokens):.3f}; "
            f"the four intervals hold {held.round(2)}"
        )


def own_settings(runs, top):
    known = runs[runs.batch_size > 0]
    seen, hidden = known[known.flops <= top], known[known.flops > top]
    fit = study_settings(gather(isoflop.read(seen)).budgets)
    advice = [fit.predict(run.params, run.tokens).batch_size for run in hidden.itertuples()]
    held = sum(map(isoflop.Estimate.covers, advice, hidden.batch_size))
    error = np.median(np.abs(np.log([a.value for a in advice] / hidden.batch_size)))
    return f"holds {held} of {len(hidden)} later batch sizes, median error {error:.2f} in the log"


english = load("sweeps/openeurollm-english.csv")
porian = load("porian2024/hparam_sweep.csv")
sweeps = {
    "English without its largest size": english[english.params < english.params.max()],
    "multilingual": load("sweeps/openeurollm-multilingual.csv"),
    "Step Law": load("steplaw/dense_lr_bs_loss.csv"),
}
whole = {"English": english} | {name: sweeps[name] for name in ("multilingual", "Step Law")}
largest_hidden(whole)
batch_rule([*whole.values(), porian])
print("Exponents: rate in N, rate in D, batch in N, batch in D")
print("Porian:", *(e.text() for e in exponents(laws(porian.query("2.5e7 < params < 1.1e8")))))
for (name, sweep), rule in product(sweeps.items(), METHODS):
    try:
        print(f"{name}, {rule}:", *(e.text() for e in exponents(laws(sweep, rule))))
        print("  each size left out:", left_out(sweep, rule, "params"))
    except isoflop.InputError as error:
        print(f"{name}, {rule}: refused: {error}")
print("Step Law, each pair left out:", left_out(sweeps["Step Law"], "auto", ["params", "tokens"]))
print("English, the rate's exponent in D:")
why_rules_differ(sweeps["English without its largest size"])
print("Delphi up to 3e19:", own_settings(pd.read_csv(DATA / "sweeps/delphi-settings.csv"), 3e19))
