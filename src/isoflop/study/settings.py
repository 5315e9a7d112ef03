"""Every setting of a study, as documented typed fields."""

import hashlib
import json
import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from isoflop.accounting import ASPECT_RATIO, PAPER_SHAPES, SizeConvention
from isoflop.errors import InputError, did_you_mean
from isoflop.study.schedule import ScheduleKind
from isoflop.study.values import (
    BySize,
    Count,
    Fraction,
    NonNegative,
    Number,
    Positive,
    Section,
    Whole,
    as_list,
)
from isoflop.units import count

# It goes into a batch script, where a line break would start a command.
Word = Annotated[str, Field(pattern=r"^[\w@%+=:,./|&\[\]-]+$")]
Ratio = Annotated[Number, Field(ge=1.05)]


def _either(section: Section, listed: str, low: str, high: str) -> None:
    """A grid is given as a list or as a range, never as both."""
    items, first, last = (getattr(section, key) for key in (listed, low, high))
    if bool(items) == bool(first or last) or bool(first) != bool(last):
        raise InputError(f"give either '{listed}', or '{low}' and '{high}'.")
    if first and first > last:
        raise InputError(f"'{low}' is above '{high}'.")


_SOURCE_KEYS = {
    "tokens": set[str](),
    "text": {"tokenizer", "text_field", "holdout_fraction", "max_tokens"},
    "token_files": {"dtype", "holdout_fraction", "max_tokens"},
}


class CorpusSettings(Section):
    model_config = ConfigDict(title="under [corpus]")

    tokens: Path | None = None
    """A folder that `isoflop tokenize` wrote."""
    text: Annotated[list[str], BeforeValidator(as_list)] = []
    """Or text to tokenize when the study starts."""
    token_files: Annotated[list[str], BeforeValidator(as_list)] = []
    """Or another tool's tokens: flat arrays of `dtype`, or OpenLM's tar shards."""
    dtype: Literal["uint16", "uint32"] | None = None
    tokenizer: str | None = None
    text_field: str = "text"
    holdout_fraction: Annotated[Fraction, Field(gt=0)] = 0.02
    max_tokens: Count | None = None
    max_epochs: Annotated[Number, Field(ge=1)] = 1
    """How often a run may see a sequence."""
    validation_tokens: Count = 160_000_000
    """The most holdout tokens to validate on."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        sources = [key for key in _SOURCE_KEYS if getattr(self, key)]
        if len(sources) != 1:
            raise InputError(
                "give one of 'text', 'tokens' (from isoflop tokenize) and 'token_files'."
            )
        others = set().union(*_SOURCE_KEYS.values()) - _SOURCE_KEYS[sources[0]]
        if unused := self.model_fields_set & others:
            raise InputError(f"'{min(unused)}' does not apply to '{sources[0]}'.")
        return self


def _named_shapes(value: Any) -> Any:
    return [(shape.depth, shape.width) for shape in PAPER_SHAPES] if value == "paper" else value


class ModelSettings(Section):
    model_config = ConfigDict(title="under [models]")

    shapes: Annotated[list[tuple[Count, Count]], BeforeValidator(_named_shapes)] = []
    """Pairs of depth and width, or "paper" for the paper's 16."""
    min_params: Annotated[Positive, Field(ge=100, le=1e14)] | None = None
    max_params: Annotated[Positive, Field(ge=100, le=1e14)] | None = None
    """Or the ends of a generated ladder, counted with the head."""
    ratio: Ratio = math.sqrt(2)
    aspect_ratio: Annotated[Number, Field(ge=1, le=1000)] = ASPECT_RATIO
    vocab_size: Count | None = None
    """By default that of the token files."""
    seq_len: Count = 2048
    heads: Count = 4
    ffn_multiple: Count = 256
    size_convention: SizeConvention = "with-head"
    """The N of C = 6ND."""

    @model_validator(mode="after")
    def _valid_shapes(self) -> Self:
        _either(self, "shapes", "min_params", "max_params")
        for _, width in self.shapes:
            if width % (2 * self.heads):
                raise InputError(
                    f"width {width} must be a multiple of 2 × heads = {2 * self.heads}."
                )
        return self


