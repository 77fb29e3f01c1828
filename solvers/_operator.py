"""What a solver sees of a matrix: products on stacks of flat slices, and set-up that is kept."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from sysmat import SystemMatrix


class Products(Protocol):
    """Maps between (slices, pixels) and (slices, rays)."""

    def forward(self, images: np.ndarray) -> np.ndarray: ...

    def back(self, sinograms: np.ndarray) -> np.ndarray: ...


class Operator:
    """A `SystemMatrix`, or anything else that SciPy can take as a `LinearOperator`."""

    def __init__(self, A: Any, sinogram: np.ndarray) -> None:
        self.matrix = A if isinstance(A, SystemMatrix) else None
        self.products: Products
        if self.matrix is not None:
            self.image_shape, self.sinogram_shape = A.image_shape, A.sinogram_shape
            self.dtype, self.products = A.dtype, A._products()
            return
        try:
            A = aslinearoperator(A)
        except TypeError:
            raise TypeError(
                f"A must be a SystemMatrix or a LinearOperator, not {type(A).__name__}"
            ) from None
        if A.dtype.kind == "c":
            raise TypeError(f"A must be real, not {A.dtype}")
        rays, pixels = A.shape
        shapes = (sinogram.shape, sinogram.shape[1:])
        self.sinogram_shape = next((shape for shape in shapes if math.prod(shape) == rays), (rays,))
        self.image_shape = (pixels,)
        self.dtype = np.dtype(np.float32 if A.dtype == np.float32 else np.float64)
        self.products = _Foreign(A)

    def keep(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Compute something that depends on the matrix alone, once for all reconstructions."""
        return compute() if self.matrix is None else self.matrix._keep(key, compute)

    def ones(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.ones((1, math.prod(shape)), self.dtype)

    def inverse_row_sums(self) -> np.ndarray:
        return self.keep(
            "inverse row sums", lambda: reciprocal(self.products.forward(self.ones(self.image_shape)))
        )

    def inverse_column_sums(self, weights: np.ndarray | None) -> np.ndarray:
        if weights is not None:
            return reciprocal(self.products.back(weights))
        return self.keep(
            "inverse column sums", lambda: self.inverse_column_sums(self.ones(self.sinogram_shape))
        )


class _Foreign:
    def __init__(self, A: Any) -> None:
        self._A = A

    def forward(self, images: np.ndarray) -> np.ndarray:
        return np.array([self._A.matvec(image) for image in images], images.dtype)

    def back(self, sinograms: np.ndarray) -> np.ndarray:
        return np.array([self._A.rmatvec(sinogram) for sinogram in sinograms], sinograms.dtype)


def reciprocal(sums: np.ndarray, least: float = 1e-6) -> np.ndarray:
    """1 / sums, but 0 below a share of the largest, as for a ray that barely clips a corner."""
    usable = sums > least * sums.max(axis=-1, keepdims=True, initial=0)
    return np.divide(1, sums, out=np.zeros_like(sums), where=usable)
