"""The simultaneous iterative reconstruction technique."""

from collections.abc import Iterator

from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from solvers._loop import Callback, Iterate, Result, run
from solvers._problem import Bounds, Problem, check_relaxation


def sirt(
    A: LinearOperator,
    sinogram: ArrayLike,
    iterations: int = 100,
    *,
    relaxation: float = 1.0,
    x0: ArrayLike | None = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """SIRT: x ← x + λ·C·Aᵀ·R·(b − Ax), where R and C hold the inverse row and column sums.

    It converges to the least-squares solution weighted by R, for a relaxation 0 < λ < 2.
    The other parameters are those of all `solvers`.

    Examples
    --------
    >>> import numpy as np
    >>> sirt(np.array([[1.0, 1.0], [1.0, 0.0]]), [3.0, 1.0]).image.round(3)
    array([1., 2.])
    """
    problem = Problem(A, sinogram, x0, weights, bounds)
    return run(_iterates(problem, check_relaxation(relaxation)), problem, iterations, callback, progress)


def _iterates(problem: Problem, relaxation: float) -> Iterator[Iterate]:
    R = problem.weigh(problem.A.inverse_row_sums())
    C = relaxation * problem.A.inverse_column_sums(problem.weights)
    x = problem.start()
    while True:
        residual = problem.residual(x)
        yield Iterate(x, residual)
        x += C * problem.back(R * residual)
        problem.clip(x)
