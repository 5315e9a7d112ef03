"""What a report is made from."""

from dataclasses import dataclass, field

from isoflop.analyses.backtest import Backtest
from isoflop.analyses.compare.result import Comparison
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.scores.metric import about
from isoflop.analyses.watch.result import Watch
from isoflop.messages.findings import Finding, by_severity
from isoflop.runs.table import RunTable, group_label


@dataclass(frozen=True, eq=False)
class Experiment:
    table: RunTable
    fit: Fit
    backtest: Backtest | None

    @property
    def label(self) -> str:
        return group_label(self.fit.group)

    @property
    def name(self) -> str:
        """The group's values without their columns."""
        return ", ".join(map(str, self.fit.group.values()))

    @property
    def findings(self) -> tuple[Finding, ...]:
        return by_severity([*self.fit.findings, *about(self.fit.metrics)])


@dataclass(frozen=True)
class Origin:
    """How the page came to be. Its texts hold no credentials."""

    command: str
    options: list[str]
    sources: list[tuple[str, str | None]]
    """Each with its SHA-256, if it is a file."""
    from_files: bool = True
    """Whether the command needs nothing that existed only in Python."""


@dataclass(frozen=True)
class Report:
    experiments: list[Experiment]
    origin: Origin
    title: str | None = None
    flops: float | None = None
    """The budget that the page opens with."""
    comparisons: list[Comparison] = field(default_factory=list)
    """The groups against their baseline, without its own entry."""
    why_no_comparisons: str = ""
    left_out: list[str] = field(default_factory=list)
    """For each group without a law, why."""
    watch: Watch | None = None
