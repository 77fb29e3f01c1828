"""A solver's arguments, checked once and laid out as stacks of flat slices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers._algebra import combine, dot, reciprocal
from sysmat._matrix.budget import working_bytes
from sysmat._matrix.system import operator_of
from sysmat._runtime import checks
from sysmat._runtime.jit import Stopwatch
from sysmat._runtime.memory import require_memory

Bounds = tuple[ArrayLike | None, ArrayLike | None]
_SHORT = 0.25  # of a pixel's diagonal


class Problem:
    """
    Attributes
    ----------
    A : Operator
    data : (slices, rays), 0 wherever the weight is. It may be the caller's own: never change it.
    total : its `norm`.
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
        mask = np.ma.getmaskarray(np.ma.asarray(sinogram)) if np.ma.is_masked(sinogram) else None
        sinogram = checks.real_array("sinogram", sinogram)
        x0 = None if x0 is None else checks.finite_array("x0", x0)
        self.A = A = operator_of(A, () if x0 is None else x0.shape, sinogram.shape)
        stack, self._stacked = A.stack("sinogram", sinogram, A.sinogram_shape)
        self.slices, self.weights = len(stack), None
        require_memory(len(stack) * working_bytes(A.pixels, A.rays, A.dtype), "the solver")
        if weights is not None or mask is not None:
            weights = checks.non_negative_array(
                "weights", np.ma.filled(1 if weights is None else weights, 0)
            )
            if mask is not None:
                self.spread("weights", weights, A.sinogram_shape)
                weights = weights * ~mask
            self.weights = A.flat(self.spread("weights", weights, A.sinogram_shape))
            if not self.weights.any():
                raise ValueError("weights are all zero")
            stack = np.where(np.broadcast_to(weights, stack.shape) > 0, stack, 0)
        with np.errstate(over="ignore"):
            self.data = A.flat(stack)
        self.total = self.norm(self.data)
        if not np.isfinite(self.total).all():
            checks.finite_array("sinogram", self.data.reshape(sinogram.shape))
        self._x0 = None if x0 is None else self.spread("x0", x0, A.image_shape)
        self.lower, self.upper = self._read_bounds(bounds)

    def spread(self, name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Broadcast to one slice of a shape, or else to every slice, and flatten."""
        for slices in (1, self.slices):
            try:
                spread = np.broadcast_to(array, (slices, *shape))
            except ValueError:
                continue
            if array.size == 1:  # it need not be repeated
                return np.broadcast_to(array.astype(self.A.dtype).ravel(), (1, spread.size))
            return spread.astype(self.A.dtype, order="C").reshape(slices, -1)
        wanted = (self.slices, *shape) if self._stacked else shape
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
        image = np.zeros((self.slices, self.A.pixels), self.A.dtype)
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
        return self.combine(-1, self.A.forward(image), 1, self.data)

    def weigh(self, rays: np.ndarray) -> np.ndarray:
        return rays if self.weights is None else self.weights * rays

    def norm(self, rays: np.ndarray) -> np.ndarray:
        """Each slice's weighted sum of squares."""
        return self.dot(self.weigh(rays), rays)

    def dot(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return dot(first, second, self.A.threads)

    def combine(self, a: ArrayLike, x: np.ndarray, b: ArrayLike, y: np.ndarray) -> np.ndarray:
        """x ← a·x + b·y"""
        return combine(a, x, b, y, self.A.threads)

    def inverse_row_sums(self) -> np.ndarray:
        A = self.A
        return A.keep("inverse row sums", lambda: reciprocal(A.row_sums()))

    def ray_steps(self) -> np.ndarray:
        """The inverse row sums, for a solver that takes few rays at a time.

        A ray that clips a corner would put its noise, over its length, into that pixel. So a short
        ray gets no step if its mean value is far above that of every longer one.
        """
        steps = self.inverse_row_sums()
        longest = 1 / steps.min(where=steps > 0, initial=np.inf)
        is_short = steps * (_SHORT * longest / max(self.A.image_shape)) > 1
        if not is_short.any():
            return steps
        means = np.abs(self.data) * steps
        highest = means.max(axis=1, keepdims=True, where=~is_short, initial=0)
        return np.where(is_short & (means > 2 * highest), 0, steps)

    def shaped(self, image: np.ndarray) -> np.ndarray:
        """A stack of flat images, in the shape that the caller expects."""
        return image.reshape((-1, *self.A.image_shape) if self._stacked else self.A.image_shape)


def check_relaxation(relaxation: float) -> float:
    if not 0 < checks.number("relaxation", relaxation) < 2:
        raise ValueError(f"relaxation must lie between 0 and 2, not {relaxation}")
    return float(relaxation)
