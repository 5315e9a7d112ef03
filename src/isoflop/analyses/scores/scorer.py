"""From the columns that a user names to fitted metrics."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from isoflop.analyses.fit.methods import MIN_RUNS, inferred
from isoflop.analyses.scores.evaluations import Evaluations
from isoflop.analyses.scores.link import USUAL_CHANCES, fit_link
from isoflop.analyses.scores.metric import Doubt, Metric, Path
from isoflop.analyses.scores.names import Kind, chosen, own_loss
from isoflop.analyses.scores.readings import Reading, read_metric
from isoflop.laws.estimate import Floats
from isoflop.laws.priors import Priors
from isoflop.laws.scaling import ScalingLaw
from isoflop.messages.errors import InputError
from isoflop.messages.findings import Finding
from isoflop.messages.units import plural
from isoflop.points.points import Points
from isoflop.runs.table import LEFT_OUT, RunTable, loss_units
from isoflop.runs.vocabulary.loss_units import LOG_PERPLEXITY
from isoflop.runs.vocabulary.roles import ROLES

# Flat scores this near a usual chance are at chance, unless their noise is larger.
_NEAR_CHANCE = 0.03


@dataclass(frozen=True, eq=False)
class Scorer:
    evaluations: Evaluations
    readings: tuple[Reading, ...]
    general: str
    """What the table calls the study's own loss."""
    names: tuple[str, ...]
    """All that were asked for."""
    required: frozenset[str]
    """The columns named in full. One that a wildcard matched is skipped if it cannot be used."""
    skipped: tuple[Finding, ...]
    priors: Priors
    seed: int

    @classmethod
    def of(
        cls, table: RunTable, runs: Points, patterns: Sequence[str], priors: Priors, seed: int
    ) -> "Scorer":
        evaluations = Evaluations.of(table, runs)
        rows = evaluations.rows
        general = table.columns.get("loss", ["loss"])[0]
        names = [general, *(name for name in rows if name not in (*ROLES, LEFT_OUT))]
        owner = f"column of {table.name} that could be a metric"
        named = [pattern for pattern in patterns if not {"*", "?"} & set(pattern)]
        required = frozenset(chosen(named, names, owner))
        readings: list[Reading] = []
        skipped: list[Finding] = []
        asked = chosen(patterns, names, owner)
        for name, hints in asked.items():
            with _skipping(name, required, skipped):
                if name != general:
                    readings.append(read_metric(name, hints, rows))
                    continue
                kind: Kind = "perplexity" if LOG_PERPLEXITY in loss_units(rows) else "loss"
                loss = rows["loss"].to_numpy()
                readings.append(Reading(name, kind, 1, loss if kind == "loss" else np.exp(loss)))
        return cls(
            evaluations,
            tuple(readings),
            general,
            tuple(asked),
            required,
            tuple(skipped),
            priors,
            seed,
        )

    def up_to(self, flops: float) -> "Scorer":
        return replace(self, evaluations=self.evaluations.up_to(flops), required=frozenset())

    def fit(self) -> tuple[tuple[Metric, ...], list[Finding]]:
        """The metrics, and a finding for each that is skipped."""
        metrics, skipped = [], list(self.skipped)
        path_through = cache(self._path_through)
        for reading in self.readings:
            with _skipping(reading.name, self.required, skipped):
                metrics.append(self._metric(reading, path_through))
        if not metrics:
            raise InputError(f"no metric can be forecast. {skipped[0].message}")
        return tuple(metrics), skipped

    def _metric(
        self, reading: Reading, path_through: Callable[[str], tuple[Path, Floats]]
    ) -> Metric:
        finals = self.evaluations.finals(reading.values)
        known = ~np.isnan(finals)
        findings = list(reading.findings)
        if not known.all():
            message = (
                f"'{reading.name}' is missing at the end of {(~known).sum()} of "
                f"{plural(len(known), 'run')}."
            )
            findings.append(Finding("metric-missing", "info", message))
        doubt = None
        if reading.name == self.general:
            paths = [Path(self.general, None)]
        elif reading.kind in ("loss", "perplexity"):
            paths = [Path(reading.name, self._law(reading.fitted))]
        else:
            paths = [self._linked(reading, *path_through(self.general))]
            if own := own_loss(reading.name, self.evaluations.rows):
                with suppress(InputError):  # a task's loss may be sparse, or follow no law
                    paths.insert(0, self._linked(reading, *path_through(own)))
            clear = [path for path in paths if path.link and path.link.is_clear]
            paths, doubt = (clear, None) if clear else (paths, self._doubt(reading))
        flops = self.evaluations.finished["flops"].to_numpy()
        return Metric(
            *(reading.name, reading.kind, reading.full_marks, tuple(paths)),
            *(tuple(flops[known].tolist()), tuple(finals[known].tolist()), doubt, tuple(findings)),
        )

    def _path_through(self, column: str) -> tuple[Path, Floats]:
        rows = self.evaluations.rows
        if column == self.general:
            return Path(column, None), rows["loss"].to_numpy()
        loss = read_metric(column, [], rows).fitted
        return Path(column, self._law(loss)), loss

    def _law(self, loss: Floats) -> ScalingLaw:
        runs = self.evaluations.finished.assign(loss=self.evaluations.finals(loss))
        runs = runs[runs["loss"].notna()]
        _check_enough(len(runs))
        return inferred(runs, self.priors).law(self.seed)

    def _linked(self, reading: Reading, path: Path, losses: Floats) -> Path:
        loss, score, share = self.evaluations.pairs(losses, reading.fitted)
        _check_enough(len(loss))
        rng = np.random.default_rng([self.seed, 13])
        return replace(path, link=fit_link(loss, score, share, rng))

    def _doubt(self, reading: Reading) -> Doubt:
        loss = self.evaluations.rows["loss"].to_numpy()
        _, score, _ = self.evaluations.pairs(loss, reading.fitted)
        near = np.abs(np.median(score) - np.array(USUAL_CHANCES)).min() < _NEAR_CHANCE
        return "at-chance" if near and score.std() < _NEAR_CHANCE else "too-noisy"


def _check_enough(runs: int) -> None:
    if runs < MIN_RUNS:
        raise InputError(
            f"it was measured on {plural(runs, 'run')}, and a forecast needs {MIN_RUNS}. Evaluate "
            "more."
        )


@contextmanager
def _skipping(name: str, required: frozenset[str], skipped: list[Finding]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        message = f"'{name}' cannot be forecast: {error}"
        if name in required:
            raise InputError(message) from None
        skipped.append(Finding("metric-skipped", "warning", message))
