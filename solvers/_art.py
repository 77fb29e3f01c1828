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
from solvers._sweeps import as_lanes, batches, sweep
from sysmat._engine.simd import add, load, multiply_add, store, zeros_like
from sysmat._projectors.rows import Rows
from sysmat._runtime.jit import kernel
from sysmat._runtime.threads import map_all, read_ahead

_WIDEST_BAND = 16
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
    x, (first, *_) = problem.start(), problem.A.matrix._members
    is_plain = problem.lower is None and problem.upper is None and first.geometry is not None
    grams = {
        id(matrix): _gram(matrix) if is_plain else None for matrix in problem.A.matrix._members
    }
    for order in orders:
        yield Iterate(x, problem.residual(x))
        for matrix, slices in batches(problem):
            if (gram := grams[id(matrix)]) is None:
                _ray_by_ray(problem, matrix, slices, order, x, steps)
            else:
                norms = np.maximum(gram[..., 0].ravel(), np.finfo(x.dtype).tiny)
                sweep(problem, matrix, slices, order, x, steps / norms, gram)


def _gram(matrix: Any) -> np.ndarray | None:
    """(views, bins, k) each ray's product with the k-th before it; None unless few k suffice."""

    def bands(view: int) -> np.ndarray | None:
        if too_wide:
            return None
        products = np.zeros((matrix.sinogram_shape[-1], _WIDEST_BAND), matrix.dtype)
        rows = matrix._stored.rows(matrix._stored.rays_of(np.array([view])))
        if (count := _fill_bands(rows, matrix.shape[1], products)) > _WIDEST_BAND:
            too_wide.append(view)
        return products[:, :count].copy()

    def compute() -> np.ndarray | None:
        found = map_all(bands, range(matrix.sinogram_shape[0]), matrix._threads)
        if too_wide:
            return None
        count = max(band.shape[1] for band in found)
        return np.array([np.pad(band, [(0, 0), (0, count - band.shape[1])]) for band in found])

    too_wide: list[int] = []
    is_fit = matrix.mode == "memory" and len(matrix.sinogram_shape) == 2
    return matrix._keep("gram", compute) if is_fit else None


@kernel
def _fill_bands(rows: Rows, pixels: int, products: np.ndarray) -> int:
    """Returns how many bands there are, or stops once they are too many.

    The entries of each pixel are chained, each to the one before it.
    """
    latest, count = np.full(pixels, -1, np.int32), 1
    earlier, owners = np.empty(len(rows.data), np.int32), np.empty(len(rows.data), np.int32)
    for row in range(len(products)):
        norm = 0.0
        for entry in range(uint64(rows.indptr[row]), uint64(rows.indptr[row + 1])):
            pixel, weight = uint64(rows.indices[entry]), rows.data[entry]
            other = earlier[entry] = latest[pixel]
            latest[pixel], owners[entry], norm = entry, row, norm + weight * weight
            while other >= 0:
                count = max(count, row - owners[other] + 1)
                if count > products.shape[1]:
                    return count
                products[row, row - owners[other]] += weight * rows.data[other]
                other = earlier[other]
        products[row, 0] = norm
    return count


def _ray_by_ray(
    problem: Problem,
    matrix: Any,
    slices: slice,
    order: np.ndarray,
    x: np.ndarray,
    steps: np.ndarray,
) -> None:
    """A pass as the textbook has it, while other threads unfold the next rows."""
    stored = matrix._stored
    image, *fixed = (
        as_lanes(stack, slices) for stack in (x, problem.data, steps, problem.lower, problem.upper)
    )
    parts = 1 + matrix.nnz // len(order) // _ENTRIES_AT_ONCE
    pieces = [rays for view in order for rays in np.array_split(stored.rays_of(view[None]), parts)]
    for rays, rows in zip(pieces, read_ahead(stored.rows, pieces, matrix._threads), strict=True):
        _project_onto(rows, rays, (0,) * image.shape[1], image, *fixed)
    x[slices] = image[:, : slices.stop - slices.start].T


@kernel
def _project_onto(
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
