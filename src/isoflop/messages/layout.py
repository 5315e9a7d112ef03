"""Results as text that fits a terminal."""

import html
import re
import textwrap
from collections.abc import Iterable, Sequence

WIDTH = 80
# What a terminal obeys, and what turns the direction of text. Tabs and line ends are harmless.
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def visible(text: str) -> str:
    """With control characters as their escapes, since cells and names may hold anything."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def wrap(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def paragraph(text: str) -> str:
    """With a hanging indent. Its further lines may be the items of a list, after "- "."""
    first, *rest = (line.strip() for line in text.split("\n") if line.strip())
    listed = (wrap(line, "  ", "    " if line.startswith("- ") else "  ") for line in rest)
    return "\n".join([wrap(first, rest="  "), *listed])


def columns(rows: Iterable[Sequence[str]]) -> str:
    """Rows as an indented table."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


class Printable:
    """A result that shows its `str` at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return visible(str(self))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"
