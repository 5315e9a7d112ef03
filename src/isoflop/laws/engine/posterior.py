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
    """What is believed of how far runs lie from a law, beyond their noise."""

    typical: float
    """Until the runs show otherwise, and with the weight of `dof` runs."""
    dof: float
    fitted: int
    """The degrees of freedom that the law takes."""
    most_independent: float = np.inf
    """Neighbouring runs share their misfit, so a study never counts as more than this many."""


@dataclass(frozen=True, eq=False)
class Posterior:
    objective: Objective
    """With the weights that hold at the mode."""
    mode: Floats
    converged: bool
    misfit_variance: float
    """That which a run of full weight is given."""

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

    def information(self, shares: Floats | float = 1.0) -> Floats:
        """The inverse covariance of θ near the mode, if each run kept a share of its weight."""
        (of_runs, of_priors), jacobian = self.precisions, self._linearised[1]
        return jacobian * (shares * of_runs) @ jacobian.T + np.diag(of_priors)

    @property
    def influence(self) -> Floats:
        """To first order, how θ would move without each run: a column for each."""
        precision, jacobian = self.precisions[0], self._linearised[1]
        response = np.linalg.solve(self.information(), jacobian) * precision
        leverage = (jacobian * response).sum(axis=0)
        return -response * self.residuals / np.maximum(1 - leverage, 1e-3)

    def draws(self, size: int, rng: np.random.Generator, steps: int = 30) -> Floats:
        """Rows of θ, each the mode under perturbed targets and priors (Bardsley et al., 2014).

        Unlike a Gaussian about the mode, these follow the curved ridges that a ladder leaves open.
        """
        objective, (of_runs, of_priors) = self.objective, self.precisions
        with np.errstate(divide="ignore"):
            scales, widths = of_runs**-0.5, of_priors**-0.5
        pulls = np.column_stack([student(TAILS, size, rng) for _ in self.mode])
        # Drawn run by run, so that one more run leaves the others' errors as they were.
        errors = rng.standard_normal((len(scales), size)).T * scales
        perturbed = replace(
            Objective.of(objective.law, objective.runs, objective.targets + errors, scales),
            centres=objective.centres + pulls * np.where(of_priors > 0, widths, 0),
            widths=widths,
            penalty=SQUARES,
            prior_penalty=SQUARES,
        )
        return minimise(perturbed, np.tile(self.mode, (size, 1)), steps=steps, atol=0.05).theta


def find_mode(
    law: Law,
    runs: Values,
    targets: Floats,
    start: Floats,
    *,
    misfit: Misfit,
    noise: Floats | float = 0.0,
    distance: Callable[[Values], Floats | float] = lambda theta: 1.0,
) -> Posterior:
    """A run's variance is misfit² · distance + noise, under Student's t; the misfit is estimated.

    `distance` is at least 1, and may depend on the parameters.
    """
    squared, shared = (8 * misfit.typical) ** 2, max(1, len(targets) / misfit.most_independent)
    dof = max(len(targets) - misfit.fitted, 0) + misfit.dof
    objective = Objective.of(law, runs, targets, 1.0)

    def reweigh(theta: Floats, fitted: Floats) -> Objective:
        nonlocal squared, objective
        far, residuals = distance(law.named(theta[0])), targets - fitted[0]
        misses = residuals / np.sqrt(squared * far + noise)
        # The misfit takes only its own share of each squared residual.
        squared = (
            squared * STUDENT.weight(misses) @ misses**2 + misfit.dof * misfit.typical**2
        ) / dof
        variance = squared * far + noise
        weights = variance / (shared * squared * far + noise)
        objective = Objective.of(law, runs, targets, np.sqrt(variance), weights)
        return objective

    found = minimise(objective, start[None], steps=200, atol=1e-6, reweigh=reweigh)
    return Posterior(objective, found.theta[0], bool(found.converged[0]), shared * squared)
