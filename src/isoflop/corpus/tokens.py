"""A folder of token files, with its manifest."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from isoflop.errors import InputError
from isoflop.files import read_json, write_json

FORMAT = 1
MANIFEST = "manifest.json"
TOKENIZER = "tokenizer.json"

Split = Literal["train", "holdout"]


@dataclass(frozen=True)
class Corpus:
    """Two flat arrays of little-endian token ids. The fingerprint is a hash of both."""

    folder: Path
    dtype: str
    vocab_size: int
    train_tokens: int
    holdout_tokens: int
    documents: int
    fingerprint: str

    @classmethod
    def open(cls, folder: Path) -> "Corpus":
        if not (folder / MANIFEST).is_file():
            raise InputError(
                f"{folder} holds no token files. Make them with: isoflop tokenize TEXT --out "
                f"{folder}"
            )
        manifest = read_json(folder / MANIFEST, FORMAT)
        damaged = InputError(f"The files in {folder} do not match {MANIFEST}. Tokenize again.")
        try:
            corpus = cls(folder, *(manifest[field.name] for field in fields(cls)[1:]))
            lengths = len(corpus.tokens("train")), len(corpus.tokens("holdout"))
        except (KeyError, OSError, TypeError, ValueError):
            raise damaged from None
        if lengths != (corpus.train_tokens, corpus.holdout_tokens):
            raise damaged
        return corpus

    def write_manifest(self) -> None:
        entries = {key: value for key, value in asdict(self).items() if key != "folder"}
        write_json(self.folder / MANIFEST, {"format": FORMAT, **entries})

    def tokens(self, split: Split) -> NDArray[np.unsignedinteger]:
        dtype = np.dtype(self.dtype).newbyteorder("<")
        return np.memmap(self.folder / f"{split}.bin", dtype=dtype, mode="r")
