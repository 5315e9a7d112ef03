"""The settings with which one model could be launched, each with its origin."""

from dataclasses import dataclass, replace

from isoflop.analyses.hparams.records import amount, in_words
from isoflop.analyses.hparams.result import small_batch_remarks
from isoflop.laws.estimate import Estimate
from isoflop.messages.findings import Finding
from isoflop.messages.layout import columns, wrap
from isoflop.messages.results import Result
from isoflop.messages.units import count, decay_rate, integer, number

SWEEP, RUNS, PAPER, GIVEN = "this sweep", "these runs", "the paper", "given"
_WORDS = {"lr": "rate", "batch_tokens": "batch", "warmup_tokens": "warmup", "beta2": "β₂"}
_LIMITS = {
    RUNS: " (no evidence of an optimum)",
    PAPER: " (AdamW at 20 tokens a parameter, so only a start)",
}


@dataclass(frozen=True, repr=False)
class Recipe(Result):
    """`extrapolated` marks a model outside the range in which the laws were measured."""

    _COLUMNS = """steps batch_tokens seq_len lr warmup_tokens warmup_steps beta2 weight_decay
        settings origins extrapolated"""

    steps: int
    batch_tokens: Estimate
    seq_len: float | None
    lr: Estimate
    warmup_tokens: float
    warmup_steps: int
    beta2: float
    weight_decay: Estimate | None
    settings: dict[str, Estimate]
    """The other swept settings."""
    origins: dict[str, str]
    """For each setting: "this sweep", "these runs", "the paper" or "given"."""
    extrapolated: bool
    remarks: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()

    def rows(self) -> list[tuple[str, str]]:
        steps = integer(self.steps)
        if self.seq_len and not self.batch_tokens.value % self.seq_len:
            steps += f" of {integer(self.batch_tokens.value / self.seq_len)} sequences"
        swept = {"weight_decay": self.weight_decay, **self.settings}
        warmup = f"{count(self.warmup_tokens)} tokens, {integer(self.warmup_steps)} steps"
        rows = [
            ("batch_tokens", "batch size", f"{self.batch_tokens.text(count)} tokens"),
            ("lr", "learning rate", self.lr.text(number)),
            ("warmup_tokens", "warmup", warmup),
            ("beta2", "beta2", decay_rate(self.beta2)),
            *((name, in_words(name), value.text(amount)) for name, value in swept.items() if value),
        ]
        marked = (SWEEP, RUNS) if self.extrapolated else ()
        return [
            ("steps", steps),
            *((label, text + " *" * (self.origins[name] in marked)) for name, label, text in rows),
        ]

    def _mindful_of_small_batches(self) -> "Recipe":
        return replace(self, remarks=self.remarks + small_batch_remarks(self.beta2))

    def note(self) -> str:
        sentences = []
        for origin in (SWEEP, RUNS, PAPER):
            own = [name for name, source in self.origins.items() if source == origin]
            if names := [_WORDS.get(name, in_words(name)) for name in own]:
                sentences.append(f"From {origin}{_LIMITS.get(origin, '')}: {', '.join(names)}.")
        sentences += ["* is outside the measured range."] * self.extrapolated
        return " ".join([*sentences, *self.remarks])

    def __str__(self) -> str:
        return f"{columns(self.rows())}\n{wrap(self.note())}"
