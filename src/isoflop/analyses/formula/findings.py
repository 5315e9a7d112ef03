"""What there is to say about a fitted formula besides its numbers."""

from collections.abc import Sequence

from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding

NOT_CALIBRATED = Finding(
    "formula-not-calibrated",
    "info",
    "These intervals are not calibrated on public studies.",
    "They assume that the formula is right, also beyond the runs.",
    "Try it with .backtest().",
)
NOT_CONVERGED = Finding(
    "formula-not-converged",
    "warning",
    "The search for the parameters did not converge.",
    "Values and intervals may be wrong.",
    "Give a closer `start`, or `bounds`.",
)


def unsettled(names: Sequence[str]) -> Finding:
    return Finding(
        "formula-unsettled",
        "warning",
        f"The runs do not settle {listing(names, 8)}: other values fit them just as well.",
        "A forecast that depends on the choice has an unbounded interval.",
        "Fix a parameter with equal `bounds`, vary the runs more, or try another `start`.",
    )
