"""The system matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, get_index_dtype
from scipy.sparse.linalg import LinearOperator

from sysmat._engine.rows.products import Products
from sysmat._engine.rows.stored import StoredRows
from sysmat._matrix.chunks import Supply
from sysmat._projectors.rows import Rows, row_starts
from sysmat._runtime import checks
from sysmat._runtime.memory import format_bytes, require_memory
from sysmat._runtime.threads import run_all, thread_count

MODES = {
    "memory": "all rows are kept in memory",
    "disk": "the rest is read from disk for each product",
    "trace": "the rest is traced afresh for each product",
}


@dataclass(frozen=True)
class BuildCosts:
    """The wall time that it took to get a matrix, in seconds.

    Attributes
    ----------
    from_cache : whether the matrix was loaded. If so, `build_seconds` and `store_seconds` are 0.
    build_seconds : finding the symmetries, tracing, and packing for the kernels.
    store_seconds : writing to the cache.
    load_seconds : reading from the cache, checking, and packing for the kernels.
    compile_seconds : compiling kernels, or loading compiled ones.
    trace_seconds : the projector's own share of `build_seconds`.
    """

    from_cache: bool
    build_seconds: float = 0.0
    store_seconds: float = 0.0
    load_seconds: float = 0.0
    compile_seconds: float = 0.0
    trace_seconds: float = 0.0


class FlatProducts(Protocol):
    """Maps between C-contiguous (slices, pixels) and (slices, rays)."""

    def forward(self, images: np.ndarray) -> np.ndarray: ...

    def back(self, sinograms: np.ndarray) -> np.ndarray: ...


class Matrix(LinearOperator):
    """What one matrix and a stack of matrices share. Its private methods serve the solvers."""

    def __init__(
        self,
        dtype: np.dtype,
        image_shape: tuple[int, ...],
        sinogram_shape: tuple[int, ...],
        slices: int = 1,
    ) -> None:
        super().__init__(
            dtype, (slices * math.prod(sinogram_shape), slices * math.prod(image_shape))
        )
        self.image_shape, self.sinogram_shape = image_shape, sinogram_shape
        self._kept: dict[Any, Any] = {}

    def forward(self, image: ArrayLike) -> np.ndarray:
        """Project an image (rows, columns) to a sinogram (views, bins), or a stack to a stack."""
        shapes = self.image_shape, self.sinogram_shape
        return self._apply(self._products().forward, "image", image, *shapes)

    def back(self, sinogram: ArrayLike) -> np.ndarray:
        """The exact transpose of `forward`."""
        shapes = self.sinogram_shape, self.image_shape
        return self._apply(self._products().back, "sinogram", sinogram, *shapes)

    def _apply(
        self,
        product: Callable[[np.ndarray], np.ndarray],
        name: str,
        value: ArrayLike,
        shape: tuple[int, ...],
        result_shape: tuple[int, ...],
    ) -> np.ndarray:
        stack, stacked = self._stack(name, value, shape)
        require_memory(len(stack) * math.prod(result_shape) * self.dtype.itemsize, "the product")
        return product(self._flat(stack)).reshape((-1,) * stacked + result_shape)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kept": {}}  # products hold addresses in this process

    def _stack(
        self, name: str, value: ArrayLike, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, bool]:
        return checks.stack(name, value, shape)

    def _keep(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Set-up that depends on the matrix alone is done once."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def _products(self) -> FlatProducts:
        return self._keep("products", self._products_over)

    def _flat(self, stack: np.ndarray) -> np.ndarray:
        """A stack as the kernels take it. A read-only one would be compiled for separately."""
        return np.require(stack, self.dtype, ["C", "A", "W", "E"]).reshape(len(stack), -1)

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return self.forward(np.asarray(vector).reshape(-1, *self.image_shape)).ravel()

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self.back(np.asarray(vector).reshape(-1, *self.sinogram_shape)).ravel()


class SystemMatrix(Matrix):
    """A scan's system matrix, as `build` returns it.

    Row `view · bins + bin` holds the weight of pixel `row · columns + column` in that ray. As a
    SciPy `LinearOperator` it takes flat vectors: `A @ x`, `A.T @ y`.

    Attributes
    ----------
    geometry, method : what it was built from.
    image_shape, sinogram_shape, shape, dtype
    costs : BuildCosts
    cache_entry : the folder in which it is stored, or None.
    """

    def __init__(
        self,
        supply: Supply,
        stored: StoredRows,
        costs: BuildCosts,
        n_jobs: int | None,
        workers: int,
        entry: Path | None,
    ) -> None:
        model = supply.model
        super().__init__(model.dtype, model.image_shape, model.sinogram_shape)
        self.geometry, self.method, self.costs, self.cache_entry = (
            model.geometry,
            model.method,
            costs,
            entry,
        )
        self._supply, self._stored, self._n_jobs, self._workers = supply, stored, n_jobs, workers

    @cached_property
    def nnz(self) -> int:
        """The number of entries of the whole matrix."""
        return int(self._stored.ray_sizes().sum(dtype=np.int64))

    @property
    def nbytes(self) -> int:
        """The bytes that the matrix holds in memory."""
        return self._stored.nbytes

    @property
    def mode(self) -> str:
        """Is "memory" if all rows are kept; else "disk" or "trace", for how it gets the rest."""
        if all(self._stored.chunks):
            return "memory"
        return "disk" if self._supply.entry else "trace"

    def row(self, *ray: int) -> np.ndarray:
        """One ray's weights as an image: `A.row(view, bin)`."""
        rows = self._stored.rows(np.array([_flat_index("ray", ray, self.sinogram_shape)]))
        image = np.zeros(self.shape[1], self.dtype)
        image[rows.indices] = rows.data
        return image.reshape(self.image_shape)

    def column(self, *pixel: int) -> np.ndarray:
        """One pixel's weights as a sinogram: `A.column(row, column)`."""
        image = np.zeros(self.shape[1], self.dtype)
        image[_flat_index("pixel", pixel, self.image_shape)] = 1
        return self.forward(image.reshape(self.image_shape))

    def tocsr(self) -> csr_array:
        """The whole matrix, unfolded, in canonical form."""
        stored, index_type = self._stored, get_index_dtype(maxval=max(self.nnz, *self.shape))
        require_memory(
            self.nnz * (self.dtype.itemsize + np.dtype(index_type).itemsize), "the unfolded matrix"
        )
        indptr = row_starts(stored.ray_sizes().ravel())
        out = Rows(np.empty(self.nnz, self.dtype), np.empty(self.nnz, index_type), indptr)

        def write(view: int) -> None:
            rays = stored.rays_of(np.array([view]))
            stored.write(rays, indptr[rays], out)

        run_all(write, range(stored.folding.rows.shape[-2]), self._threads)
        matrix = csr_array((out.data, out.indices, indptr.astype(index_type)), shape=self.shape)
        matrix.sum_duplicates()
        return matrix

    def __repr__(self) -> str:
        stored = self._stored
        rows, entries = len(stored.row_sizes), int(stored.row_sizes.sum(dtype=np.int64))
        if self.costs.from_cache:
            origin = f"loaded in {self.costs.load_seconds:.3g} s from {self.cache_entry}"
        else:
            kept = f"stored in {self.cache_entry}" if self.cache_entry else "not cached"
            origin = f"built in {self.costs.build_seconds:.3g} s, {kept}"
        return (
            f"SystemMatrix {self.shape[0]:,} x {self.shape[1]:,}, {self.method}, {self.dtype}\n"
            f"  maps     image {self.image_shape} to sinogram {self.sinogram_shape}\n"
            f"  entries  {self.nnz:,}, of which {entries:,} are stored\n"
            f"  folding  {self.shape[0] / rows:.2f} rays to a stored row; symmetries: "
            f"{len(stored.symmetries)}\n"
            f"  memory   {format_bytes(self.nbytes)} (plain CSR: "
            f"{format_bytes(self._csr_bytes)}); {MODES[self.mode]}\n"
            f"  origin   {origin}"
        )

    @property
    def _csr_bytes(self) -> int:
        index = np.dtype(get_index_dtype(maxval=max(self.nnz, *self.shape))).itemsize
        return self.nnz * (self.dtype.itemsize + index) + index * (self.shape[0] + 1)

    @property
    def _threads(self) -> int:
        """Each thread may fetch rows, so the budget limits them unless all rows are kept."""
        threads = thread_count(self._n_jobs)
        return threads if self.mode == "memory" else min(threads, self._workers)

    @property
    def _members(self) -> list["SystemMatrix"]:
        return [self]

    def _products_over(
        self,
        views: np.ndarray | None = None,
        reweigh: Callable[[StoredRows], StoredRows] | None = None,
    ) -> FlatProducts:
        return Products(reweigh(self._stored) if reweigh else self._stored, self._threads, views)

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._products().forward(self._flat(checks.real_array("x", columns).T)).T

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return self._products().back(self._flat(checks.real_array("y", columns).T)).T


def _flat_index(name: str, index: tuple[int, ...], shape: tuple[int, ...]) -> int:
    places = [checks.integer(name, place, least=-(2**63)) for place in index]
    if len(places) != len(shape) or not all(
        -n <= p < n for p, n in zip(places, shape, strict=True)
    ):
        raise ValueError(f"the {name} {tuple(places)} is not within the shape {shape}")
    return int(np.ravel_multi_index(places, shape, mode="wrap"))
