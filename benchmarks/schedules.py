"""The law of curves and the schedule's term on other people's runs (docs/schedules.md).

python benchmarks/schedules.py DATA [curves] [carried] [watch] [prior] [checkpoints]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import isoflop
from isoflop.laws.forecaster import Inference
from isoflop.laws.priors import LEARNED
from isoflop.laws.terms.schedule import SCHEDULE
from isoflop.runs.rates import Rates

CUTS, WARMUP_TOKENS = 12, 2160 * 2**19


def multipower(data):
    return pd.read_csv(data / "schedules/multipower.csv.gz")


def summary(label, pairs):
    error = np.mean([abs(estimate.value - loss) for estimate, loss in pairs])
    held = np.mean([estimate.covers(loss) for estimate, loss in pairs])
    width = np.median([estimate.high - estimate.low for estimate, _ in pairs]) / 2
    print(f"{label}: {len(pairs)} forecasts, error {error:.4f}, {held:.0%} held, ± {width:.3f}")


def along(fit, run, cuts=CUTS):
    """At even steps back from the run's last loss."""
    losses = run.dropna(subset="loss")
    losses = losses.iloc[:: -(len(losses) // cuts)][:cuts]
    schedule, params = run[["tokens", "lr"]], run["params"].iloc[0]
    answers = fit.predict(params=params, tokens=losses["tokens"], schedule=schedule)
    return [(answer.loss, loss) for answer, loss in zip(answers, losses["loss"], strict=True)]


def curves(data):
    """Each size's three `train` curves forecast its six others."""
    every, ends = [], []
    for params, runs in multipower(data).groupby("params"):
        fit = isoflop.fit(runs[runs["split"] == "train"])
        pairs = [along(fit, run) for _, run in runs[runs["split"] == "test"].groupby("run")]
        summary(f"{params / 1e6:g}M", own := [pair for run in pairs for pair in run])
        every, ends = every + own, ends + [run[0] for run in pairs]
    summary("all", every)
    summary("ends alone", ends)


def carried(data):
    """The difference of each schedule from the cosine, carried over from another size."""
    runs, pairs = multipower(data), []
    for source, own in runs[runs["split"] == "train"].groupby("params"):
        law = isoflop.fit(own)._curves.nearest(source)
        for params, other in runs[runs["params"] != source].groupby("params"):
            logs = {name.split("-")[1]: log.dropna() for name, log in other.groupby("run")}
            for name, log in logs.items():
                cosine = logs.get(f"cosine_{name.split('_')[-1]}")
                if cosine is not None and cosine is not log:
                    columns = (x[["tokens", "lr"]].to_numpy().T for x in (log, cosine))
                    rates = [Rates.of(*own, WARMUP_TOKENS) for own in columns]
                    level = cosine["loss"].iloc[-1]
                    draws = np.log(level) + law.difference(rates[0], rates[1:], params)
                    pairs.append((isoflop.Estimate.of_log_draws(draws), log["loss"].iloc[-1]))
    summary("carried", pairs)


def watch(data):
    """The 400M run at a constant rate, after 8,000 steps, against the smaller sizes."""
    runs = multipower(data)
    so_far = isoflop.read(runs[(runs["run"] == "400M-constant_24000") & (runs["step"] <= 7936)])
    ladder, pairs = isoflop.read(runs[(runs["params"] < 4e8) & (runs["split"] == "train")]), []
    for name, run in runs[runs["params"] == 4e8].groupby("run"):
        if "cosine" not in name:
            run = run.loc[: run["loss"].last_valid_index()]
            asked = {"tokens": run["tokens"].max(), "schedule": run[["tokens", "lr"]]}
            (what_if,) = isoflop.watch(so_far, against=ladder, **asked).what_if
            pairs.append((what_if.loss, run["loss"].iloc[-1]))
    summary("watch", pairs)


def prior(data):
    """The law of all curves; and the log loss at a constant rate less that after a decay."""
    for law in isoflop.fit(multipower(data))._curves:
        print(f"{law.params / 1e6:g}M:", *(f"{name} {x[0]:.2f}," for name, x in law.theta.items()))
    points = pd.read_csv(data / "porian2024/isoflop_points.csv")
    sources = {}
    for name, runs in points.groupby("dataset"):
        # Early in the long cosine the rate is still at its peak; all else is as in `cosine`.
        held = runs[(runs["experiment"] == "short-warmup") & (runs["tokens"] < 2e10)]
        pairs = held.merge(runs[runs["experiment"] == "cosine"], on=["params", "flops"])
        sources[f"Porian, {name}"] = pairs[pairs["tokens_x"] > 2e9]  # some 4,000 steps
    ends = multipower(data).dropna().groupby("run").last()
    ends["length"] = ends.index.str.split("_").str[-1]
    held = ends[ends.index.str.contains("constant")]
    for name in ("cosine", "wsd_"):
        decayed = ends[ends.index.str.contains(name)]
        sources[f"Luo, {name}"] = held.merge(decayed, on=["params", "length"])
    for name, pairs in sources.items():
        gap = np.log(pairs["loss_x"] / pairs["loss_y"])
        product = pairs["params"].astype(float) * pairs["tokens_x"]
        slope = np.polyfit(np.log(product), np.log(gap.clip(lower=1e-3)), 1)[0]
        print(
            f"{name}: {len(gap)} pairs, gap {gap.median():.3f} ({gap.min():.3f} to "
            f"{gap.max():.3f}) at N·D {product.median():.0e}, power of N·D {slope:.2f}"
        )


def checkpoints(data):
    """OLMo's ladder forecasts its largest size, without and with checkpoints of a known rate."""
    logs = pd.read_csv(data / "benchmarks/olmo-ladder-curves.csv.gz").dropna(subset="loss")
    share = logs["tokens"] / logs.groupby("run")["tokens"].transform("max")
    # The file has the peak rate alone. The runs follow a cosine to a tenth of it.
    logs["last_rate"] = Rates.named("cosine", 1, 0).undecayed(share.to_numpy())
    logs = logs[["run", "params", "tokens", "flops", "loss", "last_rate"]]
    vars(SCHEDULE)["read"] = lambda runs: {"last_rate": runs["last_rate"].to_numpy()}
    ends, late = logs.groupby("run").tail(1), logs[share >= 0.25].groupby("run")
    sampled = pd.concat(run.iloc[:: -(len(run) // 4)][:4] for _, run in late)
    for top in sorted(ends["params"].unique())[2:]:
        hidden = ends[ends["params"] == top]
        for label, rows in (("ends", ends), ("with checkpoints", sampled)):
            law = Inference(rows[rows["params"] < top], LEARNED).law(0)
            pairs = [
                (isoflop.Estimate.of_draws(law.loss_of(run.params, run.tokens)), run.loss)
                for run in hidden.itertuples()
            ]
            summary(f"{top / 1e6:.0f}M from {label}", pairs)


if __name__ == "__main__":
    parts = (curves, carried, watch, prior, checkpoints)
    for part in parts:
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            part(Path(sys.argv[1]))
