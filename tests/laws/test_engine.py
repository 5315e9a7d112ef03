"""The engine against SciPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.optimize import minimize as scipy_minimise
from simulation import finals

from isoflop.laws.engine.objective import HUBER, SQUARES, STUDENT, Law, Objective, Parameter
from isoflop.laws.engine.posterior import Misfit, find_mode
from isoflop.laws.engine.search import lowest, root
from isoflop.laws.engine.solver import minimise
from isoflop.laws.forecaster import Inference
from isoflop.laws.priors import LEARNED

X = {"x": np.linspace(0, 4, 30)}


def decay(a=Parameter(), b=Parameter()):  # noqa: B008
    return Law(("x",), {"a": a, "b": b}, lambda p, runs: p["a"] * np.exp(-p["b"] * runs["x"]))


def targets(seed):
    return 2 * np.exp(-0.7 * X["x"]) + 0.05 * np.random.default_rng(seed).standard_t(2, 30)


@given(st.floats(0.5, 3), st.floats(-1, 1))
def test_finite_differences_give_the_jacobian(a, b):
    values, jacobian = decay().linearised(np.array([a, b]), X)
    assert jacobian == pytest.approx(np.array([values / a, -X["x"] * values]), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("penalty", [SQUARES, STUDENT, HUBER])
@pytest.mark.parametrize("prior", [Parameter(), Parameter(0.3, 0.05), Parameter(high=0.5)])
def test_many_problems_at_once_end_where_scipy_does(penalty, prior):
    law, rows = decay(b=prior), np.array([targets(seed) for seed in range(3)])
    objective = Objective.of(law, X, rows, 0.05, penalty=penalty)
    found = minimise(objective, np.tile([1, 0.2], (3, 1)), rtol=1e-12, steps=500)
    assert found.converged.all()
    for row, theta in enumerate(found.theta):
        reference = scipy_minimise(
            lambda t, row=row: objective.cost(t, law(t, X))[row],
            [1.8, 0.45],
            bounds=law.table[2:].T,
        )
        assert theta == pytest.approx(reference.x, abs=2e-3)


def test_a_search_that_is_cut_short_says_so():
    objective = Objective.of(decay(), X, targets(0), 0.05)
    assert not minimise(objective, np.array([[1.0, 3.0]]), rtol=1e-12, steps=2).converged[0]


def test_the_forecasters_mode_is_scipys():
    runs = finals(noise=0.002).eval("flops = 6 * params * tokens")
    posterior = Inference(runs, LEARNED).posterior
    objective, roots = posterior.objective, [np.sqrt(p) for p in posterior.precisions]

    def residuals(theta):
        misses = objective.targets - objective.law(theta, objective.runs)
        return np.append(misses * roots[0], (theta - objective.centres) * roots[1])

    reference = least_squares(residuals, np.append(1, objective.centres[1:]))
    assert posterior.converged and posterior.mode == pytest.approx(reference.x, abs=2e-3)


def test_the_draws_of_a_line_have_the_covariance_of_least_squares():
    line = Law(
        ("x",), dict.fromkeys("ab", Parameter()), lambda p, runs: p["a"] + p["b"] * runs["x"]
    )
    noise = 0.1 * (-1) ** np.arange(30)
    posterior = find_mode(line, X, 1 + 2 * X["x"] + noise, np.zeros(2), misfit=Misfit(0.1, 1, 2))
    design = np.column_stack([np.ones(30), X["x"]])
    covariance = np.cov(posterior.draws(4000, np.random.default_rng(0)).T)
    assert covariance == pytest.approx(0.1**2 * np.linalg.inv(design.T @ design), rel=0.12)


@given(st.floats(-30, 30), st.floats(0.1, 5))
def test_searches_find_every_draws_answer_from_any_start_and_stop_at_limits(start, steepness):
    truth, starts = np.array([-7.0, 0.3, 4, 25]), np.full(4, start)
    expected = pytest.approx(np.minimum(truth, 20), abs=1e-5)
    assert root(lambda x: np.arctan(steepness * (x - truth)), starts, -40, 20) == expected
    assert lowest(lambda x: np.hypot(1, steepness * (x - truth)), starts, -40, 20) == expected
