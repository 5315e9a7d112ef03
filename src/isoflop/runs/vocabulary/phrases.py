"""Names that are put together from words, such as `tokens_trained` or `num_active_params`.

A name fits a role if it has one of the role's nouns and no word beyond those that the role
allows. So `tokens_per_sec`, `eval_tokens` and `embedding_params` fit none.
"""

from collections.abc import Iterator
from typing import NamedTuple

# Ranks, below every name that is listed in full.
USUAL, LAST_RESORT = 50, 90

_PARAMS = "params param parameters parameter nparams"
_TOKENS = "tokens token toks tok ntokens"
_FLOPS = "flops flop compute"
_STEPS = "steps iters iterations updates"
_COUNT = "n num number no nb of count total"
_SO_FAR = (
    "total cumulative cum accumulated global overall final actual realized realised effective "
    "seen trained consumed processed elapsed used spent so far train training pretrain pretraining"
)
_MODEL = f"{_COUNT} model size all trainable actual exact"
_NO_EMBEDDINGS = "non no without wo excl excluding"
_EMBEDDINGS = "emb embed embeds embedding embeddings vocab"
_PLANNED = "budget target planned nominal"
ACTIVE = frozenset({"active", "activated", "act"})


class Phrase(NamedTuple):
    role: str
    needs: tuple[str, ...]
    """The name has a word from each of these."""
    allows: str = ""
    rank: int = USUAL


_PHRASES = (
    Phrase("params", (_PARAMS,), _MODEL),
    Phrase("params", (f"{_PARAMS} n size", " ".join(ACTIVE)), f"{_MODEL} per token"),
    Phrase("params", ("n", "a total tot")),
    Phrase("params", ("na ntotal ntot",)),
    Phrase("params", (_PARAMS, "scaling"), _MODEL, LAST_RESORT),
    Phrase(
        "params",
        (f"{_PARAMS} n", _NO_EMBEDDINGS, _EMBEDDINGS),
        f"{_MODEL} {' '.join(ACTIVE)}",
        LAST_RESORT,
    ),
    Phrase(
        "params",
        (f"{_PARAMS} n", "nonemb nonembed nonembedding noemb noembed"),
        f"{_MODEL} {' '.join(ACTIVE)}",
        LAST_RESORT,
    ),
    Phrase("tokens", (_TOKENS,), f"{_COUNT} {_SO_FAR} on input data dataset size d"),
    Phrase("tokens", (_TOKENS, _PLANNED), f"{_COUNT} train training", LAST_RESORT),
    Phrase("flops", (_FLOPS,), f"{_COUNT} {_SO_FAR} estimated est approx cost c 6nd"),
    Phrase("flop_budget", (f"{_FLOPS} c", f"{_PLANNED} iso"), "total train training"),
    Phrase("flop_budget", ("isoflop isoflops",), f"{_FLOPS} {_PLANNED} level"),
    Phrase("step", ("step iter iteration update",), "global current train training num n idx"),
    Phrase("step", (f"step {_STEPS}", "optimizer optim opt completed done trained"), "num n"),
    Phrase("total_steps", (_STEPS, "n num number total max train training planned"), "of"),
    Phrase("batch_tokens", (_TOKENS, "batch"), "global total size in per n num train"),
    Phrase("batch_tokens", (_TOKENS, "per", "step iter iteration update"), "global total n num"),
)
_SETS = [
    (phrase, needs, frozenset(phrase.allows.split()).union(*needs))
    for phrase in _PHRASES
    for needs in [[frozenset(choice.split()) for choice in phrase.needs]]
]


def phrase_roles(parts: list[str]) -> Iterator[tuple[str, int]]:
    """The roles that a name of these words fits, each with its rank."""
    for phrase, needs, allowed in _SETS:
        if allowed.issuperset(parts) and all(not choice.isdisjoint(parts) for choice in needs):
            yield phrase.role, phrase.rank
