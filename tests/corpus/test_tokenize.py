import gzip
import json
import shutil

import numpy as np
import pandas as pd
import pyarrow
import pytest
from tokenizers import Tokenizer

from isoflop import InputError
from isoflop.corpus.documents import BUILTIN, PIECE_CHARS, find_files, read_documents
from isoflop.corpus.tokens import Corpus

TEXTS = [f"Document {number}: café, naïve.\nSecond line {number**2}." for number in range(40)]


def documents(corpus, split):
    tokenizer = Tokenizer.from_file(str(corpus.folder / "tokenizer.json"))
    text = tokenizer.decode(corpus.tokens(split).tolist(), skip_special_tokens=False)
    return text.split("<|endoftext|>")[:-1]


def test_tokens_decode_to_whole_documents_each_on_one_side(corpus, text_folder):
    train, holdout = documents(corpus, "train"), documents(corpus, "holdout")
    assert sorted(train + holdout) == sorted(path.read_text() for path in text_folder.iterdir())
    assert 4 <= len(holdout) <= 24


def test_every_format_gives_the_same_tokens(cli, tmp_path):
    lines = "\n".join(json.dumps({"text": text}) for text in TEXTS)
    (tmp_path / "a.jsonl").write_text(lines)
    (tmp_path / "b.jsonl.gz").write_bytes(gzip.compress(lines.encode()))
    (tmp_path / "c.jsonl").write_text(lines + "\n\n", encoding="utf-16", newline="\r\n")
    with pyarrow.output_stream(tmp_path / "d.jsonl.zst", compression="zstd") as file:
        file.write(lines.encode())
    pd.DataFrame({"text": TEXTS}).to_parquet(tmp_path / "e.parquet")
    fingerprints = set()
    for path in list(tmp_path.iterdir()):
        assert cli("tokenize", path, "--vocab-size", 300, "--out", f"{path}.out").code == 0
        fingerprints.add(Corpus.open(tmp_path / f"{path.name}.out").fingerprint)
    assert len(fingerprints) == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_text_in_any_encoding(tmp_path, encoding):
    (path := tmp_path / "a.txt").write_text(TEXTS[0], encoding=encoding, newline="\r\n")
    assert list(read_documents(path, "text")) == [TEXTS[0]]


def test_a_long_file_is_cut_at_line_ends_and_nothing_is_lost(tmp_path):
    text = "".join(f"line {number}\n" for number in range(60_000))
    (path := tmp_path / "long.txt").write_text(text)
    pieces = list(read_documents(path, "text"))
    assert "".join(pieces) == text
    assert all(piece.endswith("\n") and len(piece) <= PIECE_CHARS for piece in pieces)


def test_an_existing_tokenizer_is_used_without_its_truncation(cli, corpus, text_folder, tmp_path):
    tokenizer = Tokenizer.from_file(str(corpus.folder / "tokenizer.json"))
    tokenizer.enable_truncation(5)
    tokenizer.save(str(path := tmp_path / "tokenizer.json"))
    cli(
        "tokenize",
        text_folder,
        "--tokenizer",
        path,
        "--holdout-fraction",
        "0,1",
        "--out",
        tmp_path / "out",
    )
    assert np.array_equal(Corpus.open(tmp_path / "out").tokens("train"), corpus.tokens("train"))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.txt", b"  \n", "is empty"),
        ("a.txt", b"one short text", "single document"),
        ("a.bin", bytes(range(256)) * 9, "not text"),
        ("a.txt", "Закон масштабирования".encode("cp1251"), "UTF-8"),
        ("a.jsonl", b'{"body": "x"}', "--text-field"),
        ("a.jsonl", b'{"text": "x"}\n{"te', "line 2"),
        ("a.txt.gz", gzip.compress(b"x" * 99, mtime=0)[:-9], "cannot be read"),
    ],
)
def test_bad_corpora_are_refused(cli, tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    assert cli("tokenize", tmp_path / name, "--out", tmp_path / "out").refuses(words)


def test_token_files_are_never_overwritten_and_damage_is_noticed(
    cli, corpus, text_folder, tmp_path
):
    assert cli("tokenize", text_folder, "--out", corpus.folder).refuses("already holds")
    copy = shutil.copytree(corpus.folder, tmp_path / "copy")
    (copy / "train.bin").write_bytes(b"\0\0")
    with pytest.raises(InputError, match="do not match"):
        Corpus.open(copy)


def test_the_builtin_corpus_is_installed_python_source():
    assert {"argparse.py", "frame.py"} <= {path.name for path in find_files([BUILTIN])}
