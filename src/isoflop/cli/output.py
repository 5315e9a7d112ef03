"""Results go to standard output, everything else to standard error."""

import json
import os
import shutil
import sys
import threading
from typing import Any

from isoflop.messages.answers import Answer, together
from isoflop.messages.layout import visible, wrap

# The live line is drawn by another thread, and gives way to whatever else is printed.
_writing = threading.RLock()
_status = ""


def is_live() -> bool:
    return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def show_status(line: str) -> None:
    """Draw over the live line. An empty one wipes it."""
    global _status
    with _writing:
        line = visible(line)[: shutil.get_terminal_size().columns - 1]
        if line != _status:
            print(f"\r{line.ljust(len(_status))}\r", end="", file=sys.stderr, flush=True)
            _status = line


def say(line: str) -> None:
    """On a terminal, long lines break between words; a log keeps each message on its line."""
    line = visible(line)
    if sys.stderr.isatty():
        line = "\n".join(wrap(part, rest="    ") for part in line.split("\n"))
    with _writing:
        show_status("")
        print(line, file=sys.stderr, flush=True)


def tell(result: object) -> None:
    with _writing:
        show_status("")
        print(visible(str(result)), flush=True)


def print_json(content: Any) -> None:
    # JSON has no infinity; an unbounded end of an interval becomes null.
    finite = json.loads(json.dumps(content), parse_constant=lambda name: None)
    tell(json.dumps(finite, indent=1))


def show(result: Any, as_json: bool) -> None:
    """Print one result, or a list of them; with `--by`, each under its group."""
    if not isinstance(result, list):
        print_json(result.to_dict()) if as_json else tell(result)
    elif as_json:
        print_json([{"group": item.group, **item.to_dict()} for item in result])
    else:
        from isoflop.runs.table import group_label

        answers: list[tuple[str, Answer]] = [(group_label(item.group), item) for item in result]
        tell(together(answers))
