"""Learning-rate schedules, as pure functions of the step."""

import math
from dataclasses import dataclass
from typing import Literal

ScheduleKind = Literal["constant", "long-cosine", "cosine"]


@dataclass(frozen=True)
class Schedule:
    """Linear warmup, then a constant rate or a cosine that ends at `decay_steps`."""

    kind: ScheduleKind
    warmup_steps: int
    decay_steps: int = 0
    final_lr_fraction: float = 0.0

    def factor(self, step: int) -> float:
        """The share of the peak rate that update number `step`, counted from 0, uses."""
        if step < self.warmup_steps:
            return (step + 1) / self.warmup_steps
        if self.kind == "constant":
            return 1.0
        progress = min(1, (step - self.warmup_steps) / max(1, self.decay_steps - self.warmup_steps))
        cosine = (1 + math.cos(math.pi * progress)) / 2
        return self.final_lr_fraction + (1 - self.final_lr_fraction) * cosine
