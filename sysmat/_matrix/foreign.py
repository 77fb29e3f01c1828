"""Anything that SciPy can take as a `LinearOperator`, behind the matrix interface."""

import math
from typing import Any, NoReturn

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from sysmat._matrix.operator import Operator, Shape


class Foreign(Operator):
    """It has no shapes of its own, so it takes those of the caller's arrays where they fit."""

    def __init__(self, A: Any, image: Shape, sinogram: Shape) -> None:
        try:
            self._A = aslinearoperator(A)
        except TypeError:
            kind = type(A).__name__
            raise TypeError(f"A must be a SystemMatrix or a LinearOperator, not {kind}") from None
        if self._A.dtype.kind == "c":
            raise TypeError(f"A must be real, not {self._A.dtype}")
        rays, pixels = self._A.shape
        sinogram_shape = _first_of_size(rays, sinogram, sinogram[1:])
        is_stack = len(sinogram_shape) < len(sinogram)
        image_shape = _first_of_size(pixels, image[1:] if is_stack else image, image)
        dtype = np.dtype(np.float32 if self._A.dtype == np.float32 else np.float64)
        super().__init__(dtype, image_shape, sinogram_shape)

    def forward(self, images: np.ndarray) -> np.ndarray:
        return np.array([self._A.matvec(image) for image in images], self.dtype)

    def back(self, sinograms: np.ndarray) -> np.ndarray:
        return np.array([self._A.rmatvec(sinogram) for sinogram in sinograms], self.dtype)

    def require_views(self, user: str) -> NoReturn:
        raise TypeError(
            f"{user} needs the matrix's rows, which a LinearOperator does not give: "
            "use sysmat.build or sysmat.from_scipy"
        )

    def subset(self, views: np.ndarray) -> NoReturn:
        self.require_views("a subset")

    def art_sweep(self, inputs: object) -> NoReturn:
        self.require_views("art")


def _first_of_size(size: int, *shapes: Shape) -> Shape:
    return next((shape for shape in shapes if shape and math.prod(shape) == size), (size,))
