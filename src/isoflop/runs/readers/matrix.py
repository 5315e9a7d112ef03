"""A table with a row for each size, a column for each length, and a loss in each cell."""

import re
from dataclasses import replace

from isoflop.messages.findings import Finding
from isoflop.messages.units import readings
from isoflop.runs.readers.log import Log
from isoflop.runs.vocabulary.losses import is_loss
from isoflop.runs.vocabulary.roles import matches

_RATIO = re.compile(r"(?i)(\d+(?:\.\d+)?) ?(?:[x×]|tpp)")
_AMOUNT = re.compile(r"(?i)(\d+(?:\.\d+)? ?(?:[kmbt]|e\+?\d+))(?: (tokens|params|flops))?")
_LOSS = re.compile(
    r"(?i)\b(?:(?:val|validation|eval|test|train|training)[ _])?"
    r"(?:loss|perplexity|ppl|bpb|bits per (?:byte|token|character))\b"
)
# In multiples of Chinchilla's 20 tokens a parameter, lengths are also written `1x`, `2x`.
_LEAST_RATIO = 5
_LEAST_BUDGET = 1e14
_CAPTION_LINES = 6


def unfold_matrix(log: Log, text: str) -> Log:
    """A row for each cell. The caption must say that these are losses; if not, they are `value`."""
    names = list(log.frame.columns)
    if len(names) < 3 or log.frame.empty or any(map(is_loss, names)):
        return log
    headers = [name for name in names if _RATIO.fullmatch(name) or _AMOUNT.fullmatch(name)]
    others = [name for name in names if name not in headers]
    if len(headers) < 2 or not (axis := _axis(headers, others)):
        return log
    first, last = int(log.frame.index[0]), int(log.frame.index[-1])
    lines = text.split("\n", last + _CAPTION_LINES)
    near = [*lines[max(0, first - _CAPTION_LINES - 2) : first - 1]]
    near += [line for line in lines[last : last + _CAPTION_LINES] if "\\caption" in line]
    said = {found.lower() for found in _LOSS.findall("\n".join(near))}
    fullest = max(said, key=len, default="value")
    value = fullest if all(name in fullest for name in said) else "value"
    if {axis, value} & set(others):
        return log
    frame = log.frame.melt(others, headers, axis, value, ignore_index=False)
    frame = frame[frame[value].str.contains(r"\d", na=False)].sort_index(kind="stable")
    frame[axis] = frame[axis].str.replace(
        r"(?i) ?(?:[x×]|tpp|tokens|params|flops)$", "", regex=True
    )
    frame = frame.reset_index(drop=True).rename(lambda row: row + 1).rename_axis("cell")
    message = (
        f"The headers {headers[0]} to {headers[-1]} are taken as {axis}, and the cells as {value}."
    )
    return replace(log, frame=frame, findings=[*log.findings, Finding("matrix", "info", message)])


def _axis(headers: list[str], others: list[str]) -> str | None:
    """What the headers count: whatever the other columns leave open."""
    roles = {role for name in others for role, _ in matches(name)}
    ratios = [float(found[1]) for found in map(_RATIO.fullmatch, headers) if found]
    if len(ratios) == len(headers):
        return "tokens_per_param" if min(ratios) >= _LEAST_RATIO else "multiple"
    amounts = [found for found in map(_AMOUNT.fullmatch, headers) if found]
    if ratios:
        return None
    if stated := amounts[0][2]:
        return stated.lower()
    if all(max(readings(found[1]).values(), default=0) >= _LEAST_BUDGET for found in amounts):
        return "flops"
    missing = {"params", "tokens"} - roles
    return missing.pop() if len(missing) == 1 else None
