"""The roles that columns play, and the names that people give them."""

import difflib
import re
from collections.abc import Iterable
from functools import lru_cache

from isoflop.accounting.shapes import SIZE_CONVENTIONS
from isoflop.messages.errors import InputError, OptionError, did_you_mean
from isoflop.runs.vocabulary.loss_units import LOSS_UNITS, unit_named
from isoflop.runs.vocabulary.phrases import ACTIVE, USUAL, phrase_roles

# Each role's usual names, best first, in lower case and without punctuation.
ALIASES = {
    "run": "run runname name expname displayname runid",
    "step": (
        "step globalstep currentstep currentsteps iteration iter iternum numupdates timebatch "
        "steps update updates it"
    ),
    "params": (
        "params n nparams numparams parameters numparameters nparameters parametercount paramcount "
        "modelsize modelparams modelparameters totalparams totalparameters size"
    ),
    # Alone, a total is the size. It takes this role only beside a count of active parameters.
    "total_params": "",
    "tokens": (
        "tokens d tokensseen consumedtokens numinputtokensseen inputtokensseen totaltokens "
        "traintokens trainingtokens numtokens ntokens tokencount timetoken datasetsize datasize"
    ),
    "flops": (
        "flops c compute flop trainingflop trainingflops trainflops totalflops trainingcompute "
        "totalgflops totaltraininggflops c6nd"
    ),
    "flop_budget": "flopbudget flopsbudget budget computebudget",
    "loss": "loss",
    "loss_kind": "losskind",
    "loss_unit": "lossunit",
    "size_convention": "sizeconvention",
    "depth": "depth numlayers nlayers nlayer layers numhiddenlayers numl",
    "width": "width dmodel nembd hiddensize hiddendim",
    "vocab_size": "vocabsize vocab nvocab",
    "seq_len": "seqlen seqlength sequencelength maxseqlen contextlength blocksize",
    "batch_size": "batchsize globalbatchsize gbsz gbs bs bsz trainbatchsize batch",
    "batch_tokens": "batchtokens tokensperstep batchsizeintokens batchsizetokens",
    "lr": "lr peaklr maxlr learningratepeak peaklearningrate learningrate learningrategroup0",
    "beta2": "beta2 adambeta2 β2",
    "warmup_tokens": "warmuptokens",
    "warmup_steps": "warmupsteps warmupiters",
    "schedule": "schedule lrschedule lrschedulertype scheduler",
    "total_steps": "totalsteps maxsteps numtrainsteps trainsteps",
    "corpus_tokens": "corpustokens uniquetokens",
    "seed": "seed randomseed repeat",
    "state": "state status",
    "wall_time": "walltime timestamp",
}
ROLES = tuple(ALIASES)
_OTHER_NAMES = {"unique_tokens": "corpus_tokens"}
# Names this alike differ by a slip. Less alike, as `unique_tokens` and `tokens`, they differ in
# meaning, and one must not be offered for the other.
MISSPELT = 0.8
_NO_SLIPS = ("beta", "beta1", "beta3", "stage", "speed")
TEXT_ROLES = (
    *("run", "loss_kind", "loss_unit", "size_convention"),
    *("schedule", "state", "seed", "wall_time"),
)
COUNT_ROLES = (
    *("step", "params", "tokens", "depth", "width", "vocab_size", "seq_len", "batch_size"),
    *("batch_tokens", "warmup_tokens", "warmup_steps", "total_steps", "corpus_tokens"),
    "total_params",
)
# What tells one configuration of a size from another.
SETTING_ROLES = (
    *("total_params", "depth", "width", "seq_len"),
    *("batch_tokens", "batch_size", "lr", "beta2", "schedule"),
)

# Weights & Biases counts its records so, unless the trainer gives it a step.
ROW_COUNTER = "_step"

