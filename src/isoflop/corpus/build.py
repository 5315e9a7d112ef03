"""Text to token files, in bounded memory."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from tokenizers import Tokenizer

from isoflop.corpus.documents import (
    LONG_FILE_CHARS,
    NotTextError,
    find_files,
    read_documents,
)
from isoflop.corpus.tokenizer import end_marker, load_tokenizer, train_tokenizer
from isoflop.corpus.tokens import TOKENIZER, Corpus, check_target, in_holdout, write_corpus
from isoflop.errors import InputError, listing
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
    check_target(out, holdout_fraction)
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
        return in_holdout(text.encode(), holdout_fraction)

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
    out.mkdir(parents=True, exist_ok=True)
    encoder.save(str(out / TOKENIZER))
    encoded = ((held_out(text), ids) for text, ids in _encode(documents(), encoder))
    corpus = write_corpus(encoded, out, max(encoder.get_vocab().values()) + 1, max_tokens)
    if skipped:
        say(
            f"Skipped {plural(len(skipped), 'file')} without Unicode or Western text: "
            f"{listing(sorted(skipped), 3)}"
        )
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


def _encode(texts: Iterable[str], encoder: Tokenizer) -> Iterator[tuple[str, np.ndarray]]:
    end = end_marker(encoder)
    for batch in _batches(texts, BATCH_CHARS):
        encodings = encoder.encode_batch_fast(batch, add_special_tokens=False)
        yield from zip(batch, (np.array(encoding.ids + end) for encoding in encodings), strict=True)
