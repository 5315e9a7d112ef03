"""Numbers as people type them (`1.3B`, `6e18`, `1 024`) and as they like to read them.

Every style takes any float. NaN reads "unknown" and an infinity "unbounded", both without a unit.
"""

import math
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import Literal

from isoflop.messages.errors import InputError, OptionError
from isoflop.messages.spelling import option

DecimalMark = Literal[".", ","]
Style = Callable[[float], str]

UNKNOWN, UNBOUNDED = "unknown", "unbounded"

_POWERS = {
    "": 0,
    **dict.fromkeys(("k", "thousand"), 3),
    **dict.fromkeys(("m", "million"), 6),
    **dict.fromkeys(("b", "bn", "g", "billion"), 9),
    **dict.fromkeys(("t", "trillion"), 12),
}
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<digits>[\d.,](?:[\d.,_' ]{0,60}[\d.,])?)"
    r"(?:(?:e| ?[x×*] ?10\^)(?P<power>[-+]?\d{1,3}))? ?(?P<suffix>[a-z]*)"
)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2019": "'"})


def _digits(text: str, mark: DecimalMark) -> str | None:
    """`text` without its thousands separators, or None if it is no number under `mark`."""
    whole, _, fraction = text.partition(mark)
    separator = "[,_' ]" if mark == "." else "[._' ]"
    grouped = re.fullmatch(rf"\d*|[1-9]\d{{0,2}}(?:{separator}\d\d)*(?:{separator}\d{{3}})+", whole)
    if not grouped or not re.fullmatch(r"\d*", fraction) or not whole + fraction:
        return None
    return f"{re.sub(separator, '', whole) or 0}.{fraction or 0}"


def readings(text: str) -> dict[DecimalMark, float]:
    """What `text` means under each decimal mark for which it is a number."""
    match = _NUMBER.fullmatch(
        unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).strip().lower()
    )
    if not match or match["suffix"] not in _POWERS:
        return {}
    power = int(match["power"] or 0) + _POWERS[match["suffix"]]
    marks: tuple[DecimalMark, ...] = (".", ",")
    return {
        mark: float(Decimal(f"{match['sign']}{digits}e{power}"))
        for mark in marks
        if (digits := _digits(match["digits"], mark))
    }


def parse_number(value: str | float, what: str, *, whole: bool = False) -> float:
    """An option's number. `whole` says that it is a count, which settles `1,024` and `1.024`."""
    if isinstance(value, bool):
        raise OptionError(f"{what}: '{value}' is not a number.")
    found = readings(value) if isinstance(value, str) else {".": float(value)}
    values = [number for number in found.values() if math.isfinite(number)]
    if not values:
        raise OptionError(f"{what}: '{value}' is not a number. Write it like 2048, 1.3B or 6e18.")
    if whole and any(number.is_integer() for number in values):
        values = [number for number in values if number.is_integer()]
    if len(set(values)) > 1 and "," in str(value):
        raise OptionError(
            f"{what}: '{value}' could be {values[0]:g} or {values[1]:g}. Write it without a comma."
        )
    return values[0]


def parse_positive(value: str | float, what: str) -> float:
    parsed = parse_number(value, what)
    if not 0 < parsed < 1e60:
        raise OptionError(f"{what} must be above 0 and below 1e60, not {value}.")
    return parsed


def parse_level(value: str | float) -> float:
    """The share of the draws that an interval holds. Too few lie beyond 99% to place its ends."""
    text = str(value).strip()
    share = parse_number(text.removesuffix("%"), option("level")) / (100 if "%" in text else 1)
    if not 0 < share <= 0.99:
        raise OptionError(
            f"{option('level')} is a share such as 0.8 or 80%, up to 0.99, and not {text}."
        )
    return share


def without_draws(estimate: str) -> InputError:
    return InputError(
        f"The estimate {estimate} was stored or worked out without draws, so it has only this "
        "interval. Forecasts have draws, also those of a saved fit."
    )


def _in_words(value: float) -> str:
    return UNKNOWN if math.isnan(value) else UNBOUNDED


def _rounded(value: float, digits: int = 3) -> float:
    rounded = float(f"{value:z.{digits}g}")
    return value if math.isinf(rounded) else rounded


