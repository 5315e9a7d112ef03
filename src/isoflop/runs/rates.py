"""A learning rate along a run: as a run logged it, or as a question names it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from isoflop.runs.table import Floats, RunTable, has

# Most cosine schedules end at this share of their peak, and count as fully decayed.
COSINE_END = 0.1
COOLDOWN_FRACTION = 0.2
# A rate this near its peak has not begun to fall.
_HELD = 0.98
_ALIKE = 0.03
# The loss follows the rate with delays of about these shares of the run.
_DELAYS = np.geomspace(0.001, 0.1, 21)


@dataclass(frozen=True, eq=False)
class Rates:
    """Straight between its records, of which the first is at no tokens."""

    tokens: Floats
    lr: Floats

    @classmethod
    def of(cls, tokens: Floats, lr: Floats, warmup: float = 0.0) -> "Rates":
        """Before the first record a rising rate comes from zero, and any other from `warmup`."""
        if tokens[0] == 0:
            return cls(tokens, lr)
        if len(lr) > 1 and lr[1] > lr[0]:
            return cls(np.append(0, tokens), np.append(0, lr))
        if not warmup > 0:
            return cls(np.append(0, tokens), np.append(lr[0], lr))
        top = min(warmup, tokens[0] * (1 - 1e-9))
        return cls(np.append([0, top], tokens), np.append([0, lr[0]], lr))

    @classmethod
    def named(
        cls, name: str, length: float, fraction: float, peak: float = 1.0, warmup: float = 0.0
    ) -> "Rates":
        """`constant`, `cosine`, or a linear `cooldown` to zero over the last `fraction`."""
        warmup = min(warmup, length / 2)
        if name == "cosine":
            share = np.linspace(0, 1, 201)
            fall = (1 - COSINE_END) * (1 - np.cos(np.pi * share)) / 2
            return cls.of(warmup + share * (length - warmup), peak * (1 - fall), warmup)
        held = cls.of(np.array([warmup, length]), np.full(2, peak), warmup)
        if name == "constant":
            return held
        return held.until(max((1 - fraction) * length, warmup)).then(length, 0)

    @property
    def length(self) -> float:
        return float(self.tokens[-1])

    @property
    def peak(self) -> float:
        return float(self.lr.max())

    @cached_property
    def warmup(self) -> float:
        """The tokens up to the rate's first top."""
        falls = np.append(np.diff(self.lr) < 0, True)
        return float(self.tokens[np.argmax(self.lr[: np.argmax(falls) + 1])])

    @property
    def is_held(self) -> bool:
        return bool(self.lr[self.tokens >= self.warmup].min() >= _HELD * self.peak)

    def at(self, tokens: Floats | float) -> Floats:
        return np.asarray(np.interp(tokens, self.tokens, self.lr))

    def area(self, tokens: Floats) -> Floats:
        """The integral of the rate up to there."""
        sums = np.cumsum(np.append(0, np.diff(self.tokens) * (self.lr[1:] + self.lr[:-1]) / 2))
        last = np.searchsorted(self.tokens, tokens, side="right") - 1
        return sums[last] + (tokens - self.tokens[last]) * (self.lr[last] + self.at(tokens)) / 2

    def undecayed(self, tokens: Floats | float) -> Floats:
        """1 where the rate is at its peak, and 0 after a cosine or a cooldown of the last fifth."""
        recent = self.at(np.maximum(np.multiply.outer(tokens, 1 - _DELAYS), self.warmup))
        decayed = max(COSINE_END, _DELAYS.mean() / COOLDOWN_FRACTION)
        share = (recent.mean(axis=-1) / self.peak - decayed) / (1 - decayed)
        return np.clip(share, 0, 1).round(2)

    def until(self, tokens: float) -> "Rates":
        before = self.tokens < tokens
        return Rates(self.tokens[before], self.lr[before]).then(tokens, self.at(tokens))

    def then(self, tokens: Floats | float, lr: Floats | float) -> "Rates":
        return Rates(np.append(self.tokens, tokens), np.append(self.lr, lr))

    def followed_by(self, other: "Rates") -> "Rates":
        """By what the other does after this one's end."""
        later = other.tokens > self.length
        turned = self.then(self.length, other.at(self.length))
        return turned.then(other.tokens[later], other.lr[later])

    def scaled(self, length: float, peak: float, warmup: float) -> "Rates":
        """The same shape after another warmup."""
        after, warmup = self.tokens >= self.warmup, min(warmup, length / 2)
        tokens = np.interp(self.tokens[after], [self.warmup, self.length], [warmup, length])
        return Rates.of(tokens, self.lr[after] * peak / self.peak, warmup)

    def is_like(self, other: "Rates") -> bool:
        """Whether they end together, and hardly differ after their warmups."""
        tokens = np.linspace(max(self.warmup, other.warmup), self.length, 200)
        apart = np.abs(self.at(tokens) - other.at(tokens)).max() / self.peak
        return bool(apart < _ALIKE and abs(other.length / self.length - 1) < _ALIKE)


