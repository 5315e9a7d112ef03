"""Carrying a plan out. A launcher attempts some runs and says which of them failed."""

import importlib
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from functools import partial
from typing import Protocol

from isoflop.corpus.tokens import Corpus
from isoflop.launch import torchrun
from isoflop.launch.local import Local, count_workers
from isoflop.launch.slurm import Slurm
from isoflop.study.folder import RunFolder, write_index
from isoflop.study.plan import Plan, make_plan
from isoflop.study.prepare import prepare_corpus
from isoflop.study.settings import Study
from isoflop.study.task import Task, make_tasks

Say = Callable[[str], None]
Watch = Callable[[list[RunFolder]], AbstractContextManager[Callable[[], None]]]


class Launcher(Protocol):
    def run(self, tasks: list[Task], tick: Callable[[], None]) -> dict[str, str]: ...
    def close(self) -> None: ...


LAUNCHERS: dict[str, Callable[[Study], Launcher]] = {"local": Local, "slurm": Slurm}


def plan_study(study: Study, corpus: Corpus | None) -> Plan:
    """The plan, with sizes counted from the user's own model if there is one."""
    if not study.trainer.model:
        return make_plan(study, corpus)
    from isoflop.training.factories import counted

    return make_plan(study, corpus, partial(counted, study.trainer.model, study.base))


def estimate_seconds(plan: Plan) -> float | None:
    """For the runs that are left, on this machine; None without PyTorch or with another trainer."""
    tasks = [task for task in make_tasks(plan) if not task.folder.is_finished()]
    if plan.study.trainer.command or not importlib.util.find_spec("torch"):
        return None
    from isoflop.training.team import Team
    from isoflop.training.timing import job_seconds

    if not tasks:
        return 0.0
    whole = job_seconds(
        [task.folder.job for task in tasks],
        tasks[0].method,
        Team.join("auto" if plan.study.launch.device != "cpu" else "cpu").device,
    )
    statuses = (task.folder.status() for task in tasks)
    left = [
        seconds * (1 - status.step / status.steps)
        for seconds, status in zip(whole, statuses, strict=True)
    ]
    workers = count_workers(plan.study) if plan.study.launch.launcher == "local" else 1
    return max(*left, sum(left) / workers)


def carry_out(study: Study, say: Say, watch: Watch) -> dict[str, str] | None:
    """Train what is left of a study, and return why runs failed; None in a helper process."""
    for mirror in study.launch.mirror:
        importlib.import_module(mirror)
    launcher: Launcher
    if torchrun.is_started():
        launcher = team = torchrun.Torchrun(study)
        if not team.team.leads:
            return team.serve()  # type: ignore[func-returns-value]
    else:
        launcher = LAUNCHERS[study.launch.launcher](study)
    failures: dict[str, str] = {}
    with closing(launcher):
        plan = plan_study(study, prepare_corpus(study, say))
        write_index(plan)
        tasks = make_tasks(plan)
        left = [task for task in tasks if not task.folder.is_finished()]
        say(f"{len(left)} of {len(tasks)} runs to train; results go to {study.folder}")
        with watch([task.folder for task in tasks]) as tick:
            # Runs that another process holds come round again, until it has finished them.
            while left:
                failures |= launcher.run(left, tick)
                left = [
                    t
                    for t in left
                    if t.folder.job.run.id not in failures and not t.folder.is_finished()
                ]
                time.sleep(bool(left))
    return failures
