"""Checkpoints, as safetensors files with a checksum: loading one never runs code."""

import json
import shutil
import sys
import zlib
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from isoflop.errors import InputError, check_format
from isoflop.files import replacing

FORMAT = 1


@dataclass
class Position:
    """How far a run has come. The step alone fixes the place in the data and the random state."""

    step: int = 0
    unlogged_losses: list[float] = field(default_factory=list)
    unlogged_seconds: float = 0.0


def saved_steps(run_folder: Path) -> dict[int, Path]:
    paths = (path for path in run_folder.glob("step-*.safetensors") if path.stem[5:].isdecimal())
    return dict(sorted((int(path.stem[5:]), path) for path in paths))


def _checksum(state: dict[str, Tensor], position: Position) -> int:
    checksum = zlib.crc32(json.dumps(asdict(position)).encode())
    for name in sorted(state):
        checksum = zlib.crc32(name.encode(), checksum)
        checksum = zlib.crc32(state[name].reshape(-1).view(torch.uint8).numpy().data, checksum)
    return checksum


def save(run_folder: Path, state: dict[str, Tensor], position: Position, keep: int) -> None:
    """Older checkpoints are pruned to `keep` only once the new one is safely on disk."""
    header = {"format": FORMAT, "checksum": _checksum(state, position), **asdict(position)}
    path = run_folder / f"step-{position.step}.safetensors"
    try:
        with replacing(path) as scratch:
            save_file(state, scratch, {"isoflop": json.dumps(header)})
    except (OSError, SafetensorError) as error:
        raise OSError(
            f"{path} cannot be written ({error}). Free some disk space and run again; earlier "
            "checkpoints are intact."
        ) from None
    earlier = [path for step, path in saved_steps(run_folder).items() if step <= position.step]
    for path in earlier[:-keep]:
        path.unlink()


def cooldowns(run_folder: Path) -> dict[int, Path]:
    """The folders of a run's branches, by the step that each ends at."""
    return dict(sorted((int(path.name[9:]), path) for path in run_folder.glob("cooldown-[0-9]*")))


def prune_cooldowns(run_folder: Path, measured_step: int) -> None:
    """Of the branches that are done, only the longest is a model worth keeping."""
    for step, path in cooldowns(run_folder).items():
        if step < measured_step:
            shutil.rmtree(path)


def load(path: Path) -> tuple[dict[str, Tensor], Position] | None:
    """None if the file is damaged."""
    try:
        with safe_open(path, framework="pt") as file:
            header = json.loads(file.metadata()["isoflop"])
            check_format(header["format"], FORMAT, path)
            state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        position = Position(header["step"], header["unlogged_losses"], header["unlogged_seconds"])
        return (state, position) if _checksum(state, position) == header["checksum"] else None
    except InputError:
        raise
    except (SafetensorError, KeyError, TypeError, ValueError):
        return None


def last_good(run_folder: Path, max_step: float) -> tuple[Path, dict[str, Tensor], Position] | None:
    """Damaged checkpoints on the way are set aside under the ending `.damaged`."""
    for step, path in reversed(saved_steps(run_folder).items()):
        if step <= max_step:
            if loaded := load(path):
                return path, *loaded
            path.replace(path.with_suffix(".damaged"))
            print(
                f"{path} is damaged; going back to the checkpoint before it, or to the start.",
                file=sys.stderr,
            )
    return None
