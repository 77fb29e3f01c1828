"""A matrix as a differentiable function in PyTorch and JAX, which are imported only on use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sysmat._autodiff.product import Product
from sysmat._matrix.system import Matrix, operator_of
from sysmat._runtime.checks import import_extra


class Projector:
    """What `to_torch` and `to_jax` return. Call it to project."""

    def __init__(self, A: Matrix, apply: Callable[[Any, Product], Any]) -> None:
        if not isinstance(A, Matrix):
            raise TypeError(f"A must be a matrix of sysmat's, not {type(A).__name__}")
        self._product, self._apply = Product(operator_of(A), False), apply

    def __call__(self, image: Any) -> Any:
        return self._apply(image, self._product)

    def back(self, sinogram: Any) -> Any:
        """The transpose."""
        return self._apply(sinogram, self._product.transposed())


def to_torch(A: Matrix) -> Projector:
    """A matrix's two products as functions of tensors, differentiable to any order.

    Any leading axes, such as batch and channel, run together as slices do. They work under
    `torch.func`. The work is done on the CPU, in the matrix's dtype; the result has the input's.
    """
    import_extra("torch", "torch")
    from sysmat._autodiff.in_torch import apply

    return Projector(A, apply)


def to_jax(A: Matrix) -> Projector:
    """As `to_torch`, for JAX. They work under `jax.jit`, `jax.vmap` and every derivative."""
    import_extra("jax", "jax")
    from sysmat._autodiff.in_jax import apply

    return Projector(A, apply)
