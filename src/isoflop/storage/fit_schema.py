"""The fields of a saved fit of format 3 (docs/formats.md).

These classes are the format. A field may be added with a default; any other change takes a new
format number, and a migration in `api/saved.py`.
"""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    PlainSerializer,
    PositiveFloat,
)

# An estimate in entry 0, followed by draws from its distribution.
Draws = Annotated[
    list[FiniteFloat],
    Field(min_length=2),
    BeforeValidator(lambda value: value.tolist() if isinstance(value, np.ndarray) else value),
    AfterValidator(np.array),
    PlainSerializer(lambda array: array.tolist()),
]
# Null where the runs do not give it.
Amount = Annotated[
    float,
    BeforeValidator(lambda value: np.nan if value is None else value),
    PlainSerializer(lambda value: None if np.isnan(value) else value),
]
Floats = tuple[float, ...]
Pair = tuple[float, float]
Range = tuple[PositiveFloat, PositiveFloat]
# JSON has no infinity, which is what a column without a limit holds, so it is left out.
Columns = Annotated[
    dict[str, float],
    AfterValidator(lambda columns: {name: x for name, x in columns.items() if np.isfinite(x)}),
]
Group = dict[str, str | float | int | bool | None]


class Record(BaseModel):
    model_config = ConfigDict(from_attributes=True, defer_build=True)


class Estimate(Record):
    value: float
    low: float
    high: float


class Finding(Record):
    code: str
    severity: Literal["error", "warning", "info"]
    message: str
    bias: str = ""
    remedy: str = ""
    evidence: dict[str, float] = {}


class NotChecked(Record):
    code: str
    needs: tuple[str, ...]


class Spread(Record):
    first: float
    last: float
    error: Draws
    bend: Draws


class Drift(Record):
    first: float
    last: float
    error: Draws
    shift: Draws
    rate: Draws


class Walk(Record):
    first: float
    last: float
    unit: Draws
    error: float
    walk: float
    rate: float


class PowerLaw(Record):
    centre: float
    level: Draws
    slope: Draws


class Extrapolation(Record):
    fitted_to_flops: float
    flops: float
    forecast: float
    measured: float
    gain: float


class LossLaw(Record):
    floor: Draws
    excess: PowerLaw
    check: Extrapolation | None = None


class IsoflopCurve(Record):
    curvature: Draws
    exponent: float


class Surface(Record):
    floor: Draws
    size_level: Draws
    data_level: Draws
    size_power: Draws
    data_power: Draws
    coupling: Draws | None = None


class TokenCost(Record):
    level: PositiveFloat
    linear: float
    square: float
    sizes: Range


class Term(Record):
    name: str


class _Law(Record):
    cost: TokenCost
    flops_range: Range
    size_drift: Spread | Drift | Walk | None = None
    loss_drift: Spread | Drift | Walk | None = None
    tokens_per_param_range: Range | None = None
    scatter: float | None = None
    surprise: float | None = None
    converged: bool = True


class MinimaLaw(_Law):
    kind: Literal["minima"]
    params_law: PowerLaw
    loss_law: LossLaw
    curve: IsoflopCurve


class SurfaceLaw(_Law):
    kind: Literal["surface"]
    surface: Surface
    terms: tuple[Term, ...] = ()
    term_draws: dict[str, Draws] = {}
    given: Columns = {}
    shared: Columns = {}
    amounts: dict[str, Pair] = {}


Law = Annotated[MinimaLaw | SurfaceLaw, Field(discriminator="kind")]


class Curve(Record):
    params: Floats
    tokens: Floats
    loss: Floats


class Optimum(Record):
    flops: float
    params: Estimate
    tokens: Estimate
    loss: Estimate
    log_std: float | None
    used: bool
    reason: str | None
    curve: Curve
    warmup_tokens: float | None = None


class Accuracy(Record):
    max_flops: float
    cost_flops: float
    exponent: Estimate
    error: float


class Shape(Record):
    depth: int
    width: int
    vocab_size: int
    seq_len: int
    heads: int
    ffn_multiple: int


class Noise(Record):
    losses: Floats
    stds: Floats
    source: str
    dof: int | None = None
    measured: tuple[Pair, ...] = ()
    group: Group = {}


class HparamLaw(Record):
    log_coefficient: Draws
    params_power: Draws
    tokens_power: Draws


