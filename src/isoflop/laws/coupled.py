"""The forecaster's law: the surface L = E + (A/N^α + B/D^β)^k, with its terms.

Its parameters are six numbers that studies have in common, all at a study's top: the log of the
best loss; the log of its slope s in log compute; the log of the rate r at which that slope decays,
over √s; the best log tokens per parameter; the logit of the size exponent a; and log(α + β). The
loss exponent is then ℓ = s + r, and s/ℓ is the share of the loss above the floor. Each is nearly
independent of the others, so each can have a prior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from isoflop.laws.engine.objective import Law, Parameter, Values
from isoflop.laws.estimate import Floats
from isoflop.laws.priors import SIZE_EXPONENT, TOKENS_PER_PARAM, Priors
from isoflop.laws.surface import Surface
from isoflop.laws.terms.term import Term, effect_of

# What a study's own runs say of the decay does not last, so this prior is a firm one.
_DECAY_WIDTH = 0.25


@dataclass(frozen=True)
class Coupled:
    log_top: float
    """log(N · D) of the largest runs."""
    terms: tuple[Term, ...]

    def law(self, priors: Priors) -> Law:
        """The limits lie far outside anything measured, and keep every exponential finite."""
        parameters = {
            "level": Parameter(),  # without a prior, so that the loss's unit does not matter
            "slope": Parameter(np.log(priors.slope), priors.slope_width, -8, 1),
            "decay": Parameter(np.log(priors.decay), _DECAY_WIDTH, -6, 1.5),
            "ratio": Parameter(np.log(TOKENS_PER_PARAM), priors.tokens_per_param_width, -10, 16),
            "exponent": Parameter(logit(SIZE_EXPONENT), priors.size_exponent_width, -3.5, 3.5),
            "curvature": Parameter(np.log(priors.curvature), priors.curvature_width, -3, 2.1),
        }
        columns = ["log_params", "log_tokens"]
        for term in self.terms:
            parameters |= term.parameters
            columns += term.columns
        return Law(tuple(columns), parameters, self.log_loss)

    def waste(self, theta: Values, log_params: Floats, log_tokens: Floats) -> Floats:
        """log(a run's compute ÷ the best size's compute for the same loss)."""
        a, curvature = expit(theta["exponent"]), np.exp(theta["curvature"])
        scale, ratio = log_params + log_tokens - self.log_top, log_tokens - log_params
        # Of the log size below the best one, times the curvature.
        short = np.minimum((ratio - theta["ratio"] + (2 * a - 1) * scale) * (curvature / 2), 60)
        return (np.log(a * np.exp(short) + (1 - a)) - a * short) * (1 / (curvature * a * (1 - a)))

    def log_loss(self, theta: Values, runs: Values) -> Floats:
        size, tokens, penalty = effect_of(self.terms, theta, runs)
        size, tokens = runs["log_params"] + size, runs["log_tokens"] + tokens
        power, share = _fall(theta)
        below = self.waste(theta, size, tokens) - (size + tokens - self.log_top)
        relative = 1 - share + share * np.exp(np.minimum(power * below, 60))
        return np.log(relative) + theta["level"] + penalty

    def surface(self, theta: Values) -> Surface:
        """The same in the usual terms."""
        (power, share), a, ratio = _fall(theta), expit(theta["exponent"]), theta["ratio"]
        alpha, beta = np.exp(theta["curvature"]) * (1 - a), np.exp(theta["curvature"]) * a
        coupling = power / (alpha * a)
        inner = (theta["level"] + np.log(share)) / coupling
        return Surface(
            floor=np.exp(theta["level"]) * (1 - share),
            size_level=inner + np.log(a) + alpha * (self.log_top - ratio) / 2,
            data_level=inner + np.log(1 - a) + beta * (self.log_top + ratio) / 2,
            size_power=alpha,
            data_power=beta,
            coupling=coupling,
        )


def _fall(theta: Values) -> tuple[Floats, Floats]:
    """The loss exponent, and the share of the loss above the floor."""
    slope = np.exp(theta["slope"])
    power = slope + np.exp(theta["decay"]) * np.sqrt(slope)
    return power, slope / power
