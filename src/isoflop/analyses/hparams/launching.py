"""A recipe for one model: each setting from a sweep, or else from the runs, or else the paper."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from isoflop.analyses.hparams import published
from isoflop.analyses.hparams.batch_rule import log_factor
from isoflop.analyses.hparams.cells import WEIGHT_DECAY
from isoflop.analyses.hparams.recipe import GIVEN, PAPER, RUNS, SWEEP, Recipe
from isoflop.analyses.hparams.records import HparamLaw, whole
from isoflop.analyses.hparams.result import (
    LOW_BETA2,
    SMALL_BATCH_BETA2,
    SMALL_BATCH_TOKENS,
    Hparams,
)
from isoflop.laws.estimate import Draws, Estimate
from isoflop.messages.errors import OptionError
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decay_rate, integer, number, percent

# The paper's limit for short runs.
MAX_WARMUP_SHARE = 0.2
# At twice the best batch public sweeps lose 0.1 to 0.6%, and at four times 0.6 to 2.7%.
FAR_ABOVE = 3
_ROLES = (
    *("params", "lr", "batch_tokens", "batch_size", "seq_len"),
    *("beta2", "warmup_tokens", "warmup_steps"),
)


class _Value(NamedTuple):
    logs: Draws
    origin: str

    @classmethod
    def of(cls, value: float | None, origin: str) -> "_Value | None":
        return cls(np.log([value]), origin) if value else None

    @property
    def central(self) -> float:
        return float(np.exp(np.clip(self.logs[0], -300, 300)))

    @property
    def estimate(self) -> Estimate:
        if not np.ptp(self.logs):
            return Estimate(*[float(f"{self.central:.12g}")] * 3)
        return Estimate.of_log_draws(self.logs)

    def times(self, logs: Draws | float) -> "_Value":
        own = self.logs if np.ptp(self.logs) else self.logs[:1]
        return _Value(own + logs, self.origin)


def largest_settings(runs: pd.DataFrame) -> dict[str, float]:
    """Those of the run with the most compute, which stand in for a setting without a law."""
    run = runs.iloc[np.lexsort((runs["params"], runs["flops"]))[-1]]
    return {role: float(run[role]) for role in _ROLES if run.get(role, 0) > 0}


def recipe(
    laws: Hparams | None,
    params: float,
    tokens: float,
    batch_tokens: float | None = None,
    largest: Mapping[str, float] | None = None,
) -> Recipe:
    """With `batch_tokens`, for that batch. `largest` comes from `largest_settings`."""
    if batch_tokens and not 1 <= batch_tokens <= tokens:
        raise OptionError(
            f"{option('batch_tokens')} must lie between 1 and the {count(tokens)} tokens of the "
            "whole run. Write it like 4M."
        )
    return _Planner(laws, largest or {}, params, tokens).recipe(batch_tokens)


class _Planner:
    def __init__(
        self, laws: Hparams | None, largest: Mapping[str, float], params: float, tokens: float
    ) -> None:
        self.laws, self.largest, self.model = laws, largest, (params, tokens)
        self.optima = laws.optima if laws else ()
        self.nearest = min(
            self.optima,
            key=lambda best: (not best.used, np.hypot(*np.log(np.divide(best._key, self.model)))),
            default=None,
        )
        is_paper = laws is not None and laws.source == published.PAPER.source
        self.origin = SWEEP if self.optima else PAPER if is_paper else RUNS
        self.seq_len = largest.get("seq_len") or (laws and laws.seq_len) or None
        self.remarks = list(laws.remarks if laws else ())

    def recipe(self, given: float | None) -> Recipe:
        params, tokens = self.model
        own_batch, own_rate = self._batch(), self._rate()
        usual = own_batch or self._papers_batch()
        batch = _Value.of(given, GIVEN) or usual
        rounded = partial(self._whole, is_papers=batch.origin == PAPER)
        size = batch.estimate if given else batch.estimate.map(rounded)
        if own_rate and not own_batch:
            rate = own_rate
            self.remarks.append("The rate is for the runs' own batch, which they do not state.")
        elif own_rate:
            rate = self._moved(own_rate, batch.central / usual.central)
        else:
            rate = _Value(published.LR._logs(*self.model), PAPER)
            rate = self._moved(rate, batch.central / self._papers_batch().central)
        swept = self._swept()
        warmup, warmup_origin = self._warmup(swept, size.value)
        beta2, beta2_origin = self._beta2(size.value)
        origins = {"lr": rate.origin, "batch_tokens": batch.origin}
        origins |= {"warmup_tokens": warmup_origin, "beta2": beta2_origin}
        origins |= dict.fromkeys(swept, SWEEP)
        if self.laws:
            is_outside = self.laws._is_outside(params, tokens)
        else:
            is_outside = params > 1.01 * self.largest.get("params", np.inf)
        return Recipe(
            steps=max(1, round(tokens / size.value)),
            batch_tokens=size,
            seq_len=self.seq_len,
            lr=rate.estimate,
            warmup_tokens=warmup,
            warmup_steps=round(warmup / size.value),
            beta2=beta2,
            weight_decay=swept.pop("weight_decay", None),
            settings=swept,
            origins=origins,
            extrapolated=is_outside and not {SWEEP, RUNS}.isdisjoint(origins.values()),
            remarks=tuple(self.remarks),
            findings=tuple(self._too_large(given, usual)) if given else (),
        )

    def _whole(self, batch: float, *, is_papers: bool) -> float:
        # Where nothing gives a length, a multiple of the paper's suits the usual shorter ones too.
        unit = self.seq_len or (published.SEQ_LEN if is_papers else 1)
        return whole(min(batch, self.model[1]) / unit) * unit

    def _papers_batch(self) -> _Value:
        return _Value(published.BATCH._logs(*self.model), PAPER).times(np.log(published.SEQ_LEN))

    def _by_law(self, law: HparamLaw | None, origin: str | None = None) -> _Value | None:
        return _Value(law._logs(*self.model), origin or self.origin) if law else None

    @property
    def _growth(self) -> float:
        """The log of the size over that of a best rate which has no law, or else 0."""
        if not self.nearest or not self.nearest._swept("lr") or (self.laws and self.laws.lr):
            return 0.0
        return float(np.log(self.model[0] / self.nearest._key[0]))

    def _of_nearest(self, setting: str, value: float | None, law: HparamLaw) -> _Value | None:
        found = _Value.of(value, SWEEP if self.nearest and self.nearest._swept(setting) else RUNS)
        return found.times(law.params_power[0] * self._growth) if found else None

    def _rate(self) -> _Value | None:
        if self._growth:
            self.remarks.append("The paper's exponents carry the sweep's best to this size.")
        return (
            self._by_law(self.laws.lr if self.laws else None)
            or self._of_nearest("lr", self.nearest.lr if self.nearest else None, published.LR)
            or _Value.of(self.largest.get("lr"), RUNS)
        )

    def _batch(self) -> _Value | None:
        laws, nearest = self.laws, self.nearest
        batch = self._by_law(laws.batch_size if laws else None) or self._of_nearest(
            "batch", nearest.batch_size if nearest else None, published.BATCH
        )
        if batch and laws:
            length = 1 if laws.batch_unit == "tokens" else laws.seq_len or self.seq_len
        elif batch := _Value.of(self.largest.get("batch_tokens"), RUNS):
            length = 1
        elif batch := _Value.of(self.largest.get("batch_size"), RUNS):
            length = self.seq_len
        else:
            return None
        if not length:
            length = self.seq_len = published.SEQ_LEN
            self.remarks.append(
                f"Sequences are assumed to have {integer(length)} tokens; state theirs with "
                f"{option('set', {'seq_len': 'N'})}."
            )
        return batch.times(np.log(length))

    def _moved(self, rate: _Value, ratio: float) -> _Value:
        """To a batch of `ratio` times the one that the rate goes with."""
        if abs(np.log(ratio)) < 0.02:
            return rate
        logs, is_measured = log_factor(self.optima, ratio)
        source = "this sweep" if is_measured else "public sweeps"
        self.remarks.append(
            f"For {number(ratio, 2)} times the batch that it goes with, the rate is multiplied by "
            f"{number(np.exp(logs[0]), 2)}, as in {source}."
        )
        return rate.times(logs)

    def _swept(self) -> dict[str, Estimate]:
        """By its law, or else as at the nearest cell that swept it."""
        found = {}
        for name, law in self.laws.settings.items() if self.laws else ():
            own = [best for best in self.optima if name in best.settings]
            if law:
                found[name] = law.at(*self.model)
            elif own:
                best = min(own, key=lambda best: abs(np.log(best._key[0] / self.model[0])))
                found[name] = Estimate(*[best.settings[name]] * 3)
        if decay := next(filter(WEIGHT_DECAY.search, found), None):
            found["weight_decay"] = found.pop(decay)
        return found

    def _warmup(self, swept: dict[str, Estimate], batch: float) -> tuple[float, str]:
        """In tokens. A swept warmup is taken out of `swept`."""
        (params, tokens), units = self.model, {"warmup_steps": batch, "warmup_tokens": 1}
        choices = [(swept.pop(n).value * unit, SWEEP) for n, unit in units.items() if n in swept]
        if self.laws and self.laws.warmup_tokens and self.origin != PAPER:
            choices.append((self.laws.warmup_tokens.at(params, tokens).value, RUNS))
        choices += [
            (self.largest[n] * unit, RUNS) for n, unit in units.items() if n in self.largest
        ]
        warmup, origin = choices[0] if choices else (params, PAPER)
        if warmup > MAX_WARMUP_SHARE * tokens and origin != PAPER:
            self.remarks.append(f"The warmup is cut to {percent(MAX_WARMUP_SHARE, 0)} of the run.")
        return min(warmup, MAX_WARMUP_SHARE * tokens), origin

    def _beta2(self, batch: float) -> tuple[float, str]:
        own = self.laws._beta2_at(self.model[0]) if self.laws else None
        origin = SWEEP if self.laws and self.laws.fixed_beta2 else RUNS
        beta2 = None if self.origin == PAPER else own or self.largest.get("beta2")
        is_small = batch <= SMALL_BATCH_TOKENS
        if beta2 and not (is_small and beta2 <= LOW_BETA2):
            return beta2, origin
        if beta2:
            self.remarks.append(
                f"β₂ is raised from the runs' {decay_rate(beta2)}, which harms batches of up to "
                f"{count(SMALL_BATCH_TOKENS)} tokens."
            )
        # The paper takes the lower value from 256 sequences on.
        return SMALL_BATCH_BETA2 if batch < 2 * SMALL_BATCH_TOKENS else LOW_BETA2, PAPER

    def _too_large(self, given: float, usual: _Value) -> list[Finding]:
        if usual.origin != SWEEP:  # what the runs used is no optimum
            usual = max(usual, self._papers_batch(), key=lambda batch: batch.central)
        if (ratio := given / usual.central) < FAR_ABOVE:
            return []
        message = (
            f"The batch is {number(ratio, 2)} times the {count(usual.central)} tokens from "
            f"{usual.origin}. At four times the best batch, public sweeps lose 0.6% to 2.7% even "
            "at the best rate, and the forecast does not count that."
        )
        remedy = "Use a smaller batch if the cluster allows it."
        evidence = {"ratio": ratio}
        return [Finding("batch-too-large", "warning", message, remedy=remedy, evidence=evidence)]
