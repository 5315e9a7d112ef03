"""What a column's name says about a loss: whether it is one, its kind and its unit."""

from functools import lru_cache

from isoflop.runs.vocabulary.loss_units import NATS, UNIT_WORDS, unit_named
from isoflop.runs.vocabulary.roles import words

_LOSS_WORDS = {
    *("loss", "losses", "valloss", "trainloss"),
    *("nll", "xent", "crossentropy", "entropy", "ce"),
}
# With one of these a column is another quantity: a part of the loss, or a statistic of it.
_OTHER_WORDS = {
    *("kind", "unit", "scale", "z", "aux", "balancing", "weight", "weights", "coef", "fraction"),
    *("grad", "se", "std", "stderr", "max", "sum", "neg"),
    *("fn", "function", "time", "runtime", "vs"),
}
# What lies under one of these keys was chosen, and not measured.
SETTINGS = {"config", "cfg", "args", "hparams", "hyperparameters", "settings"}
_VAL_WORDS = {
    *("val", "valid", "validation", "valloss", "valppl"),
    *("eval", "evaluation", "test", "holdout", "dev"),
}
_TRAIN_WORDS = {"train", "training", "trainloss"}
_GENERAL_WORDS = {
    *(_LOSS_WORDS | _VAL_WORDS | _TRAIN_WORDS | UNIT_WORDS),
    *("cross", "lm", "final", "last", "mean", "avg", "summary", "metrics"),
}


def kind_of(name: str) -> str | None:
    parts = set(words(name))
    return "val" if parts & _VAL_WORDS else "train" if parts & _TRAIN_WORDS else None


@lru_cache(maxsize=4096)
def is_loss(name: str) -> bool:
    parts = words(name)
    # Bare `bits` are as often those of a quantisation.
    by_unit = unit_named([word for word in parts if word != "bits" or _is_rate(parts)])
    is_named = by_unit not in (None, NATS) or not _LOSS_WORDS.isdisjoint(parts)
    return (is_named and _OTHER_WORDS.isdisjoint(parts)) or name.strip() == "L"


def _is_rate(parts: list[str]) -> bool:
    return not {"token", "byte", "char", "character"}.isdisjoint(parts)


def loss_unit_of(name: str) -> str:
    return unit_named(words(name)) or NATS


def is_general(name: str) -> bool:
    """Whether a loss is named after no task, data set or statistic."""
    return _GENERAL_WORDS.issuperset(words(name))
