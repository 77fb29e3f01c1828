"""Rotation methods: turn the image to face the camera by inverse mapping, then sum along the rays.

The turned image has a column under each bin, and rows one pixel apart. Each of its points takes its
value from 2×2 or 4×4 pixels. An attenuation map is turned in the same way (Kim et al. 2003).
"""

import math
from typing import NamedTuple

import numpy as np

from sysmat._geometry.grid import Grid
from sysmat._geometry.views import Rays
from sysmat._projectors.interpolation import tap
from sysmat._projectors.rows import NEGLIGIBLE, Rows, collect, emit, nonzero
from sysmat._runtime.jit import kernel


class Samples(NamedTuple):
    """The points of a turned image along some rays, away from the camera, in pixels.

    Attributes
    ----------
    firsts, steps : (rays, 2)
    lengths, axis : (rays,) a step's length, and the steps from the first point to the axis's depth.
    """

    firsts: np.ndarray
    steps: np.ndarray
    lengths: np.ndarray
    axis: np.ndarray


def sample_count(reach: int, grid: Grid) -> int:
    return 2 * (math.ceil(grid.radius / min(grid.spacing)) + 2 * reach) + 1


def samples(reach: int, grid: Grid, rays: Rays) -> Samples:
    feet, directions = rays.lines()
    slopes = -directions / grid.spacing
    lengths = 1 / np.linalg.norm(slopes, axis=1)
    steps = slopes * lengths[:, None]
    # Along an axis the points fall on pixel centres.
    is_odd = np.where(np.abs(steps[:, 0]) > 0.7072, grid.shape[0] % 2, grid.shape[1] % 2)
    axis = sample_count(reach, grid) // 2 - 0.5 + is_odd / 2
    return Samples(grid.to_pixels(feet) - 0.5 - axis[:, None] * steps, steps, lengths, axis)


def turn(reach: int, shape: tuple[int, ...], points: np.ndarray, dtype: np.dtype) -> Rows:
    """For each point, the weights by which it is interpolated."""
    return collect(_turn, len(points), 4 * reach**2 * len(points), dtype, points, reach, shape)


@kernel
def _turn(points: np.ndarray, reach: int, shape: tuple[int, int], out: Rows) -> None:
    count = 0
    for row in range(len(points)):
        p, q = points[row, 0], points[row, 1]
        m, n = int(np.floor(p)) + 1, int(np.floor(q)) + 1
        for i in range(max(m - reach, 0), min(m + reach, shape[0])):
            for j in range(max(n - reach, 0), min(n + reach, shape[1])):
                weight = tap(p - i, reach) * tap(q - j, reach)
                count = emit(out, count, i * shape[1] + j, weight, NEGLIGIBLE)
        out.indptr[row + 1] = count


def trace(
    reach: int, grid: Grid, rays: Rays, dtype: np.dtype, attenuation: np.ndarray | None = None
) -> Rows:
    (points, steps, lengths, _), count = samples(reach, grid, rays), sample_count(reach, grid)
    arguments = (points, steps, count, lengths, (0,) * (2 * reach), grid.shape, attenuation)
    rows = collect(_trace, len(rays), 3 * reach * len(rays) * max(grid.shape), dtype, *arguments)
    return rows if attenuation is None else nonzero(rows)


@kernel
def _trace(
    points: np.ndarray,
    steps: np.ndarray,
    samples: int,
    lengths: np.ndarray,
    taps: tuple[int, ...],
    shape: tuple[int, int],
    attenuation: np.ndarray | None,
    out: Rows,
) -> None:
    size, reach, strides = len(taps), len(taps) // 2, (shape[1], 1)
    # Weights add up in a band about the ray: for each line of the dominant axis, from its `first`.
    band = np.zeros((max(shape), 2 * size + 2))
    firsts, shares = np.empty(len(band), np.int64), np.empty(size)
    count = 0
    for ray, step in enumerate(lengths):
        u = 0 if abs(steps[ray, 0]) > abs(steps[ray, 1]) else 1
        v = 1 - u
        slope = steps[ray, v] / steps[ray, u]
        for line in range(shape[u]):
            firsts[line] = np.floor(points[ray, v] + slope * (line - points[ray, u])) - size
        depth, lowest, highest = 0.0, shape[u], -1
        for sample in range(samples):
            p, q = points[ray, u] + sample * steps[ray, u], points[ray, v] + sample * steps[ray, v]
            if not (-reach < p < shape[u] - 1 + reach and -reach < q < shape[v] - 1 + reach):
                continue
            m, n = int(p + reach) - size + 1, int(q + reach) - size + 1
            for k in range(size):
                shares[k] = tap(q - n - k, reach) * (0 <= n + k < shape[v])
            first, end, weight = max(m, 0), min(m + size, shape[u]), step
            if attenuation is not None:
                mu = 0.0
                for line in range(first, end):
                    for k in range(max(-n, 0), min(size, shape[v] - n)):
                        pixel = line * strides[u] + (n + k) * strides[v]
                        mu += tap(p - line, reach) * shares[k] * attenuation.flat[pixel]
                own = max(mu, 0.0) * step
                weight, depth = step * np.exp(-depth - own / 2), depth + own
            for line in range(first, end):
                along, place = weight * tap(p - line, reach), n - firsts[line]
                for k in range(size):
                    band[np.uint64(line), np.uint64(place + k)] += along * shares[k]
            lowest, highest = min(lowest, first), max(highest, end - 1)
        for line in range(lowest, highest + 1):
            for k in range(band.shape[1]):
                pixel = line * strides[u] + (firsts[line] + k) * strides[v]
                count = emit(
                    out, count, pixel, band[np.uint64(line), np.uint64(k)], NEGLIGIBLE * step
                )
                band[np.uint64(line), np.uint64(k)] = 0
        out.indptr[ray + 1] = count
