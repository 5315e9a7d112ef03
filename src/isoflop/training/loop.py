"""Training one run."""

import math
import statistics
import time
from collections.abc import Callable

import torch

from isoflop.corpus.order import draw
from isoflop.corpus.tokens import Corpus
from isoflop.study.folder import RunFolder
from isoflop.study.settings import LaunchSettings
from isoflop.training import checkpoints
from isoflop.training.checkpoints import Position
from isoflop.training.learner import Learner

LOG_STEPS = 20  # paper, section 2.2
# Guessing uniformly scores log(vocabulary). A run that is this many times worse has diverged.
DIVERGED = 2.0


def train(
    folder: RunFolder,
    corpus: Corpus,
    settings: LaunchSettings,
    device: torch.device,
    should_stop: Callable[[], bool] = lambda: False,
) -> None:
    """Train until every planned validation is measured, going on from a checkpoint if one fits."""
    run, missing = folder.job.run, folder.missing_steps()
    if not missing:
        return
    folder.begin()
    learner, position = Learner(run, device), Position()
    usable = [
        path for step, path in checkpoints.saved_steps(folder.path).items() if step < missing[0]
    ]
    if usable:
        state, position = checkpoints.load(usable[-1])
        learner.restore(state)
    tokens, holdout = corpus.tokens("train"), corpus.tokens("holdout")
    worst_loss = DIVERGED * math.log(run.shape.vocab_size)
    saved_at = time.monotonic()

    while position.step < missing[-1]:
        first = position.step * run.batch_size
        batch = draw(tokens, run.shape.seq_len, run.seed, first, first + run.batch_size)
        position.unlogged_losses.append(
            learner.update(batch, run.lr * run.schedule.factor(position.step))
        )
        position.step += 1

        measured: list[tuple[str, float, dict[str, float]]] = []
        if position.step % LOG_STEPS == 0:
            measured.append(("train", statistics.fmean(position.unlogged_losses), {}))
            position.unlogged_losses.clear()
        if position.step in missing:
            loss, standard_error = learner.validate(holdout)
            measured.append(("val", loss, {"loss_se": standard_error}))
        for kind, loss, more in measured:
            if not loss < worst_loss:
                message = (
                    f"The loss was {loss:.3g} at step {position.step}. Lower the learning rate."
                )
                folder.set_outcome("diverged", message)
                return
            folder.log(position.step, kind, loss, **more)

        stopping = position.step == missing[-1] or should_stop()
        if stopping or time.monotonic() - saved_at >= settings.checkpoint_seconds:
            folder.flush()
            checkpoints.save(folder.path, learner.state(), position)
            saved_at = time.monotonic()
        if stopping:
            return
