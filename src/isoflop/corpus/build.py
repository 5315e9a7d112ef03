"""Text to token files, in bounded memory."""

import itertools
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from tokenizers import Tokenizer

from isoflop.corpus import hub
from isoflop.corpus.documents import LONG_FILE_CHARS, TextFile, place_in_order, text_files
from isoflop.corpus.parts import Document, Parts, batches, digest, texts_of
from isoflop.corpus.tokenizer import end_marker, load_tokenizer, train_tokenizer
from isoflop.corpus.tokens import (
    MANIFEST,
    TOKENIZER,
    Corpus,
    check_holdout,
    check_unused,
    dtype_for,
    in_holdout,
    write_corpus,
)
from isoflop.messages.errors import InputError, listing
from isoflop.messages.units import count, plural
from isoflop.storage.files import check_absent, replacing
from isoflop.storage.locks import lock_at

PARTS = ".parts"
PART_CHARS = 2**23  # what a kill can lose
BATCH_CHARS = 2**21  # what the tokenizer spreads over the cores at once
SAMPLE_CHARS_PER_ENTRY = 4000  # text to train the tokenizer on, for each vocabulary entry
MAX_SAMPLE_CHARS = 2**28
PROGRESS_SECONDS = 60

Say = Callable[[str], None]


def tokenize(
    sources: Sequence[str | Path],
    out: Path,
    *,
    vocab_size: int,
    tokenizer: str | None = None,
    holdout_fraction: float = 0.02,
    max_tokens: int | None = None,
    text_field: str = "text",
    say: Say = lambda line: None,
) -> Corpus:
    """Write the token files of `sources` to `out`. Without `tokenizer`, one is trained.

    The same call goes on after a kill, and shares the work with others that run at the same time.
    """
    check_holdout(holdout_fraction)
    files = source_files(sources, out, text_field)
    given = load_tokenizer(tokenizer) if tokenizer else None
    stamps = [file.stamp for file in files]
    text_rules = digest(given.to_str() if given else vocab_size, text_field, holdout_fraction)
    request = digest(stamps, text_rules, max_tokens)
    work, manifest = out / PARTS, out / MANIFEST

    def build() -> None:
        _check_two_documents(files, sources)
        # The parts go only after the manifest has come, so these files are another program's.
        if not work.exists() and not manifest.exists():
            check_absent(out, TOKENIZER, "train.bin", "holdout.bin")
        work.mkdir(parents=True, exist_ok=True)
        trained = work / f"{digest(stamps, text_rules)}.json"
        with lock_at(work / "tokenizer.lock"):
            encoder = given or _trained(files, trained, vocab_size, holdout_fraction, say)
        entries = max(encoder.get_vocab().values()) + 1
        parts = Parts(
            work,
            files,
            partial(_encode, encoder, dtype_for(entries), holdout_fraction),
            rules=digest(encoder.to_str(), text_field, holdout_fraction),
            part_chars=min(PART_CHARS, max_tokens or PART_CHARS),
            max_tokens=max_tokens,
        )
        done = parts.tokens_done()
        say(
            f"Tokenizing {plural(len(files), 'file')}"
            + (f", of which {count(done)} tokens are done" if done else "")
        )
        said = time.monotonic()
        for _ in parts.work():
            if manifest.exists():
                return
            if time.monotonic() - said > PROGRESS_SECONDS:
                say(f"{count(parts.tokens_done())} tokens so far")
                said = time.monotonic()
        with lock_at(work / "join.lock"):
            if manifest.exists():
                return
            for left_by_a_kill in out.glob(".partial-*"):
                left_by_a_kill.unlink()
            encoder.save(str(out / TOKENIZER))
            write_corpus(parts.documents(), out, entries, max_tokens, request=request)
        if parts.skipped:
            say(
                f"Skipped {plural(len(parts.skipped), 'file')} without Unicode or Western text: "
                f"{listing(sorted(parts.skipped), 3)}"
            )

    try:
        if not manifest.exists():
            build()
    except OSError:
        # The process that finishes deletes the parts, also under the feet of others.
        if not manifest.exists():
            raise
    shutil.rmtree(work, ignore_errors=True)
    if (corpus := Corpus.open(out)).request != request:
        check_unused(out)
    say(f"{count(corpus.train_tokens)} tokens to train on, {count(corpus.holdout_tokens)} held out")
    return corpus


def source_files(sources: Sequence[str | Path], out: Path, text_field: str) -> list[TextFile]:
    streamed = [str(source) for source in sources if str(source).startswith(hub.PREFIX)]
    local = [source for source in sources if str(source) not in streamed]
    files = text_files(local, text_field, outside=out)
    for source in dict.fromkeys(streamed):
        files += hub.dataset_files(source, text_field)
    return sorted(files, key=lambda file: place_in_order(file.name))


def _check_two_documents(files: list[TextFile], sources: Sequence[str | Path]) -> None:
    first = list(itertools.islice(texts_of(files, set()), 2))
    if len(first) < 2:
        raise InputError(
            f"The corpus {listing(sources)} "
            + ("is a single document" if first else "is empty")
            + f". A holdout needs two files or records, or {LONG_FILE_CHARS:,} characters of text."
        )


def _trained(
    files: list[TextFile], path: Path, vocab_size: int, holdout_fraction: float, say: Say
) -> Tokenizer:
    """The first process trains the tokenizer, and all read it from `path`."""
    if not path.exists():
        say(f"Training a tokenizer of {vocab_size:,} entries")
        texts = texts_of(files, set())
        training = (text for text in texts if not in_holdout(text.encode(), holdout_fraction))
        sample_chars = min(SAMPLE_CHARS_PER_ENTRY * vocab_size, MAX_SAMPLE_CHARS)
        encoder = train_tokenizer(next(batches(training, sample_chars), []), vocab_size)
        with replacing(path) as scratch:
            scratch.write_text(encoder.to_str(), encoding="utf-8")
    return Tokenizer.from_str(path.read_text(encoding="utf-8"))


def _encode(
    encoder: Tokenizer, dtype: np.dtype, holdout_fraction: float, texts: list[str]
) -> Iterator[Document]:
    end = end_marker(encoder)
    for batch in batches(texts, BATCH_CHARS):
        encodings = encoder.encode_batch_fast(batch, add_special_tokens=False)
        for text, encoding in zip(batch, encodings, strict=True):
            yield in_holdout(text.encode(), holdout_fraction), np.array(encoding.ids + end, dtype)
