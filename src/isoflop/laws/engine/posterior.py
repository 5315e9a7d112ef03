"""What runs and priors together say about a law: its mode, and draws around it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from isoflop.laws.engine.objective import SQUARES, STUDENT, TAILS, Law, Objective, Values
from isoflop.laws.engine.solver import minimise
from isoflop.laws.estimate import Floats, student


@dataclass(frozen=True)
class Misfit:
    """What is believed of how far runs lie from a law."""

    typical: float
    """Until the runs show otherwise, and with the weight of `dof` runs."""
    dof: float
    fitted: int
    """The degrees of freedom that the law takes."""
    most_independent: float = np.inf
    """Neighbouring runs share their misfit, so a study never counts as more than this many."""

    def dof_with(self, runs: int) -> float:
        return max(runs - self.fitted, 0) + self.dof


@dataclass(frozen=True, eq=False)
class Posterior:
    objective: Objective
    """With the weights that hold at the mode."""
    mode: Floats
    converged: bool
    misfit: Misfit
    spread: float
    """The scale of the residuals of runs that have full weight."""

    @cached_property
    def _linearised(self) -> tuple[Floats, Floats]:
        return self.objective.law.linearised(self.mode, self.objective.runs)

    @cached_property
    def precisions(self) -> tuple[Floats, Floats]:
        """Of each run, by its weight and its residual, and of each prior."""
        return self.objective.precisions(self.mode, self._linearised[0])

    @property
    def residuals(self) -> Floats:
        return self.objective.targets - self._linearised[0]

    @property
    def unit_precision(self) -> float:
        """Of a sound run that has full weight."""
        return float(self.objective.weights / self.spread**2)

    def information(self, shares: Floats | float = 1.0) -> Floats:
        """The inverse covariance of θ near the mode, if each run kept a share of its weight."""
        (of_runs, of_priors), jacobian = self.precisions, self._linearised[1]
        return jacobian * (shares * of_runs) @ jacobian.T + np.diag(of_priors)

    @cached_property
    def scatter(self) -> float:
        """How far a run of full weight lies from the law."""
        jacobian, precision = self._linearised[1], self.precisions[0]
        leverage = precision * (jacobian * np.linalg.solve(self.information(), jacobian)).sum(0)
        weights = precision / self.unit_precision
        squares = weights @ self.residuals**2 + self.misfit.typical**2
        return float(np.sqrt(squares / (weights @ (1 - leverage) + 1)))

    def draws(self, noise: float, size: int, rng: np.random.Generator) -> Floats:
        """Rows of θ, each the mode under perturbed targets and priors (Bardsley et al., 2014).

        Unlike a Gaussian about the mode, these follow the curved ridges that a ladder leaves open.
        """
        objective, (of_runs, of_priors) = self.objective, self.precisions
        dof = self.misfit.dof_with(len(of_runs))
        uncertain_scale = np.sqrt(dof / rng.chisquare(dof, size))
        pulls = np.column_stack([student(TAILS, size, rng) for _ in self.mode])
        errors = rng.standard_normal((size, len(of_runs))) * np.sqrt(1 / of_runs + noise**2)
        perturbed = replace(
            Objective.of(
                objective.law,
                objective.runs,
                objective.targets + errors * uncertain_scale[:, None],
                of_runs**-0.5,
                penalty=SQUARES,
            ),
            centres=objective.centres + pulls * of_priors**-0.5,
            widths=of_priors**-0.5,
            prior_penalty=SQUARES,
        )
        return minimise(perturbed, np.tile(self.mode, (size, 1)), steps=40, atol=0.01).theta


def find_mode(
    law: Law,
    runs: Values,
    targets: Floats,
    start: Floats,
    weigh: Callable[[Values], Floats],
    misfit: Misfit,
) -> Posterior:
    """`weigh` gives each run's weight, at most 1, from the parameters."""
    spread, shared = 0.02, max(1, len(targets) / misfit.most_independent)
    objective = Objective.of(law, runs, targets, spread)

    def reweigh(theta: Floats, fitted: Floats) -> Objective:
        nonlocal spread, objective
        weights, residuals = weigh(law.named(theta[0])), targets - fitted[0]
        robust = weights * STUDENT.weight(np.sqrt(weights) * residuals / spread)
        squares = robust @ residuals**2 + misfit.dof * misfit.typical**2
        spread = float(np.sqrt(squares / misfit.dof_with(len(targets))))
        objective = Objective.of(law, runs, targets, spread / np.sqrt(weights), 1 / shared)
        return objective

    found = minimise(objective, start[None], steps=200, atol=1e-8, reweigh=reweigh)
    return Posterior(objective, found.theta[0], bool(found.converged[0]), misfit, spread)