_RANKS = {
    name: (role, rank) for role, names in ALIASES.items() for rank, name in enumerate(names.split())
}
# `model.name` names no run.
_IN_NAMESPACES = tuple(role for role in ROLES if role != "run")
_LOSS_KINDS = {"training": "train"} | dict.fromkeys(("validation", "valid", "eval", "test"), "val")
_LABELS: dict[str, tuple[str, ...]] = {
    "loss_kind": ("train", "val"),
    "loss_unit": LOSS_UNITS,
    "size_convention": SIZE_CONVENTIONS,
}
_FLOP_ROLES = ("flops", "flop_budget")
_SCALED_ROLES = (
    *("params", "tokens", *_FLOP_ROLES, "step", "total_steps"),
    *("batch_tokens", "warmup_tokens", "corpus_tokens", "total_params"),
)
# Prefixes under which trackers file a run's own settings and counters.
_NAMESPACES = re.compile(
    r"(?i)^(?:(?:config|cfg|hparams|summary|metrics|stats|progress|model|model_args|model_config"
    r"|trainer|train|training|optim|optimizer|throughput|data|args|info|meta|metadata"
    r"|results?|settings|(?:run|experiment|model|train|training)_(?:info|config|args|stats))[./])+"
)
# Trainers print their speed as `TFLOPs`, and leave out the "per second".
_SPEED = re.compile(r"(?i)(train(ing)?[-_ ])?[gt]flops?")
_FLOPS = {
    f"{prefix}flop{plural}": factor
    for prefixes, factor in (
        (("g", "giga"), 1e9),
        (("t", "tera"), 1e12),
        (("p", "peta"), 1e15),
        (("e", "exa"), 1e18),
        (("z", "zetta"), 1e21),
    )
    for prefix in prefixes
    for plural in ("", "s")
}
FLOP_UNITS = _FLOPS | {"pfdays": 8.64e19}
_UNITS = {
    **dict.fromkeys(("k", "thousand", "thousands"), 1e3),
    **dict.fromkeys(("m", "mn", "mil", "mio", "million", "millions"), 1e6),
    **dict.fromkeys(("b", "g", "bn", "bil", "billion", "billions"), 1e9),
    **dict.fromkeys(("t", "trillion", "trillions"), 1e12),
    **FLOP_UNITS,
}
_COUNTED = re.compile(r"param(eter)?s?|tok(en)?s?|flops?|steps|iters|iterations")
_SPELLINGS = (
    (re.compile(r"(?i)(?<![a-z])(?:pf|p(?:eta)?flops?(?:/s)?)[-_ ]?days?(?![a-z])"), "pfdays"),
    (re.compile(r"(?i)(?<![a-z\d.])[x×]? ?(?:1e\+?|10\^)(\d\d?)\b"), r"1e\1"),
    (re.compile(r"(?i)(?<![a-z])([kmbgt])(params?|tok(?:en)?s?)(?![a-z])"), r"\1 \2"),
    (re.compile(r"(?i)(giga|tera|peta|exa|zetta)[-_ ]?flop"), r"\1flop"),
)


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def _split_unit(name: str) -> tuple[list[str], float]:
    return split_unit(words(with_units_as_words(name)))


def unit_of(name: str, role: str) -> float:
    """The factor that a header such as `Params (M)` or `total_gflops` puts on its numbers."""
    return _split_unit(name)[1] if role in _SCALED_ROLES else 1.0


def stated_unit(given: str, column: str) -> str | None:
    """The unit with which the user has named a column, as in `size:millions`."""
    return None if _key(given) == _key(column) else given.rpartition(":")[2]


def stated_factor(unit: str, role: str, place: str) -> float:
    if role not in _SCALED_ROLES:
        raise OptionError(f"{place}: {role} takes no unit. Drop ':{unit}'.")
    word = _key(with_units_as_words(unit))
    factor = 1.0 if word == "1" else factor_of(word)
    if not factor or (word in FLOP_UNITS and role not in _FLOP_ROLES):
        more = "pflops, pf-days, " if role in _FLOP_ROLES else ""
        raise OptionError(
            f"{place}: '{unit}' is no unit of {role}. Use {more}thousands, millions, billions, "
            "trillions or a power such as 1e18."
        )
    return factor


@lru_cache(maxsize=4096)
def matches(name: str) -> tuple[tuple[str, int], ...]:
    """The roles that a column's name suggests, each with how usual it is: 0 for the role's own."""
    bare = re.sub(r"(?i)\([ncd]\)", "", _NAMESPACES.sub("", name.strip()))
    if _SPEED.fullmatch(bare):
        return ()
    plain = _split_unit(bare)[0]
    found: dict[str, int] = {}
    for role, rank in phrase_roles(plain):
        found.setdefault(role, rank)
    if plain == ["data"] and unit_of(bare, "tokens") > 1:
        found["tokens"] = USUAL
    spellings = [(_key(name), ROLES), (_key(bare), _IN_NAMESPACES), ("".join(plain), _SCALED_ROLES)]
    for spelling, allowed in reversed(spellings):
        role, rank = _RANKS.get(spelling, ("", 0))
        if role in allowed:
            found[role] = rank
    return tuple(found.items())


