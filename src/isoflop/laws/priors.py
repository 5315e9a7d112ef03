"""What the default forecaster believes before it sees any runs (docs/forecaster.md)."""

from dataclasses import dataclass

# The centres of these two priors are Hoffmann et al.'s findings, which Porian et al. confirm.
TOKENS_PER_PARAM = 20
SIZE_EXPONENT = 0.5


@dataclass(frozen=True)
class Priors:
    """Widths and drifts are scales of Student's t, in natural logs unless said otherwise."""

    slope: float
    """The share by which the best loss falls for a factor of e in compute."""
    slope_width: float
    decay: float
    """The rate at which that slope decays, over the square root of the slope."""
    tokens_per_param_width: float
    size_exponent_width: float
    """In logits."""
    curvature: float
    """α + β, which sets how much a wrong size costs."""
    curvature_width: float
    usual_miss: float
    """By how much a study misses its own largest runs, for each factor of e in reach."""
    loss_drift: float
    """How far a usual study's loss strays from its law, over the root of the log reach."""

    @property
    def size_drift(self) -> float:
        """Beyond the runs, the size exponent strays by half its prior's width (4 logits to 1)."""
        return self.size_exponent_width / 8


# `python benchmarks/priors.py STUDIES` derives these from 33 public scaling studies.
LEARNED = Priors(
    slope=0.0455,
    slope_width=0.405,
    decay=0.313,
    tokens_per_param_width=1.21,
    size_exponent_width=0.344,
    curvature=1.18,
    curvature_width=0.42,
    usual_miss=0.00517,
    loss_drift=0.00577,
)
