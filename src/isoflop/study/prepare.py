"""Finding a study's token files, or making them from its text."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

from isoflop.corpus.documents import BUILTIN, find_files
from isoflop.corpus.existing import adopt
from isoflop.corpus.tokens import MANIFEST, Corpus
from isoflop.errors import InputError
from isoflop.study.settings import Study

MAX_CODE_BYTES = 2**20


def token_folder(study: Study) -> Path | None:
    """Text is tokenized into a folder named after all that decides its tokens."""
    settings = study.corpus
    if not settings.text and not settings.token_files:
        return settings.tokens
    own_text = [source for source in settings.text + settings.token_files if source != BUILTIN]
    tokenizer = Path(settings.tokenizer or "")
    files = find_files(
        [*own_text, tokenizer] if settings.tokenizer and tokenizer.exists() else own_text
    )
    results = study.folder.resolve()
    decisive = [
        BUILTIN in settings.text,
        # A touched file is tokenized again; if its tokens are the same, so are the runs' ids.
        [
            (path.name, path.stat().st_size, int(path.stat().st_mtime))
            for path in files
            if results not in path.resolve().parents
        ],
        tokenizer.name or study.models.vocab_size,
        settings.model_dump(include={"dtype", "text_field", "holdout_fraction", "max_tokens"}),
    ]
    digest = hashlib.sha256(json.dumps(decisive, sort_keys=True).encode()).hexdigest()
    return study.folder / "tokens" / digest[:10]


def find_corpus(study: Study) -> Corpus | None:
    folder = token_folder(study)
    return Corpus.open(folder) if folder and (folder / MANIFEST).exists() else None


def prepare_corpus(study: Study, say: Callable[[str], None]) -> Corpus | None:
    """None for an outside trainer that brings its own data."""
    settings, folder, vocab_size = study.corpus, token_folder(study), study.models.vocab_size or 0
    if not folder:
        return None
    if settings.tokens or (folder / MANIFEST).exists():
        return Corpus.open(folder)
    if not settings.tokenizer and not vocab_size:
        raise InputError(
            "To prepare the corpus, set models.vocab_size, or for text corpus.tokenizer."
        )
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        if (folder / MANIFEST).exists():  # another process was first
            return Corpus.open(folder)
        shared = {
            "vocab_size": vocab_size,
            **settings.model_dump(include={"holdout_fraction", "max_tokens"}),
        }
        if settings.token_files:
            return adopt(settings.token_files, folder, dtype=settings.dtype, **shared)
        from isoflop.corpus.build import tokenize

        return tokenize(
            settings.text,
            folder,
            tokenizer=settings.tokenizer,
            text_field=settings.text_field,
            say=say,
            **shared,
        )


def code_fingerprint(study: Study) -> str | None:
    """Of the scripts that the study names, so that editing one never reuses old results."""
    trainer = study.trainer
    factories = [name.rpartition(":")[0] for name in (trainer.model, trainer.optimizer) if name]
    names = [name if name.endswith(".py") else f"{name.replace('.', '/')}.py" for name in factories]
    # A program named by its full path, such as the interpreter, is no part of the study.
    names += [word for word in trainer.command if len(word) < 255 and not Path(word).is_absolute()]
    files = [
        path
        for name in names
        if (path := study.base / name).is_file() and path.stat().st_size < MAX_CODE_BYTES
    ]
    return (
        hashlib.sha256(b"\0".join(map(Path.read_bytes, files))).hexdigest()[:16] if files else None
    )
