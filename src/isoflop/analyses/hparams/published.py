"""The settings of Porian et al. (section 3.5), for a model that nothing else speaks for."""

import numpy as np

from isoflop.accounting.shapes import PAPER_SHAPES
from isoflop.analyses.hparams.records import HparamLaw
from isoflop.analyses.hparams.result import Hparams


def _in_size(coefficient: float, exponent: float) -> HparamLaw:
    return HparamLaw(*(np.full(2, float(value)) for value in (np.log(coefficient), exponent, 0)))


LR, BATCH, SEQ_LEN = _in_size(3.69, -0.360), _in_size(0.000374, 0.703), 2048
PAPER = Hparams(
    LR,
    BATCH,
    "sequences",
    _in_size(1, 1),
    ((1.49e8, 0.99), (2.21e8, 0.95)),
    (PAPER_SHAPES[0].size(), PAPER_SHAPES[-1].size()),
    (1e8, 1.4e10),
    "the paper's sweep, with sequences of 2,048 tokens",
    whole_batches=True,
    seq_len=SEQ_LEN,
)
