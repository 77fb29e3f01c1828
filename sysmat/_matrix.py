"""The system matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, get_index_dtype
from scipy.sparse.linalg import LinearOperator

from sysmat import _checks
from sysmat._engine.products import Products
from sysmat._engine.stored import StoredRows, row_starts
from sysmat._engine.threads import run_all, thread_count
from sysmat._memory import format_bytes, require_memory
from sysmat._model import Model
from sysmat._projectors.rows import Rows


@dataclass(frozen=True)
class BuildCosts:
    """The wall time that it took to get a matrix, in seconds. No part includes another.

    Attributes
    ----------
    from_cache : whether the matrix was loaded. If so, `build_seconds` and `store_seconds` are 0.
    build_seconds : finding the symmetries, tracing, and packing for the kernels.
    store_seconds : writing to the cache.
    load_seconds : reading from the cache, checking, and packing for the kernels.
    compile_seconds : compiling kernels, or loading compiled ones.
    """

    from_cache: bool
    build_seconds: float = 0.0
    store_seconds: float = 0.0
    load_seconds: float = 0.0
    compile_seconds: float = 0.0


class SystemMatrix(LinearOperator):
    """A scan's system matrix, as `build` returns it.

    Row `view · bins + bin` holds the weight of pixel `row · columns + column` in that ray. As a
    SciPy `LinearOperator` it takes flat vectors: `A @ x`, `A.T @ y`.

    Attributes
    ----------
    geometry, method : what it was built from.
    image_shape, sinogram_shape
    shape, dtype
    costs : BuildCosts
    """

    def __init__(
        self, model: Model, stored: StoredRows, costs: BuildCosts, n_jobs: int | None, entry: Path | None
    ) -> None:
        self.geometry, self.method, self.costs = model.geometry, model.method, costs
        self.image_shape, self.sinogram_shape = model.image_shape, stored.folding.rows.shape
        self._model, self._stored, self._n_jobs, self._entry = model, stored, n_jobs, entry
        super().__init__(model.dtype, (math.prod(self.sinogram_shape), math.prod(self.image_shape)))
        self._kept: dict[Any, Any] = {}

    def forward(self, image: ArrayLike) -> np.ndarray:
        """Project an image (rows, columns) to a sinogram (views, bins), or a stack to a stack."""
        images, stacked = _checks.stack("image", image, self.image_shape)
        sinograms = self._products().forward(self._flat(images))
        return sinograms.reshape((-1,) * stacked + self.sinogram_shape)

    def back(self, sinogram: ArrayLike) -> np.ndarray:
        """The exact transpose of `forward`."""
        sinograms, stacked = _checks.stack("sinogram", sinogram, self.sinogram_shape)
        images = self._products().back(self._flat(sinograms))
        return images.reshape((-1,) * stacked + self.image_shape)

    @cached_property
    def nnz(self) -> int:
        """The number of entries of the whole matrix."""
        return int(self._stored.ray_sizes().sum(dtype=np.int64))

    @property
    def nbytes(self) -> int:
        """The bytes that the matrix holds in memory."""
        return self._stored.nbytes

    def tocsr(self) -> csr_array:
        """The whole matrix, unfolded, in canonical form."""
        index_type = get_index_dtype(maxval=max(self.nnz, *self.shape))
        entry_bytes = self.dtype.itemsize + np.dtype(index_type).itemsize
        require_memory(self.nnz * entry_bytes, "the unfolded matrix")
        indptr = row_starts(self._stored.ray_sizes().ravel())
        out = Rows(np.empty(self.nnz, self.dtype), np.empty(self.nnz, index_type), indptr)
        starts = indptr[:-1].reshape(self.sinogram_shape)
        run_all(
            lambda view: self._stored.write_view(view, starts[..., view, :].ravel(), out),
            range(self.sinogram_shape[-2]),
            thread_count(self._n_jobs),
        )
        matrix = csr_array((out.data, out.indices, indptr.astype(index_type)), shape=self.shape)
        matrix.sum_duplicates()
        return matrix

    def __repr__(self) -> str:
        stored = self._stored
        rows, entries = len(stored.row_sizes), int(stored.row_sizes.sum(dtype=np.int64))
        plain = self.nnz * (self.dtype.itemsize + 4) + 4 * (self.shape[0] + 1)
        if self.costs.from_cache:
            origin = f"loaded in {self.costs.load_seconds:.3g} s from {self._entry}"
        else:
            kept = f"stored in {self._entry}" if self._entry else "not cached"
            origin = f"built in {self.costs.build_seconds:.3g} s, {kept}"
        return (
            f"SystemMatrix {self.shape[0]:,} x {self.shape[1]:,}, {self.method}, {self.dtype}\n"
            f"  maps     image {self.image_shape} to sinogram {self.sinogram_shape}\n"
            f"  entries  {self.nnz:,}, of which {entries:,} are stored\n"
            f"  folding  {self.shape[0] / rows:.2f} rays to a stored row, "
            f"symmetries: {len(stored.symmetries)}\n"
            f"  memory   {format_bytes(self.nbytes)} (plain CSR: {format_bytes(plain)})\n"
            f"  origin   {origin}"
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}  # products hold addresses in this process

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def _keep(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Set-up that depends on the matrix alone is done once."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def _products(self) -> Products:
        return self._keep("products", lambda: Products(self._stored, thread_count(self._n_jobs)))

    def _flat(self, stack: np.ndarray) -> np.ndarray:
        """A stack as the kernels take it. A read-only one would be compiled for separately."""
        return np.require(stack, self.dtype, "CAWE").reshape(len(stack), -1)

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._products().forward(self._flat(_checks.real_array("x", columns).T)).T

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return self._products().back(self._flat(_checks.real_array("y", columns).T)).T

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return self._matmat(vector.reshape(-1, 1))

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self._rmatmat(vector.reshape(-1, 1))
