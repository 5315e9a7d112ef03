"""The active and the total size of a mixture of experts, and the corpus under its other name."""

import numpy as np
import pandas as pd
import pytest

import isoflop

SIZES = np.array([2e7, 8e7, 3e8, 1e9])
EMBEDDINGS = 2 * 50_000 * np.array([384, 640, 1024, 2048])


def runs(**columns):
    return pd.DataFrame({**columns, "tokens": 20 * SIZES, "loss": [4.0, 3.4, 3.0, 2.7]})


@pytest.mark.parametrize(
    ("active", "total"),
    [
        ("active_params", "total_params"),
        ("N_a", "N"),
        ("Na", "N"),
        ("n_active", "n_params"),
        ("N_act", "N_total"),
        ("activated_params", "params"),
        ("params", "total_params"),
        ("N", "N_total"),
    ],
)
def test_both_sizes_are_read_and_written(active, total, tmp_path):
    table = isoflop.read(runs(**{total: 4 * SIZES, active: SIZES}))
    table.save(tmp_path / "a.csv")
    for own in (table, isoflop.read(tmp_path / "a.csv")):
        assert list(own.frame.params) == list(SIZES)
        assert list(own.frame.total_params) == list(4 * SIZES)
        assert "total_params" in own.columns
        assert not own.findings


@pytest.mark.parametrize(
    ("columns", "size"),
    [
        ({"total_params": SIZES}, SIZES),
        ({"total_params": SIZES + EMBEDDINGS, "non_embedding_params": SIZES}, SIZES + EMBEDDINGS),
        ({"total_params": SIZES + EMBEDDINGS, "params": SIZES}, SIZES),
    ],
)
def test_the_total_of_a_dense_model_has_no_role(columns, size, tmp_path):
    table = isoflop.read(runs(**columns), where="total_params>1M")
    table.save(tmp_path / "a.csv")
    for own in (table, isoflop.read(tmp_path / "a.csv")):
        assert list(own.frame.params) == list(size)
        assert "total_params" not in own.frame


def test_a_total_is_given_like_any_role():
    def totals(frame, **options):
        return list(isoflop.read(frame, **options).frame.total_params)

    named = runs(params=SIZES, held=[0.1, 0.4, np.nan, 8])
    column = {"total_params": "held:billions"}
    assert totals(named, column=column) == [1e8, 4e8, 3e8, 8e9]
    assert totals(named, column=column, where="total_params>1B") == [8e9]
    assert totals(named, set={"total_params": "2B"}) == [2e9] * 4
    assert totals(runs(**{"N_a (M)": SIZES / 1e6, "N (B)": [1, 2, 3, 4]})) == [1e9, 2e9, 3e9, 4e9]
    ignored = isoflop.read(runs(N_a=SIZES, total_params=8 * SIZES), column={"total_params": ""})
    assert "total_params" not in ignored.frame


def test_a_total_below_the_active_size_is_refused():
    with pytest.raises(isoflop.InputError, match=r"500M parameters in total.*1B active"):
        isoflop.read(runs(active_params=SIZES, total_params=5e8))


def test_unique_tokens_names_the_corpus():
    frame = runs(params=SIZES, corpus_tokens=[1e9, 1e9, 2e9, 2e9], pool=7e9, run="on-3B")
    assert isoflop.read(frame, where="unique_tokens=2B").rows == 2
    for options, value in [
        ({"set": {"unique_tokens": "5B"}}, 5e9),
        ({"column": {"unique_tokens": "pool"}}, 7e9),
        ({"name_pattern": "on-{unique_tokens}"}, 3e9),
    ]:
        assert set(isoflop.read(frame, **options).frame.corpus_tokens) == {value}
