"""Conjugate gradients for least squares."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from solvers._loop import Callback, Iterate, Result, run
from solvers._problem import Problem, dot
from solvers._stopping import Stop
from sysmat._runtime import checks


def cgls(
    A: LinearOperator,
    sinogram: ArrayLike,
    iterations: int = 20,
    *,
    damping: float = 0.0,
    x0: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    stop: Stop = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """CGLS: minimise ‖Ax − b‖² + damping²·‖x‖² by conjugate gradients.

    It converges fast, and without damping goes on to fit the noise. It stops by itself once
    rounding error is all that is left. The other parameters are those of all `solvers`.

    Examples
    --------
    >>> result = cgls(np.array([[1.0, 1.0], [1.0, 0.0]]), [3.0, 1.0])
    >>> result.image.round(9), result.stop_reason
    (array([1., 2.]), 'converged')
    """
    problem = Problem(A, sinogram, x0, weights)
    iterates = _iterates(problem, checks.non_negative("damping", damping) ** 2)
    return run(iterates, problem, iterations, stop, callback, progress)


def _iterates(problem: Problem, shift: float) -> Iterator[Iterate]:
    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(top, bottom, out=np.zeros_like(top), where=(bottom > 0) & ~converged)

    x = problem.start()
    residual = problem.residual(x)
    gradient = problem.back(problem.weigh(residual)) - shift * x
    direction, gamma = gradient.copy(), dot(gradient, gradient)
    converged, norm = gamma == 0, np.zeros_like(gamma)  # norm grows toward ‖A‖²
    rounding, total = (
        float(np.finfo(x.dtype).eps) ** 2,
        dot(problem.weigh(problem.data), problem.data),
    )
    while True:
        yield Iterate(x, residual, converged)
        projected, length = problem.forward(direction), dot(direction, direction)
        curvature = dot(problem.weigh(projected), projected) + shift * length
        # An exact line search. The usual gamma / curvature equals it until rounding takes over.
        step = ratio(dot(direction, gradient), curvature).astype(x.dtype)
        x += step * direction
        residual -= step * projected
        weighed = problem.weigh(residual)
        gradient = problem.back(weighed) - shift * x
        previous, gamma = gamma, dot(gradient, gradient)
        direction = gradient + ratio(gamma, previous).astype(x.dtype) * direction
        norm, misfit = np.maximum(norm, ratio(curvature, length)), dot(weighed, residual)
        converged = (
            converged | (gamma <= 4 * rounding * norm * misfit) | (misfit <= rounding * total)
        )
