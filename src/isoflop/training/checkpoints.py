"""Checkpoints, as safetensors files: loading one never runs code."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from isoflop.errors import check_format
from isoflop.files import replacing

FORMAT = 1


@dataclass
class Position:
    """How far a run has come. The step alone fixes the place in the data."""

    step: int = 0
    unlogged_losses: list[float] = field(default_factory=list)


def saved_steps(run_folder: Path) -> dict[int, Path]:
    paths = run_folder.glob("step-*.safetensors")
    return dict(sorted((int(path.stem.removeprefix("step-")), path) for path in paths))


def save(run_folder: Path, state: dict[str, Tensor], position: Position) -> None:
    metadata = {"isoflop": json.dumps({"format": FORMAT, **asdict(position)})}
    with replacing(run_folder / f"step-{position.step}.safetensors") as scratch:
        save_file({name: value.cpu() for name, value in state.items()}, scratch, metadata)
    for path in list(saved_steps(run_folder).values())[:-1]:
        path.unlink()


def load(path: Path) -> tuple[dict[str, Tensor], Position]:
    with safe_open(path, framework="pt") as file:
        stored = json.loads(file.metadata()["isoflop"])
        check_format(stored.pop("format"), FORMAT, path)
        return {name: file.get_tensor(name) for name in file.keys()}, Position(**stored)  # noqa: SIM118