def is_active(name: str) -> bool:
    """Whether a count of parameters is of those that a mixture of experts uses for a token."""
    parts = _split_unit(name)[0]
    return not ACTIVE.isdisjoint(parts) or parts in (["n", "a"], ["na"])


def excludes_embeddings(name: str) -> bool:
    return bool(re.search(r"\b(non?|without|wo|w o|excl\w*) ?(emb|vocab)", " ".join(words(name))))


def _key(name: str) -> str:
    return "".join(words(name))


def tidy_label(role: str, label: object, place: str) -> str | None:
    """A text role's value in its one spelling."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    text = " ".join(re.sub(r"\x1b\[[\d;]*m|\x00", "", str(label)).split())
    if role == "run" or not text:
        return text or None
    text = "-".join(words(text))
    if role == "loss_kind":
        text = _LOSS_KINDS.get(text, text)
    if role == "loss_unit":
        text = unit_named(words(text)) or text
    allowed = _LABELS.get(role)
    if allowed and text not in allowed:
        raise InputError(f"{place}: '{label}' is not a {role}. {did_you_mean(text, allowed)}")
    return text


def role_named(name: str) -> str:
    """A role's name in its one spelling."""
    role = name.strip().lower().replace("-", "_")
    return _OTHER_NAMES.get(role, role)


def check_role(name: str, place: str) -> str:
    if (role := role_named(name)) not in ROLES:
        meant = _role_meant(role) or role
        raise OptionError(
            f"{place}: '{name}' is not a role. {did_you_mean(meant, ROLES, MISSPELT)}"
        )
    return role


def role_or_column(name: str, place: str) -> str:
    """A role in its one spelling, or a column of the user's own that no role could be meant by."""
    if (role := role_named(name)) in ROLES:
        return role
    if meant := _role_meant(role):
        raise OptionError(
            f"{place}: '{name}' is not a role. Did you mean '{meant}'? For a column of your own, "
            "choose a name less like it."
        )
    if not words(name) or role == "left_out":
        raise OptionError(f"{place}: '{name}' cannot name a column. Choose another name.")
    return name.strip()


def _role_meant(name: str) -> str | None:
    """The role of which this is another name, or a misspelling."""
    if found := matches(name):
        return found[0][0]
    if name in _NO_SLIPS:
        return None
    if close := difflib.get_close_matches(name, [*ROLES, *_OTHER_NAMES], 1, 0.75):
        # `warmup_type` shares a word with a role, and its other word is no slip.
        shared = set(words(name)) & set(words(close[0]))
        own, theirs = ("".join(w for w in words(n) if w not in shared) for n in (name, close[0]))
        if difflib.SequenceMatcher(None, own, theirs).ratio() > 0.6:
            return role_named(close[0])
    close = difflib.get_close_matches(_key(name), _RANKS, 1, 0.92)
    return _RANKS[close[0]][0] if close else None


def find_column(name: str, columns: Iterable[str]) -> str | None:
    """The column that a user means, whatever its letter case, punctuation or `:unit`."""
    columns = list(columns)
    for spelling in filter(None, (name, name.rpartition(":")[0])):
        if spelling in columns:
            return spelling
        if found := [column for column in columns if _key(column) == _key(spelling)]:
            return found[0]
    return None


def with_units_as_words(name: str) -> str:
    """`PF-days` and `×10^9` become one word each, and `Mparams` two."""
    for spelling, word in _SPELLINGS:
        name = spelling.sub(word, name)
    return name


def factor_of(word: str) -> float | None:
    return float(word) if re.fullmatch(r"1e\d\d?", word) else _UNITS.get(word)


def split_unit(parts: list[str]) -> tuple[list[str], float]:
    """A name's words without its unit, and the unit's factor.

    A unit stands last, as in `params (M)`, or before what it counts, as in `Size (M params)`.
    """
    for place in reversed(range(len(parts))):
        if not (factor := factor_of(word := parts[place])):
            continue
        before, after = parts[:place], parts[place + 1 :]
        before = before[:-1] if before[-1:] == ["in"] else before
        after = after[1:] if after[:1] == ["of"] else after
        if word in FLOP_UNITS:
            return [*before, "flops", *after], factor
        counts = len(after) == 1 and _COUNTED.fullmatch(after[0]) and before[-1:] != ["top"]
        if counts or (before and not after):
            return before + after, factor
    return parts, 1.0
