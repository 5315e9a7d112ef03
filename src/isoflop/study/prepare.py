"""Finding a study's token files, or making them from its text."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

from isoflop.corpus.documents import BUILTIN, find_files
from isoflop.corpus.tokens import MANIFEST, Corpus
from isoflop.errors import InputError
from isoflop.study.settings import Study


def token_folder(study: Study) -> Path:
    """Text is tokenized into a folder named after all that decides its tokens."""
    settings = study.corpus
    if settings.tokens:
        return settings.tokens
    own_text = [source for source in settings.text if source != BUILTIN]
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
        settings.model_dump(include={"text_field", "holdout_fraction", "max_tokens"}),
    ]
    digest = hashlib.sha256(json.dumps(decisive, sort_keys=True).encode()).hexdigest()
    return study.folder / "tokens" / digest[:10]


def find_corpus(study: Study) -> Corpus | None:
    folder = token_folder(study)
    return Corpus.open(folder) if (folder / MANIFEST).exists() else None


def prepare_corpus(study: Study, say: Callable[[str], None]) -> Corpus:
    settings, folder = study.corpus, token_folder(study)
    if settings.tokens or (folder / MANIFEST).exists():
        return Corpus.open(folder)
    if not settings.tokenizer and not study.models.vocab_size:
        raise InputError("To tokenize corpus.text, set models.vocab_size or corpus.tokenizer.")
    from isoflop.corpus.build import tokenize

    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        return find_corpus(study) or tokenize(
            settings.text,
            folder,
            vocab_size=study.models.vocab_size or 0,
            tokenizer=settings.tokenizer,
            holdout_fraction=settings.holdout_fraction,
            max_tokens=settings.max_tokens,
            text_field=settings.text_field,
            say=say,
        )
