"""Least squares with total variation."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from solvers._algebra import dot
from solvers._edges import Edges
from solvers._loop import Callback, Iterate, Result, run
from solvers._norms import norms_of
from solvers._problem import Bounds, Mask, Problem, Start
from solvers._stopping import Stop
from sysmat._runtime import checks

# Any positive values converge. These did so soonest over sparse, full, clean and noisy scans.
_DATA_STEP, _EDGE_STEP = 0.03, 1.0
_LEAST_NOISE = 0.01  # of the data's root mean square: no model is better than this
_NOISE_SAMPLE = 2**22  # rays


def tv(
    A: LinearOperator,
    sinogram: ArrayLike,
    iterations: int = 200,
    *,
    weight: float | None = None,
    x0: Start = None,
    mask: Mask = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | None = None,
    stop: Stop = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ½‖Ax − b‖² + weight·Σ|∇x| within the bounds, by Chambolle and Pock's (2011) method.

    |∇x| is the length of a pixel's forward differences along the image's axes. It always converges:
    the step sizes follow from ‖A‖ and the scale of the data.

    Parameters
    ----------
    weight : float, optional
        By default in proportion to the noise that each slice shows.

    The others are those of all `solvers`. A flat image is taken to be square.
    """
    problem = Problem(A, sinogram, x0, weights, bounds, mask)
    shape = problem.plane_shape("tv")
    strength = None if weight is None else checks.non_negative("weight", weight)
    return run(_iterates(problem, shape, strength), problem, iterations, stop, callback, progress)


def _iterates(problem: Problem, shape: tuple[int, ...], weight: float | None) -> Iterator[Iterate]:
    A, b, dtype = problem.A, problem.data, problem.A.dtype
    norm, column_norm, gain = norms_of(A)
    w = np.ones((1, 1), dtype) if problem.weights is None else problem.weights
    tiny = np.finfo(dtype).tiny
    mean_weight = w.mean(axis=1, keepdims=True) + tiny
    size = np.sqrt(dot(b, b) / b.shape[1])
    if weight is None:
        noise = np.maximum(_noise(b.reshape(len(b), -1, A.sinogram_shape[-1])), _LEAST_NOISE * size)
        strength = noise * column_norm * mean_weight
    else:
        strength = np.full_like(size, weight)

    sigma = _DATA_STEP * mean_weight
    edge_sigma = _EDGE_STEP * strength * gain / np.where(size > 0, size, 1)
    tau = np.reciprocal(sigma * norm**2 + 4 * len(shape) * edge_sigma + tiny).astype(dtype)
    shrink = w / (w + sigma)

    x = problem.start()
    residual = problem.residual(x)
    ahead, y = x.copy(), -sigma * shrink * residual
    edges = Edges(shape, len(x), dtype, A.threads)
    while True:
        yield Iterate(x, residual)
        edges.ascend(ahead, edge_sigma, strength)
        ahead[:] = x
        problem.clip(problem.combine(1, x, -tau, edges.add_transpose(A.back(y))))
        problem.combine(-1, ahead, 2, x)
        problem.combine(1, y, sigma, residual)  # the residual ahead is twice the new less the old
        del residual
        residual = problem.residual(x)
        problem.combine(1, y, -2 * sigma, residual)
        y *= shrink


def _noise(sinograms: np.ndarray) -> np.ndarray:
    """Each slice's standard deviation of noise, from its median second difference along bins."""
    some = sinograms[:, :: 1 + sinograms[0].size // _NOISE_SAMPLE]
    curvatures = np.abs(np.diff(some, 2)).reshape(len(sinograms), -1)
    medians = [np.median(values[values > 0]) if values.any() else 0.0 for values in curvatures]
    return np.array(medians)[:, None] / (0.6745 * math.sqrt(6))
