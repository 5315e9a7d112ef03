"""Checks of the single IsoFLOP curves."""

import numpy as np

from isoflop.analyses.fit.estimator import ADDITIVE
from isoflop.checks.evidence import Evidence, is_common
from isoflop.laws.estimate import Floats
from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, decimals, plural, scientific

NEIGHBOURS = 20
# An outlier lies this many standard errors, and this share of the loss, from its neighbours.
OUTLIER_ERRORS, OUTLIER_SHARE = 5, 0.005
MAX_OUTLIER_POINTS = 2000


def edge_minimum(evidence: Evidence) -> Finding | None:
    # A chosen grid is expected to reach past the sizes at its ends.
    if not evidence.fit or evidence.fit.method in ADDITIVE or evidence.points.layout == "curves":
        return None
    edges = [
        o
        for o in evidence.fit.optima
        if len(o.curve.loss) > 2 and np.argmin(o.curve.loss) in (0, len(o.curve.loss) - 1)
    ]
    if not edges:
        return None
    return Finding(
        "edge-minimum",
        "warning",
        f"At {listing(scientific(o.flops) for o in edges)} FLOPs the lowest loss belongs to the "
        "smallest or largest size.",
        "The budgets that remain are those whose optimum suits the ladder, which pulls the law "
        "towards the ladder.",
        "Add a size beyond the one with the lowest loss, at each such budget.",
        {"budgets": len(edges)},
    )


def three_points(evidence: Evidence) -> Finding | None:
    thin = np.array([len(optimum.curve.loss) == 3 for optimum in evidence.used])
    if not thin.any():
        return None
    budgets = listing(scientific(o.flops) for o in evidence.used if len(o.curve.loss) == 3)
    return Finding(
        "three-points",
        "warning" if is_common(thin) else "info",
        f"At {budgets} FLOPs the minimum rests on three sizes, which any parabola fits.",
        "It is drawn towards the middle size, and its noise cannot be seen.",
        "Add a size on each side of each minimum that rests on three.",
        {"budgets": int(thin.sum())},
    )


def _from_neighbours(place: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each value and its standard error, from a local polynomial through the other points."""
    offsets = place[None] - place[:, None]
    near = np.argsort((offsets**2).sum(axis=2), axis=1, kind="stable")[:, 1 : NEIGHBOURS + 1]
    x, y = np.take_along_axis(offsets, near[..., None], axis=1).transpose(2, 0, 1)
    degree = 3 if near.shape[1] >= 16 else 2
    design = np.stack(
        [x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)], axis=2
    )
    solver = np.linalg.solve(design.mT @ design + 1e-9 * np.eye(design.shape[2]), design.mT)
    targets = values[near][..., None]
    coefficients = solver @ targets
    squares = ((targets - design @ coefficients) ** 2).sum(axis=(1, 2))
    variance = squares / (near.shape[1] - design.shape[2]) * (1 + (solver[:, 0] ** 2).sum(axis=1))
    return coefficients[:, 0, 0], np.sqrt(variance)


def outlier(evidence: Evidence) -> Finding | None:
    frame, loss = evidence.points.frame, evidence.column("loss")
    if not 12 <= len(loss) <= MAX_OUTLIER_POINTS:
        return None
    place = np.log(np.column_stack([evidence.column("params"), evidence.column("tokens")]))
    expected, standard_error = _from_neighbours(place, np.log(loss))
    miss = np.log(loss) - expected
    errors = np.abs(miss) / np.maximum(standard_error, 1e-12)
    # Far up the wall of a curve, a miss is the polynomial's fault and moves no minimum.
    lowest = np.concatenate(
        [
            np.full(len(loss[rows]), np.sort(loss[rows])[:2].max())
            for rows in evidence.points.by_budget()
        ]
    )
    matters = np.exp(expected) < 1.1 * lowest
    odd = np.flatnonzero((errors > OUTLIER_ERRORS) & (np.abs(miss) > OUTLIER_SHARE) & matters)
    if not len(odd):
        return None
    odd = odd[np.argsort(-errors[odd])]
    excess = loss - np.exp(expected)
    names = [
        (f"'{row['run']}', " if "run" in row else "")
        + f"{count(row['params'])} at {scientific(row['flops'])} FLOPs "
        f"({decimals(excess[index], signed=True)})"
        for index in odd
        for row in [frame.iloc[index]]
    ]
    worst = frame.iloc[odd[0]]
    return Finding(
        "outlier",
        "warning",
        f"The loss departs from its neighbours' at {plural(len(odd), 'point')}: "
        f"{listing(names, 3)}.",
        "A high loss pushes its budget's minimum away, and a low one draws it in.",
        f"Look for a spike in each outlier and repeat it, or leave it out with {option('where')}.",
        {
            "params": float(worst["params"]),
            "flops": float(worst["flops"]),
            "excess_loss": float(excess[odd[0]]),
        },
    )
