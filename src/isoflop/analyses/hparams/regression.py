"""Power laws in N and D through the settings of a few (N, D) pairs."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from isoflop.analyses.hparams.records import HparamLaw
from isoflop.laws.estimate import DRAWS, QUANTILES, Floats

# The least standard deviation of log D, about its trend in log N, that tells the two apart.
MIN_RATIO_SPREAD = 0.15
# Sizes within this factor are one size: their exponent would be noise, magnified.
MIN_SIZE_RANGE = 1.2
# A bracketed optimum is not off by more than a doubling, the usual step of a sweep. With three
# sizes the residuals alone would allow anything.
MAX_SCATTER = np.log(2)


@dataclass(frozen=True, eq=False)
class Design:
    """Pairs of log N and log D, and which of the two a law through them can depend on."""

    logs: Floats
    in_params: bool
    in_tokens: bool

    @classmethod
    def of(cls, pairs: Floats | list[tuple[float, float]]) -> "Design":
        logs = np.log(np.reshape(pairs, (-1, 2)))
        if len(logs) < 2:
            return cls(logs, False, False)
        in_params = bool(np.ptp(logs[:, 0]) > np.log(MIN_SIZE_RANGE))
        apart = cls(logs, in_params, False).residuals(logs[:, 1])
        enough = len(logs) > 3 or not in_params
        return cls(logs, in_params, bool(enough and apart.std() > MIN_RATIO_SPREAD))

    @property
    def gives_a_law(self) -> bool:
        return self.in_params or self.in_tokens

    @property
    def dof(self) -> int:
        return len(self.logs) - 1 - self.in_params - self.in_tokens

    @property
    def _terms(self) -> list[bool]:
        return [True, self.in_params, self.in_tokens]

    @property
    def matrix(self) -> Floats:
        centred = self.logs - self.logs.mean(axis=0)
        return np.column_stack([np.ones(len(centred)), centred])[:, self._terms]

    def solve(self, values: Floats) -> Floats:
        return np.linalg.pinv(self.matrix) @ values

    def residuals(self, values: Floats) -> Floats:
        return values - self.matrix @ self.solve(values)

    def scatter_draws(self, values: Floats, rng: np.random.Generator) -> Floats:
        """Variances of `values` about their law, drawn from the posterior as in a t interval."""
        residuals = self.residuals(values)
        return residuals @ residuals / rng.chisquare(self.dof, DRAWS)

    def law(self, coefficients: Floats) -> HparamLaw:
        terms = np.zeros((3, coefficients.shape[1]))
        terms[self._terms] = coefficients
        return HparamLaw(terms[0] - self.logs.mean(axis=0) @ terms[1:], terms[1], terms[2])


def law_of_optima(design: Design, values: Floats, rng: np.random.Generator | None) -> HparamLaw:
    """`values` has a row of log optima for each pair: the estimate, then draws of loss noise.

    With `rng`, the intervals also hold what the optima scatter beyond that noise.
    """
    if rng is None or not design.dof:
        return design.law(design.solve(values))
    variance = design.scatter_draws(values[:, 0], rng) - values.var(axis=1).mean()
    extra = np.sqrt(np.clip(variance, 0, MAX_SCATTER**2))
    errors = np.pad(extra * rng.standard_normal((len(values), DRAWS)), ((0, 0), (1, 0)))
    coefficients = design.solve(values + errors)
    if design.in_tokens:
        estimate = coefficients[:, :1]
        half_width = np.ptp(np.quantile(coefficients, QUANTILES, axis=1), axis=0) / 2
        factor = _jackknife_half_width(design, values[:, 0]) / np.maximum(half_width, 1e-12)
        coefficients = estimate + (coefficients - estimate) * np.maximum(factor, 1)[:, None]
    return design.law(coefficients)


def _jackknife_half_width(design: Design, values: Floats) -> Floats:
    """Over whole sizes: the lengths of one size often branch from one run and share its luck."""
    matrix, sizes = design.matrix, design.logs[:, 0]
    fits = [
        np.linalg.lstsq(matrix[rest], values[rest])[0]
        for rest in (sizes != size for size in np.unique(sizes))
        if rest.any() and np.linalg.matrix_rank(matrix[rest], tol=0.1) == matrix.shape[1]
    ]
    if len(fits) < 3:
        return np.zeros(matrix.shape[1])
    dof = len(fits) - 1
    return stdtrit(dof, QUANTILES[1]) * np.sqrt(dof * np.var(fits, axis=0))
