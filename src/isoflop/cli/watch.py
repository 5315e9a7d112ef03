"""The command that watches a run."""

import time
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import isoflop
from isoflop.cli.options import STDIN, Json, Reading
from isoflop.cli.output import say, show
from isoflop.messages.errors import InputError, OptionError
from isoflop.messages.units import parse_positive

EXIT_CODES = {"above": 3, "below": 4}
LONGEST_PAUSE = 7 * 86400


def watch(
    run: Annotated[
        list[str],
        Parameter(help="The run's log or table, or wandb://ENTITY/PROJECT/RUN.", json_list=False),
    ],
    /,
    *,
    against: Annotated[list[str], Parameter(consume_multiple=True, json_list=False)],
    tokens: str,
    schedule: str | None = None,
    out: Path | None = None,
    title: str | None = None,
    every: str | None = None,
    exit_code: bool = False,
    reading: Reading = Reading(),
    json: Json = False,
) -> int:
    """Say whether a run is on track, from the curves of smaller runs.

    Example: isoflop watch big.log --against ladder/ --tokens 2T --set params=7B

    Args:
        against: The curves of smaller, finished runs. --set leaves their sizes alone.
        tokens: The run's planned length.
        schedule: Where it would end under constant, cosine, cooldown[:FRACTION], or a table of lr
            by tokens or step.
        out: Draw it to a .png, .svg or .pdf file, or write a page to an .html file.
        title: The name of that page.
        every: Look again after this many seconds, until the run has finished.
        exit_code: Exit with 3 if the run is above the band, and with 4 if it is below.
    """
    from isoflop.api.commands import Call, typed_as
    from isoflop.runs.pairing import read_pair

    pause = parse_positive(every, "--every") if every else None
    if pause and pause > LONGEST_PAUSE:
        raise OptionError(f"--every is in seconds, and at most {LONGEST_PAUSE:,}.")
    if STDIN in against or (pause and STDIN in run):
        raise OptionError("Standard input can be read once only. Name a file.")
    sources = ["-" if source == STDIN else source for source in run]
    options = {"against": against, "tokens": tokens, **reading.keywords(), "title": title}
    call, seen = Call("watch", sources, options | {"out": out}), None
    while True:
        try:
            own, ladder = read_pair(sources, against, reading.keywords())
            if seen is None:
                say(f"{ladder.brief()}\n{_account(own)}")
            with typed_as(call):
                result = isoflop.watch(
                    own, against=ladder, tokens=tokens, schedule=schedule, out=out, title=title
                )
        except (InputError, OSError) as error:
            # A log may be rotated, or a tracker out of reach, for a while.
            if seen is None:
                raise
            say(f"Could not look this time: {error}")
        else:
            if seen != (seen := (result.tokens, result.status)):
                show(result, json)
                print(end="" if json or not pause else "\n", flush=True)
                if out:
                    say(f"Wrote {out}")
            code = EXIT_CODES.get(result.status, 0) if exit_code else 0
            if not pause or code or result.finished:
                return code
        time.sleep(pause or 0)


def _account(run: "isoflop.RunTable") -> str:
    """What was read, without calling an unfinished run crashed."""
    from isoflop.analyses.watch.watcher import in_progress

    return in_progress(run).brief()
