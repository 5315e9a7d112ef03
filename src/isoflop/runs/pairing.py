"""Reading a run and the ladder that it is watched against with one set of options."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from isoflop.messages.errors import OptionError, UnmatchedOptionError
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.runs.load import Runs, as_list, read
from isoflop.runs.readers.trackers.address import with_curves
from isoflop.runs.rows.selection import select
from isoflop.runs.table import RunTable, has
from isoflop.runs.vocabulary.roles import check_role, role_or_column

_BATCH = ("batch_tokens", "batch_size", "seq_len")
_SHARED = ("loss_kind", "loss_unit")


def read_pair(run: Runs, ladder: Runs, options: Mapping[str, Any]) -> tuple[RunTable, RunTable]:
    """Each option applies where it fits, and must fit one side at least.

    `set` describes the run. The ladder takes from it only a kind or unit of loss that it lacks,
    and a batch size if it has no tokens otherwise.
    """
    options = {name: value for name, value in options.items() if value is not None}
    values = {role_or_column(r, option("set")): v for r, v in options.pop("set", {}).items()}
    where = as_list(options.pop("where", ()))
    own, unfit_here = _read(run, options, {r: v for r, v in values.items() if r != "loss_kind"})
    # A run that logs both kinds of loss keeps them apart.
    if "loss_kind" in values and not has(own.frame, "loss_kind"):
        own = _read(run, options, values)[0]
    rungs, unfit_there = _read(ladder, options, {})
    lacking = _SHARED if has(rungs.frame, "tokens") else (*_SHARED, *_BATCH)
    lent = {r: v for r, v in values.items() if r in lacking and not has(rungs.frame, r)}
    notes = []
    if lent and not isinstance(ladder, RunTable):
        rungs = _read(ladder, options, lent)[0]
        if batch := {role: value for role, value in lent.items() if role in _BATCH}:
            message = f"The ladder states no tokens, so {option('set', batch)} applies to it too."
            remedy = f"If its batches differ from the run's, give them with {option('join')}."
            notes.append(Finding("batch-shared", "warning", message, remedy=remedy))
    own, rungs = _selected(own, where, unfit_here), _selected(rungs, where, unfit_there)
    for name in sorted(unfit_here.keys() & unfit_there.keys()):
        raise unfit_there[name]
    notes += [
        Finding("option-one-sided", "info", f"{name} does not fit {side}, and applies to {other}.")
        for side, other, unfit in (
            ("the run", "the ladder alone", unfit_here),
            ("the ladder", "the run alone", unfit_there),
        )
        for name in unfit
    ]
    own = _without_cut_record(own)
    return replace(own, findings=(*own.findings, *notes)), rungs


def _read(
    source: Runs, options: Mapping[str, Any], values: Mapping[str, Any]
) -> tuple[RunTable, dict[str, OptionError]]:
    """The table, and the options that found nothing to apply to in it."""
    columns = {check_role(r, option("column")): n for r, n in options.get("column", {}).items()}
    rest = {name: value for name, value in options.items() if name != "column"}
    unfit: dict[str, OptionError] = {}
    while True:
        try:
            return read(with_curves(source), column=columns, set=values, **rest), unfit
        except UnmatchedOptionError as error:
            if error.role:
                unfit[option("column", {error.role: columns.pop(error.role)})] = error
            else:
                unfit[option(error.name)] = error
                del rest[error.name]


def _selected(table: RunTable, where: list[str], unfit: dict[str, OptionError]) -> RunTable:
    for condition in where:
        try:
            table = select(table, [condition])
        except OptionError as error:
            unfit[option("where", condition)] = error
    return table


def _without_cut_record(run: RunTable) -> RunTable:
    """In a log that is still being written, a last cell that may be cut off most likely is."""
    if not any(finding.code == "maybe-cut-off" for finding in run.findings) or run.rows < 2:
        return run
    return replace(run, frame=run.frame[run.frame.index != run.frame.index.max()])