def logged_rates(table: RunTable, rows: pd.DataFrame) -> dict[str, Rates]:
    """Of the runs in `rows`, up to each one's last row. Empty unless a rate changes along a run."""
    if table._rates is None or "run" not in rows:
        return {}
    logs, runs = (part.groupby("run", observed=True).indices for part in (table._rates, rows))
    found = {
        name: _records(table._rates.iloc[logs[name]], rows.iloc[runs[name]])
        for name in runs
        if len(logs.get(name, ())) > 1
    }
    found = {name: own for name, own in found.items() if len(own[1]) and np.ptp(own[1]) > 0}
    if not found:
        return {}
    last = rows.iloc[[places[-1] for places in runs.values()]].set_index("run")
    rates: dict[str, Rates] = {}
    for name in sorted(runs, key=lambda name: found[name][0][0] if name in found else 0):
        run = last.loc[name]
        if name in found:
            tokens, lr = found[name]
        elif run.get("lr", 0) > 0 and str(run.get("schedule", "nan")) in ("nan", "constant"):
            tokens, lr = np.array([run["tokens"]]), np.array([run["lr"]])
        else:
            continue
        trunks = (rates[other] for other in rates if last.at[other, "params"] == run["params"])
        if trunk := next((own for own in trunks if _branches_from(own, tokens, lr)), None):
            rates[name] = trunk.until(2 * tokens[0] - tokens[1]).then(tokens, lr)
        else:
            rates[name] = Rates.of(tokens, lr, run.get("warmup_tokens", 0))
        rates[name] = rates[name].until(run["tokens"])
    return rates


def _records(log: pd.DataFrame, rows: pd.DataFrame) -> tuple[Floats, Floats]:
    if has(log, "step") and has(rows, "step"):
        steps, first = np.unique(np.append(rows["step"].fillna(0), 0), return_index=True)
        known = np.append(rows["tokens"], 0)[first]
        log = log[log["step"] <= steps[-1]]
        tokens = np.interp(log["step"], steps, known)
    else:
        tokens = log.get("tokens", log["lr"] * np.nan).to_numpy()
    # Of a step that a restart logged again, the later record holds.
    tokens, latest = np.unique(tokens[::-1], return_index=True)
    sound = np.isfinite(tokens)
    return tokens[sound], log["lr"].to_numpy()[::-1][latest][sound]


def _branches_from(trunk: Rates, tokens: Floats, lr: Floats) -> bool:
    """Whether a log starts late, with a fall from a rate that another run had held until then."""
    if len(tokens) < 2 or lr[1] > lr[0]:
        return False
    start = 2 * tokens[0] - tokens[1]
    if not max(trunk.warmup, tokens[-1] / 4) < start <= trunk.length:
        return False
    return trunk.until(start).is_held and lr[0] <= trunk.peak <= lr[0] + 3 * (lr[0] - lr[1])
