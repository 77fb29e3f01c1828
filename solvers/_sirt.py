"""SIRT and SART, which differ only in how many views they take at once."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from solvers._blocks import Block, Order, by_angle, make_blocks, passes, view_count
from solvers._loop import Callback, Iterate, Result, run
from solvers._problem import Bounds, Problem, check_relaxation
from solvers._stopping import Stop
from solvers._sweeps import batches, sweep
from sysmat._runtime import checks


def sirt(
    A: LinearOperator,
    sinogram: ArrayLike,
    iterations: int = 100,
    *,
    relaxation: float = 1.0,
    x0: ArrayLike | None = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | None = None,
    stop: Stop = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """SIRT: x ← x + λ·C·Aᵀ·R·(b − Ax), where R and C hold the inverse row and column sums of |A|.

    It converges to the least-squares solution weighted by R, for a relaxation 0 < λ < 2.
    The other parameters are those of all `solvers`.

    Examples
    --------
    >>> sirt(np.array([[1.0, 1.0], [1.0, 0.0]]), [3.0, 1.0]).image.round(3)
    array([1., 2.])
    """
    problem, relaxation = Problem(A, sinogram, x0, weights, bounds), check_relaxation(relaxation)
    iterates = _iterates(
        problem, make_blocks(problem, cautious=True), itertools.repeat([0]), relaxation
    )
    return run(iterates, problem, iterations, stop, callback, progress)


def sart(
    A: LinearOperator,
    sinogram: ArrayLike,
    iterations: int = 5,
    *,
    relaxation: float = 1.0,
    block_size: int = 1,
    order: Order = "golden",
    seed: int = 0,
    x0: ArrayLike | None = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | None = None,
    stop: Stop = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """SART (Andersen and Kak 1984): the update of `sirt`, by `block_size` adjacent views.

    It converges for consistent data and 0 < λ < 2; noisy data want a smaller relaxation λ.
    The other parameters are those of all `solvers`.
    """
    problem, relaxation = Problem(A, sinogram, x0, weights, bounds), check_relaxation(relaxation)
    count, size = view_count(problem, "sart"), checks.integer("block_size", block_size)
    orders = passes(order, by_angle(problem, np.arange(0, count, size)), seed)
    # The sweep's kernel takes neither magnitudes nor rows that must be fetched.
    if size == 1 and not problem.A.signed and problem.A.matrix.mode == "memory":
        iterates = _view_by_view(problem, orders, relaxation)
    else:
        blocks = make_blocks(problem, True, np.split(np.arange(count), range(size, count, size)))
        iterates = _iterates(problem, blocks, orders, relaxation)
    return run(iterates, problem, iterations, stop, callback, progress)


def _view_by_view(
    problem: Problem, orders: Iterator[np.ndarray], relaxation: float
) -> Iterator[Iterate]:
    R = problem.weigh(relaxation * problem.A.inverse_row_sums())
    x = problem.start()
    for order in orders:
        yield Iterate(x, problem.residual(x))
        for matrix, slices in batches(problem):
            sweep(problem, matrix, slices, order, x, R, None)


def _iterates(
    problem: Problem, blocks: list[Block], orders: Iterator[ArrayLike], relaxation: float
) -> Iterator[Iterate]:
    R = relaxation * problem.A.inverse_row_sums()
    x = problem.start()
    for order in orders:
        residual = problem.residual(x)
        yield Iterate(x, residual)
        for place, index in enumerate(np.ravel(order)):
            block = blocks[index]
            misfit = block.of(problem.data) - block.forward(x) if place else block.of(residual)
            x += block.mean_back(block.of(R) * misfit)
            problem.clip(x)
