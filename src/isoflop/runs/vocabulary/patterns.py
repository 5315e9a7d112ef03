"""Patterns that pick values out of text: `{role}` placeholders or named groups."""

import re

from isoflop.messages.errors import OptionError
from isoflop.runs.vocabulary.loss_units import unit_named
from isoflop.runs.vocabulary.losses import is_loss
from isoflop.runs.vocabulary.roles import (
    ROLES,
    TEXT_ROLES,
    role_named,
    role_or_column,
    stated_factor,
    words,
)

_DECIMAL = r"\d+(?:\.\d+)?"
NUMBER = r"[-+]?(?i:nan|inf|\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?)"
# In a name like `gpt2-124M-v3`, a size is the number with a suffix, or a long one.
_AMOUNT = rf"(?<![\d.])(?i:{_DECIMAL}(?:e[-+]?\d+|[kmbt])|\d{{4,}})(?![a-zA-Z\d])"
_BUDGET = rf"(?<![\d.]){_DECIMAL}[eE]\+?\d+(?!\d)"
_BARE = rf"(?<![\d.]){_DECIMAL}(?![\d])"
# In a group's name, this stands between the role and its unit.
UNIT_MARK = "__"
_IN_NAMES = {
    **dict.fromkeys(("params", "total_params", "tokens", "corpus_tokens"), _AMOUNT),
    **dict.fromkeys(("flops", "flop_budget"), _BUDGET),
}


def compile_pattern(pattern: str, place: str, *, in_names: bool) -> re.Pattern[str]:
    """A regular expression with named groups as it is; otherwise literal text with placeholders.

    `{role}` stands for that role's value, `{role:unit}` for a bare number in that unit, `*` for
    any text, and spaces for any run of them.
    """

    def translate(piece: str) -> str:
        if name := re.fullmatch(r"\{(\w+):([-\w]+)\}", piece):
            role, unit = name.groups()
            if not (is_loss(role) and unit_named(words(unit))):
                stated_factor(unit, role_named(role), place)
            value = _BARE if in_names else NUMBER
            return f"(?P<{role}{UNIT_MARK}{unit.replace('-', '_')}>{value})"
        if name := re.fullmatch(r"\{(\w+)\}", piece):
            if name[1] in TEXT_ROLES and name[1] != "seed":
                value = r"[^\s/]+" if in_names else r"\S+"
            elif in_names and role_named(name[1]) not in ROLES:
                value = rf"{_DECIMAL}(?:[eE][-+]?\d+)?(?![^\W_]|\.\d)|[^\s/]+"
            elif in_names:
                value = _IN_NAMES.get(role_named(name[1]), rf"{_DECIMAL}(?:[eE][-+]?\d+)?")
            else:
                value = NUMBER + "[kKMBGT]?"
            return f"(?P<{name[1]}>{value})"
        return ".*?" if piece == "*" else r"[ \t]+" if piece.isspace() else re.escape(piece)

    if "(?P<" not in pattern:
        pattern = "".join(map(translate, re.split(r"(\{\w+(?::[-\w]+)?\}|\*|\s+)", pattern)))
    try:
        compiled = re.compile(pattern, re.MULTILINE)
    except re.error as error:
        raise OptionError(
            f"{place} is not a valid pattern: {error}. Mend it, or use {{role}} placeholders."
        ) from None
    if not compiled.groupindex:
        raise OptionError(f"{place} names no value. Mark one as {{params}} or (?P<params>...).")
    if in_names:
        for name in compiled.groupindex:
            role_or_column(name.partition(UNIT_MARK)[0], place)
    elif not any(map(is_loss, compiled.groupindex)):
        raise OptionError(f"{place} needs {{loss}}, {{train_loss}} or {{val_loss}}.")
    return compiled
