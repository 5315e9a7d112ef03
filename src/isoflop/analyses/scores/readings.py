"""A metric's values in the run table, with their kind and unit."""

from dataclasses import dataclass
from typing import cast, get_args

import numpy as np
import pandas as pd

from isoflop.analyses.scores.names import Kind, is_spread, kind_named, says_percent
from isoflop.laws.estimate import Floats
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import plural
from isoflop.runs.vocabulary.loss_units import NATS, SCALES

_BLANKS = ("", "-", "–", "—", "n/a", "na", "nan", "none", "null")
# A run that scores exactly 0 was not evaluated, if a worse one scores above this share.
_FAR_FROM_ZERO = 0.15
# A column that follows the loss this closely is no accuracy, unless it moves so little that a few
# runs at chance could have lined up by luck.
_FALLING, _LEAST_FALL = 0.7, 0.04


@dataclass(frozen=True, eq=False)
class Reading:
    name: str
    kind: Kind
    full_marks: float
    values: Floats
    """For each row, in the column's unit; NaN where it has none."""
    findings: tuple[Finding, ...] = ()

    @property
    def fitted(self) -> Floats:
        """A score as a fraction that rises, and a perplexity as a loss."""
        if self.kind == "perplexity":
            return np.log(self.values)
        share = self.values / self.full_marks
        return 1 - share if self.kind == "error" else share


def numbers(cells: pd.Series) -> tuple[Floats, bool]:
    """The values, and whether they carry a percent sign."""
    signed = False
    if not pd.api.types.is_numeric_dtype(cells):
        text = cells.astype("string").str.strip().fillna("")
        signed = bool(text.str.endswith("%").any())
        cells = pd.to_numeric(text.str.removesuffix("%"), errors="coerce")
        if len(unread := text[cells.isna() & ~text.str.lower().isin(_BLANKS)]):
            raise InputError(
                f"it holds '{unread.iloc[0][:40]}', which is no number. Empty such cells."
            )
    values = cells.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan), signed


def read_metric(name: str, hints: list[str], rows: pd.DataFrame) -> Reading:
    if is_spread(name) and not hints:
        raise InputError("it is the spread of a metric. Name the metric itself.")
    values, signed = numbers(rows[name])
    loss = rows["loss"].to_numpy()
    if np.isnan(values).all():
        raise InputError("no row with a loss has a value in it. Put both in the same rows.")
    if (lowest := np.nanmin(values)) < 0:
        raise InputError(
            f"it holds {lowest:g}, and neither a score nor a loss is negative. Leave a cell empty "
            "where a run has no value."
        )
    stated = next((cast(Kind, hint) for hint in hints if hint in get_args(Kind)), None)
    is_percent = "percent" in hints or signed or says_percent(name)
    findings = []
    if not (kind := stated or kind_named(name)):
        kind = _kind_shown(name, values, loss, is_percent)
        if kind != "accuracy":
            findings.append(_assumed(name, f"a{'n error rate' if kind == 'error' else ' loss'}"))
    if kind in ("loss", "perplexity"):
        least = 1 if kind == "perplexity" else 0
        return Reading(name, kind, 1, np.where(values > least, values, np.nan), tuple(findings))

    highest = np.nanmax(values)
    full_marks = 100 if "fraction" not in hints and (is_percent or highest > 1) else 1
    if highest > full_marks:
        raise InputError(
            f"it holds {highest:g}, and a score is at most {full_marks}. If it is a loss, say so "
            f"with {option('metric', f'{name}:loss')}."
        )
    if full_marks > 1 and not is_percent:
        _check_one_unit(name, values)
    elif full_marks == 1 and "fraction" not in hints and _among_percentages(name, rows):
        message = f"'{name}' is read as fractions, though the other scores are percentages."
        remedy = f"If it is in percent too, say so with {option('metric', f'{name}:percent')}."
        findings.append(Finding("metric-assumed", "warning", message, remedy=remedy))
    scored = loss[values > _FAR_FROM_ZERO * full_marks]
    if (blank := (values == 0) & (loss < scored.max(initial=0))).any():
        values = np.where(blank, np.nan, values)
        message = (
            f"'{name}' is exactly 0 in {plural(int(blank.sum()), 'row')} where worse runs are far "
            "from it, which is read as not evaluated."
        )
        findings.append(Finding("metric-missing", "warning", message))
    return Reading(name, kind, full_marks, values, tuple(findings))


def _kind_shown(name: str, values: Floats, loss: Floats, is_percent: bool) -> Kind:
    """The kind of a column whose name does not tell."""
    pairs = pd.DataFrame({"value": values, "loss": loss}).dropna()
    spread = np.nanmax(values) - np.nanmin(values)
    least = _LEAST_FALL * (100 if np.nanmax(values) > SCALES[NATS].most else 1)
    if not (spread > least and pairs.corr("spearman").iloc[0, 1] > _FALLING):
        return "accuracy"
    if is_percent or np.nanmax(values) <= 1:
        return "error"
    if np.nanmax(values) <= SCALES[NATS].most:
        return "loss"
    ways = " or ".join(option("metric", f"{name}:{kind}") for kind in ("error", "perplexity"))
    raise InputError(f"it falls with the loss, and its name does not say what it is. Use {ways}.")


def _assumed(name: str, kind: str) -> Finding:
    message = f"'{name}' falls with the loss, and is read as {kind}."
    ways = ", ".join(option("metric", f"{name}:{kind}") for kind in ("loss", "error", "accuracy"))
    return Finding("metric-assumed", "warning", message, remedy=f"To say what it is: {ways}")


def _check_one_unit(name: str, values: Floats) -> None:
    small, large = values[(values > 0) & (values <= 1)], values[values > 1]
    if len(small) and 20 * small.max() < large.min() and 50 * np.median(small) < large.max():
        raise InputError(
            f"it seems to mix fractions ({small.max():g}) and percentages ({large.min():g}). "
            f"Convert them, or if all are percentages use {option('metric', f'{name}:percent')}."
        )


def _among_percentages(name: str, rows: pd.DataFrame) -> bool:
    others = (other for other in rows if other != name and kind_named(other) == "accuracy")
    highest = (
        rows[other].max()
        for other in others
        if rows[other].dtype.kind in "fi" and not is_spread(other)
    )
    return next(highest, 0) > 1 and all(value > 1 for value in highest)
