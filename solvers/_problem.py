"""A solver's arguments, checked once and laid out as stacks of flat slices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers._operator import Operator
from sysmat._matrix.budget import SOLVER_VECTORS
from sysmat._runtime import checks
from sysmat._runtime.jit import Stopwatch, kernel
from sysmat._runtime.memory import require_memory

Bounds = tuple[ArrayLike | None, ArrayLike | None]


class Problem:
    """
    Attributes
    ----------
    A : Operator
    data : (slices, rays), 0 wherever the weight is.
    weights : (1 or slices, rays), or None for equal weights.
    lower, upper : (1 or slices, pixels), or None.
    clock : runs from the solver's call.
    """

    def __init__(
        self,
        A: Any,
        sinogram: ArrayLike,
        x0: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        self.clock = Stopwatch()
        sinogram = checks.real_array("sinogram", sinogram)
        self.A = Operator(A, sinogram)
        self.forward, self.back = self.A.products.forward, self.A.products.back
        stack, self._stacked = self.A.stack(sinogram)
        self.slices, self.weights = len(stack), None
        values = stack.size + len(stack) * math.prod(self.A.image_shape)
        require_memory(SOLVER_VECTORS * values * self.A.dtype.itemsize, "the solver")
        if weights is not None:
            weights = checks.non_negative_array("weights", weights)
            self.weights = self.spread("weights", weights, self.A.sinogram_shape)
            if not self.weights.any():
                raise ValueError("weights are all zero")
            sinogram = np.where(np.broadcast_to(weights, stack.shape) > 0, stack, 0)
            sinogram = sinogram.reshape((-1,) * self._stacked + self.A.sinogram_shape)
        with np.errstate(over="ignore"):
            sinogram = checks.finite_array("sinogram", sinogram.astype(self.A.dtype, order="C"))
        self.data = sinogram.reshape(self.slices, -1)
        self._x0 = None
        if x0 is not None:
            x0 = checks.finite_array("x0", x0)
            if self.A.matrix is None:  # an operator's image has no shape of its own
                shapes = (x0.shape[self._stacked :], x0.shape, self.A.image_shape)
                self.A.image_shape = next(
                    s for s in shapes if math.prod(s) == self.A.image_shape[0]
                )
            self._x0 = self.spread("x0", x0, self.A.image_shape)
        self.lower, self.upper = self._read_bounds(bounds)

    def spread(self, name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Broadcast to one slice of a shape, or else to every slice, and flatten."""
        for slices in (1, self.slices):
            try:
                spread = np.broadcast_to(array, (slices, *shape))
            except ValueError:
                continue
            return spread.astype(self.A.dtype, order="C").reshape(slices, -1)
        wanted = (self.slices,) * self._stacked + shape
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {wanted}")

    def _read_bounds(self, bounds: Bounds | None) -> list[Any]:
        if bounds is None:
            return [None, None]
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), not {bounds!r}")
        pair = [
            None
            if bound is None
            else self.spread("bounds", checks.real_array("bounds", bound), self.A.image_shape)
            for bound in bounds
        ]
        lower = -np.inf if pair[0] is None else pair[0]
        upper = np.inf if pair[1] is None else pair[1]
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError("bounds must be numbers with lower <= upper")
        return pair

    def start(self, default: Callable[[], np.ndarray] | None = None) -> np.ndarray:
        """A new array with the first image, which is zero by default, within the bounds."""
        image = np.zeros((self.slices, math.prod(self.A.image_shape)), self.A.dtype)
        if self._x0 is not None:
            image += self._x0
        elif default:
            image += default()
        return self.clip(image)

    def clip(self, image: np.ndarray) -> np.ndarray:
        """Apply the bounds in place."""
        if self.lower is not None:
            np.maximum(image, self.lower, out=image)
        if self.upper is not None:
            np.minimum(image, self.upper, out=image)
        return image

    def residual(self, image: np.ndarray) -> np.ndarray:
        if not (image.ravel()[::97].any() or image.any()):  # the sample mostly settles it at once
            return self.data.copy()
        projection = self.forward(image)
        return np.subtract(self.data, projection, out=projection)

    def weigh(self, rays: np.ndarray) -> np.ndarray:
        return rays if self.weights is None else self.weights * rays

    def shaped(self, image: np.ndarray) -> np.ndarray:
        """A stack of flat images, in the shape that the caller expects."""
        return image.reshape((-1,) * self._stacked + self.A.image_shape)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each slice's inner product in float64, as a column. BLAS's idle threads would slow ours."""
    totals = np.empty((len(first), 1))
    _dot(first, second, totals)
    return totals


def _sum_products(first: np.ndarray, second: np.ndarray, totals: np.ndarray) -> None:
    for index in range(len(totals)):
        total = 0.0
        for k in range(first.shape[1]):
            total += np.float64(first[index, k]) * np.float64(second[index, k])
        totals[index, 0] = total


_dot = kernel(_sum_products, fastmath={"reassoc"})


def check_relaxation(relaxation: float) -> float:
    if not 0 < checks.number("relaxation", relaxation) < 2:
        raise ValueError(f"relaxation must lie between 0 and 2, not {relaxation}")
    return float(relaxation)
