import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from isoflop.corpus.order import draw, shuffled


@given(st.integers(1, 3000), st.integers(0, 2**40))
def test_each_epoch_holds_every_sequence_once(total, seed):
    for epoch in shuffled(np.arange(2 * total), total, seed).reshape(2, total):
        assert sorted(epoch) == list(range(total))


def test_single_sequences_are_shuffled_and_seeds_and_epochs_differ():
    first, second = shuffled(np.arange(20_000), 10_000, 0).reshape(2, -1)
    for other in (
        np.arange(10_000),
        np.roll(first, 1),
        second,
        shuffled(np.arange(10_000), 10_000, 1),
    ):
        assert abs(np.corrcoef(first, other)[0, 1]) < 0.04


def test_any_stretch_can_be_drawn_on_its_own():
    tokens = np.arange(1001, dtype=np.uint16)
    whole = draw(tokens, 10, 3, 0, 100)
    assert np.array_equal(whole[40:47], draw(tokens, 10, 3, 40, 47))
    assert sorted(whole[:, 1:].ravel()) == list(range(1, 1001))
