"""Minimise a non-convex function over a simplex, by successive quadratic programs."""

import warnings

import cvxpy as cp
import numpy as np

from recipe_codes.arrays import Floats, Objective

_HALVINGS = 20


class _ConvexStep:
    """Minimises a quadratic model of the objective, keeping the point on the simplex."""

    def __init__(self, size: int) -> None:
        self._step = cp.Variable(size)
        self._point = cp.Parameter(size)
        self._gradient = cp.Parameter(size)
        self._root = cp.Parameter((size, size))
        model = self._gradient @ self._step + cp.sum_squares(self._root @ self._step) / 2
        on_simplex = [self._point + self._step >= 0, cp.sum(self._step) == 0]
        self._problem = cp.Problem(cp.Minimize(model), on_simplex)

    def __call__(self, point: Floats, gradient: Floats, curvature: Floats) -> Floats:
        values, vectors = np.linalg.eigh(curvature)
        self._root.value = (vectors * np.sqrt(np.maximum(values, 1e-9))).T
        self._point.value, self._gradient.value = point, gradient - gradient.mean()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The line search makes up for an inexact step.
            try:
                self._problem.solve(solver=cp.CLARABEL)
            except cp.SolverError:
                return np.zeros_like(point)
        return np.zeros_like(point) if self._step.value is None else self._step.value


def _learn_curvature(curvature: Floats, moved: Floats, turned: Floats) -> Floats:
    """BFGS with Powell's damping, which keeps the model convex where the objective is not."""
    predicted = curvature @ moved
    expected, observed = moved @ predicted, moved @ turned
    if expected <= 0:
        return curvature
    if observed < 0.2 * expected:
        blend = 0.8 * expected / (expected - observed)
        turned = blend * turned + (1 - blend) * predicted
    return curvature - np.outer(predicted, predicted) / expected + np.outer(turned, turned) / (moved @ turned)


def minimise_on_simplex(objective: Objective, start: Floats, max_steps: int) -> Floats:
    convex_step = _ConvexStep(len(start))
    point, curvature = start, np.eye(len(start))
    value, gradient = objective(point)
    for _ in range(max_steps):
        step = convex_step(point, gradient, curvature)
        for halving in range(_HALVINGS):
            trial = np.maximum(point + step / 2**halving, 0)
            trial /= trial.sum()
            trial_value, trial_gradient = objective(trial)
            if trial_value < value - 1e-9:
                break
        else:
            break
        curvature = _learn_curvature(curvature, trial - point, trial_gradient - gradient)
        point, value, gradient = trial, trial_value, trial_gradient
    return point
