"""What watching a run gives."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from isoflop.laws.estimate import Estimate
from isoflop.messages.answers import Answer
from isoflop.messages.findings import Finding
from isoflop.messages.layout import columns, wrap
from isoflop.messages.units import count, decimals, percent, span
from isoflop.runs.table import KIND_WORDS
from isoflop.runs.vocabulary.loss_units import LossUnit, in_words

Status = Literal["on-track", "above", "below", "too-early"]


def _place(tokens: float, step: int | None) -> str:
    return f"{count(tokens)} tokens" if step is None else f"step {step:,} ({count(tokens)} tokens)"


@dataclass(frozen=True)
class Departure:
    """A time outside the band, from the record at `tokens` and `step`."""

    tokens: float
    step: int | None
    side: Literal["above", "below"]
    kind: Literal["spike", "drift", "offset", "jump", "diverged"]
    """A spike is over. An offset was there at once, and a jump is too new to tell what it is."""
    gap: float | None
    """At its largest, as a share of the loss."""
    began_tokens: float | None = None
    """About where a drift began, unless it was under way when the band began."""
    began_step: int | None = None

    @property
    def place(self) -> str:
        return _place(self.tokens, self.step)

    @property
    def _beginning(self) -> str | None:
        return _place(self.began_tokens, self.began_step) if self.began_tokens else None

    def __str__(self) -> str:
        if self.gap is None:
            return f"The run diverged at {self.place}."
        gap = f"{percent(abs(self.gap))} {self.side}"
        began = f"near {self._beginning}" if self._beginning else "by the time that the band did"
        return {
            "spike": f"At {self.place} a spike went {gap} the run's course, and recovered.",
            "drift": f"The run left the band at {self.place} and has stayed out: a lasting drift, "
            f"up to {gap} its earlier course. It began {began}.",
            "offset": f"The run has been outside the band since {self.place}, where the band "
            f"begins, and up to {gap} the expected curve.",
            "jump": f"The run left the band at {self.place}, {gap} its course. It is too soon to "
            "tell a spike from a drift.",
        }[self.kind]


@dataclass(frozen=True)
class CurvePoint:
    tokens: float
    expected: Estimate
    """From the ladder alone."""
    loss: float | None = None
    """The run's own, without the noise of single records."""
    band: tuple[float, float] | None = None
    """Where a healthy run lies, given the ladder and this run's earlier losses."""


@dataclass(frozen=True)
class WhatIf:
    """The `loss` at `tokens`, if the rate went another way from now on."""

    name: str
    tokens: float
    loss: Estimate


@dataclass(frozen=True, repr=False, eq=False)
class Watch(Answer):
    """Where a running job stands against the curve that smaller runs lead one to expect."""

    _ROWS, _COLUMNS = "curve", "status"

    status: Status
    """`on-track`, `above`, `below` or `too-early`."""
    final_loss: Estimate
    """Of a run that has diverged: what it was heading for before."""
    ladder_loss: Estimate
    """The final loss as forecast without the run."""
    params: float
    tokens: float
    planned_tokens: float
    finished: bool
    loss_kind: str | None
    loss_unit: LossUnit
    departures: tuple[Departure, ...]
    curve: tuple[CurvePoint, ...]
    findings: tuple[Finding, ...]
    what_if: tuple[WhatIf, ...] = ()
    """Where the run logs its rate: its end under other schedules."""

    @property
    def left_band(self) -> Departure | None:
        """The departure that the status rests on."""
        return self.departures[-1] if self.status in ("above", "below") else None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"left_band": self.left_band and asdict(self.left_band)}

    def summary(self) -> list[str]:
        verdict = {
            "on-track": "On track",
            "above": "Above the expected curve",
            "below": "Below the expected curve",
            "too-early": "Too early to tell",
        }[self.status]
        done = f"{count(self.tokens)} of {count(self.planned_tokens)} tokens"
        headline = f"{verdict}, after {done} ({percent(self.tokens / self.planned_tokens, 0)})."
        return [headline, *map(str, self.departures[::-1])]

    def rows(self) -> list[tuple[str, str]]:
        kind = f"{KIND_WORDS[self.loss_kind]} " if self.loss_kind else ""
        diverged = self.left_band and self.left_band.kind == "diverged"
        final = "final loss, had it not diverged" if diverged else "final loss"
        rows = [
            ("status", self.status),
            (final, f"{self.final_loss.text()} {in_words(self.loss_unit)}"),
            ("by the ladder alone", self.ladder_loss.text()),
        ]
        for loss, band in [(p.loss, p.band) for p in self.curve if p.loss and p.band][-1:]:
            latest = f"{decimals(loss)}, with a band of {span(*band, decimals)}"
            rows.append((f"latest {kind}loss", latest))
        return rows

    def answer(self) -> str:
        lines = [*map(wrap, self.summary()), "", columns(self.rows())]
        return "\n".join([*lines, *([""] if self.what_if else []), *map(wrap, self._what_ifs())])

    def _what_ifs(self) -> list[str]:
        return [
            f"{one.name[0].upper()}{one.name[1:]}: {one.loss.text()} at {count(one.tokens)} tokens."
            for one in self.what_if
        ]

    def next_step(self) -> str:
        if departure := self.left_band:
            place = departure._beginning or departure.place
            return f"Look at the run's data, settings and logs around {place}."
        return ""
