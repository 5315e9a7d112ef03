"""From lines to records, each with a loss, and to the settings printed between them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from isoflop.runs.readers.console import trainers
from isoflop.runs.readers.console.fields import Layout, layout_of, role_of, with_kind
from isoflop.runs.readers.console.settings import (
    Settings,
    is_banner,
    may_hold_settings,
    note_settings,
)
from isoflop.runs.vocabulary.losses import is_loss, kind_of

# A record over several lines ends after this many.
MAX_RECORD_LINES = 200
_PROSE = re.compile(r"(?i)checkpoint|sav(?:ing|ed)|load|resum|start|profil")
_HEADING = re.compile(r"#{2,6} \w[^#]*$")
_MEASURED = re.compile(r"(?i)[-+]?(?:nan|inf|(?=.*[1-9])\d*[.,])")


class Record(NamedTuple):
    line: int
    values: dict[str, str]
    settings: Settings | None = None
    """Those of a banner between the record before and this one."""


@lru_cache(maxsize=4096)
def losses_among(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(filter(is_loss, names))


def matched(line: str, patterns: Sequence[re.Pattern[str]]) -> dict[str, str]:
    found = (match.groupdict() for pattern in patterns if (match := pattern.search(line.strip())))
    return {name: value for values in found for name, value in values.items() if value}


def by_patterns(
    lines: Iterable[tuple[str, str]], patterns: Sequence[re.Pattern[str]]
) -> Iterator[Record]:
    for number, (line, _) in enumerate(lines, start=1):
        if values := matched(line, patterns):
            yield Record(number, values)


@lru_cache(maxsize=4096)
def _layout(mask: str) -> tuple[Layout, bool]:
    return layout_of(mask), may_hold_settings(mask)


def values_in(line: str, layout: Layout) -> dict[str, str]:
    spans = layout_of(line).spans if layout.has_digits else layout.spans
    return {name: line[span] for name, span in spans}


class Inferred:
    """The records of a log that no pattern describes."""

    def __init__(self, lines: Iterable[tuple[str, str]]) -> None:
        self.lines = lines
        self.losses_without_step = 0
        self.unplaced: list[int] = []  # the first lines with a validation loss of no known step
        self._has_begun = False
        self._settings: Settings = {}
        self._held: list[Record] = []  # of one step, which later lines may add to
        self._header: Record | None = None  # a step that has no loss yet
        self._header_kind = ""
        self._iter_and_step: tuple[str, str] | None = None

    def __iter__(self) -> Iterator[Record]:
        for number, (line, mask) in enumerate(self.lines, start=1):
            # A loss under one heading of a report has nothing to do with a step under another.
            if line.startswith("##") and _HEADING.match(line) and kind_of(line) != "val":
                yield from self._held
                self._held, self._header = [], None
            layout, may_be_setting = _layout(mask)
            if not layout.spans and not may_be_setting:
                continue
            values = values_in(line, layout)
            losses = losses_among(tuple(values))
            if "iter" in values:
                self._count_in_steps(values, bool(losses))
            if layout.kind and self._counts_batches(values):
                continue
            if losses and ("step" in values or self._is_result(values)):
                if not trainers.NO_LOSS.fullmatch(values[losses[0]]):
                    yield from self._open(Record(number, values))
                continue
            if may_be_setting and not losses and self._note(line, "step" in values):
                yield from self._held
                self._held, self._header = [], None
            elif "step" in values:
                is_repeat = self._held and self._held[0].values.get("step") == values["step"]
                if not _PROSE.search(line) and (layout.kind or not is_repeat):
                    self._header, self._header_kind = Record(number, values), layout.kind
            elif values:
                yield from self._continue(number, values, losses)
        yield from self._held
        if is_banner(self._settings):
            yield Record(0, {}, self._settings)

    def _open(self, record: Record) -> list[Record]:
        if self._settings:
            if not self._held or is_banner(self._settings):
                record = record._replace(settings=self._settings)
            self._settings = {}
        self._has_begun = True
        done, self._held, self._header = self._held, [record], None
        return done

    def _note(self, line: str, has_step: bool) -> bool:
        """Whether the line is a part of a banner."""
        known = len(self._settings)
        if not has_step or not self._held:
            note_settings(line, self._settings)
        return len(self._settings) > known and is_banner(self._settings)

    def _counts_batches(self, values: dict[str, str]) -> bool:
        """Whether an evaluation's `step 3/20` is its own progress, and not the training's."""
        if not self._held or "total_steps" not in values:
            return False
        latest = self._held[0].values
        return all(values.get(key) != latest.get(key) for key in ("step", "total_steps"))

    def _is_result(self, values: dict[str, str]) -> bool:
        """Whether a line without a step places its loss by tokens or FLOPs."""
        has_steps = self._header or (self._held and "step" in self._held[0].values)
        return not has_steps and any(role_of(name) in ("tokens", "flops") for name in values)

    def _count_in_steps(self, values: dict[str, str], has_loss: bool) -> None:
        """An `iter` beside a `step` counts micro-batches, also where it later stands alone."""
        iteration = values.pop("iter")
        if "step" in values:
            if has_loss:
                self._iter_and_step = iteration, values["step"]
        elif self._iter_and_step and whole(self._iter_and_step[0]):
            iterations, steps = map(whole, self._iter_and_step)
            values["step"] = str(round(whole(iteration) * steps / iterations))
        else:
            values["step"] = iteration

    def _continue(
        self, number: int, values: dict[str, str], losses: tuple[str, ...]
    ) -> list[Record]:
        """Add a line without a step to the step that it follows."""
        if not all(_MEASURED.match(values[name]) for name in losses):
            return []
        header, held = self._header, self._held
        if header and number - header.line > MAX_RECORD_LINES:
            header = None
        is_evaluation = any(kind_of(name) == "val" for name in losses)
        # The header of a slower rank, or the counter of an evaluation's batches.
        if header and held and (is_evaluation or self._header_kind):
            header = header if _step(header) >= _step(held[0]) else None
        if header:
            for name, value in values.items():
                header.values.setdefault(with_kind(name, self._header_kind), value)
            return self._open(header) if losses else []
        if not held or "step" not in held[0].values:
            self.losses_without_step += bool(losses)
            if is_evaluation and self._has_begun and len(self.unplaced) < 3:
                self.unplaced.append(number)
        elif is_evaluation:
            if len(held) == 1:
                place: dict[str, str] = {
                    key: held[0].values[key]
                    for key in ("step", "(epoch)", "run")
                    if key in held[0].values
                }
                held.append(Record(number, place))
            for name in losses:
                if name not in held[0].values:
                    held[1].values.setdefault(name, values[name])
            if not losses_among(tuple(held[1].values)):
                held.pop()
        elif number - held[0].line <= MAX_RECORD_LINES:
            for name, value in values.items():
                if name not in ("(rank)", "run", "(epoch)") and role_of(name) != "params":
                    held[0].values.setdefault(name, value)
        return []


def whole(text: str) -> int:
    return int(text.replace(",", "").replace("_", "")[:30])


def _step(record: Record) -> int:
    return whole(record.values.get("step", "0"))
