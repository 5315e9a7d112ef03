"""The order in which every result speaks: the answer, how far to trust it, the next step."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from isoflop.messages.findings import Finding, merged, said_once
from isoflop.messages.layout import paragraph
from isoflop.messages.results import Result


def brackets(level: float) -> str:
    return f"Brackets hold {100 * level:g}% intervals."


INTERVALS = brackets(0.95)


class Answer(Result):
    def answer(self) -> str:
        """The result and what it rests on, without findings."""
        raise NotImplementedError

    def caveats(self) -> Iterable[Finding]:
        return getattr(self, "findings", ())

    def next_step(self) -> str:
        return ""

    def yields_to_remedies(self) -> bool:
        """Whether mending the worst bias comes before `next_step`."""
        return True

    def __str__(self) -> str:
        return together([("", self)])


def together(results: Sequence[tuple[str, Answer]]) -> str:
    """Each answer under its label, then all their findings, and the next step."""
    answers = [
        f"== {label} ==\n{result.answer()}" if label else result.answer()
        for label, result in results
    ]
    findings = list(merged([(label, result.caveats()) for label, result in results]))
    last = dict(results)  # of several results under one label, the last leads on
    step = said_once([(label, result.next_step()) for label, result in last.items()])
    # Other remedies, such as those for a column, make sense only beside their message.
    biases = [f for f in findings if f.severity != "info" and f.bias and f.remedy]
    if biases and all(result.yields_to_remedies() for _, result in results):
        step, findings[findings.index(biases[0])] = biases[0].remedy, replace(biases[0], remedy="")
    closing = [*map(str, findings), *([paragraph(f"Next: {step}")] if step else [])]
    if closing and len(last) > 1:
        closing[0] = f"== Across the groups ==\n{closing[0]}"
    return "\n\n".join([*answers, *closing])
