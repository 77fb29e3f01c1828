"""Joseph's (1982) method: step along the dominant axis, and interpolate linearly across it."""

import numpy as np

from sysmat._grid import Grid
from sysmat._jit import kernel
from sysmat._projectors.rows import NEGLIGIBLE, Rows, collect, emit
from sysmat._views import Rays


def trace(grid: Grid, rays: Rays, dtype: np.dtype) -> Rows:
    feet, directions = rays.lines()
    points, slopes = grid.to_pixels(feet) - 0.5, directions / grid.spacing
    return collect(
        _trace, len(rays), 2 * len(rays) * max(grid.shape), dtype, points, slopes, grid.shape
    )


@kernel
def _trace(points: np.ndarray, slopes: np.ndarray, shape: tuple[int, int], out: Rows) -> None:
    strides = (shape[1], 1)
    count = 0
    for ray in range(len(points)):
        u = 0 if abs(slopes[ray, 0]) > abs(slopes[ray, 1]) else 1  # at 45° both give the same
        v = 1 - u
        step, slope = 1 / abs(slopes[ray, u]), slopes[ray, v] / slopes[ray, u]
        start = points[ray, v] - slope * points[ray, u]
        for line in range(shape[u]):
            position = start + slope * line
            if -1 < position < shape[v]:
                below = int(position + 1) - 1
                pixel, share = line * strides[u] + below * strides[v], position - below
                if below >= 0:
                    count = emit(out, count, pixel, (1 - share) * step, NEGLIGIBLE * step)
                if below + 1 < shape[v]:
                    count = emit(out, count, pixel + strides[v], share * step, NEGLIGIBLE * step)
        out.indptr[ray + 1] = count
