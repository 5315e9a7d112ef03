"""What is known of accelerators without PyTorch, and from their number and hours to FLOPs."""

import re
from dataclasses import dataclass

from isoflop.messages.errors import OptionError, did_you_mean
from isoflop.messages.spelling import option
from isoflop.messages.units import number, parse_number, parse_positive, readings

# Peak FLOP/s for dense bfloat16 products, as nanochat and torchtitan list them. For any other
# device, give its number. A GPU is what Slurm and PyTorch count as one: an MI250 or MI250X card
# is two of them, and a GB200 superchip holds two.
PEAK_FLOPS = {
    "A100": 312e12,
    "L40S": 362e12,
    "H100-PCIe": 756e12,
    "H100": 989e12,
    "H200": 989e12,
    "B200": 2250e12,
    "GB200": 2500e12,
    "MI250": 362.1e12 / 2,
    "MI250X": 383e12 / 2,
    "MI300X": 1307e12,
}
UTILIZATION = 0.4
# The widest head that flash attention takes on CUDA (PyTorch's check_head_dim_size_flash).
FLASH_HEAD_WIDTH = 256

_HOURS = {
    **dict.fromkeys(("s", "sec", "second"), 1 / 3600),
    **dict.fromkeys(("min", "minute"), 1 / 60),
    **dict.fromkeys(("h", "hr", "hour"), 1),
    **dict.fromkeys(("d", "day"), 24),
    **dict.fromkeys(("w", "wk", "week"), 7 * 24),
    **dict.fromkeys(("mo", "month"), 30 * 24),
    **dict.fromkeys(("y", "yr", "year"), 365 * 24),
}
_SPAN = rf"(\d[\d.,]*+k?|\.\d++) ?({'|'.join(_HOURS)})s?(?![a-z]) ?"
_PEAK = re.compile(r"(.*[\d.]) ?([gtp]?)(?:f|flops?)?(?:/s)?")
_PREFIXES = {"": 1, "g": 1e9, "t": 1e12, "p": 1e15}


@dataclass(frozen=True)
class Hardware:
    """A budget in devices and time."""

    gpus: float
    gpu: str | None
    """None for a device that was given by its peak."""
    peak_flops: float
    """Of one device, in a second."""
    hours: float
    utilization: float

    @classmethod
    def typed(
        cls,
        gpus: float | str | None,
        gpu: float | str | None,
        hours: float | str | None,
        utilization: float | str | None,
    ) -> "Hardware":
        if gpu is None or hours is None:
            raise OptionError(
                f"A budget in hardware needs {option('gpu')} (a type, or its peak FLOP/s) and "
                f"{option('hours')}."
            )
        whole = parse_number(1 if gpus is None else gpus, option("gpus"), whole=True)
        devices = parse_positive(whole, option("gpus"))
        return cls(devices, *_device(gpu), _hours(hours, devices), _share(utilization))

    @property
    def flops(self) -> float:
        return self.gpus * self.peak_flops * self.utilization * 3600 * self.hours

    def __str__(self) -> str:
        time = f"{number(self.hours / 24)} days" if self.hours >= 48 else f"{number(self.hours)} h"
        return (
            f"The budget assumes {number(self.gpus, 6)} × {self.gpu or 'GPU'} for {time}, at "
            f"{number(100 * self.utilization)}% of {number(self.peak_flops / 1e12, 4)} TFLOP/s "
            f"({option('utilization')})."
        )


def _device(gpu: float | str) -> tuple[str | None, float]:
    def plain(name: str) -> str:
        return re.sub(r"\W", "", name.upper())

    text = str(gpu).strip()
    if name := next((name for name in PEAK_FLOPS if plain(name) == plain(text)), None):
        return name, PEAK_FLOPS[name]
    by_peak = f"its peak FLOP/s for dense bfloat16, as in {option('gpu', '989T')}"
    # Nobody gives a peak in billions, but the 910B is a device.
    if not (match := _PEAK.fullmatch(text.lower())) or not readings(match[1]):
        raise OptionError(
            f"{option('gpu')}: '{gpu}' is not known. {did_you_mean(text, PEAK_FLOPS)} Or give "
            f"{by_peak}."
        )
    if (peak := parse_positive(match[1], option("gpu")) * _PREFIXES[match[2]]) < 1e9:
        raise OptionError(
            f"{option('gpu')} takes a type such as H100, or {by_peak}, not {gpu}. The number of "
            f"devices is {option('gpus')}."
        )
    return None, peak


def _hours(time: float | str, devices: float) -> float:
    name, text = option("hours"), str(time).strip()
    if re.fullmatch(f"(?:{_SPAN})+", text.lower()):
        spans = re.findall(_SPAN, text.lower())
        return parse_positive(sum(parse_number(n, name) * _HOURS[unit] for n, unit in spans), name)
    # Millions of hours make sense only as those of all devices together.
    if readings(text) and (text.endswith("m") or (text.endswith("M") and devices > 1)):
        raise OptionError(
            f"{name}: '{text}' could be minutes, months or millions of hours. Write "
            f"{text[:-1]}min, {text[:-1]}mo or {text[:-1]}e6."
        )
    if isinstance(time, str) and not readings(text):
        raise OptionError(f"{name}: '{text}' is not a time. Write it like 240, 90min, 10d or 6w.")
    return parse_positive(time, name)


def _share(utilization: float | str | None) -> float:
    text = str(UTILIZATION if utilization is None else utilization).strip()
    share = parse_number(text.removesuffix("%"), option("utilization")) / (
        100 if text.endswith("%") else 1
    )
    if not 0 < share <= 1:
        raise OptionError(f"{option('utilization')} is a share such as 0.4 or 40%, not {text}.")
    return share
