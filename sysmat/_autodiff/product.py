"""One of a matrix's two products, on arrays with any leading axes."""

from dataclasses import dataclass

import numpy as np

from sysmat._matrix.operator import Operator, Shape
from sysmat._matrix.system import multiply


@dataclass(frozen=True)
class Product:
    A: Operator
    is_back: bool

    def transposed(self) -> "Product":
        return Product(self.A, not self.is_back)

    def fitted(self, shape: Shape) -> "Product":
        """For a caller's array, before any axis is mapped over."""
        product = Product(self.A.fitted(tuple(shape)), self.is_back)
        product.result_shape(shape)
        return product

    def result_shape(self, shape: Shape) -> Shape:
        slices = (self.A.matrices,) if self.A.matrices > 1 else ()
        image, sinogram = slices + self.A.image_shape, slices + self.A.sinogram_shape
        given, made = (sinogram, image) if self.is_back else (image, sinogram)
        if tuple(shape[-len(given) :]) != given:
            name = "sinogram" if self.is_back else "image"
            raise ValueError(f"{name} has shape {tuple(shape)}, but must end in {given}")
        return (*shape[: -len(given)], *made)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        A, shape = self.A, self.result_shape(values.shape)
        if not values.size:
            return np.zeros(shape, values.dtype)
        product, size = (A.back, A.rays) if self.is_back else (A.forward, A.pixels)
        result = multiply(A, product, values.reshape(-1, size))
        return result.reshape(shape).astype(values.dtype, copy=False)
