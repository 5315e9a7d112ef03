"""The one error that callers are meant to catch, its kinds, and words for its messages."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The input or the call is wrong. The message names the cause and the way out."""


class OptionError(InputError):
    """An option is wrong, whatever runs it is applied to."""


class UnmatchedOptionError(OptionError):
    """An option finds nothing in a source to apply to. `role` says which entry of `column`."""

    def __init__(self, message: str, name: str = "", role: str | None = None) -> None:
        super().__init__(message)
        self.name, self.role = name, role


class TableError(InputError):
    """A table lacks what is asked of it. The message starts with the table's name."""


class LeftOutWarning(UserWarning):
    """One group of `by` allows no result, while others do."""


def did_you_mean(word: str, choices: Iterable[str], likeness: float = 0.6) -> str:
    """A sentence that points from an unknown word to the known ones."""
    known = list(choices)
    by_lower = {choice.lower(): choice for choice in known}
    if close := difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=likeness):
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"Choose from: {listing(known, most=30)}."


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def check_format(found: object, newest: int, source: object) -> None:
    """Refuse a stored file whose format this release does not know."""
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{source}: the 'format' number is missing or damaged. Restore the file.")
    if found > newest:
        raise InputError(
            f"{source} has format {found}, and this release reads formats up to {newest}. "
            "Upgrade isoflop to open it."
        )
