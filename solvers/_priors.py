"""Penalties on the differences between a pixel and its 8 neighbours, or a voxel and its 26.

Each pair counts once, divided by its distance in pixels.
"""

import math

import numpy as np

from sysmat._runtime.jit import kernel
from sysmat._runtime.threads import run_in_shares

PRIORS = ("relative-difference", "quadratic")
_GAMMA = 2.0  # how far the relative difference prior spares edges (Nuyts et al. 2002)


def slopes(
    prior: str, images: np.ndarray, shape: tuple[int, ...], threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """The penalty's gradient, and the curvature of a parabola in each pixel that bounds it."""
    volumes = images.reshape(len(images), *(1, *shape)[-3:])
    gradient, curvature = np.zeros_like(volumes), np.zeros_like(volumes)

    def share(first: int, end: int) -> None:
        _add_neighbours(first, end, prior == "quadratic", volumes, gradient, curvature)

    run_in_shares(share, math.prod(volumes.shape[:-1]), 8 * shape[-1], threads)
    return gradient.reshape(images.shape), curvature.reshape(images.shape)


@kernel
def _add_neighbours(
    first: int,
    end: int,
    is_quadratic: bool,
    volumes: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> None:
    (_, layers, rows, columns), real = volumes.shape, volumes.dtype.type
    gamma, tiny, two = real(_GAMMA), real(1e-30), real(2)
    for line in range(first, end):
        index, z, i = line // (layers * rows), line // rows % layers, line % rows
        for neighbour in range(27):
            dz, di, dj = neighbour // 9 - 1, neighbour // 3 % 3 - 1, neighbour % 3 - 1
            if neighbour == 13 or not (0 <= z + dz < layers and 0 <= i + di < rows):
                continue
            weight = real(1 / math.sqrt(dz * dz + di * di + dj * dj))
            left, right = max(-dj, 0), columns - max(dj, 0)
            own, other = (
                volumes[index, z, i, left:right],
                volumes[index, z + dz, i + di, left + dj : right + dj],
            )
            slope, bend = gradient[index, z, i, left:right], curvature[index, z, i, left:right]
            if is_quadratic:
                for j in range(len(own)):
                    slope[j] += weight * (own[j] - other[j])
                    bend[j] += two * weight
                continue
            for j in range(len(own)):
                difference = own[j] - other[j]
                inverse = real(1) / (own[j] + other[j] + gamma * abs(difference) + tiny)
                stiffness = weight * inverse * (real(1) + two * other[j] * inverse)
                slope[j] += stiffness * difference
                bend[j] += two * stiffness
