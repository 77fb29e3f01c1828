"""ART on unfolded rows: its steps one ray at a time, and the products of neighbouring rays."""

import math

import numpy as np
from numba import uint64

from sysmat._engine.rows.stored import StoredRows
from sysmat._engine.rows.sweeps import as_lanes
from sysmat._engine.simd import Width, load, store, zeros
from sysmat._engine.sweep import Sweep, SweepInputs
from sysmat._geometry.views import rays_of
from sysmat._projectors.rows import Rows
from sysmat._runtime.jit import kernel
from sysmat._runtime.threads import map_all, read_ahead

_WIDEST_BAND = 16
_ENTRIES_AT_ONCE = 2**20  # unfolded, per step of the sweep


def gram_bands(stored: StoredRows, threads: int) -> np.ndarray | None:
    """(views, bins, k) each ray's product with the k-th before it; None unless few k suffice."""
    views, bins = shape = stored.folding.rows.shape
    pixels = math.prod(stored.tiling.shape)
    too_wide: list[int] = []

    def bands(view: int) -> np.ndarray | None:
        if too_wide:
            return None
        products = np.zeros((bins, _WIDEST_BAND), stored.dtype)
        count = _fill_bands(stored.rows(rays_of(view, shape)), pixels, products)
        if count > _WIDEST_BAND:
            too_wide.append(view)
        return products[:, :count].copy()

    found = map_all(bands, range(views), threads)
    if too_wide:
        return None
    count = max(band.shape[1] for band in found)
    return np.array([np.pad(band, [(0, 0), (0, count - band.shape[1])]) for band in found])


@kernel
def _fill_bands(rows: Rows, pixels: int, products: np.ndarray) -> int:
    """Returns how many bands there are, or stops once they are too many.

    The entries of each pixel are chained, each to the one before it.
    """
    latest, count = np.full(pixels, -1, np.int32), 1
    earlier, owners = np.empty(len(rows.data), np.int32), np.empty(len(rows.data), np.int32)
    for row in range(len(products)):
        norm = 0.0
        for entry in range(uint64(rows.indptr[row]), uint64(rows.indptr[row + 1])):
            pixel, weight = uint64(rows.indices[entry]), rows.data[entry]
            other = earlier[entry] = latest[pixel]
            latest[pixel], owners[entry] = entry, row
            norm += weight * weight
            while other >= 0:
                count = max(count, row - owners[other] + 1)
                if count > products.shape[1]:
                    return count
                products[row, row - owners[other]] += weight * rows.data[other]
                other = earlier[other]
        products[row, 0] = norm
    return count


def ray_by_ray(stored: StoredRows, threads: int, inputs: SweepInputs) -> Sweep:
    """A pass as the textbook has it, while other threads unfold the next rows."""
    slices, shape = len(inputs.data), stored.folding.rows.shape
    stacks = (inputs.data, inputs.steps, inputs.lower, inputs.upper)
    fixed = [as_lanes(stack, slices) for stack in stacks]
    per_view = stored.ray_sizes().sum(dtype=np.int64) // shape[-2]
    parts = 1 + per_view // _ENTRIES_AT_ONCE

    def sweep(x: np.ndarray, order: np.ndarray) -> None:
        image = as_lanes(x, slices)
        pieces = [rays for view in order for rays in np.array_split(rays_of(view, shape), parts)]
        for rays, rows in zip(pieces, read_ahead(stored.rows, pieces, threads), strict=True):
            _project_onto(rows, rays, (0,) * image.shape[1], image, *fixed)
        x[:] = image[:, :slices].T

    return sweep


@kernel
def _project_onto(
    rows: Rows,
    rays: np.ndarray,
    width: Width,
    x: np.ndarray,
    data: np.ndarray,
    steps: np.ndarray,
    lower: np.ndarray | None,
    upper: np.ndarray | None,
) -> None:
    weights, pixels = rows.data, rows.indices.view(np.uint32)
    change = np.zeros(len(width), x.dtype)
    for row, ray in enumerate(rays):
        first, end = rows.indptr[row], rows.indptr[row + 1]
        even = odd = zeros(x, width)
        even_norm = odd_norm = 0.0
        for entry in range(first, end, 2):
            a, b = uint64(entry), uint64(min(entry + 1, end - 1))
            other = weights[b] if b > a else x.dtype.type(0)
            even += weights[a] * load(x, len(width) * pixels[a], width)
            odd += other * load(x, len(width) * pixels[b], width)
            even_norm += weights[a] * weights[a]
            odd_norm += other * other
        if even_norm + odd_norm == 0:
            continue
        store(change, 0, even + odd)
        for lane in range(len(width)):
            change[lane] = (
                steps[ray, lane] * (data[ray, lane] - change[lane]) / (even_norm + odd_norm)
            )
        step = load(change, 0, width)
        for entry in range(uint64(first), uint64(end)):
            pixel = pixels[entry]
            store(x, len(width) * pixel, load(x, len(width) * pixel, width) + weights[entry] * step)
            if lower is not None:
                for lane in range(len(width)):
                    x[pixel, lane] = max(x[pixel, lane], lower[pixel, lane])
            if upper is not None:
                for lane in range(len(width)):
                    x[pixel, lane] = min(x[pixel, lane], upper[pixel, lane])
