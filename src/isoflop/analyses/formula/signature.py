"""Which arguments of a function are columns and which are parameters, and how it is called."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from isoflop.analyses.formula.table import Table
from isoflop.laws.engine.objective import Values
from isoflop.messages.errors import InputError, did_you_mean
from isoflop.runs.table import Floats

Bounds = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]
MOST_PARAMETERS = 100


@dataclass(frozen=True, eq=False)
class Formula:
    function: Callable[..., Any]
    columns: dict[str, str | tuple[str, ...]]
    """For each argument, its column or its family of columns."""
    places: dict[str, int | slice]
    """Of each parameter in θ."""
    start: Floats
    low: Floats
    high: Floats

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "the formula")

    @cached_property
    def labels(self) -> list[str]:
        """Of the entries of θ: `floor`, `t[0]`, `t[1]`."""
        return [
            name if isinstance(at, int) else f"{name}[{entry}]"
            for name, at in self.places.items()
            for entry in range(1 if isinstance(at, int) else at.stop - at.start)
        ]

    @property
    def free(self) -> np.ndarray:
        return self.low < self.high

    @property
    def fewest_rows(self) -> int:
        """Two more than can be fitted exactly, so that the noise shows."""
        return int(self.free.sum()) + 2

    def inputs(self, table: Table) -> dict[str, Floats]:
        return {name: table.numbers(columns) for name, columns in self.columns.items()}

    def __call__(self, theta: Floats, inputs: Values) -> Floats:
        """From θ of shape (…, parameters) to (…, rows), with NaN where the function has no value.

        The function is written for one set of parameters, so it is called once for each.
        """
        sets = np.clip(theta, self.low, self.high).reshape(-1, len(self.start))
        inputs, rows = _read_only(inputs), len(next(iter(inputs.values())))
        values = np.empty((len(sets), rows))
        with np.errstate(all="ignore"):
            for at, one in enumerate(sets):
                try:
                    values[at] = self._once(one, inputs)
                except (ArithmeticError, ValueError):
                    values[at] = np.nan
        return values.reshape(*theta.shape[:-1], rows)

    def _once(self, theta: Floats, inputs: Values) -> Any:
        return self.function(**inputs, **{name: theta[at] for name, at in self.places.items()})

    def check(self, table: Table) -> None:
        """Refuse a function that does not give each row a number from that row alone."""
        inputs, rows = self.inputs(table), len(table.frame)
        values = self._at_start(inputs)
        if values.shape != (rows,) or values.dtype.kind not in "fiu":
            raise InputError(
                f"{self.name} must return a real number for each row, in shape ({rows},), but "
                f"returns {values.dtype} in shape {values.shape}."
            )
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"{table.place(bad)}: {self.name} gives {values[bad][0]} at its starting values. "
                "Mend the row, or give others with `start`."
            )
        # A start of zeros would hide what a parameter multiplies.
        moved = self.start + 0.01 * np.where(self.start == 0, 1, self.start)
        for theta in (self.start, moved, 2 * self.start - moved):
            whole = self(theta, inputs)
            for row in (0, rows // 2, rows - 1):
                alone = self(theta, {name: column[[row]] for name, column in inputs.items()})[0]
                if np.isfinite(whole[row]) and not np.isclose(alone, whole[row], 1e-5, 0):
                    raise InputError(
                        f"{self.name} gives a row another value alone than among the others, so "
                        "it cannot forecast. Replace the likes of x.mean() by a constant, and "
                        "sum a family of columns with axis=1."
                    )

    def _at_start(self, inputs: Values) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self._once(self.start.copy(), _read_only(inputs)))
        except (ArithmeticError, ValueError, TypeError, IndexError, AttributeError) as error:
            shapes = {name: column.shape for name, column in inputs.items()}
            shapes |= {name: self.start[at].shape for name, at in self.places.items()}
            raise InputError(
                f"{self.name} fails at its starting values: {error}. Its arguments are read-only "
                f"NumPy arrays of shapes {', '.join(f'{k} {v}' for k, v in shapes.items())}."
            ) from error


def _read_only(inputs: Values) -> Values:
    return {name: np.broadcast_to(column, column.shape) for name, column in inputs.items()}


def declare(
    function: Callable[..., Any],
    table: Table,
    target: str,
    start: Mapping[str, ArrayLike] | None,
    bounds: Bounds | None,
) -> Formula:
    start, bounds = {} if start is None else start, {} if bounds is None else bounds
    defaults = _defaults(function)
    _check_names("start", start, defaults)
    given = {name: start.get(name, default) for name, default in defaults.items()}
    starts = {name: value for name, value in given.items() if value is not inspect.Parameter.empty}
    columns = {name: _columns(name, table, target) for name in given if name not in starts}
    if both := [name for name in starts if name in table.frame]:
        raise InputError(
            f"'{both[0]}' is both a column of {table.source} and a parameter. Rename the "
            "parameter, or take away its starting value to use the column."
        )
    if not starts or not columns:
        raise InputError(
            "A formula needs an argument that names a column, and a parameter with a starting "
            "value, as in: lambda params, a=400, alpha=0.3: a / params**alpha"
        )
    _check_names("bounds", bounds, starts)
    places: dict[str, int | slice] = {}
    blocks, size = [], 0
    for name, value in starts.items():
        blocks.append(block := _limited(name, value, bounds.get(name, (None, None))))
        places[name] = size if block.ndim == 1 else slice(size, size + len(block))
        size += block.size // 3
    if size > MOST_PARAMETERS:
        raise InputError(f"A formula may have {MOST_PARAMETERS} parameters, not {size:,}.")
    formula = Formula(function, columns, places, *np.vstack(blocks).T)
    if not formula.free.any():
        raise InputError("`bounds` holds every parameter fixed. Leave one to be fitted.")
    return formula


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    try:
        arguments = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise InputError(f"{function!r} does not name its arguments. Wrap it in a def.") from None
    for name, argument in arguments.items():
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise InputError(
                f"A formula's arguments are passed by name, and '{name}' cannot be. Write each "
                "one out, without *, ** or /."
            )
    return {name: argument.default for name, argument in arguments.items()}


def _check_names(option: str, given: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"`{option}` is a dict by parameter's name, not {type(given).__name__}.")
    for name in given:
        if name not in known:
            hint = did_you_mean(str(name), known)
            raise InputError(f"`{option}`: '{name}' is not a parameter of the formula. {hint}")


def _columns(name: str, table: Table, target: str) -> str | tuple[str, ...]:
    found = name if name in table.frame else table.family(name)
    if not found:
        stems = Counter(column.partition("_")[0] for column in table.frame)
        known = [*table.frame, *(stem for stem, count in stems.items() if count > 1)]
        raise InputError(
            f"The argument '{name}' is neither a column of {table.source} nor a parameter, which "
            f"has a default or an entry in `start`. {did_you_mean(name, known)}"
        )
    if target in ([found] if isinstance(found, str) else found):
        raise InputError(
            f"The argument '{name}' holds the target '{target}', so the formula would be given "
            "its own answer. Rename one of them, or choose another `target`."
        )
    return found


def _limited(name: str, value: Any, limits: Any) -> Floats:
    """The start and the two limits, along the last axis."""
    try:
        start = np.asarray(value)
    except ValueError:
        start = np.asarray(None)
    is_numeric = start.dtype.kind in "fiu" and start.ndim < 2 and start.size
    if not (is_numeric and np.isfinite(start).all()):
        raise InputError(f"'{name}' must start at a finite number or vector, not {value!r:.60}.")
    try:
        low, high = (
            np.broadcast_to(np.asarray(open_end if end is None else end, float), start.shape)
            for end, open_end in zip(limits, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"`bounds` of '{name}' must be (low, high), each a number, None or a vector as long "
            f"as the parameter, not {limits!r:.60}."
        ) from None
    if not ((low <= start) & (start <= high)).all():
        raise InputError(f"'{name}' starts at {value}, outside its bounds {limits}. Change either.")
    return np.stack([start, low, high], axis=-1)
