"""A matrix for each slice, as a stack of attenuation maps needs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import block_diag, csr_array

from sysmat._matrix.system import BuildCosts, FlatProducts, Matrix, SystemMatrix
from sysmat._runtime.memory import format_bytes


class MatrixStack(Matrix):
    """One `SystemMatrix` for each slice of a stack; `A[k]` is that of slice k.

    `forward`, `back` and the solvers take stacks of `len(A)` slices. As a `LinearOperator` it is
    block diagonal. `nnz`, `nbytes` and `costs` are totals, and slices with equal maps share a
    matrix.
    """

    def __init__(self, members: list[SystemMatrix]) -> None:
        first, distinct = members[0], list({id(member): member for member in members}.values())
        super().__init__(first.dtype, first.image_shape, first.sinogram_shape, len(members))
        self._members, self.geometry, self.method = members, first.geometry, first.method
        self.nnz, self.nbytes = sum(A.nnz for A in members), sum(A.nbytes for A in distinct)
        self.mode = next((A.mode for A in distinct if A.mode != "memory"), "memory")
        cached, *seconds = zip(*(vars(A.costs).values() for A in distinct), strict=True)
        self.costs = BuildCosts(all(cached), *map(sum, seconds))

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, index: int) -> SystemMatrix:
        return self._members[index]

    def __iter__(self) -> Iterator[SystemMatrix]:
        return iter(self._members)

    def tocsr(self) -> csr_array:
        """The block diagonal matrix of all slices."""
        return csr_array(block_diag([member.tocsr() for member in self], format="csr"))

    def __repr__(self) -> str:
        return (
            f"MatrixStack of {len(self)} slices in {format_bytes(self.nbytes)}; the first "
            f"is\n{self[0]!r}"
        )

    def _stack(
        self, name: str, value: ArrayLike, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, bool]:
        stack, stacked = super()._stack(name, value, shape)
        if len(stack) != len(self):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but the matrices need {(len(self), *shape)}"
            )
        return stack, stacked

    def _products_over(self, *arguments: Any) -> FlatProducts:
        return _SliceBySlice([member._products_over(*arguments) for member in self])


class _SliceBySlice:
    """Matrix k takes slice k. Of several stacks end to end, it takes slice k of each."""

    def __init__(self, members: list[FlatProducts]) -> None:
        self._members = members

    def _apply(self, name: str, stack: np.ndarray) -> np.ndarray:
        step = len(self._members)
        parts = [
            getattr(member, name)(stack[k::step].copy()) for k, member in enumerate(self._members)
        ]
        return np.stack(parts, axis=1).reshape(len(stack), -1)

    def forward(self, images: np.ndarray) -> np.ndarray:
        return self._apply("forward", images)

    def back(self, sinograms: np.ndarray) -> np.ndarray:
        return self._apply("back", sinograms)
