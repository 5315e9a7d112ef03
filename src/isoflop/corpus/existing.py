"""Token files that another tool wrote: flat arrays, and OpenLM's tar shards."""

import gzip
import json
import tarfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from isoflop.corpus.documents import MAX_RECORD_CHARS, find_files
from isoflop.corpus.tokens import Corpus, check_target, in_holdout, write_corpus
from isoflop.errors import InputError, listing

# A flat array shows no documents, so the holdout takes stretches of this length.
PIECE_TOKENS = 2**13
# llm.c and modded-nanogpt start their files with 256 32-bit words, the first of which is this.
_LLM_C_MAGIC = (20240520).to_bytes(4, "little")
_LLM_C_HEADER_BYTES = 1024


def adopt(
    sources: Sequence[str | Path],
    out: Path,
    *,
    vocab_size: int,
    dtype: str | None,
    holdout_fraction: float,
    max_tokens: int | None,
) -> Corpus:
    """Copy the tokens into a corpus. Flat files need `dtype`, which nothing in them tells."""
    check_target(out, holdout_fraction)
    named = set(map(Path, sources))
    endings = (".tar", ".bin", ".npy") if dtype else (".tar",)
    files = [path for path in find_files(sources) if path in named or path.suffix in endings]
    if not files:
        raise InputError(
            f"{listing(sources)} holds no files that end in {' or '.join(endings)}. For flat files "
            "give the dtype."
        )

    def pieces() -> Iterator[tuple[bool, np.ndarray]]:
        for path in files:
            for ids in _shard(path) if path.suffix == ".tar" else _flat(path, dtype):
                if len(ids) and not 0 <= ids.min() <= ids.max() < vocab_size:
                    raise InputError(
                        f"{path} holds the token {ids.max():,}, outside a vocabulary of "
                        f"{vocab_size:,}. Check the dtype and the vocabulary size."
                    )
                yield in_holdout(ids.astype("<u4").tobytes(), holdout_fraction), ids

    return write_corpus(pieces(), out, vocab_size, max_tokens)


def _flat(path: Path, dtype: str | None) -> Iterator[np.ndarray]:
    if dtype not in ("uint16", "uint32"):
        raise InputError(f"{path} is a flat token file, so give its dtype: uint16 or uint32.")
    item = np.dtype(dtype).newbyteorder("<")
    with path.open("rb") as file:
        head = file.read(6)
        file.seek(_LLM_C_HEADER_BYTES if head.startswith(_LLM_C_MAGIC) else 0)
        if head == b"\x93NUMPY":
            try:
                np.lib.format.read_magic(file)
                stated = np.lib.format.read_array_header_1_0(file)[2]
            except ValueError as error:
                raise InputError(
                    f"{path} is a damaged NumPy file: {error}. Copy it again."
                ) from None
            if stated != item:
                raise InputError(f"{path} holds {stated}, not {dtype}. Set corpus.dtype to match.")
        while block := file.read(PIECE_TOKENS * item.itemsize):
            if len(block) % item.itemsize:
                raise InputError(f"{path} does not end on a whole {dtype}. Check the dtype.")
            ids = np.frombuffer(block, item)
            # Read as halves, every other 32-bit token is nearly always 0 or 1.
            if item.itemsize == 2 and len(ids) > 99 and ids[1::2].max() < 4 < np.median(ids[::2]):
                raise InputError(f"{path} looks like uint32, not uint16. Check the dtype.")
            yield ids


def _shard(path: Path) -> Iterator[np.ndarray]:
    """Each member is one sequence, as a JSON list that may be gzipped."""
    try:
        with tarfile.open(path, "r|*") as archive:
            for member in archive:
                if file := archive.extractfile(member) if member.isfile() else None:
                    stream = gzip.GzipFile(fileobj=file) if member.name.endswith(".gz") else file
                    ids = np.array(json.loads(stream.read(MAX_RECORD_CHARS)))
                    if ids.ndim != 1 or ids.dtype.kind != "i":
                        raise ValueError(f"{member.name} is not a list of tokens")
                    yield ids
    except (tarfile.TarError, OSError, EOFError, ValueError, RecursionError, zlib.error) as error:
        raise InputError(
            f"{path} is not a readable OpenLM shard: {error}. Copy it again."
        ) from None
