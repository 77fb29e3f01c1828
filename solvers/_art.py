"""The algebraic reconstruction technique: Kaczmarz's method, one ray at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import uint64
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from solvers._blocks import Order, by_angle, passes
from solvers._loop import Callback, Iterate, Result, run
from solvers._problem import Bounds, Problem, check_relaxation
from solvers._stopping import Stop
from sysmat._engine.products import aligned_zeros
from sysmat._engine.threads import read_ahead
from sysmat._engine.vectors import add, load, multiply_add, store, zeros_like
from sysmat._jit import kernel
from sysmat._projectors.rows import Rows

_MOST_LANES = 16
_ENTRIES_AT_ONCE = 2**20  # unfolded, per step of the sweep


def art(
    A: LinearOperator,
    sinogram: ArrayLike,
    iterations: int = 5,
    *,
    relaxation: float = 0.1,
    order: Order = "golden",
    seed: int = 0,
    x0: ArrayLike | None = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | None = None,
    stop: Stop = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """ART (Gordon, Bender and Herman 1970): for each ray a, x ← x + λ·a·(b − a·x) / ‖a‖².

    Views go in `order`, and the rays of a view in sequence. It converges for consistent data and a
    relaxation 0 < λ < 2. A ray's weight, over the largest weight, scales its λ. The other
    parameters are those of all `solvers`.
    """
    problem, relaxation = Problem(A, sinogram, x0, weights, bounds), check_relaxation(relaxation)
    views = problem.A.require_matrix("art")._members[0]._stored.folding.rows.shape[-2]
    orders = passes(order, by_angle(problem, np.arange(views)), seed)
    return run(
        _iterates(problem, orders, relaxation), problem, iterations, stop, callback, progress
    )


def _iterates(
    problem: Problem, orders: Iterator[np.ndarray], relaxation: float
) -> Iterator[Iterate]:
    steps = problem.weigh(relaxation * (problem.A.inverse_row_sums() > 0).astype(problem.A.dtype))
    if problem.weights is not None:
        steps /= np.maximum(problem.weights.max(axis=1, keepdims=True), np.finfo(steps.dtype).tiny)
    x, members = problem.start(), problem.A.matrix._members
    size = _MOST_LANES if len(members) == 1 else 1
    for order in orders:
        yield Iterate(x, problem.residual(x))
        for first in range(0, problem.slices, size):
            slices = slice(first, first + size)
            _pass(members[first % len(members)], order, x, slices, problem, steps)


def _pass(
    matrix: Any,
    order: np.ndarray,
    x: np.ndarray,
    slices: slice,
    problem: Problem,
    steps: np.ndarray,
) -> None:
    """Sweep some slices as the lanes of one vector, while another thread unfolds the next rows."""
    count, stored = len(x[slices]), matrix._stored
    width = (0,) * (1 << (count - 1).bit_length())

    def as_lanes(stack: np.ndarray | None) -> Any:
        if stack is None:
            return None
        lanes = aligned_zeros((stack.shape[1], len(width)), stack.dtype)
        lanes[:, :count] = (stack if len(stack) == 1 else stack[slices]).T
        return lanes

    image, *fixed = map(as_lanes, (x, problem.data, steps, problem.lower, problem.upper))
    parts = 1 + matrix.nnz // len(order) // _ENTRIES_AT_ONCE
    batches = [rays for view in order for rays in np.array_split(stored.rays_of(view[None]), parts)]
    for rays, rows in zip(batches, read_ahead(stored.rows, batches, matrix._threads), strict=True):
        _sweep(rows, rays, width, image, *fixed)
    x[slices] = image[:, :count].T


@kernel
def _sweep(
    rows: Rows,
    rays: np.ndarray,
    width: tuple[int, ...],
    x: np.ndarray,
    data: np.ndarray,
    steps: np.ndarray,
    lower: np.ndarray | None,
    upper: np.ndarray | None,
) -> None:
    weights, pixels = rows.data, rows.indices.view(np.uint32)
    change = np.zeros(len(width), x.dtype)
    for row, ray in enumerate(rays):
        first, end = rows.indptr[row], rows.indptr[row + 1]
        even = odd = zeros_like(load(change, 0, width))
        even_norm = odd_norm = 0.0
        for entry in range(first, end, 2):
            a, b = uint64(entry), uint64(min(entry + 1, end - 1))
            other = weights[b] * x.dtype.type(b > a)
            even = multiply_add(weights[a], load(x, pixels[a], width), even)
            odd = multiply_add(other, load(x, pixels[b], width), odd)
            even_norm, odd_norm = even_norm + weights[a] * weights[a], odd_norm + other * other
        if even_norm + odd_norm == 0:
            continue
        store(change, 0, add(even, odd))
        for lane in range(len(width)):
            change[lane] = (
                steps[ray, lane] * (data[ray, lane] - change[lane]) / (even_norm + odd_norm)
            )
        step = load(change, 0, width)
        for entry in range(uint64(first), uint64(end)):
            pixel = pixels[entry]
            store(x, pixel, multiply_add(weights[entry], step, load(x, pixel, width)))
            if lower is not None:
                for lane in range(len(width)):
                    x[pixel, lane] = max(x[pixel, lane], lower[pixel, lane])
            if upper is not None:
                for lane in range(len(width)):
                    x[pixel, lane] = min(x[pixel, lane], upper[pixel, lane])
