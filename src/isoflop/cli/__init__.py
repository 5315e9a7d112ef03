"""The command line: parse, call, print. Heavy libraries are imported inside the commands."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from cyclopts import App, CycloptsError, Group, Parameter

import isoflop
from isoflop.cli import analyse, train
from isoflop.cli.options import STDIN, as_flag
from isoflop.cli.output import say
from isoflop.cli.waiting import work_shown
from isoflop.messages.errors import InputError, LeftOutWarning
from isoflop.messages.progress import working
from isoflop.messages.spelling import spelled

app = App(
    name="isoflop",
    help="How large a language model to train, on how many tokens, and how far to trust that.\n\n"
    "Example: isoflop predict runs.csv --flops 1e21",
    version=isoflop.__version__,
    default_parameter=Parameter(negative=(), show_default=False),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
for order, (title, module) in enumerate({"Analyse runs": analyse, "Train a study": train}.items()):
    group = Group(title, sort_key=order)
    for place, command in enumerate(module.COMMANDS):
        app.command(command, name=command.__name__.rstrip("_"), group=group, sort_key=place)

_EXTRAS = {
    "torch": "train",
    "tokenizers": "train",
    "safetensors": "train",
    "datasets": "datasets",
    "submitit": "slurm",
    "tensorboard": "tensorboard",
    "wandb": "wandb",
}
# These print progress of their own, or wait on purpose.
_OWN_PROGRESS = ("demo", "run", "tokenize", "doctor", "watch")
_WRONG_PATH = (
    FileNotFoundError,
    FileExistsError,
    IsADirectoryError,
    NotADirectoryError,
    PermissionError,
)


@contextmanager
def _groups_left_out_said() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", LeftOutWarning)
        # A library's remarks on its arithmetic or its future are nothing that a user can act on.
        for category in (RuntimeWarning, FutureWarning):
            warnings.filterwarnings("ignore", category=category, append=True)
        usual = warnings.showwarning
        warnings.showwarning = lambda message, category, *place, **stream: (
            say(str(message))
            if category is LeftOutWarning
            else usual(message, category, *place, **stream)
        )
        yield


def _announced(arguments: Sequence[str]) -> AbstractContextManager[object]:
    """So that a command shows signs of life even where no part of it announces itself."""
    command = next(iter(arguments), "")
    if command not in app or command in _OWN_PROGRESS:
        return nullcontext()
    return working(f"Working on {command}")


def run(arguments: Sequence[str]) -> int:
    """Carry out a command and return its exit code."""
    try:
        words = [STDIN if word == "-" else word for word in arguments]
        with spelled(as_flag), _groups_left_out_said(), _announced(arguments):
            return app(words, exit_on_error=False, print_error=False) or 0
    except CycloptsError as error:
        command = f" {arguments[0]}" if arguments and arguments[0] in app else ""
        return _fail(f"{error} See: isoflop{command} --help", 2)
    except InputError as error:
        return _fail(str(error), 2)
    except ModuleNotFoundError as error:
        if not (extra := _EXTRAS.get((error.name or "").partition(".")[0])):
            raise
        return _fail(
            f"this command needs {error.name}, which comes with the extra '{extra}'. "
            f"In a clone of isoflop: pip install '.[{extra}]'",
            2,
        )
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        message = f"{place}{error.strerror or error}".removesuffix(".")
        if isinstance(error, _WRONG_PATH):
            return _fail(f"{message}. Check the path.", 2)
        return _fail(f"{message}.", 1)
    except KeyboardInterrupt:
        return _fail("stopped. The same command goes on from here.", 1)


def _fail(message: str, code: int) -> int:
    say(f"isoflop: {message}")
    return code


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        # A terminal with a legacy code page shows "?" for a Greek letter instead of failing.
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    with work_shown():
        code = run(sys.argv[1:])
    sys.exit(code)
