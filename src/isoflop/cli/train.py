"""The commands that plan and train a study."""

from dataclasses import asdict
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import isoflop
from isoflop.cli.options import Json
from isoflop.cli.output import print_json, say
from isoflop.errors import InputError
from isoflop.text import columns
from isoflop.units import parse_number

if TYPE_CHECKING:
    from isoflop.study.plan import Plan

STUDY_FILE = Path("study.toml")
# `run` ends with a forecast for this many times its largest budget.
FORECAST_FACTOR = 10


def _template(name: str) -> str:
    return (resources.files("isoflop.study") / name).read_text(encoding="utf-8")


def demo(*, out: Path = Path("isoflop-demo")) -> int:
    """Train and fit a whole small study in a few minutes. Run again, it goes on.

    Example: isoflop demo --out my-demo

    Args:
        out: The folder for the study file and its results (default: isoflop-demo).
    """
    file = out / "demo.toml"
    if not file.exists():
        out.mkdir(parents=True, exist_ok=True)
        file.write_text(_template("demo.toml"), encoding="utf-8")
    return run(file)


def init(file: Path = STUDY_FILE, /) -> None:
    """Write a commented study file.

    Example: isoflop init study.toml
    """
    if file.exists():
        raise InputError(f"{file} exists already. Name another file, or delete it.")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(_template("template.toml"), encoding="utf-8")
    say(f"Wrote {file}. Edit it, then see what it needs with: isoflop plan {file}")


def tokenize(
    source: list[str],
    /,
    *,
    out: Path,
    vocab_size: str | None = None,
    tokenizer: str | None = None,
    holdout_fraction: str = "0.02",
    max_tokens: str | None = None,
    text_field: str = "text",
) -> None:
    """Turn text into token files.

    Example: isoflop tokenize books/ --vocab-size 8192 --out tokens

    Args:
        source: Text files, folders, JSON Lines or Parquet, also compressed; or builtin:python.
        out: The folder for the token files.
        vocab_size: The entries of the BPE tokenizer to train (default: 8192).
        tokenizer: Or an existing tokenizer, as a tokenizer.json or a hub name.
        holdout_fraction: The share of documents to hold out (default: 0.02).
        max_tokens: Stop after this many tokens.
        text_field: The field of a record that holds its text (default: text).
    """
    from isoflop.corpus.build import tokenize

    if vocab_size and tokenizer:
        raise InputError(
            "An existing tokenizer has its own size. Give --tokenizer or --vocab-size."
        )
    tokenize(
        source,
        out,
        vocab_size=int(parse_number(vocab_size or 8192, "--vocab-size", whole=True)),
        tokenizer=tokenizer,
        holdout_fraction=parse_number(holdout_fraction, "--holdout-fraction"),
        max_tokens=int(parse_number(max_tokens, "--max-tokens", whole=True))
        if max_tokens
        else None,
        text_field=text_field,
        say=say,
    )


def _plan(study: Path) -> "Plan":
    from isoflop.study.file import load_study
    from isoflop.study.plan import make_plan
    from isoflop.study.prepare import find_corpus

    settings = load_study(study)
    return make_plan(settings, find_corpus(settings))


def plan(study: Path, /, *, json: Json = False) -> None:
    """Show the runs, FLOPs, tokens and disk that a study will need.

    Example: isoflop plan study.toml
    """
    from isoflop.cli.output import show
    from isoflop.study.summary import summarise

    show(summarise(_plan(study)), json)


def run(study: Path, /) -> int:
    """Train a study, or go on with it, and fit its law.

    Example: isoflop run study.toml
    """
    from isoflop.cli.progress import Progress
    from isoflop.launch.local import run_locally
    from isoflop.study.file import load_study
    from isoflop.study.folder import RunFolder, write_index
    from isoflop.study.plan import make_plan
    from isoflop.study.prepare import prepare_corpus
    from isoflop.training.worker import devices

    settings = load_study(study)
    devices(settings.launch)  # a missing extra or GPU is named before any work is done
    corpus = prepare_corpus(settings, say)
    planned = make_plan(settings, corpus)
    write_index(planned)
    folders = [RunFolder(settings.folder, job) for job in planned.jobs]
    pending = [folder for folder in folders if folder.status().state not in ("done", "diverged")]
    say(f"{len(pending)} of {len(folders)} runs to train; results go to {settings.folder}")
    if pending:
        with Progress(folders) as progress:
            run_locally(pending, corpus, settings.launch, progress)
    law = isoflop.report(
        settings.folder,
        page := settings.folder / "report.html",
        figures=settings.folder / "figures",
    )
    print(law, law.predict(FORECAST_FACTOR * law.flops_range[1]).answer(), sep="\n\n")
    say(f"\nReport: {page}\nPicture: {settings.folder / 'figures' / 'isoflop-curves.png'}")
    return int(any(folder.status().state == "failed" for folder in folders))


def status(study: Path, /, *, json: Json = False) -> None:
    """Show where each run of a study stands.

    Example: isoflop status study.toml
    """
    from isoflop.cli.progress import STATUS_HEAD, status_row
    from isoflop.study.folder import RunFolder

    planned = _plan(study)
    statuses = [RunFolder(planned.study.folder, job).status() for job in planned.jobs]
    if json:
        print_json({"runs": [asdict(status) for status in statuses]})
        return
    done = sum(status.state == "done" for status in statuses)
    print(f"{done} of {len(statuses)} runs are done.\n")
    print(columns([STATUS_HEAD, *map(status_row, statuses)]))
    for status in statuses:
        if status.message:
            print(f"{status.id}: {status.message}")


COMMANDS = (demo, init, tokenize, plan, run, status)
