"""Text to token files, in bounded memory."""

import hashlib
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from tokenizers import Tokenizer

from isoflop.corpus.documents import (
    LONG_FILE_CHARS,
    NotTextError,
    find_files,
    read_documents,
)
from isoflop.corpus.tokenizer import end_marker, load_tokenizer, train_tokenizer
from isoflop.corpus.tokens import MANIFEST, TOKENIZER, Corpus
from isoflop.errors import InputError, listing
from isoflop.files import replacing
from isoflop.units import count, plural

BATCH_CHARS = 2**21
SAMPLE_CHARS_PER_ENTRY = 4000  # text to train the tokenizer on, for each vocabulary entry
MAX_SAMPLE_CHARS = 2**28


def tokenize(
    sources: Sequence[str | Path],
    out: Path,
    *,
    vocab_size: int,
    tokenizer: str | None = None,
    holdout_fraction: float = 0.02,
    max_tokens: int | None = None,
    text_field: str = "text",
    say: Callable[[str], None] = lambda line: None,
) -> Corpus:
    """Write the token files of `sources` to `out`. Without `tokenizer`, one is trained."""
    if not 0 < holdout_fraction < 1:
        raise InputError(f"The holdout fraction must lie between 0 and 1, not {holdout_fraction}.")
    if (out / MANIFEST).exists():
        raise InputError(f"{out} already holds token files. Choose another folder, or delete it.")
    files = [path for path in find_files(sources) if out.resolve() not in path.resolve().parents]
    skipped: set[Path] = set()

    def documents() -> Iterator[str]:
        for path in files:
            try:
                yield from (text for text in read_documents(path, text_field) if text.strip())
            except NotTextError:
                if path in map(Path, sources):
                    raise
                skipped.add(path)

    def held_out(text: str) -> bool:
        # By content, so that copies of a document land on the same side.
        return zlib.crc32(text.encode()) < holdout_fraction * 2**32

    first = list(itertools.islice(documents(), 2))
    if len(first) < 2:
        raise InputError(
            f"The corpus {listing(sources)} "
            + ("is a single document" if first else "is empty")
            + f". A holdout needs two files or records, or {LONG_FILE_CHARS:,} characters of text."
        )
    if tokenizer:
        encoder = load_tokenizer(tokenizer)
    else:
        say(f"Training a tokenizer of {vocab_size:,} entries")
        training = (text for text in documents() if not held_out(text))
        sample_chars = min(SAMPLE_CHARS_PER_ENTRY * vocab_size, MAX_SAMPLE_CHARS)
        encoder = train_tokenizer(next(_batches(training, sample_chars), []), vocab_size)

    say(f"Tokenizing {plural(len(files), 'file')}")
    corpus = _write(_encode(documents(), encoder, max_tokens), held_out, encoder, out)
    if skipped:
        say(f"Skipped {plural(len(skipped), 'binary file')}: {listing(sorted(skipped), 3)}")
    say(f"{count(corpus.train_tokens)} tokens to train on, {count(corpus.holdout_tokens)} held out")
    return corpus


def _batches(texts: Iterable[str], chars: int) -> Iterator[list[str]]:
    batch, size = [], 0
    for text in texts:
        batch.append(text)
        size += len(text)
        if size >= chars:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _encode(
    texts: Iterable[str], encoder: Tokenizer, max_tokens: int | None
) -> Iterator[tuple[str, list[int]]]:
    end, total = end_marker(encoder), 0
    for batch in _batches(texts, BATCH_CHARS):
        encodings = encoder.encode_batch_fast(batch, add_special_tokens=False)
        for text, encoding in zip(batch, encodings, strict=True):
            ids = encoding.ids + end
            yield text, ids
            total += len(ids)
            if max_tokens and total >= max_tokens:
                return


class _Split:
    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.tokens, self.digest = file, 0, hashlib.sha256()

    def add(self, ids: np.ndarray) -> None:
        self.file.write(data := ids.tobytes())
        self.digest.update(data)
        self.tokens += len(ids)


def _write(
    encoded: Iterable[tuple[str, list[int]]],
    held_out: Callable[[str], bool],
    encoder: Tokenizer,
    out: Path,
) -> Corpus:
    vocab_size = max(encoder.get_vocab().values()) + 1
    dtype = np.dtype("<u2" if vocab_size <= 2**16 else "<u4")
    with (
        replacing(out / "train.bin") as train_path,
        replacing(out / "holdout.bin") as holdout_path,
        train_path.open("wb") as train_file,
        holdout_path.open("wb") as holdout_file,
    ):
        train, holdout, documents = _Split(train_file), _Split(holdout_file), 0
        for (text, ids), following in itertools.pairwise(itertools.chain(encoded, [None])):  # type: ignore[misc]
            split = holdout if held_out(text) else train
            if following is None:
                # In a small corpus chance may leave one side empty; the last document fills it.
                split = next((side for side in (train, holdout) if not side.tokens), split)
            split.add(np.array(ids, dtype))
            documents += 1
        if not holdout.tokens:
            raise InputError("The cap on tokens leaves nothing for the holdout. Raise it.")
    encoder.save(str(out / TOKENIZER))
    fingerprint = hashlib.sha256(train.digest.digest() + holdout.digest.digest()).hexdigest()[:32]
    corpus = Corpus(
        out, dtype.name, vocab_size, train.tokens, holdout.tokens, documents, fingerprint
    )
    corpus.write_manifest()
    return corpus
