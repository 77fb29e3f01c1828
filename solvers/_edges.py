"""The dual variable of total variation: a vector at each pixel, beside its forward differences."""

import math
from typing import Any

import numpy as np

from sysmat._runtime.jit import inline, kernel
from sysmat._runtime.threads import run_in_shares


class Edges:
    def __init__(self, shape: tuple[int, ...], slices: int, dtype: np.dtype, threads: int) -> None:
        self._shape, self._threads = (slices, *(1, 1, *shape)[-3:]), threads
        self._vectors = np.zeros((max(len(shape), 2), *self._shape), dtype)  # across, down, deep

    def ascend(self, images: np.ndarray, steps: np.ndarray, radii: np.ndarray) -> None:
        """Add each slice's step times its gradient, and shorten the vectors to its radius."""
        factors = np.column_stack([steps, radii]).astype(images.dtype)
        self._each_line(_ascend, images, factors)

    def add_transpose(self, images: np.ndarray) -> np.ndarray:
        """Add the gradient's transpose, the negative divergence, in place."""
        self._each_line(_add_transpose, images)
        return images

    def _each_line(self, work: Any, images: np.ndarray, *others: np.ndarray) -> None:
        volumes = images.reshape(self._shape)

        def share(first: int, end: int) -> None:
            work(first, end, self._vectors, volumes, *others)

        run_in_shares(share, math.prod(self._shape[:-1]), self._shape[-1], self._threads)


@kernel
def _ascend(
    first: int, end: int, vectors: np.ndarray, volumes: np.ndarray, factors: np.ndarray
) -> None:
    _, layers, rows, columns = volumes.shape
    flat = np.zeros(columns, volumes.dtype)
    for line in range(first, end):
        index, z, i = line // (layers * rows), line // rows % layers, line % rows
        step, radius, own = factors[index, 0], factors[index, 1], volumes[index, z, i]
        below, above = (
            volumes[index, z, min(i + 1, rows - 1)],
            volumes[index, min(z + 1, layers - 1), i],
        )
        across, down = vectors[0, index, z, i], vectors[1, index, z, i]
        deep = vectors[2, index, z, i] if len(vectors) == 3 else flat
        for j in range(columns - 1):
            across[j] += step * (own[j + 1] - own[j])
        for j in range(columns):
            down[j] += step * (below[j] - own[j])
            deep[j] += step * (above[j] - own[j])
        for j in range(columns):
            length = np.sqrt(across[j] * across[j] + down[j] * down[j] + deep[j] * deep[j])
            share = radius / length if length > radius else volumes.dtype.type(1)
            across[j], down[j], deep[j] = share * across[j], share * down[j], share * deep[j]


@kernel
def _add_transpose(first: int, end: int, vectors: np.ndarray, volumes: np.ndarray) -> None:
    _, layers, rows, columns = volumes.shape
    for line in range(first, end):
        index, z, i = line // (layers * rows), line // rows % layers, line % rows
        out, across = volumes[index, z, i], vectors[0, index, z, i]
        for axis in range(len(vectors)):
            _add(out, vectors[axis, index, z, i], -1)
        _add(out[1:], across[: columns - 1], 1)
        if i > 0:
            _add(out, vectors[1, index, z, i - 1], 1)
        if z > 0:
            _add(out, vectors[2, index, z - 1, i], 1)


@inline
def _add(out: np.ndarray, values: np.ndarray, sign: int) -> None:
    for j in range(len(out)):
        out[j] += out.dtype.type(sign) * values[j]
