"""The default forecaster: the coupled law fitted to a study's top, and its drift beyond that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from isoflop.laws.coupled import Coupled
from isoflop.laws.engine.objective import Values
from isoflop.laws.engine.posterior import Misfit, Posterior, find_mode
from isoflop.laws.estimate import DRAWS, REFITS, Floats, student
from isoflop.laws.flops import TokenCost
from isoflop.laws.power import Walk
from isoflop.laws.priors import Priors
from isoflop.laws.surface import SurfaceLaw
from isoflop.laws.terms import PLAIN, TERMS, columns_of
from isoflop.laws.terms.bend import BEND
from isoflop.laws.terms.term import TableTerm, Term, effect_of

# Real trends stray with heavier tails than the runs within a study do. Their variance is then 3.
DRIFT_TAILS = 3
# One run's noise as a share of its loss, unless it is known.
SEED_NOISE = 0.002
# A measured best size is uncertain by a third of a step of √2, as Porian et al. assume.
SIZE_ERROR = np.log(2) / 6 / np.sqrt(3)
_MISFIT = Misfit(typical=0.0025, dof=4, fitted=3, most_independent=10)
# No surface describes a whole study. A run counts half at half the top's compute, and half again if
# its size wastes 30% of its own, so that the fit is best where forecasts start from.
_HALF_SCALE, _HALF_WASTE = np.log(2), np.log(2) / 2
# A run this far above all others does not move the top.
_LONE = np.log(10)
# A study forecasts its own top from 3 and 10 times less compute, give or take rounded budgets.
_SELF_TESTS = np.log([3 / 1.1, 10 / 1.1])
# Two tests are a noisy measure, so this share of the drift's variance is a usual study's.
_USUAL_SHARE = 0.2
# A study that misses by more than this many times the usual is in doubt about its best size too.
_UNUSUAL = 3
# Few runs are quickly refitted, and leave the most to the priors' long tails. With many runs times
# parameters a refit is dear, and adds little beside the drift.
_FEW, _MANY = 16, 3000
# The share of its prior's width by which a fitted term's parameter may be off for another model.
_STRAY = 0.25
# A penalty in log loss is worth its size over this in log compute, on a steep stretch of a law.
_SLOPE = 0.1


@dataclass(frozen=True, eq=False)
class Inference:
    """What the runs say. Where they have the column `seeds`, a loss is the mean of so many."""

    runs: pd.DataFrame
    priors: Priors
    noise: Callable[[Floats], Floats] | None = None
    """The standard deviation of one seed at a loss, if it is known."""

    def _share(self, loss: Floats) -> Floats:
        return self.noise(loss) / loss if self.noise else np.full_like(loss, SEED_NOISE)

    @cached_property
    def _read(self) -> dict[str, Floats]:
        return columns_of(self.runs)

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        columns, loss = self._read, self.runs["loss"].to_numpy(float)
        # Runs are placed by the plain run that the priors take to be as good.
        centres = {name: x for term in self.terms for name, x in term.centres.items()}
        size, tokens, _ = effect_of(self.terms, centres, columns)
        return columns | {
            "log_product": columns["log_params"] + size + (columns["log_tokens"] + tokens),
            "log_loss": np.log(loss),
            "variance": self._share(loss) ** 2 / np.asarray(self.runs.get("seeds", 1), float),
        }

    @cached_property
    def _fitted(self) -> tuple[Coupled, Posterior]:
        return _fit(self._columns, self.terms, self.priors)

    @cached_property
    def terms(self) -> tuple[TableTerm, ...]:
        """Those in which the runs vary."""
        return tuple(term for term in TERMS if np.ptp(term.amount(self._read)) > term.least)

    @cached_property
    def _kind(self) -> dict[str, float]:
        """The table's own kind of run: a plain one if it has any, and otherwise its best."""
        runs, best = self._columns, self._columns["log_loss"].argmin()
        unusual = [term for term in TERMS if term.amount(runs).min() > term.least / 4]
        return {name: float(runs[name][best]) for term in unusual for name in term.columns}

    @property
    def posterior(self) -> Posterior:
        return self._fitted[1]

    @cached_property
    def miss(self) -> float | None:
        """Of the top runs, by fits to the smaller ones, for each factor of e in reach."""
        runs, squares = self._columns, []
        top = _extent(product := runs["log_params"] + runs["log_tokens"])["log_top"]
        cuts = {shown.sum(): shown for shown in product <= top - _SELF_TESTS[:, None]}
        for shown in (shown for count, shown in cuts.items() if count >= 2):
            some = {name: values[shown] for name, values in runs.items()}
            early = _fit(some, self.terms, self.priors)[1]
            known = {**early.objective.runs, **runs}
            errors = runs["log_loss"] - early.objective.law(early.mode, known)
            weights = self.posterior.precisions[0] * (~shown & (product <= top))
            squares.append(weights @ errors**2 / (weights @ (product - product[shown].max()) ** 2))
        return float(np.sqrt(np.mean(squares))) if squares else None

    @property
    def surprise(self) -> float | None:
        """That miss over a usual study's. None if the runs are too few to test themselves."""
        return None if self.miss is None else self.miss / self.priors.usual_miss

    def law(self, seed: int) -> SurfaceLaw:
        (coupled, posterior), runs, priors = self._fitted, self.runs, self.priors
        rng, columns = np.random.default_rng([seed, 6]), self._columns
        loss_errors, size_errors = (
            np.append(0, student(DRIFT_TAILS, DRAWS, rng)) for _ in range(2)
        )
        if len(runs) * len(posterior.mode) > _MANY:
            refits = posterior.draws(REFITS // 2, rng, steps=6)
        else:
            refits = posterior.draws(DRAWS if len(runs) <= _FEW else REFITS, rng)
        theta = posterior.objective.law.named(
            np.vstack([posterior.mode, np.resize(refits, (DRAWS, len(posterior.mode)))])
        )
        weights, one_seed = posterior.precisions[0], self._share(np.array(runs["loss"].min()))
        scatter = float(np.sqrt(weights @ posterior.residuals**2 / weights.sum() + one_seed**2))

        flops, ratio = runs["flops"].to_numpy(float), np.asarray(runs["tokens"] / runs["params"])
        ends = float(f"{flops.min():.4g}"), float(f"{flops.max():.4g}")
        first, last = np.log(ends).tolist()
        surprise = 1 if self.surprise is None else self.surprise
        walk = priors.loss_drift * np.sqrt(_USUAL_SHARE + (1 - _USUAL_SHARE) * surprise**2)
        rate = priors.size_drift * max(surprise / _UNUSUAL, 1)
        top = last - (self._columns["log_product"].max() - coupled.log_top)
        return SurfaceLaw(
            plain=coupled.surface(theta),
            terms=coupled.terms,
            term_draws={name: theta[name] for name in BEND.parameters}
            | _strayed(self.terms, theta, rng),
            given=_extent(columns["log_product"]) | self._kind,
            shared={
                name: float(columns[name][0])
                for name, plain in PLAIN.items()
                if plain != columns[name][0] and (columns[name] == columns[name][0]).all()
            },
            amounts={
                t.name: (float(a.min()), float(a.max()))
                for t in TERMS
                if (a := t.amount(columns)).any()
            },
            cost=TokenCost.of(runs),
            flops_range=ends,
            size_drift=Walk(first, top, size_errors, SIZE_ERROR, 0, rate),
            loss_drift=Walk(first, last, loss_errors, scatter / np.sqrt(3), walk, 0),
            tokens_per_param_range=(float(ratio.min()), float(ratio.max())),
            scatter=scatter,
            surprise=self.surprise,
            converged=posterior.converged,
        )

    def _model(self, log_params: Floats | float, log_tokens: Floats | float) -> Values:
        """Models of the table's own kind."""
        logs = {"log_params": np.atleast_1d(log_params), "log_tokens": np.atleast_1d(log_tokens)}
        return {**self.posterior.objective.runs, **PLAIN, **self._kind, **logs}

    def log_loss_at(self, log_params: float, log_tokens: float) -> float:
        law, model = self.posterior.objective.law, self._model(log_params, log_tokens)
        return float(law(self.posterior.mode, model)[0])

    def shifts(self, log_params: float, log_tokens: float) -> Floats:
        """About how far that would move if each run in turn were left out."""
        law, model = self.posterior.objective.law, self._model(log_params, log_tokens)
        return law.linearised(self.posterior.mode, model)[1][:, 0] @ self.posterior.influence

    def with_runs(self, added: pd.DataFrame) -> "Inference":
        """With further runs of the table's own kind."""
        more = replace(self, runs=pd.concat([self.runs, added.assign(seeds=1)]))
        kind = PLAIN | self._kind
        own = {name: np.append(self._read[name], [kind[name]] * len(added)) for name in kind}
        vars(more)["_read"] = columns_of(more.runs) | own
        return more

    def size_variances(self, log_params: Floats, log_product: float, aim: float) -> Floats:
        """Of the log best size where log(N · D) is `aim`, once a row of sizes is trained too."""
        coupled, posterior = self._fitted
        law, mode, sizes = posterior.objective.law, posterior.mode, log_params.ravel()
        added = self._model(sizes, log_product - sizes)
        top = max(log_product, coupled.log_top) if sizes.size else coupled.log_top
        known = self._columns["log_product"]
        distance = _discount(top - log_product) * _wasteful(coupled, law.named(mode), added)
        root = law.linearised(mode, added)[1] / np.sqrt(
            posterior.misfit_variance * distance
            + self._share(np.array(self.runs["loss"].min())) ** 2
        )
        rows = root.reshape(len(mode), *log_params.shape).swapaxes(0, 1)
        before = posterior.information(_discount(coupled.log_top - known) / _discount(top - known))
        nudged = law.named(mode + 1e-6 * np.eye(len(mode) + 1, len(mode), -1))
        best = coupled.surface(nudged).log_best_size(np.array(aim))
        gradient = (best[1:] - best[0]) / 1e-6
        drift = np.hypot(SIZE_ERROR, self.priors.size_drift * max(aim - top, 0))
        return np.linalg.solve(before + rows @ rows.mT, gradient) @ gradient + 3 * drift**2


def _extent(log_product: Floats) -> dict[str, float]:
    """The top is the largest run that has another within ten times its compute, if one has."""
    ordered = np.sort(log_product)
    supported = ordered[1:][np.diff(ordered) < _LONE]
    top = supported[-1] if len(supported) else ordered[-1]
    return {"log_bottom": float(ordered[0]), "log_top": float(top)}


def _strayed(terms: tuple[Term, ...], theta: Values, rng: np.random.Generator) -> dict[str, Floats]:
    """A term's form is not exact either, so its parameters stray by a part of their priors."""
    return {
        name: np.clip(theta[name] + _STRAY * (draws - p.centre), p.low, p.high)
        for term in terms
        for (name, draws), p in zip(
            term.prior_draws(DRAWS, rng).items(), term.parameters.values(), strict=True
        )
    }


def _discount(below_the_top: Floats | float) -> Floats:
    return 1 + (np.maximum(below_the_top, 0) / _HALF_SCALE) ** 2


def _wasteful(coupled: Coupled, theta: Values, runs: Values) -> Floats:
    """What a term takes from a run is wasted too, and as hard to describe as a wrong size."""
    size, tokens, penalty = effect_of(coupled.terms[:-1], theta, runs)
    waste = coupled.waste(theta, runs["log_params"] + size, runs["log_tokens"] + tokens)
    lost = np.maximum(-size - tokens, 0) + penalty / _SLOPE
    return 1 + ((waste + lost) / _HALF_WASTE) ** 2


def _fit(
    runs: dict[str, Floats], terms: tuple[Term, ...], priors: Priors
) -> tuple[Coupled, Posterior]:
    extent, log_loss = _extent(runs["log_product"]), runs["log_loss"]
    coupled = Coupled(extent["log_top"], (*terms, BEND))
    law, below = coupled.law(priors), coupled.log_top - runs["log_product"]
    known = runs | {name: np.array(value) for name, value in extent.items()}
    columns = {name: known[name] for name in law.columns}
    start = law.table[0].copy()
    start[0] = np.median((log_loss - law(start, columns))[below < 2])

    def distance(theta: Values) -> Floats:
        far = _discount(below) * _wasteful(coupled, theta, columns)
        return np.maximum(far / far[below >= 0].min(), 1)

    noise = runs["variance"]
    return coupled, find_mode(
        law, columns, log_loss, start, misfit=_MISFIT, noise=noise, distance=distance
    )
