"""What the package has to say about a study besides its numbers."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from isoflop.messages.errors import listing
from isoflop.messages.layout import paragraph
from isoflop.messages.units import plural

Severity = Literal["error", "warning", "info"]
_TITLES = {"error": "Error", "warning": "Warning", "info": "Note"}


@dataclass(frozen=True)
class Finding:
    """One remark, under a stable `code`.

    `error`: the law is likely biased. `warning`: it may be. `info`: how the data was understood.
    """

    code: str
    severity: Severity
    message: str
    bias: str = ""
    remedy: str = ""
    evidence: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        words = " ".join(filter(None, [self.message, self.bias, self.remedy]))
        return paragraph(f"{_TITLES[self.severity]}: {words} [{self.code}]")


@dataclass(frozen=True)
class NotChecked:
    """A check that lacks the columns in `needs`."""

    code: str
    needs: tuple[str, ...]

    def __str__(self) -> str:
        return f"Not checked: {self.code}. Add {', '.join(self.needs)}."


def bears_on_answers(finding: Finding) -> bool:
    """Whether a forecast or a comparison repeats it: a warning, or a choice among rows."""
    return finding.severity != "info" or finding.code in ("best-setting", "seeds-assumed")


def by_severity(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=lambda finding: get_args(Severity).index(finding.severity)))


def merged(groups: Sequence[tuple[str, Iterable[Finding]]]) -> tuple[Finding, ...]:
    """The findings of labelled groups, worst first, with each code once and its groups named."""
    labels = {label for label, _ in groups}
    alike: dict[tuple[str, Severity], list[tuple[str, Finding]]] = {}
    for label, findings in groups:
        for finding in findings:
            alike.setdefault((finding.code, finding.severity), []).append((label, finding))

    def one(found: list[tuple[str, Finding]]) -> Finding:
        message, bias, remedy = (
            said_once([(label, getattr(finding, part)) for label, finding in found])
            for part in ("message", "bias", "remedy")
        )
        if len(labels) > 1:
            owners = dict.fromkeys(label for label, _ in found)
            some = plural(len(owners), "group") if message.startswith("\n") else _named(owners)
            message = f"In {'all groups' if owners.keys() == labels else some}: {message}"
        return Finding(found[0][1].code, found[0][1].severity, message, bias, remedy)

    return by_severity(map(one, alike.values()))


def said_once(labelled: Sequence[tuple[str, str]]) -> str:
    """What groups say: as it is where they agree, and otherwise a line for each wording."""
    owners: dict[str, dict[str, None]] = {}
    for label, text in labelled:
        if text:
            owners.setdefault(text, {})[label] = None
    if len(owners) < 2 or len({label for label, _ in labelled}) < 2:
        return " ".join(owners)
    return "".join(f"\n- {_named(labels)}: {text}" for text, labels in owners.items()) + "\n"


def _named(labels: Collection[str]) -> str:
    # A group of two columns has a comma in its label.
    return listing((f"({x})" if ", " in x and len(labels) > 1 else x for x in labels), 10)
