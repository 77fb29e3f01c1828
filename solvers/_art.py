"""The algebraic reconstruction technique: Kaczmarz's method, one ray at a time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from solvers._blocks import Order, by_angle, passes
from solvers._loop import Callback, Result, run
from solvers._problem import Bounds, Mask, Problem, Start, check_relaxation
from solvers._sirt import swept
from solvers._stopping import Stop
from sysmat._matrix.operator import SweepInputs


def art(
    A: LinearOperator,
    sinogram: ArrayLike,
    iterations: int = 5,
    *,
    relaxation: float = 0.1,
    order: Order = "golden",
    seed: int = 0,
    x0: Start = None,
    mask: Mask = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | None = None,
    stop: Stop = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """ART (Gordon, Bender and Herman 1970): for each ray a, x ← x + λ·a·(b − a·x) / ‖a‖².

    Views go in `order`, and the rays of a view in sequence. It converges for consistent data and a
    relaxation 0 < λ < 2. A ray's weight, over the largest weight, scales its λ. A ray that only
    clips a corner is left out if it holds mere noise. The other parameters are those of all
    `solvers`.
    """
    problem = Problem(A, sinogram, x0, weights, bounds, mask, is_linear=True)
    relaxation = check_relaxation(relaxation)
    steps = problem.weigh(relaxation * np.sign(problem.ray_steps()))
    if problem.weights is not None:
        steps /= np.maximum(problem.weights.max(axis=1, keepdims=True), np.finfo(steps.dtype).tiny)
    sweep = problem.A.art_sweep(
        SweepInputs(problem.data, steps, None, problem.lower, problem.upper)
    )
    views = (1, *problem.A.sinogram_shape)[-2]
    orders = passes(order, by_angle(problem, np.arange(views)), seed)
    return run(swept(problem, sweep, orders), problem, iterations, stop, callback, progress)