def scientific(value: float, digits: int = 3) -> str:
    """FLOPs: `1.25e16`."""
    if not math.isfinite(value):
        return _in_words(value)
    mantissa, _, power = f"{value:z.{digits - 1}e}".partition("e")
    return f"{float(mantissa):.{digits}g}" + (f"e{int(power)}" if int(power) else "")


def number(value: float, digits: int = 3) -> str:
    """Ratios, rates and whatever else has no unit: `2,500`, `20.4`, `0.00037`, `3e-5`."""
    rounded = _rounded(value, digits)
    return f"{rounded:,.15g}" if 1e-4 <= abs(rounded) < 1e6 else scientific(value, digits)


def count(value: float) -> str:
    """Parameters or tokens: `1.3B`."""
    rounded = _rounded(value)
    for suffix, unit in (("T", 1e12), ("B", 1e9), ("M", 1e6), ("K", 1e3)):
        if unit <= abs(rounded) < 1e15:
            return f"{rounded / unit:.3g}{suffix}"
    return number(value)


def integer(value: float) -> str:
    """Batch sizes and steps, which have no fractions: `33`, `524,288`."""
    if 0 < value < 1:
        return "1"
    return f"{value:z,.0f}" if abs(value) < 1e9 else count(value)


def decimals(value: float, places: int = 3, *, signed: bool = False) -> str:
    """Losses and exponents: `2.310`, or `+0.012` for a difference."""
    sign = "+" if signed and 0 <= value < math.inf else ""
    return sign + (f"{value:z.{places}f}" if abs(value) < 1000 else number(value))


def decay_rate(value: float) -> str:
    """Adam's β₂, of which the distance from 1 matters: `0.95`, `0.99495`."""
    return number(1 - _rounded(1 - value), 12) if 0.5 < value < 1 else number(value)


def percent(share: float, places: int = 1) -> str:
    """`3.0%`. What would round to nothing is `under 0.1%`, and it ends at `over 1,000%`."""
    if not math.isfinite(share):
        return _in_words(share)
    if abs(share) > 10:
        return "over 1,000%" if share > 0 else "under -1,000%"
    if 0 < 100 * share <= 0.5 * 10**-places:
        return f"under {10**-places:.{places}f}%"
    return f"{share:z,.{places}%}"


def factor(value: float) -> str:
    """`1.23×`, `2,350×`. It ends at `under 0.001×` and `over 1,000,000×`."""
    if not math.isfinite(value):
        return _in_words(value)
    if _rounded(value) >= 1e6:
        return "over 1,000,000×"
    if value < 0.001:
        return "under 0.001×"
    return f"{decimals(value, 2) if 0.1 <= value < 9.995 else number(value)}×"


def distance(times: float) -> str:
    """How far apart two amounts are: `a factor of 1,000`, `15 orders of magnitude`."""
    if not 0 < times < math.inf:
        return f"an {UNBOUNDED if times >= 0 else UNKNOWN} factor"
    if (orders := abs(math.log10(times))) >= 5:
        return f"{orders:.0f} orders of magnitude"
    return f"a factor of {number(max(times, 1 / times), 2)}"


def duration(seconds: float) -> str:
    if not math.isfinite(seconds):
        return _in_words(seconds)
    for unit, length in (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if abs(seconds) >= 2 * length:
            return f"{integer(seconds / length)} {unit}"
    return f"{integer(seconds)} s"


def disk_space(size_bytes: float) -> str:
    if not math.isfinite(size_bytes):
        return _in_words(size_bytes)
    for unit, length in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if abs(_rounded(size_bytes)) >= length:
            return f"{number(size_bytes / length)} {unit}"
    return f"{integer(size_bytes)} B"


def span(low: float, high: float, style: Style = number) -> str:
    """`1B to 3B`. Ends that read alike stand once, and an open end gives `1B or more`."""
    if math.isnan(low) or math.isnan(high):
        return UNKNOWN
    first, last = style(low), style(high)
    if first == last:
        return first
    if last == UNBOUNDED:
        return f"{first} or more"
    return f"{last} or less" if first == UNBOUNDED else f"{first} to {last}"


def interval(value: float, low: float, high: float, style: Style = decimals) -> str:
    """`2.310 (2.185 to 2.456)`, or the value alone where its ends read the same."""
    centre, ends = style(value), span(low, high, style)
    return centre if centre in (ends, UNKNOWN) else f"{centre} ({ends})"


def plural(amount: int, noun: str) -> str:
    return f"1 {noun}" if amount == 1 else f"{amount:,} {noun}s"
