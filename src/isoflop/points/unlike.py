"""Whether losses measure the same thing, as far as their table shows."""

import re
from typing import NamedTuple

import pandas as pd

from isoflop.messages.errors import TableError, listing
from isoflop.messages.spelling import option
from isoflop.runs.table import loss_unit
from isoflop.runs.vocabulary.roles import words

SUFFIX = r"( (name|id|path|type|model|dir|name or path))?"
VALIDATION = re.compile(
    r"(.* )?(val|valid|validation|eval|evaluation|test|holdout) ?"
    rf"(set|data|data ?set|corpus|split|file){SUFFIX}|validation"
)
_TOKENIZER = re.compile(rf"(.* )?tokeni[sz]er{SUFFIX}")
# Trainers pad one tokenizer's vocabulary to a multiple of 64, by fewer entries than this.
_PADDING = 512
_PER_TEXT = ("bits-per-byte", "bits-per-character")


class Difference(NamedTuple):
    column: str
    values: list[str]
    of_tokens: bool = False
    """Whether it is one of tokenizers, which a loss per byte does not depend on."""

    def __str__(self) -> str:
        why = ", and a loss per token depends on the tokenizer" * self.of_tokens
        return f"{self.column} ({listing(self.values, 3)}){why}"


def unlike(*frames: pd.DataFrame) -> Difference | None:
    if loss_unit(frames[0]) not in _PER_TEXT and (
        found := mixed(frames, _TOKENIZER) or _mixed_vocabularies(frames)
    ):
        return found._replace(of_tokens=True)
    return mixed(frames, VALIDATION)


def refuse_unlike(rows: pd.DataFrame, name: str) -> None:
    if not (found := unlike(rows)):
        return
    column, value = found.column, found.values[0]
    per_byte = f", or name bits per byte with {option('column', {'loss': 'NAME'})}"
    raise TableError(
        f"The losses in {name} cannot be compared: they differ in {found}. Keep one kind with "
        f"{option('where', f'{column}={value}')}, fit each with {option('by', column)}"
        f"{per_byte * found.of_tokens}. If they are alike, write one value in that column."
    )


def stated(frame: pd.DataFrame, pattern: re.Pattern[str]) -> dict[str, set[str]]:
    """The values in each column that has such a name and is not empty."""
    names = [name for name in frame.columns if pattern.fullmatch(" ".join(words(name)))]
    values = {name: set(map(_text, frame[name].dropna().unique())) - {""} for name in names}
    return {name: found for name, found in values.items() if found}


def _text(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value).strip().lower()


def mixed(frames: tuple[pd.DataFrame, ...], pattern: re.Pattern[str]) -> Difference | None:
    each = [stated(frame, pattern) for frame in frames]
    for name in sorted(set().union(*each)):
        if len(values := {value for own in each for value in own.get(name, ())}) > 1:
            return Difference(name, sorted(values))
    return None


def _mixed_vocabularies(frames: tuple[pd.DataFrame, ...]) -> Difference | None:
    columns = (frame["vocab_size"].dropna().unique() for frame in frames if "vocab_size" in frame)
    sizes = sorted({int(size) for column in columns for size in column})
    if all(size % 64 == 0 and size - sizes[0] < min(_PADDING, size / 50) for size in sizes[1:]):
        return None
    return Difference("vocab_size", list(map(str, sizes)))
