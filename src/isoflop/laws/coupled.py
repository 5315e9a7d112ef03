"""The coupled surface L = E + (A/N^α + B/D^β)^k, in the six numbers that studies have in common.

At the largest run's compute, they are the log of the best loss, the log of the loss exponent ℓ, the
logit of the loss's reducible share, the best log tokens per parameter, the logit of the size
exponent a, and log(α + β). Each is nearly independent of the others, so each can have a prior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from isoflop.laws.engine.objective import Law, Parameter, Values
from isoflop.laws.estimate import Floats
from isoflop.laws.priors import SIZE_EXPONENT, TOKENS_PER_PARAM, Priors
from isoflop.laws.surface import Surface

# The reducible share depends on a study's scale, so its prior is only a hint (in logits).
SHARE_WIDTH = 1.0


@dataclass(frozen=True)
class Coupled:
    log_top: float
    """log(N · D) of the largest run."""

    def law(self, priors: Priors, level: float) -> Law:
        """The limits lie far outside anything measured, and keep every exponential finite."""
        parameters = {
            "level": Parameter(level, 10, -30, 30),
            "loss_exponent": Parameter(
                np.log(priors.loss_exponent), priors.loss_exponent_width, *np.log([0.005, 3])
            ),
            "share": Parameter(logit(priors.reducible_share), SHARE_WIDTH, -7, 7),
            "ratio": Parameter(np.log(TOKENS_PER_PARAM), priors.tokens_per_param_width, -10, 16),
            "exponent": Parameter(logit(SIZE_EXPONENT), priors.size_exponent_width, -3.5, 3.5),
            "curvature": Parameter(
                np.log(priors.curvature), priors.curvature_width, *np.log([0.05, 8])
            ),
        }
        return Law(("log_params", "log_tokens"), parameters, self.log_loss)

    def scale(self, runs: Values) -> Floats:
        """Log compute above the largest run's."""
        return runs["log_params"] + runs["log_tokens"] - self.log_top

    def waste(self, theta: Values, runs: Values) -> Floats:
        """log(a run's compute ÷ the best size's compute for the same loss)."""
        a, curvature = expit(theta["exponent"]), np.exp(theta["curvature"])
        ratio = runs["log_tokens"] - runs["log_params"]
        offset = (theta["ratio"] + (1 - 2 * a) * self.scale(runs) - ratio) / 2
        bent = np.clip(curvature * offset, -60, 60)
        return (a * bent + np.log(a * np.exp(-bent) + (1 - a))) / (curvature * a * (1 - a))

    def log_loss(self, theta: Values, runs: Values) -> Floats:
        share = expit(theta["share"])
        fall = np.exp(theta["loss_exponent"]) * (self.waste(theta, runs) - self.scale(runs))
        return theta["level"] + np.log(1 - share + share * np.exp(np.minimum(fall, 60)))

    def surface(self, theta: Values) -> Surface:
        """The same in the usual terms."""
        a, share, ratio = expit(theta["exponent"]), expit(theta["share"]), theta["ratio"]
        alpha, beta = np.exp(theta["curvature"]) * (1 - a), np.exp(theta["curvature"]) * a
        coupling = np.exp(theta["loss_exponent"]) / (alpha * a)
        inner = (theta["level"] + np.log(share)) / coupling
        return Surface(
            floor=np.exp(theta["level"]) * (1 - share),
            size_level=inner + np.log(a) + alpha * (self.log_top - ratio) / 2,
            data_level=inner + np.log(1 - a) + beta * (self.log_top + ratio) / 2,
            size_power=alpha,
            data_power=beta,
            coupling=coupling,
        )
