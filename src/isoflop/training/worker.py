"""What a worker process does with a job."""

import os
from collections.abc import Callable

import torch
from filelock import Timeout

from isoflop.corpus.tokens import Corpus
from isoflop.errors import InputError
from isoflop.study.folder import RunFolder
from isoflop.study.settings import LaunchSettings
from isoflop.training.loop import train


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def devices(settings: LaunchSettings) -> list[str]:
    """A device for each run that can train side by side."""
    gpus = 0 if settings.device == "cpu" else torch.cuda.device_count()
    if settings.device == "cuda" and not gpus:
        raise InputError('launch.device is "cuda", but PyTorch sees no GPU. Use "cpu" or "auto".')
    workers = settings.workers or gpus or cpu_cores()
    return [f"cuda:{index % gpus}" if gpus else "cpu" for index in range(workers)]


def work(
    folder: RunFolder,
    corpus: Corpus,
    settings: LaunchSettings,
    device: str,
    should_stop: Callable[[], bool],
) -> None:
    """Train a run unless another process has it. A failure is recorded, not raised."""
    torch.set_num_threads(1)
    folder.path.mkdir(parents=True, exist_ok=True)
    try:
        # `status` takes the lock for an instant, so a busy lock gets a moment.
        with folder.lock().acquire(timeout=0.5):
            try:
                train(folder, corpus, settings, torch.device(device), should_stop)
            except Exception as error:
                folder.set_outcome("failed", f"{type(error).__name__}: {error}")
    except Timeout:
        return
