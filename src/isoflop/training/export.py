"""A trained model as files that other tools read."""

import json
import math
import shutil
from pathlib import Path
from typing import Any

from safetensors.torch import save_file

from isoflop.accounting import Shape
from isoflop.corpus.tokens import TOKENIZER
from isoflop.errors import InputError
from isoflop.files import read_json, replacing
from isoflop.runs.readers import study_layout as layout
from isoflop.training.checkpoints import cooldowns, last_good
from isoflop.training.model import ROTARY_BASE


def export(run_folder: Path, out: Path) -> list[str]:
    """Write the last checkpoint's weights, configuration and tokenizer; returns their names."""
    if not (run_folder / layout.RUN).is_file():
        raise InputError(
            f"{run_folder} is not a run. Name a folder such as my.study/runs/ID; `isoflop status` "
            "lists the ids."
        )
    if (out / "model.safetensors").exists():
        raise InputError(f"{out} already holds a model. Choose another folder.")
    stored = read_json(run_folder / layout.RUN, layout.FORMAT)
    branches = (last_good(path, math.inf) for path in reversed(cooldowns(run_folder).values()))
    if not (found := next(filter(None, branches), None) or last_good(run_folder, math.inf)):
        raise InputError(
            f"{run_folder} has no checkpoint. Train it with launch.keep_checkpoints above 0."
        )
    _, state, position = found
    with replacing(out / "model.safetensors") as scratch:
        weights = {
            name.removeprefix("model."): value
            for name, value in state.items()
            if name.startswith("model.")
        }
        save_file(weights, scratch, {"format": "pt"})
    config = _config(stored["settings"], position.step)
    (out / "config.json").write_text(json.dumps(config, indent=1) + "\n", encoding="utf-8")
    written = ["model.safetensors", "config.json"]
    if (tokenizer := run_folder / (stored.get("tokens") or "") / TOKENIZER).is_file():
        shutil.copyfile(tokenizer, out / TOKENIZER)
        written.append(TOKENIZER)
    return written


def _config(settings: dict[str, Any], step: int) -> dict[str, Any]:
    """Under OpenLM's names."""
    shape = Shape(**{name: value for name, value in settings["shape"].items() if name != "sizes"})
    config: dict[str, Any] = {
        "hidden_dim": shape.width,
        "n_layers": shape.depth,
        "n_heads": shape.heads,
        "seq_len": shape.seq_len,
        "vocab_size": shape.vocab_size,
    }
    if not settings.get("model_factory"):
        config |= {
            "ffn_dim": shape.ffn_width,
            "ffn_type": "swiglu",
            "qk_norm": True,
            "weight_tying": False,
            "rotary_base": ROTARY_BASE,
        }
    tokens = step * settings["batch_size"] * shape.seq_len
    return config | {"step": step, "tokens": tokens, "training": settings}
