"""What runs and priors together say about the coupled surface: its mode, and draws around it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit, stdtrit

from isoflop.laws import coupled
from isoflop.laws.estimate import Floats
from isoflop.laws.priors import SIZE_EXPONENT, TOKENS_PER_PARAM, Priors

# No surface describes a whole study. A run counts half if it has half the largest run's compute, or
# wastes half of its own, so that the fit is best where forecasts start from.
HALVING = np.log(2)
# Neighbouring runs share their misfit, so a study never counts as more than this many.
MAX_INDEPENDENT_RUNS = 10
# Until the runs show otherwise, the largest are taken to miss by this share of their loss.
TYPICAL_MISFIT, TYPICAL_MISFIT_DOF = 0.003, 4
# The degrees of freedom of Student's t, for residuals and priors alike.
TAILS = 4
# The reducible share depends on a study's scale, so its prior is only a hint (in logits).
SHARE_WIDTH = 1.0
_FLAT = 10.0
_MAX_STEP = 0.5
# Draws times runs in one array, so that it stays in the cache.
_BATCH_CELLS = 10_000


@dataclass(frozen=True, eq=False)
class Posterior:
    log_top: float
    """log(N · D) of the largest run."""
    scale: Floats
    ratio: Floats
    log_loss: Floats
    mode: Floats
    residual: Floats
    relevance: Floats
    """Each run's weight by its place and its residual; about 1 for a sound run at the top."""
    misfit: float
    """The standard deviation that a run of relevance 1 is given."""
    prior_mean: Floats
    prior_width: Floats

    @property
    def information(self) -> Floats:
        """The inverse covariance of θ, near the mode."""
        return self.information_with(np.empty(0), np.empty(0))

    def information_with(self, scale: Floats, ratio: Floats) -> Floats:
        """The same with further runs at these places."""
        top = scale.max(initial=0)
        added = coupled.evaluate(self.mode, scale, ratio)
        known = coupled.evaluate(self.mode, self.scale, self.ratio).jacobian
        relevance = self.relevance * _halved(self.scale - top) / _halved(self.scale)
        return (
            known * (relevance / self.misfit**2) @ known.T
            + added.jacobian
            * _by_place(scale - top, added.waste)
            @ added.jacobian.T
            / self.misfit**2
            + np.diag(self.prior_width**-2)
        )

    @property
    def scatter(self) -> float:
        """How far a large run lies from the surface, as a share of its loss."""
        jacobian = coupled.evaluate(self.mode, self.scale, self.ratio).jacobian
        reach = (jacobian * np.linalg.solve(self.information, jacobian)).sum(axis=0)
        free = self.relevance @ (1 - reach * self.relevance / self.misfit**2)
        return float(np.sqrt((self.relevance @ self.residual**2 + TYPICAL_MISFIT**2) / (free + 1)))


def _halved(distance: Floats) -> Floats:
    return 1 / (1 + (distance / HALVING) ** 2)


def _by_place(scale: Floats, waste: Floats) -> Floats:
    return _halved(scale) * _halved(waste)


def _prior(priors: Priors, level: float) -> tuple[Floats, Floats]:
    mean, width = np.transpose(
        [
            (level, _FLAT),
            (np.log(priors.loss_exponent), priors.loss_exponent_width),
            (logit(priors.reducible_share), SHARE_WIDTH),
            (np.log(TOKENS_PER_PARAM), priors.tokens_per_param_width),
            (logit(SIZE_EXPONENT), priors.size_exponent_width),
            (np.log(priors.curvature), priors.curvature_width),
        ]
    )
    return mean, width


def _dof(runs: int) -> int:
    return max(runs - 3, 0) + TYPICAL_MISFIT_DOF


