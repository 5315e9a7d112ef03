"""The commands that plan and train a study."""

from contextlib import suppress
from dataclasses import asdict, replace
from importlib import resources
from pathlib import Path
from shutil import which
from typing import Annotated

from cyclopts import Parameter

import isoflop
from isoflop.cli.doctor import doctor
from isoflop.cli.options import Json
from isoflop.cli.output import print_json, say, show, tell
from isoflop.messages.answers import together
from isoflop.messages.errors import InputError
from isoflop.messages.layout import columns, wrap
from isoflop.messages.progress import working
from isoflop.messages.units import count, decimals, parse_number, plural
from isoflop.study.file.designs import DESIGNS, DesignName, study_file

StudyFile = Annotated[Path, Parameter(help="The study file.")]

STUDY_FILE = Path("study.toml")


def demo(*, out: Path = Path("isoflop-demo")) -> int:
    """Train and fit a whole small study in a few minutes. Run again, it goes on.

    Example: isoflop demo --out my-demo

    Args:
        out: The folder for the study file and its results (default: isoflop-demo).
    """
    file = out / "demo.toml"
    if not file.exists():
        out.mkdir(parents=True, exist_ok=True)
        file.write_bytes((resources.files("isoflop.study") / "demo.toml").read_bytes())
    return run(file)


def init(file: Path = STUDY_FILE, /, *, design: DesignName = "grid") -> None:
    """Write a commented study file.

    Example: isoflop init study.toml

    Args:
        file: Where to write it (default: study.toml).
        design: A grid of FLOP budgets finds the best size for a budget. A ladder trains each size
            to fixed tokens per parameter, to forecast a larger model or to test a change
            (default: grid).
    """
    if file.exists():
        raise InputError(f"{file} exists already. Name another file, or delete it.")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(study_file(design), encoding="utf-8")
    say(f"Wrote {file}. Edit it, then see what it needs with: isoflop plan {file}")
    others = (f"--design {name} writes {text}." for name, text in DESIGNS.items() if name != design)
    say(wrap(" ".join([f"It is {DESIGNS[design]}.", *others])))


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
    """Turn text into token files. Run again, it goes on; run several times at once, it shares.

    Example: isoflop tokenize books/ --vocab-size 8192 --out tokens

    Args:
        source: Text files, folders, JSON Lines or Parquet, also compressed; hf:NAME for a Hugging
            Face data set; or builtin:python.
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


def plan(study: StudyFile, /, *, untimed: bool = False, json: Json = False) -> None:
    """Show the runs, FLOPs, tokens, disk and time that a study will need.

    Example: isoflop plan study.toml

    Args:
        untimed: Skip the few training steps that estimate the time.
    """
    with working("Planning the runs" if untimed else "Planning the runs and timing a few steps"):
        planned = isoflop.plan(study, untimed=untimed)
    show(planned, json)


def run(study: StudyFile, /) -> int:
    """Train a study, or go on with it, and report its law.

    Example: isoflop run study.toml
    """
    from isoflop.api.studies import watched_by
    from isoflop.cli.progress import Progress

    with watched_by(Progress):
        result = isoflop.run(study, say=say)
    if result.fits:
        _show_laws(result, study)
    elif result.why_no_law:
        with suppress(InputError):
            tell(_last_losses(result.folder))
        say(f"There is no law to report. {result.why_no_law}")
    return int(bool(result.failures))


def _show_laws(result: "isoflop.StudyResult", study: Path) -> None:
    from isoflop.analyses.suggest import TARGET_FACTOR
    from isoflop.study.file.load import load_study

    # A fixed-ratio ladder's answer is its next rung, at the ratio that reaches furthest.
    ratio = max(load_study(study).budgets.tokens_per_param, default=None)
    if not (first := result.fits[0]).group:
        flops = TARGET_FACTOR * first.flops_range[1]
        forecast = first.predict(flops, tokens_per_param=ratio)
        tell(together([("", first), ("", forecast)]))
    else:
        show(result.fits, as_json=False)
    if len(result.fits) > 1:
        say(f"\nSee which arm is better with: isoflop compare {result.folder} --by arm")
    own = "isoflop-curves.png" if first.optima else "loss-law.png"
    picture = "side-by-side.png" if first.group else own
    say(f"\nReport: {result.report}\nPicture: {result.folder / 'figures' / picture}")


def _last_losses(folder: Path) -> str:
    last = isoflop.read(folder).usable().drop_duplicates("run", keep="last")
    rows = [("run", "params", "tokens", "loss")]
    for row in last.itertuples():
        arm = row.run.rpartition("/")[0]
        rows.append((arm or row.run, count(row.params), count(row.tokens), decimals(row.loss, 4)))
    return columns(rows)


def status(study: StudyFile, /, *, json: Json = False) -> None:
    """Show where each run of a study stands.

    Example: isoflop status study.toml
    """
    from isoflop.cli.progress import STATUS_HEAD, status_row
    from isoflop.job.folder import RunFolder
    from isoflop.launch import plan_study
    from isoflop.launch.slurm import queued
    from isoflop.study.file.load import load_study
    from isoflop.study.folder.tokens import find_corpus

    planned = plan_study(load_study(study), find_corpus)
    folders = [RunFolder(planned.study.folder, job) for job in planned.jobs]
    waiting = (
        queued(planned.study.folder)
        if planned.study.launch.launcher == "slurm" and which("squeue")
        else ()
    )
    statuses = [
        replace(status, state="queued")
        if status.id in waiting and status.state in ("pending", "paused", "failed")
        else status
        for status in (folder.status() for folder in folders)
    ]
    if (
        (planned.study.folder / "runs").exists()
        and not planned.jobs[0].corpus
        and not planned.study.trainer.command
    ):
        say(
            "The corpus's files have changed. `run` tokenizes them again, and keeps the results "
            "if the tokens are the same."
        )
    if json:
        print_json({"runs": [asdict(status) for status in statuses], "is_whole": planned.is_whole})
        return
    done = sum(status.state == "done" for status in statuses)
    tell(
        f"{done} of {len(statuses)} runs are done"
        + ("." if planned.is_whole else ", and their results decide the next.")
        + "\n"
    )
    tell(columns([STATUS_HEAD, *map(status_row, statuses)]))
    for status in statuses:
        if status.message:
            tell(f"{status.id}: {status.message}")


def cancel(study: StudyFile, /) -> None:
    """Cancel a study's Slurm jobs. They save first, and run goes on from there.

    Example: isoflop cancel study.toml
    """
    from isoflop.launch import slurm
    from isoflop.study.file.load import load_study

    say(f"Cancelled {plural(slurm.cancel(load_study(study).folder), 'job')}.")


def export(run: Path, /, *, out: Path) -> None:
    """Write a trained model's weights, configuration and tokenizer.

    Example: isoflop export my.study/runs/d2-w32-7723486f4b --out model

    Args:
        run: A run's folder.
        out: The folder to write.
    """
    from isoflop.training.export import export

    say(f"Wrote {', '.join(export(run, out))} to {out}")


COMMANDS = (demo, init, tokenize, plan, doctor, run, status, cancel, export)
