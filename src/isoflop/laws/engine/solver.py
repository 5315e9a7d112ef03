"""The one optimiser: Levenberg-Marquardt on reweighted least squares, for many problems at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from isoflop.laws.engine.objective import Objective
from isoflop.laws.estimate import Floats

# Problems times parameters times runs in one array.
_BATCH_CELLS = 200_000
# At a damping of 1, a step is held back by this share of a parameter's prior or, if it has none,
# of all that the runs say.
_OF_THE_PRIOR, _OF_THE_RUNS = 0.1, 1e-4
_LEAST_DAMPING, _SLIGHT_DAMPING, _MOST_DAMPING = 1e-8, 1e-3, 1e7

Reweigh = Callable[[Floats, Floats], Objective]


class Solution(NamedTuple):
    """A row for each problem."""

    theta: Floats
    cost: Floats
    converged: np.ndarray


def minimise(
    objective: Objective,
    starts: Floats,
    *,
    steps: int = 100,
    rtol: float = 0.0,
    atol: float = 0.0,
    reweigh: Reweigh | None = None,
    damping: float = 1.0,
) -> Solution:
    """A problem ends once a step gains under `rtol` of its cost, or promises under `atol`.

    `reweigh` gives the objective anew from θ and its values, where the weights depend on the fit.
    Halfway through the steps they stay as they are, which ends any swing between two sets of them.
    `damping` is that of the first step. Where no prior bounds a weak direction it must be slight,
    or else the step along it promises too little to be taken.
    """
    batches = min(len(starts), 1 + starts.size * objective.targets.shape[-1] // _BATCH_CELLS)
    solutions = [
        _minimise(objective.rows(rows), starts[rows], steps, rtol, atol, reweigh, damping)
        for rows in np.array_split(np.arange(len(starts)), batches)
    ]
    return Solution(*map(np.concatenate, zip(*solutions, strict=True)))


def _minimise(
    objective: Objective,
    theta: Floats,
    steps: int,
    rtol: float,
    atol: float,
    reweigh: Reweigh | None,
    first_damping: float,
) -> Solution:
    law, runs, (_, _, low, high) = objective.law, objective.runs, objective.law.table
    found = Solution(theta.copy(), np.zeros(len(theta)), np.zeros(len(theta), bool))
    active, identity = np.arange(len(theta)), np.eye(theta.shape[1])
    damping = np.full(len(theta), first_damping)
    # Refits share their start, and with it their first Jacobian.
    copies = len(theta) if (theta == theta[0]).all() else 1
    fitted, jacobian = (np.repeat(a, copies, axis=0) for a in law.linearised(theta[::copies], runs))
    cost = objective.cost(theta, fitted)
    for step in range(steps):
        if reweigh and step < steps / 2:
            objective = reweigh(theta, fitted)
            cost = objective.cost(theta, fitted)
        of_runs, of_priors = objective.precisions(theta, fitted)
        weighted = jacobian * of_runs[:, None]
        normal = weighted @ jacobian.mT
        slope = (weighted @ (objective.targets - fitted)[..., None])[..., 0]
        slope += of_priors * (objective.centres - theta)
        trace = np.einsum("ijj->i", normal)[:, None]
        ridge = np.where(of_priors > 0, _OF_THE_PRIOR * of_priors, _OF_THE_RUNS * trace + 1e-30)
        normal += (of_priors + damping[:, None] * ridge)[..., None] * identity
        # A parameter that presses against its limit stays there, and the others move without it.
        if not (free := np.where(slope > 0, theta < high, theta > low)).all():
            normal, slope = (
                np.where(free[:, None] & free[..., None], normal, identity),
                free * slope,
            )
        move = np.linalg.solve(normal, slope[..., None])[..., 0]
        trial = np.minimum(np.maximum(theta + objective.penalty.stride * move, low), high)

        # A step that promises next to nothing is taken on trust, which saves its evaluation.
        trusted = (slope * move).sum(axis=1) / 2 < atol
        gain, tried = np.zeros(len(theta)), np.flatnonzero(~trusted)
        trial_fitted, trial_jacobian = law.linearised(trial[tried], runs)
        gain[tried] = cost[tried] - objective.rows(tried).cost(trial[tried], trial_fitted)
        better = gain > 0
        better[tried] &= np.isfinite(trial_jacobian.sum(axis=(1, 2)))
        theta = np.where((better | trusted)[:, None], trial, theta)
        fitted[better], jacobian[better] = (
            trial_fitted[better[tried]],
            trial_jacobian[better[tried]],
        )
        cost = np.where(better, cost - gain, cost)
        damping = np.maximum(damping * np.where(better, 0.2, 10), _LEAST_DAMPING)
        is_flat = better & (gain <= rtol * cost) & (damping <= _SLIGHT_DAMPING)
        done = trusted | is_flat | (damping >= _MOST_DAMPING) | (cost <= 1e-12)
        found.theta[active], found.cost[active], found.converged[active] = theta, cost, done
        if done.all():
            break
        if done.any():
            active, theta, cost, damping = (a[~done] for a in (active, theta, cost, damping))
            objective, fitted, jacobian = objective.rows(~done), fitted[~done], jacobian[~done]
    return found