def find_mode(params: Floats, tokens: Floats, loss: Floats, priors: Priors) -> Posterior:
    """Gauss-Newton steps, between which the weights of runs and priors are brought up to date."""
    log_product = np.log(params) + np.log(tokens)
    log_top = float(log_product.max())
    scale, ratio, log_loss = log_product - log_top, np.log(tokens / params), np.log(loss)
    mean, width = _prior(priors, float(log_loss.min()))
    theta = mean.copy()
    start = log_loss - coupled.evaluate(theta, scale, ratio).log_loss
    theta[coupled.LEVEL] += np.median(start[scale > -2])
    spread = 0.02
    for step in range(100):
        fitted, waste, jacobian = coupled.evaluate(theta, scale, ratio)
        residual = log_loss - fitted
        by_place = _by_place(scale, waste)
        by_place /= by_place.max()
        relevance = by_place * (TAILS + 1) / (TAILS + by_place * (residual / spread) ** 2)
        squares = relevance @ residual**2 + TYPICAL_MISFIT_DOF * TYPICAL_MISFIT**2
        spread = float(np.sqrt(squares / _dof(len(loss))))
        misfit = float(spread * np.sqrt(max(1, len(loss) / MAX_INDEPENDENT_RUNS)))
        # Under Student's t, a prior gives way once the runs contradict it.
        widened = np.sqrt((TAILS * width**2 + (theta - mean) ** 2) / (TAILS + 1))
        weighted = jacobian * (relevance / misfit**2)
        move = np.linalg.solve(
            weighted @ jacobian.T + np.diag(widened**-2),
            weighted @ residual + (mean - theta) / widened**2,
        )
        if (length := np.abs(move).max()) < 1e-4:
            break
        # Shorter steps end the rare oscillation between two sets of weights.
        move *= min(1, _MAX_STEP / length) * min(1, 20 / (step + 1))
        theta = np.clip(theta + move, coupled.LOWEST, coupled.HIGHEST)
    return Posterior(
        log_top, scale, ratio, log_loss, theta, residual, relevance, misfit, mean, widened
    )


def student(dof: float, size: int, rng: np.random.Generator) -> Floats:
    """Draws of Student's t at even quantiles, so that few of them describe its tails."""
    return rng.permutation(stdtrit(dof, (np.arange(size) + 0.5) / size))


def draw(posterior: Posterior, noise: float, size: int, rng: np.random.Generator) -> Floats:
    """Rows of θ, each the mode under perturbed losses and priors (Bardsley et al., 2014).

    Unlike a Gaussian about the mode, these follow the curved ridges that a ladder leaves open.
    `noise` is that of one run's log loss.
    """
    runs = len(posterior.scale)
    weights = posterior.relevance / posterior.misfit**2
    uncertain_scale = np.sqrt(_dof(runs) / rng.chisquare(_dof(runs), size))
    pulls = np.column_stack([student(TAILS, size, rng) for _ in posterior.mode])
    means = posterior.prior_mean + posterior.prior_width * pulls
    thetas = []
    for rows in np.array_split(np.arange(size), min(size, 1 + size * runs // _BATCH_CELLS)):
        errors = rng.standard_normal((len(rows), runs)) * np.sqrt(1 / weights + noise**2)
        targets = posterior.log_loss + errors * uncertain_scale[rows, None]
        thetas.append(_refit(posterior, weights, targets, means[rows]))
    return np.vstack(thetas)


def _refit(posterior: Posterior, weights: Floats, targets: Floats, means: Floats) -> Floats:
    """Gauss-Newton for many rows at once. A row shortens its step while that fails to gain."""
    precision = posterior.prior_width**-2

    def assess(theta: Floats, rows: np.ndarray) -> tuple[Floats, Floats]:
        fitted, _, jacobian = coupled.evaluate(theta, posterior.scale, posterior.ratio)
        residual, pull = targets[rows] - fitted, means[rows] - theta
        weighted = jacobian * weights
        move = np.linalg.solve(
            weighted @ jacobian.mT + np.diag(precision),
            weighted @ residual[..., None] + (pull * precision)[..., None],
        )
        return residual**2 @ weights + pull**2 @ precision, move[..., 0]

    active = np.arange(len(targets))
    theta = np.tile(posterior.mode, (len(active), 1))
    cost, move = assess(theta, active)
    stride = np.ones(len(active))
    for _ in range(40):
        longest = np.abs(move[active]).max(axis=1).clip(min=1)
        step = move[active] * (stride[active] / longest)[:, None]
        trial = np.clip(theta[active] + step, coupled.LOWEST, coupled.HIGHEST)
        trial_cost, trial_move = assess(trial, active)
        gain = cost[active] - trial_cost
        better = gain > 0
        moved = active[better]
        theta[moved], cost[moved], move[moved] = (
            trial[better],
            trial_cost[better],
            trial_move[better],
        )
        settled = (np.abs(gain) < 0.02) & (better | (stride[active] == 1)) | (stride[active] < 1e-3)
        stride[active] = np.where(better, np.minimum(2 * stride[active], 1), stride[active] / 4)
        if not len(active := active[~settled]):
            break
    return theta
