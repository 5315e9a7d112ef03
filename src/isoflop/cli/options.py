"""The options that every command shares which reads or fits runs."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from isoflop.cli.output import say
from isoflop.messages.errors import InputError
from isoflop.messages.spelling import Value

if TYPE_CHECKING:
    from isoflop.runs.table import RunTable

# The parser takes a lone `-` for an option, so it travels under this name.
STDIN = "<stdin>"

Runs = Annotated[
    list[str],
    Parameter(
        help="Tables, logs, study folders or wandb://ENTITY/PROJECT; - is standard input.",
        json_list=False,
    ),
]
By = Annotated[
    list[str] | None,
    Parameter(help="Take each value of this column on its own. Repeatable.", json_list=False),
]
Json = Annotated[bool, Parameter(help="Print the result as JSON.")]


def as_flag(name: str, value: Value) -> str:
    flag = f"--{name.replace('_', '-')}"
    if isinstance(value, Mapping):
        return " ".join(as_flag(name, f"{role}={given}") for role, given in value.items())
    return flag if value is None else f"{flag} {shlex.quote(str(value))}"


def _pairs(items: list[str], option: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items:
        role, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"{option} takes ROLE=VALUE, and '{item}' has no '='.")
        if pairs.setdefault(role, value) != value:
            raise InputError(f"{option} gives '{role}' twice. Keep one.")
    return pairs


@Parameter(name="*", group=Group("Reading", sort_key=1), json_list=False)
@dataclass
class Reading:
    where: list[str] = field(default_factory=list)
    """Keep the rows where COLUMN=VALUE; also < <= > >= !=. Repeatable."""
    column: list[str] = field(default_factory=list)
    """ROLE=NAME: the column that plays a role. Repeatable."""
    set: list[str] = field(default_factory=list)
    """NAME=VALUE: a role or any other column, for every row. Repeatable."""

    join: str | None = None
    """A side table with a row for each run, for what the logs lack."""
    name_pattern: list[str] = field(default_factory=list)
    """Takes values from run and folder names, as in 'gpt-{params}'. Repeatable."""
    line_pattern: list[str] = field(default_factory=list)
    """Reads any text log, as in 'step {step} loss {loss}'. Repeatable."""
    encoding: str | None = None
    """The encoding of text that is not Unicode, such as shift_jis, gbk or cp1251."""

    def keywords(self) -> dict[str, Any]:
        pairs = {"column": _pairs(self.column, "--column"), "set": _pairs(self.set, "--set")}
        return vars(self) | pairs

    def read(self, runs: list[str], *, in_full: bool = False) -> "RunTable":
        from isoflop.runs.load import read

        table = read(["-" if source == STDIN else source for source in runs], **self.keywords())
        say(str(table) if in_full else table.brief())
        return table


@Parameter(name="*", group=Group("Question", sort_key=0), json_list=False)
@dataclass
class Asking:
    flops: list[str] | None = None
    """The budget. Repeatable."""
    gpus: str | None = None
    """Or this many devices (default: 1)."""
    gpu: str | None = None
    """Their type, such as A100 or H100, or their peak FLOP/s, such as 989T."""
    hours: str | None = None
    """How long they run: hours, or a time such as 10d or 6w."""
    utilization: Annotated[str | None, Parameter(alias="--utilisation")] = None
    """The share of their peak that training reaches (default: 0.4)."""
    loss: str | None = None
    """Or a target loss, for the budget that reaches it."""
    params: str | None = None
    """A fixed size, to see its price."""
    tokens: str | None = None
    """A fixed amount of data, to see its price."""
    tokens_per_param: str | None = None
    """A fixed ratio, with --flops or --params."""
    inference_tokens: str | None = None
    """The tokens that the model will serve."""
    unique_tokens: str | None = None
    """How much data there is, or unlimited (default: the table's corpus)."""
    total_params: str | None = None
    """The size with all experts; --params is the active one."""
    max_total_params: str | None = None
    """Or the most that it may be."""
    schedule: str | None = None
    """constant, cosine, cooldown[:FRACTION], or a table of lr by tokens or step."""
    batch_tokens: str | None = None
    """A batch that the cluster dictates, for the rate that suits it."""
    level: str | None = None
    """The level of the intervals, such as 0.8 or 80% (default: 0.95)."""

    def keywords(self) -> dict[str, Any]:
        """A single budget is a single question."""
        flops = self.flops if len(self.flops or ()) > 1 else next(iter(self.flops or ()), None)
        return vars(self) | {"flops": flops}


@Parameter(name="*", group=Group("Fitting", sort_key=2), json_list=False)
@dataclass
class Fitting:
    by: By = None
    size: Literal["with-head", "no-head", "with-attention", "exact", "total"] | None = None
    """Refit with sizes counted in this convention."""
    method: (
        Literal["auto", "coupled", "akima", "parabola", "envelope", "surface", "surface-tied"]
        | None
    ) = None
    """auto (default) forecasts with the coupled surface. The others are published estimators."""
    interval: Literal["calibrated", "paper"] | None = None
    """calibrated (default), or paper for loss noise alone."""
    noise: str | None = None
    """A loss's standard deviation, a file of repeats, ramp, ramp-openwebtext2 or auto (default)."""
    seed: int | None = None
    """The seed of the random draws (default: 0)."""
    sweep: str | None = None
    """A hyperparameter sweep, for advice and for the law under ideal tuning."""
    metric: list[str] | None = None
    """A column of scores or of another loss to forecast too, such as 'acc_*'. Repeatable."""

    def keywords(self) -> dict[str, Any]:
        """Those that were given."""
        return {name: value for name, value in vars(self).items() if value not in (None, [])}