class BudgetSettings(Section):
    model_config = ConfigDict(title="under [budgets]")

    flops: Annotated[list[Positive], BeforeValidator(as_list)] = []
    min_flops: Positive | None = None
    max_flops: Positive | None = None
    ratio: Ratio = 2
    min_tokens_per_param: NonNegative = 1
    max_tokens_per_param: Positive = 100
    """A size is measured at a budget only inside this window (paper, section 3.4)."""
    adaptive: bool = False
    """Train only the sizes around each budget's forecast optimum. Each limit below turns it on."""
    bracket: Annotated[Count, Field(ge=3)] = 3
    total_flops: Positive | None = None
    total_hours: Positive | None = None
    """Of training, added up over the runs."""
    exponent_precision: Positive | None = None
    """The half-width of the exponent's interval at which to stop."""

    @property
    def is_adaptive(self) -> bool:
        return any((self.adaptive, self.total_flops, self.total_hours, self.exponent_precision))

    @model_validator(mode="after")
    def _valid_grid(self) -> Self:
        if not self.is_adaptive or self.flops or (self.min_flops and self.max_flops):
            _either(self, "flops", "min_flops", "max_flops")
        return self


class OptimizerSettings(Section):
    model_config = ConfigDict(title="under [optimizer]")

    lr: BySize
    batch_size: BySize | None = None
    """In sequences."""
    batch_tokens: BySize | None = None
    beta1: Fraction = 0.9
    beta2: BySize | None = None
    """By default 0.99, or 0.95 from batches of 2^19 tokens."""
    weight_decay: Fraction = 1e-4
    """Independent of the learning rate: the share that weights lose in a step at the peak rate."""
    z_loss: NonNegative = 1e-4
    max_grad_norm: Positive = 1


class ScheduleSettings(Section):
    model_config = ConfigDict(title="under [schedule]")

    kind: ScheduleKind
    warmup_tokens: BySize | None = None
    warmup_tokens_per_param: NonNegative | None = None
    decay_tokens: Positive | None = None
    """Where the long cosine ends."""
    final_lr_fraction: Annotated[Number, Field(ge=0, le=1)] = 0.01
    cooldown_fraction: Annotated[Fraction, Field(gt=0)] = 0.2

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if self.kind == "long-cosine" and not self.decay_tokens:
            raise InputError("a long cosine needs 'decay_tokens', the point where it ends.")
        return self


class TuningSettings(Section):
    model_config = ConfigDict(title="under [tuning]")

    search: Literal["descent", "grid"] = "descent"
    sizes: Annotated[Count, Field(ge=2)] = 3
    """How many are swept for the laws; one more checks them."""
    min_params: NonNegative = 0
    tokens_per_param: Positive = 20
    beta2: Annotated[
        list[Annotated[Fraction, Field(gt=0)]], BeforeValidator(as_list), Field(min_length=1)
    ] = [
        0.95,
        0.99,
        0.999,
    ]
    repeats: Annotated[Whole, Field(le=100)] = 3
    """Seeds for each size, to measure the noise."""


class CheckSettings(Section):
    model_config = ConfigDict(title="under [check]")

    factor: Annotated[Number, Field(gt=1, le=1e6)] = 4
    """The final run's budget over the ladder's largest."""


class LaunchSettings(Section):
    """Where and how runs are trained. None of this is part of a run's identity."""

    model_config = ConfigDict(title="under [launch]")

    launcher: Literal["local", "slurm"] = "local"
    device: Literal["auto", "cpu", "cuda"] = "auto"
    workers: Annotated[Count, Field(le=1024)] | None = None
    """Runs side by side; by default one for each core or GPU."""
    threads: Annotated[Count, Field(le=1024)] | None = None
    compile: bool | Literal["auto"] = "auto"
    micro_batch_size: Count | None = None
    activation_checkpointing: bool = False
    checkpoint_seconds: NonNegative = 300
    keep_checkpoints: Whole = 2
    mirror: Annotated[list[Literal["tensorboard", "wandb"]], BeforeValidator(as_list)] = []


class Resources(Section):
    """What one run of up to `max_params` asks of Slurm."""

    max_params: Positive = 1e59
    nodes: Count = 1
    gpus_per_node: Whole = 0
    processes_per_node: Count | None = None
    """By default one for each GPU."""
    cpus_per_process: Count = 1
    memory_gb: Positive | None = None
    minutes: Annotated[Count, Field(ge=2)] = 240


