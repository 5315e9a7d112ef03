"""A trainer that knows nothing of isoflop, for command.toml: a bigram model of a given rank."""

import argparse
from pathlib import Path

import numpy as np

parser = argparse.ArgumentParser()
for name in ("width", "vocab-size", "batch-size", "seq-len", "steps", "seed"):
    parser.add_argument(f"--{name}", type=int)
parser.add_argument("--lr", type=float)
parser.add_argument("--validate-at", type=lambda text: set(map(int, text.split(","))))
parser.add_argument("--data", type=Path)
parser.add_argument("--out", type=Path)
args = parser.parse_args()

rng = np.random.default_rng(args.seed)
train, holdout = (
    np.fromfile(args.data / f"{name}.bin", np.uint16) for name in ("train", "holdout")
)
embedding, head = rng.normal(size=(2, args.vocab_size, args.width)) / args.width**0.5


def probabilities(tokens):
    weights = np.exp(embedding[tokens] @ head.T)
    return weights / weights.sum(axis=1, keepdims=True)


lines = ["step,val_loss"]
for step in range(1, args.steps + 1):
    places = rng.integers(len(train) - 1, size=args.batch_size * args.seq_len)
    error = probabilities(train[places])
    error[np.arange(len(places)), train[places + 1]] -= 1
    head_gradient = error.T @ embedding[train[places]]
    np.subtract.at(embedding, train[places], args.lr * error @ head)
    head -= args.lr * head_gradient
    if step in args.validate_at:
        sample = holdout[:4096]
        loss = -np.log(probabilities(sample[:-1])[np.arange(len(sample) - 1), sample[1:]]).mean()
        lines.append(f"{step},{loss}")
(args.out / "losses.csv").write_text("\n".join(lines) + "\n")
