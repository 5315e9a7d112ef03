"""Training one run."""

import math
import statistics
import time
from collections.abc import Callable

from isoflop.study.task import Task
from isoflop.training import checkpoints
from isoflop.training.checkpoints import Position
from isoflop.training.learner import Learner
from isoflop.training.team import Team

LOG_STEPS = 20  # paper, section 2.2
# Guessing uniformly scores log(vocabulary). A run that is this many times worse has diverged.
DIVERGED = 2.0

Log = Callable[..., None]


class DivergedError(Exception):
    pass


def train(task: Task, team: Team, log: Log, should_stop: Callable[[], bool]) -> None:
    """Train until every planned validation is measured, going on from a checkpoint if one fits."""
    folder, settings, run = task.folder, task.settings, task.folder.job.run
    assert task.corpus
    tokens, holdout = task.corpus.tokens("train"), task.corpus.tokens("holdout")
    missing = team.follow(folder.missing_steps() if team.leads else None)
    if not missing:
        return
    learner = Learner(run, task.method, team)
    position = _resume(learner, task, missing[0])
    saved_at = time.monotonic()

    def record(step: int, kind: str, loss: float, **more: float) -> None:
        if not loss < DIVERGED * math.log(run.shape.vocab_size):
            raise DivergedError(f"The loss was {loss:.3g} at step {step}. Lower the learning rate.")
        log(step, kind, loss, **more)

    def save() -> None:
        if team.leads and settings.keep_checkpoints:
            folder.flush()
            checkpoints.save(folder.path, learner.state(), position, settings.keep_checkpoints)

    for target in missing:
        while position.step < target:
            loss = learner.update(tokens, position.step, run.schedule.factor(position.step))
            position.step += 1
            position.unlogged_losses.append(loss)
            if position.step % LOG_STEPS == 0:
                record(position.step, "train", statistics.fmean(position.unlogged_losses))
                position.unlogged_losses.clear()
            unsaved_seconds = time.monotonic() - saved_at
            stopping, due = team.add_up(
                should_stop(), unsaved_seconds >= settings.checkpoint_seconds
            )
            if stopping or due:
                save()
                saved_at = time.monotonic()
            if stopping:
                return
        # The last checkpoint comes first, so that a run that counts as done can be extended.
        if target == missing[-1]:
            save()
        loss, standard_error = learner.validate(holdout)
        record(target, "val", loss, loss_se=standard_error)


def _resume(learner: Learner, task: Task, max_step: int) -> Position:
    found = checkpoints.last_good(task.folder.path, max_step) if learner.team.leads else None
    if not (path := learner.team.follow(found and found[0])):
        return Position()
    if not (loaded := found[1:] if found else checkpoints.load(path)):
        raise OSError(
            f"{path} reads differently on process {learner.team.rank}. All need one file system."
        )
    learner.restore(loaded[0])
    return loaded[1]