class SlurmSettings(Section):
    model_config = ConfigDict(title="under [slurm]")

    partition: Word | None = None
    account: Word | None = None
    max_parallel: Count = 256
    options: dict[Word, Word | int | bool] = {}
    """Any other options of sbatch."""
    resources: Annotated[list[Resources], BeforeValidator(as_list)] = [Resources()]

    def resources_for(self, params: float) -> Resources:
        if fitting := [entry for entry in self.resources if params <= entry.max_params]:
            return min(fitting, key=lambda entry: entry.max_params)
        raise InputError(
            f"No [[slurm.resources]] covers {count(params)} parameters. Add one without max_params."
        )


PLACEHOLDER = r"\{(\w+)\}"
CODE_ENDINGS = (".py", ".sh", ".yaml", ".yml", ".toml", ".json", ".gin", ".cfg", ".ini")
PLACEHOLDERS = (
    *("depth", "width", "heads", "ffn_width", "vocab_size", "seq_len", "lr", "batch_size", "beta1"),
    *("beta2", "weight_decay", "seed", "schedule", "warmup_steps", "decay_steps", "steps"),
    *("final_lr_fraction", "validation_steps", "tokens", "out"),
)


class TrainerSettings(Section):
    """The user's own code. Running the study runs it."""

    model_config = ConfigDict(title="under [trainer]")

    model: str | None = None
    optimizer: str | None = None
    """Factories, as `file.py:function` or `module:function`."""
    command: list[str] = []
    """Or a whole trainer, as a list of arguments with `{placeholders}`."""
    log: str = "."
    """Its log, or a folder of them, from `{out}`."""
    line_pattern: Annotated[list[str], BeforeValidator(as_list)] = []
    loss_column: str | None = None

    def fingerprint(self, base: Path) -> str | None:
        """Of the scripts and configurations that are named here, and of how the log is read."""
        factories = [name.rpartition(":")[0] for name in (self.model, self.optimizer) if name]
        names = [
            name if name.endswith(".py") else f"{name.replace('.', '/')}.py" for name in factories
        ]
        names += [
            word.rpartition("=")[2]
            for word in self.command
            if word.endswith(CODE_ENDINGS) and len(word) < 255
        ]
        contents = [(base / name).read_bytes() for name in names if (base / name).is_file()]
        if self.command:
            contents.append(json.dumps([self.log, self.line_pattern, self.loss_column]).encode())
        return hashlib.sha256(b"\0".join(contents)).hexdigest()[:16] if contents else None

    @model_validator(mode="after")
    def _valid_command(self) -> Self:
        if self.command and (self.model or self.optimizer):
            raise InputError("a command brings its own model and optimizer; give it or factories.")
        for name in re.findall(PLACEHOLDER, " ".join([*self.command, self.log])):
            if name not in PLACEHOLDERS:
                raise InputError(
                    f"unknown placeholder {{{name}}}. {did_you_mean(name, PLACEHOLDERS)}"
                )
        return self


class Study(Section):
    model_config = ConfigDict(title="at the top of the file, before any [section]")

    format: int = 1
    recipe: str = "tuned"
    folder: Path
    """Where results go; by default the study file's name with the ending `.study`."""
    seeds: Annotated[list[Whole], BeforeValidator(as_list), Field(min_length=1)] = [0]
    corpus: CorpusSettings = CorpusSettings.model_construct()
    models: ModelSettings
    budgets: BudgetSettings
    optimizer: OptimizerSettings
    schedule: ScheduleSettings
    tuning: TuningSettings | None = None
    check: CheckSettings | None = None
    trainer: TrainerSettings = TrainerSettings()
    launch: LaunchSettings = LaunchSettings()
    slurm: SlurmSettings = SlurmSettings()
    _base: Path = Path()
    _code_fingerprint: str | None = None
    _labels: dict[str, Any] = {}
    _arms: list["Study"] = []

    @property
    def code_fingerprint(self) -> str | None:
        """The trainer's, as it was when the study was loaded."""
        return self._code_fingerprint

    @property
    def labels(self) -> dict[str, Any]:
        """The columns that tell this arm from the others."""
        return self._labels

    @property
    def arms(self) -> list["Study"]:
        """All arms of the study file, of which the loaded study is the first."""
        return self._arms or [self]

    @property
    def base(self) -> Path:
        """The study file's folder."""
        return self._base

    @model_validator(mode="after")
    def _has_a_corpus(self) -> Self:
        if self.trainer.command and self.schedule.kind == "cooldown":
            raise InputError(
                "cooldown branches need the built-in trainer; a command can use cosine."
            )
        if "corpus" not in self.model_fields_set and not self.trainer.command:
            raise InputError(
                "[corpus] is missing. `isoflop init` writes a file with every section."
            )
        return self
