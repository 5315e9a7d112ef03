"""Robust fits of log L = log Σ exp(terms), many at once.

Both L(C) and L(N, D) are sums of power laws, so the log of each term is linear in the parameters
(Hoffmann et al.'s parametrisation). Refitting all resamples as one array is what makes it fast.
"""

import numpy as np

from isoflop.laws.estimate import Floats

DELTA = 1e-3
_LIMIT = 40.0  # on any parameter: a term that small is absent, and exp cannot overflow


def predict(design: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Log loss and each term's share, for `design` (terms, points, parameters) and rows of θ."""
    terms = np.exp(np.clip(theta @ design.transpose(0, 2, 1), -200, 200))
    total = terms.sum(axis=0)
    return np.log(total), terms / total


def huber(residual: Floats) -> Floats:
    size = np.abs(residual)
    inner = np.minimum(size, DELTA)
    return inner * (size - inner / 2)


def fit_huber(
    design: Floats,
    target: Floats,
    weights: Floats,
    start: Floats,
    *,
    tolerance: float = 1e-9,
    steps: int = 500,
) -> tuple[Floats, Floats]:
    """θ and the summed Huber loss for each row of `start`, `target` and `weights`.

    Reweighted least squares with Levenberg-Marquardt damping. A row stops once a step gains less
    than `tolerance` of its loss.
    """
    theta = start.copy()
    target, weights = (np.broadcast_to(a, (len(theta), design.shape[1])) for a in (target, weights))
    fitted, shares = predict(design, theta)
    residual = target - fitted
    loss = (weights * huber(residual)).sum(axis=1)
    damping, active = np.full(len(theta), 1e-4), np.arange(len(theta))
    identity = np.eye(theta.shape[1])
    for _ in range(steps):
        jacobian = (shares.transpose(2, 1, 0) @ design.transpose(1, 0, 2)).transpose(1, 2, 0)
        weighted = (
            jacobian * (weights[active] * DELTA / np.maximum(np.abs(residual), DELTA))[:, None]
        )
        normal = weighted @ jacobian.transpose(0, 2, 1)
        ridge = damping[active] * np.trace(normal, axis1=1, axis2=2) + 1e-30
        step = np.linalg.solve(
            normal + ridge[:, None, None] * identity, weighted @ residual[..., None]
        )
        # Reweighting bounds the loss from above and so steps short; up to twice its step still
        # gains.
        trial = np.clip(theta[active] + 1.7 * step[..., 0], -_LIMIT, _LIMIT)
        fitted, trial_shares = predict(design, trial)
        trial_residual = target[active] - fitted
        gain = loss[active] - (weights[active] * huber(trial_residual)).sum(axis=1)
        better = gain > 0
        theta[active[better]] = trial[better]
        loss[active[better]] -= gain[better]
        residual[better], shares[:, better] = trial_residual[better], trial_shares[:, better]
        damping[active] = np.maximum(damping[active] * np.where(better, 0.2, 10), 1e-12)
        going = np.where(
            better,
            (gain > tolerance * loss[active]) | (damping[active] > 1e-7),
            damping[active] < 1e3,
        )
        going &= loss[active] > 1e-18
        if not going.any():
            break
        active, residual, shares = active[going], residual[going], shares[:, going]
    return theta, loss
