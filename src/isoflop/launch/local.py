"""Runs side by side on this machine, each in a worker process."""

import multiprocessing
import os
import signal
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from typing import Any

from isoflop.corpus.tokens import Corpus
from isoflop.study.folder import RunFolder
from isoflop.study.settings import LaunchSettings

POLL_SECONDS = 1.0


class _Worker:
    """A process that trains the runs sent to it, so that PyTorch is imported once."""

    def __init__(self, corpus: Corpus, settings: LaunchSettings, device: str) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        arguments = (theirs, corpus, settings, device, os.getpid())
        self.process = context.Process(target=_serve, args=arguments)
        self.process.start()
        theirs.close()
        self.device = device


def _serve(
    pipe: Connection, corpus: Corpus, settings: LaunchSettings, device: str, parent: int
) -> None:
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: signals.append(number))
    from isoflop.training.worker import work

    def should_stop() -> bool:
        return bool(signals) or os.getppid() != parent

    try:
        while True:
            work(pipe.recv(), corpus, settings, device, should_stop)
            if should_stop():
                return
            pipe.send(None)
    except (EOFError, ConnectionError):
        return


def run_locally(
    folders: list[RunFolder], corpus: Corpus, settings: LaunchSettings, tick: Callable[[], None]
) -> None:
    """Train the runs, longest first, calling `tick` about once a second."""
    from isoflop.training.worker import devices

    queue = sorted(folders, key=lambda folder: folder.job.flops)
    workers = [_Worker(corpus, settings, device) for device in devices(settings)[: len(queue)]]
    idle = list(workers)
    busy: dict[Any, tuple[_Worker, RunFolder]] = {}
    try:
        while queue or busy:
            while queue and idle:
                worker, folder = idle.pop(), queue.pop()
                worker.pipe.send(folder)
                busy[worker.pipe] = worker, folder
            for pipe in wait(list(busy), POLL_SECONDS):
                worker, folder = busy.pop(pipe)
                try:
                    worker.pipe.recv()
                except (EOFError, ConnectionError):
                    worker.process.join()
                    if code := worker.process.exitcode:
                        message = (
                            f"Its process ended with code {code}; -9 often means out of memory."
                        )
                        folder.set_outcome("failed", message)
                    workers.append(worker := _Worker(corpus, settings, worker.device))
                idle.append(worker)
            tick()
    finally:
        # Told to stop, a worker saves a checkpoint first.
        for worker, _ in busy.values():
            worker.process.terminate()
        for worker in workers:
            worker.pipe.close()
        for worker in workers:
            worker.process.join()
