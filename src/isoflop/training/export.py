"""A trained model as files that other tools read."""

import json
import math
import shutil
from pathlib import Path

from safetensors.torch import save_file

from isoflop.accounting import Shape
from isoflop.corpus.tokens import TOKENIZER
from isoflop.errors import InputError
from isoflop.files import read_json, replacing
from isoflop.runs.readers import study_layout as layout
from isoflop.training.checkpoints import cooldowns, last_good
from isoflop.training.model import ROTARY_BASE


def export(run_folder: Path, out: Path) -> list[str]:
    """Write the last checkpoint's weights, the configuration and the tokenizer; returns their
    names.
    """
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
    settings = stored["settings"]
    shape = Shape(**{name: value for name, value in settings["shape"].items() if name != "sizes"})
    with replacing(out / "model.safetensors") as scratch:
        weights = {
            name.removeprefix("model."): value
            for name, value in state.items()
            if name.startswith("model.")
        }
        save_file(weights, scratch, {"format": "pt"})
    config = {
        "hidden_dim": shape.width,
        "n_layers": shape.depth,
        "n_heads": shape.heads,
        "seq_len": shape.seq_len,
        "vocab_size": shape.vocab_size,
    }
    architecture = {
        "ffn_dim": shape.ffn_width,
        "ffn_type": "swiglu",
        "qk_norm": True,
        "weight_tying": False,
        "rotary_base": ROTARY_BASE,
    }
    trained = {
        "step": position.step,
        "tokens": position.step * settings["batch_size"] * shape.seq_len,
        "training": settings,
    }
    content = config | ({} if settings.get("model_factory") else architecture) | trained
    (out / "config.json").write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
    tokenizer = run_folder / (stored.get("tokens") or "") / TOKENIZER
    if tokenizer.is_file():
        shutil.copyfile(tokenizer, out / TOKENIZER)
    return ["model.safetensors", "config.json"] + [TOKENIZER] * tokenizer.is_file()
