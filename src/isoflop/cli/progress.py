"""Showing a study's progress: a live table on a terminal, plain lines elsewhere."""

import time
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from isoflop.cli.output import say
from isoflop.job.folder import RunFolder, RunStatus
from isoflop.messages.layout import columns, visible
from isoflop.messages.units import count, decimals, duration, percent

PLAIN_SECONDS = 30
_ENDED = ("done", "diverged", "failed")


def _loss(status: RunStatus) -> str:
    return "" if status.loss is None else decimals(status.loss)


def status_row(status: RunStatus) -> tuple[str, ...]:
    steps = f"{status.step:,}/{status.steps:,}"
    return status.id, count(status.params), status.state, steps, _loss(status)


STATUS_HEAD = ("run", "params", "state", "steps", "loss")


class Progress:
    """Reads the study folder, so it shows runs wherever they are trained."""

    def __init__(self, folders: list[RunFolder]) -> None:
        self.folders = folders
        self.statuses = [folder.status() for folder in folders]
        self.first_step: tuple[float, float] | None = None
        self.share_before = self._share()
        self.said_at = self.next_look = time.monotonic()
        console = Console(stderr=True)
        self.live = (
            Live(console=console, auto_refresh=False, transient=True)
            if console.is_terminal
            else None
        )

    def __enter__(self) -> Self:
        if self.live:
            self.live.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if not error:
            self._show()
        if self.live:
            self.live.stop()

    def __call__(self) -> None:
        # Reading a large study's folder takes a while, which must stay a small share of the time.
        if (start := time.monotonic()) >= self.next_look:
            self._show()
            self.next_look = start + max(0.5, 30 * (time.monotonic() - start))

    def _show(self) -> None:
        for index, (folder, before) in enumerate(zip(self.folders, self.statuses, strict=True)):
            if before.state not in ("done", "diverged"):
                now = self.statuses[index] = folder.status()
                if now.state in ("done", "diverged") and now.state != before.state:
                    outcome = now.message or f"loss {_loss(now)} after {now.steps:,} steps"
                    say(f"{now.id} ({count(now.params)}) {now.state}: {outcome}")
        summary = self._summary()
        if self.live:
            rows = [status_row(status) for status in self.statuses if status.state == "running"]
            table = f"{summary}\n{columns([STATUS_HEAD, *rows[:20]])}"
            self.live.update(Text(visible(table)), refresh=True)
        elif time.monotonic() - self.said_at >= PLAIN_SECONDS:
            say(summary)
            self.said_at = time.monotonic()

    def _share(self) -> float:
        costs = [folder.job.flops for folder in self.folders]
        done = (1 if s.state == "diverged" else s.step / s.steps for s in self.statuses)
        return sum(cost * share for cost, share in zip(costs, done, strict=True)) / sum(costs)

    def _summary(self) -> str:
        share, now, left = self._share(), time.monotonic(), ""
        # The clock starts with the first step, so that start-up does not count as slow training.
        if self.first_step is None and share > self.share_before:
            self.first_step = now, share
        elif self.first_step and share > self.first_step[1]:
            rate = (share - self.first_step[1]) / (now - self.first_step[0])
            left = f", about {duration((1 - share) / rate)} left"
        ended = sum(status.state in _ENDED for status in self.statuses)
        return f"{ended} of {len(self.statuses)} runs, {percent(share, 0)} of the FLOPs{left}"
