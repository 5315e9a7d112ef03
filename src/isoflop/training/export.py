"""A trained model as files that other tools read."""

import json
import math
import shutil
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from safetensors.torch import save_file
from torch import Tensor
from torch.nn.functional import pad

from isoflop.accounting.shapes import Shape
from isoflop.corpus.tokens import TOKENIZER
from isoflop.messages.errors import InputError
from isoflop.runs.readers import study_layout as layout
from isoflop.storage.files import check_absent, read_json, replacing
from isoflop.training.checkpoints import cooldowns, last_good
from isoflop.training.model import ROTARY_BASE, rotary_frequencies

# OpenLM derives the feed-forward width from the width; no configuration can set it.
OPEN_LM_FFN_MULTIPLE = 256


def export(run_folder: Path, out: Path) -> list[str]:
    """Write the last checkpoint's weights, configuration and tokenizer; returns their names."""
    if not (run_folder / layout.RUN).is_file():
        raise InputError(
            f"{run_folder} is not a run. Name a folder such as my.study/runs/ID; `isoflop status` "
            "lists the ids."
        )
    check_absent(out, "model.safetensors", "config.json", TOKENIZER)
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
        if not settings.get("model_factory"):
            weights, shape = _for_open_lm(weights, shape)
        save_file(weights, scratch, {"format": "pt"})
    config = _config(settings, shape, position.step)
    (out / "config.json").write_text(json.dumps(config, indent=1) + "\n", encoding="utf-8")
    written = ["model.safetensors", "config.json"]
    if (tokenizer := run_folder / (stored.get("tokens") or "") / TOKENIZER).is_file():
        shutil.copyfile(tokenizer, out / TOKENIZER)
        written.append(TOKENIZER)
    return written


def _for_open_lm(weights: dict[str, Tensor], shape: Shape) -> tuple[dict[str, Tensor], Shape]:
    """The same function in the tensors that OpenLM expects, and their shape."""
    theirs = replace(shape, ffn_multiple=OPEN_LM_FFN_MULTIPLE)
    if theirs.ffn_width < shape.ffn_width:
        warnings.warn(
            f"OpenLM cannot load these weights: its feed-forward width is {theirs.ffn_width}, "
            f"and theirs is {shape.ffn_width}. It loads any whose models.ffn_multiple divides "
            f"{OPEN_LM_FFN_MULTIPLE}.",
            stacklevel=1,
        )
        theirs = shape
    # Units whose weights are all zero add nothing.
    missing, weights = theirs.ffn_width - shape.ffn_width, dict(weights)
    for layer in range(shape.depth):
        w12, w3 = (f"layers.{layer}.feed_forward.{name}.weight" for name in ("w12", "w3"))
        weights[w12] = pad(weights[w12].unflatten(0, (2, -1)), (0, 0, 0, missing)).flatten(0, 1)
        weights[w3] = pad(weights[w3], (0, missing))
        weights[f"layers.{layer}.attention.pos_embed.inv_freq"] = rotary_frequencies(shape)
    return weights, theirs


def _config(settings: dict[str, Any], shape: Shape, step: int) -> dict[str, Any]:
    """Under OpenLM's names. Its `create_params` takes what is left out from the command line."""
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
            "model_norm": "default_layer_norm",
            "positional_embedding_type": "rotary",
            "post_embed_norm": False,
            "qk_norm": True,
            "weight_tying": False,
            "moe_freq": 0,
            "rotary_base": ROTARY_BASE,
        }
    tokens = step * settings["batch_size"] * shape.seq_len
    return config | {"step": step, "tokens": tokens, "training": settings}
