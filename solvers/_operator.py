"""What a solver sees of a matrix: products on stacks of flat slices, and set-up that is kept."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import aslinearoperator

from sysmat._engine.rows.stored import StoredRows
from sysmat._matrix.system import FlatProducts, Matrix
from sysmat._runtime import checks
from sysmat._runtime.jit import kernel


class Operator:
    """A matrix of sysmat's, or anything else that SciPy can take as a `LinearOperator`.

    Attributes
    ----------
    matrix : the former, or None.
    matrices : their number, which is 1 unless each slice has its own.
    signed : whether it is known to have negative weights.
    """

    def __init__(self, A: Any, sinogram: np.ndarray) -> None:
        self.matrix: Any = A if isinstance(A, Matrix) else None
        self.products: FlatProducts
        if self.matrix is not None:
            self.image_shape, self.sinogram_shape = A.image_shape, A.sinogram_shape
            self.dtype, self.products, self.matrices = A.dtype, A._products(), len(A._members)
            self.signed = any(member._stored.signed for member in A._members)
            return
        try:
            A = aslinearoperator(A)
        except TypeError:
            kind = type(A).__name__
            raise TypeError(f"A must be a SystemMatrix or a LinearOperator, not {kind}") from None
        if A.dtype.kind == "c":
            raise TypeError(f"A must be real, not {A.dtype}")
        rays, pixels = A.shape
        shapes = (sinogram.shape, sinogram.shape[1:])
        self.sinogram_shape = next((shape for shape in shapes if math.prod(shape) == rays), (rays,))
        self.image_shape = (pixels,)
        self.dtype = np.dtype(np.float32 if A.dtype == np.float32 else np.float64)
        self.products, self.matrices, self.signed = _Foreign(A), 1, False

    def stack(self, sinogram: ArrayLike) -> tuple[np.ndarray, bool]:
        check = checks.stack if self.matrix is None else self.matrix._stack
        return check("sinogram", sinogram, self.sinogram_shape)

    def require_matrix(self, solver: str) -> Any:
        if self.matrix is None:
            raise TypeError(
                f"{solver} needs the matrix's rows, which a LinearOperator does not give: "
                "use sysmat.build or sysmat.from_scipy"
            )
        return self.matrix

    def keep(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Compute something that depends on the matrix alone, once for all reconstructions."""
        return compute() if self.matrix is None else self.matrix._keep(key, compute)

    def ones(self, *shape: int) -> np.ndarray:
        """A slice of ones; or one for each slice, if each has a matrix of its own."""
        return np.ones((self.matrices, math.prod(shape)), self.dtype)

    def for_each_matrix(self, stack: np.ndarray) -> np.ndarray:
        return stack if len(stack) >= self.matrices else np.repeat(stack, self.matrices, axis=0)

    @cached_property
    def magnitudes(self) -> FlatProducts:
        """Products with |A|, whose sums keep the steps safe where weights are negative."""
        return (
            self.matrix._products_over(None, StoredRows.reweighed) if self.signed else self.products
        )

    def inverse_row_sums(self) -> np.ndarray:
        return self.keep(
            "inverse row sums",
            lambda: reciprocal(self.magnitudes.forward(self.ones(*self.image_shape))),
        )


class _Foreign:
    def __init__(self, A: Any) -> None:
        self._A = A

    def forward(self, images: np.ndarray) -> np.ndarray:
        return np.array([self._A.matvec(image) for image in images], images.dtype)

    def back(self, sinograms: np.ndarray) -> np.ndarray:
        return np.array([self._A.rmatvec(sinogram) for sinogram in sinograms], sinograms.dtype)


def reciprocal(sums: np.ndarray) -> np.ndarray:
    return divide(np.ones_like(sums), sums)


def divide(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Divide in place, but give 0 below a millionth of the largest sum, as for a ray that barely
    clips a corner."""
    _divide(values, sums, 1e-6 * sums.max(axis=1, initial=0) + np.finfo(sums.dtype).tiny)
    return values


@kernel
def _divide(values: np.ndarray, sums: np.ndarray, least: np.ndarray) -> None:
    for index in range(len(values)):
        line, divisors, floor = values[index], sums[index % len(sums)], least[index % len(sums)]
        for k in range(len(line)):
            line[k] = line[k] / divisors[k] if divisors[k] > floor else 0
