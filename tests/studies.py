"""Starting studies as a user would, and looking at their results."""

import subprocess
import sys
import time

import isoflop


def start(path, *through, **options):
    command = [sys.executable, *through, "-m", "isoflop", "run", str(path)]
    return subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def finish(process, code=0):
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == code, errors
    return errors


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def has_logged(path, lines=1):
    return lambda: any(
        log.read_text().count("\n") >= lines
        for log in path.with_suffix(".study").glob("runs/*/losses.jsonl")
    )


def states(cli, path):
    return [run["state"] for run in cli("status", path, "--json").json["runs"]]


def losses(path):
    frame = isoflop.read(path.with_suffix(".study")).frame
    return frame.set_index(["run", "loss_kind", "step"])["loss"].to_dict()