class BestSetting(Record):
    params: float | None
    tokens: float | None
    lr: float | None
    batch_size: float | None
    beta2: float | None
    loss: float
    lr_bracketed: bool
    batch_bracketed: bool
    used: bool
    law_excess_loss: float | None
    trials: tuple[tuple[float, float, float], ...]
    width: float | None = None
    settings: dict[str, float] = {}
    unbracketed: tuple[str, ...] = ()


class FixedBeta2(Record):
    beta2: float
    lr_exponent: Estimate | None
    batch_size_exponent: Estimate | None
    worst_excess_loss: float


class Hparams(Record):
    lr: HparamLaw | None
    batch_size: HparamLaw | None
    batch_unit: str
    warmup_tokens: HparamLaw | None
    beta2: tuple[Pair, ...]
    params_range: Pair
    tokens_range: Pair
    source: str
    optima: tuple[BestSetting, ...] = ()
    fixed_beta2: tuple[FixedBeta2, ...] = ()
    findings: tuple[Finding, ...] = ()
    group: Group = {}
    selection: str | None = None
    remarks: tuple[str, ...] = ()
    ratio_range: Pair | None = None
    seq_len: float | None = None
    smallest_batch: float | None = None
    whole_batches: bool = False
    settings: dict[str, HparamLaw | None] = {}
    size: str | None = "params"


class IdealTuning(Record):
    exponent: Estimate
    observed_exponent: Estimate
    largest_excess_loss: float


class Link(Record):
    best_loss: float
    chance: Draws
    ceiling: Draws
    height: Draws
    steepness: Draws
    bend: Draws
    drift: Draws
    late_rate: Draws
    error: Draws
    noise: float
    is_clear: bool


class Path(Record):
    column: str
    law: Law | None
    link: Link | None = None


class Metric(Record):
    name: str
    kind: Literal["accuracy", "error", "loss", "perplexity"]
    full_marks: float
    paths: tuple[Path, ...]
    flops: Floats
    values: Floats
    doubt: Literal["at-chance", "too-noisy"] | None = None
    findings: tuple[Finding, ...] = ()


class Family(Record):
    sizes: Range
    deepening: Annotated[float, Field(ge=0, le=1)]


class ShownRun(Record):
    name: str
    params: Amount
    tokens: Amount
    flops: Amount
    loss: float
    left_out: str = ""
    terms: tuple[tuple[str, str | float], ...] = ()


class Rates(Record):
    tokens: Draws
    lr: Draws


class LoggedCurve(Record):
    run: str
    params: PositiveFloat
    batch_tokens: PositiveFloat | None
    rates: Rates
    tokens: Draws
    loss: Draws
    noise: Draws


class CurveLaw(Record):
    curves: Annotated[tuple[LoggedCurve, ...], Field(min_length=1)]
    theta: dict[str, Draws]
    scatter: float
    seed: int


class Source(Record):
    path: str
    sha256: str | None


class Provenance(Record):
    sources: tuple[Source, ...]
    options: dict[str, Any]
    version: str


class Doubt(Record):
    finding: Finding
    law: Law


class Fit(Record):
    law: Law
    forecaster: Law | None = None
    """Absent where it is `law`."""
    r2: float
    optima: tuple[Optimum, ...]
    largest_shape: Shape
    method: str
    interval: str
    noise: Noise
    seed: int
    size_convention: Literal["with-head", "no-head", "with-attention", "exact", "total"] | None
    cost_flops: float
    surface: Surface | None = None
    accuracy: tuple[Accuracy, ...] = ()
    hparams: Hparams | None = None
    ideal_tuning: IdealTuning | None = None
    findings: tuple[Finding, ...] = ()
    not_checked: tuple[NotChecked, ...] = ()
    group: Group = {}
    provenance: Provenance | None = None
    loss_unit: Literal["nats", "bits-per-token", "bits-per-byte", "bits-per-character"] = "nats"
    from_perplexity: bool = False
    metrics: tuple[Metric, ...] = ()
    runs: tuple[ShownRun, ...] = ()
    family: Family | None = None
    largest_settings: dict[str, PositiveFloat] = {}
    axis: Literal["params", "tokens", "flops"] | None = None
    """The one amount that the runs give. The law is then that of a ladder of stand-ins."""
    growth: Annotated[float, Field(ge=0, le=1)] = 1
    """The power of `axis` as which the stand-in for the other of size and tokens grows."""
    doubt: Doubt | None = Field(None, validation_alias=AliasChoices("doubt", "_doubt"))
    curves: tuple[CurveLaw, ...] = Field((), validation_alias=AliasChoices("curves", "_curves"))
