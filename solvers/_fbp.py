"""Filtered backprojection, through the matrix's own transpose."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from solvers._loop import Iterate, Result, run
from solvers._problem import Problem
from solvers._redundancy import fan_weights, view_shares
from sysmat._geometry import Geometry, grid_of, views_of
from sysmat._geometry.grid import Grid
from sysmat._geometry.views import Views, dot
from sysmat._runtime import checks

# Each takes the frequency in cycles per bin, up to ½.
FILTERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}
_VALUES_AT_ONCE = 2**18


def fbp(A: LinearOperator, sinogram: ArrayLike, filter: str = "ram-lak") -> Result:
    """Filtered backprojection, with the weights of the matrix's method. On a cone it is FDK.

    Angles may be uneven, repeated or in any order, and a fan scan may be a short one. Pixels beyond
    the detector's reach are 0. The result counts as one iteration, with the stop reason "direct".

    Parameters
    ----------
    filter : "ram-lak", "shepp-logan", "cosine", "hamming" or "hann", from sharpest to smoothest.
    """
    problem = Problem(A, sinogram)
    checks.choice("filter", filter, FILTERS)
    if (geometry := problem.A.geometry) is None:
        raise TypeError("fbp needs the scan's geometry: use a matrix from sysmat.build")
    return run(
        _iterates(problem, geometry, filter), problem, 1, None, None, False, finished="direct"
    )


def _iterates(problem: Problem, geometry: Geometry, name: str) -> Iterator[Iterate]:
    matrix = problem.A
    grid, views = grid_of(geometry), views_of(geometry)
    plane = views.in_plane()
    _require_upright(views)
    weights, visible = matrix.keep("fbp weights", lambda: _weights(grid, plane, matrix.dtype))
    tilt, scale = _cone_factors(views, matrix.dtype)
    length = scipy.fft.next_fast_len(2 * views.detector_shape[-1], real=True)
    response = (_ramp(length, views) * FILTERS[name](np.fft.rfftfreq(length))).astype(matrix.dtype)
    yield Iterate(problem.start(), problem.data)

    filtered = problem.data.reshape(-1, *views.data_shape) * weights
    filtered *= tilt
    lines, threads = filtered.reshape(-1, filtered.shape[-1]), matrix.threads
    for part in np.array_split(lines, 1 + lines.size // _VALUES_AT_ONCE):
        spectrum = scipy.fft.rfft(part, length, workers=threads) * response
        part[:] = scipy.fft.irfft(spectrum, length, workers=threads, overwrite_x=True)[
            :, : part.shape[1]
        ]
    filtered *= tilt * (scale / math.prod(grid.spacing))
    image = matrix.fbp_back(filtered.reshape(problem.data.shape))
    image.reshape(-1, visible.size)[:] *= visible
    yield Iterate(image, problem.residual(image))


def _require_upright(views: Views) -> None:
    if len(views.detector_shape) == 2:
        units = views.steps / np.linalg.norm(views.steps, axis=2, keepdims=True)
        heights = views.apexes[:, 0] / np.abs(views.apexes).max()
        strays = (units[:, 0, 1:], units[:, 1, 0], heights if views.parallel else np.ptp(heights))
        if max(np.abs(stray).max() for stray in strays) > 1e-4:
            raise ValueError(
                "fbp needs a scan that turns in one plane with an upright detector, not a "
                "helical or tilted one: use an iterative solver"
            )


def _cone_factors(views: Views, dtype: np.dtype) -> tuple[Any, Any]:
    """The cosine of each ray's tilt out of the plane; and the detector rows' height or angle."""
    if len(views.detector_shape) == 1:
        return 1, 1
    heights = np.abs(views.steps[:, 0, :1]).astype(dtype)
    if views.parallel:
        return 1, heights
    rows, bins = map(np.arange, views.detector_shape)
    first = views.origins - views.apexes
    runs = np.linalg.norm(
        first[:, None, 1:] + bins[:, None] * views.steps[:, 1:, 1:], axis=2
    ).astype(dtype)
    rises = (first[:, 0] + rows[:, None] * views.steps[:, 0, 0]).astype(dtype)
    return runs / np.sqrt(runs**2 + rises[..., None] ** 2), heights / runs


def _ramp(length: int, views: Views) -> np.ndarray:
    """The ramp's response, from its band-limited kernel, which gets the mean value right."""
    offsets = np.minimum(np.arange(length), length - np.arange(length))
    odd = (offsets % 2 == 1) & (offsets < views.detector_shape[-1])
    distances = offsets[odd].astype(float)
    if views.arc:
        distances = np.sin(distances * views.arc.bin_angle) / views.arc.bin_angle
    taps = np.zeros(length)
    taps[0], taps[odd] = 0.25, -1 / (np.pi * distances) ** 2
    return np.fft.rfft(taps).real


def _weights(grid: Grid, views: Views, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """What the rays of a plane are multiplied by before filtering, and which pixels are in view."""
    every = np.arange(len(views))[:, None]
    bins = np.arange(views.detector_shape[-1], dtype=float)
    feet, directions = views.lines(every, (bins[[0, -1]] if views.parallel else bins)[:, None])
    along = views.apexes if views.parallel else -views.apexes
    angles = np.arctan2(-along[:, -1], -along[:, -2])
    if views.parallel:
        before = view_shares(angles, np.pi)[0][:, None]
    else:
        cosines = dot(directions, along[:, None])  # times the source's distance from the axis
        sines = along[:, :1] * directions[..., 1] - along[:, 1:] * directions[..., 0]
        before = fan_weights(angles, -np.arctan2(sines, cosines)) * cosines

    reaches = (
        np.linalg.norm(feet[:, [0, -1]], axis=-1)
        + np.linalg.norm(feet[:, -1] - feet[:, 0], axis=-1)[:, None] / len(bins) / 2
    )
    if np.median(reaches.min(axis=1) / reaches.max(axis=1)) < 0.5:
        warnings.warn(
            "the axis is far from the detector's middle: fbp is right only for an "
            "object that every "
            "view sees whole, and an iterative solver will do better",
            stacklevel=7,
        )
    rows, columns = (
        (np.arange(n) - (n - 1) / 2) * size
        for n, size in zip(grid.shape[-2:], grid.spacing[-2:], strict=True)
    )
    visible = np.hypot(rows[:, None], columns) <= reaches.max()
    return before.astype(dtype), visible.ravel()
