"""The sizes of a matrix from which solvers take their steps."""

from typing import NamedTuple

import numpy as np

from solvers._algebra import dot
from sysmat._matrix.operator import Operator


class Norms(NamedTuple):
    """For each matrix: a bound on ‖A‖, a column's usual norm, and what a ray reads of ones."""

    bound: np.ndarray
    column: np.ndarray
    gain: np.ndarray


def norms_of(A: Operator) -> Norms:
    return A.keep("norms", lambda: _measure(A))


def _measure(A: Operator) -> Norms:
    random = np.random.default_rng(0)
    rays, image = A.ones(A.rays), A.ones(A.pixels)
    noise = A.back(rays * random.choice([-1, 1], rays.shape[1]).astype(A.dtype))
    ones = A.forward(image)
    image += 0.1 * np.asarray(random.standard_normal(image.shape[1]), A.dtype)
    norm = np.zeros((len(image), 1))
    for _ in range(100):
        image /= np.sqrt(dot(image, image)).clip(1e-30).astype(A.dtype)
        projection = A.forward(image)
        previous, norm = norm, np.sqrt(dot(projection, projection))
        if np.all(norm - previous <= 1e-4 * norm):
            break
        image = A.back(projection / norm.clip(1e-30).astype(A.dtype))
    return Norms(
        1.02 * norm,
        np.sqrt(dot(noise, noise) / noise.shape[1]),
        np.sqrt(dot(ones, ones) / ones.shape[1]),
    )
