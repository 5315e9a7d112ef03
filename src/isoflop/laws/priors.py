"""What the default forecaster believes before it sees any runs (docs/forecaster.md)."""

from dataclasses import dataclass

# The centres of these two priors are Hoffmann et al.'s findings, which Porian et al. confirm.
TOKENS_PER_PARAM = 20
SIZE_EXPONENT = 0.5


@dataclass(frozen=True)
class Priors:
    """Widths and errors are scales of Student's t, in natural logs unless said otherwise."""

    loss_exponent: float
    loss_exponent_width: float
    curvature: float
    """α + β, which sets how much a wrong size costs."""
    curvature_width: float
    reducible_share: float
    """The share of the loss above the floor, at a study's largest budget."""
    tokens_per_param_width: float
    size_exponent_width: float
    """In logits."""
    loss_error: float
    """How far the loss strays from the surface as soon as a run is larger than all before."""
    loss_drift: float
    """The share of the loss's slope by which that strays beyond the runs."""
    size_error: float
    size_drift: float
    """How far the exponent of the best size strays beyond the runs."""


# `python benchmarks/priors.py` derives these from twenty public scaling studies.
LEARNED = Priors(
    loss_exponent=0.112,
    loss_exponent_width=0.305,
    curvature=1.14,
    curvature_width=0.419,
    reducible_share=0.338,
    tokens_per_param_width=0.942,
    size_exponent_width=0.312,
    loss_error=0.007,
    loss_drift=0.02,
    size_error=0.0726,
    size_drift=0.0314,
)
