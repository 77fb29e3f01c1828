"""The inner loops. Detectors are (views, rows, padded bins), and hold no obliquity."""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from sysmat._engine.separable.tiles import BLOCK, COLUMN, TILE_PIXELS, ask_for_next
from sysmat._engine.simd import (
    LANES,
    SINGLE,
    load,
    pointer,
    prefetch,
    record,
    store,
    transpose,
    zeros,
)
from sysmat._runtime.jit import inline, lean_kernel

# The addresses of a `PackedView`'s arrays, and the terms of the `Detector`'s rise.
VIEW = record("starts", "sizes", "entries", down=float, across=float, rise=float)
# A thread's room: a bundle ray by ray; the same slice by slice, between two slices of zeros; and a
# tile's two sums in SART.
_RAYS, _SLICES = 0, LANES * BLOCK
_SUMS = _SLICES + LANES * (BLOCK + 2)
ROOM = _SUMS + 2 * TILE_PIXELS * BLOCK


class Cone(NamedTuple):
    """`centres` are the tiles'. The rest is the `Detector`'s, and the volume's number of slices."""

    centres: np.ndarray
    source: float
    middle: float
    rows: int
    stride: int
    slices: int


class Room(NamedTuple):
    """Beside `ROOM` values: for each row that meets a block, the slice below it and how far."""

    values: np.ndarray
    below: np.ndarray
    shares: np.ndarray


@inline
def _meet(cone: Cone, view: Any, block: int, tile: int, below: Any, shares: Any) -> tuple[int, int]:
    """The first row that passes within a slice of a tile's block, and how many do."""
    rise = view.down * cone.centres[tile, 0] + view.across * cone.centres[tile, 1] + view.rise
    bottom = cone.source - cone.middle * rise - BLOCK * block + 1  # row 0, from the slice of zeros
    top = min(BLOCK, cone.slices - BLOCK * block) + 1
    first = int(min(max(np.ceil(-bottom / rise), 0), cone.rows))
    count = int(min(max(np.ceil((top - bottom) / rise), 0), cone.rows)) - first
    real = shares.dtype.type
    start, step = real(bottom + first * rise), real(rise)
    for k in range(count):
        place = start + real(np.int32(k)) * step
        slice_ = np.int32(min(place, real(BLOCK)))
        below[uint64(k)], shares[uint64(k)] = _SLICES + LANES * slice_, place - real(slice_)
    return first, count


@inline
def _open(view: Any, tile: int, size: int) -> tuple[Any, ...]:
    """A tile's first bin, first and end piece, and first entry's address. It prefetches."""
    starts, at = pointer(view.starts, np.int32), 3 * tile
    for line in range(1, 9):
        prefetch(pointer(view.entries, np.uint8), size * starts[at + 5] + 64 * line)
    prefetch(starts, at + 24)
    prefetch(pointer(view.sizes, np.uint8), starts[at + 4] + 32)
    return starts[at], starts[at + 1], starts[at + 4], view.entries + size * starts[at + 2]


@inline
def _read(entry: int, dtype: np.dtype) -> tuple[int, float]:
    """Loops go by address, so that LLVM does not unroll them: a piece is too short for that."""
    return BLOCK * (pointer(entry, np.uint8)[0] & (TILE_PIXELS - 1)), pointer(entry, dtype)[0]


@inline
def _project(
    cone: Cone, view: Any, block: int, tile: int, image: Any, detector: Any, room: Room
) -> None:
    """`image` points at the tile's block."""
    values, below, shares = room
    first_bin, first, end, entry = _open(view, tile, values.itemsize)
    row, rows = _meet(cone, view, block, tile, below, shares) if first < end else (0, 0)
    sizes, size, stride = pointer(view.sizes, np.uint8), values.itemsize, cone.stride
    for bundle in range(first, end if rows > 0 else first, LANES):
        for ray in range(LANES):
            total = zeros(values, COLUMN)
            stop = entry + size * (sizes[bundle + ray] if bundle + ray < end else 0)
            while entry < stop:
                pixel, weight = _read(entry, values.dtype)
                total += weight * load(image, pixel, COLUMN)
                entry += size
            store(values, _RAYS + BLOCK * ray, total)
        for z in range(0, BLOCK, LANES):
            transpose(values, (_SLICES + LANES * (z + 1), LANES), values, (_RAYS + z, BLOCK))
        at = row * stride + first_bin + bundle - first
        for k in range(uint64(rows)):
            low, high = load(values, below[k], SINGLE), load(values, below[k] + LANES, SINGLE)
            store(detector, at, load(detector, at, SINGLE) + low + shares[k] * (high - low))
            at += stride


@inline
def _spread(
    cone: Cone, view: Any, block: int, tile: int, image: Any, detector: Any, room: Room
) -> None:
    """The transpose of `_project`."""
    values, below, shares = room
    first_bin, first, end, entry = _open(view, tile, values.itemsize)
    row, rows = _meet(cone, view, block, tile, below, shares) if first < end else (0, 0)
    sizes, size, stride = pointer(view.sizes, np.uint8), values.itemsize, cone.stride
    for bundle in range(first, end if rows > 0 else first, LANES):
        for z in range(LANES, LANES * (BLOCK + 1), BLOCK):
            store(values, _SLICES + z, zeros(values, COLUMN))
        at = row * stride + first_bin + bundle - first
        for k in range(uint64(rows)):
            whole, low = load(detector, at, SINGLE), below[k]
            upper = shares[k] * whole
            store(values, low, load(values, low, SINGLE) + (whole - upper))
            store(values, low + LANES, load(values, low + LANES, SINGLE) + upper)
            at += stride
        for z in range(0, BLOCK, LANES):
            transpose(values, (_RAYS + z, BLOCK), values, (_SLICES + LANES * (z + 1), LANES))
        for ray in range(min(LANES, end - bundle)):
            column, stop = (
                load(values, _RAYS + BLOCK * ray, COLUMN),
                entry + size * sizes[bundle + ray],
            )
            while entry < stop:
                pixel, weight = _read(entry, values.dtype)
                store(image, pixel, load(image, pixel, COLUMN) + weight * column)
                entry += size


@inline
def _part(array: np.ndarray, index: int) -> Any:
    """A pointer to one item of an array's first axis."""
    return pointer(array.ctypes.data + index * array.strides[0], array.dtype)


@inline
def _block(tiled: np.ndarray, block: int, tile: int) -> Any:
    offset = block * tiled.strides[0] + tile * tiled.strides[1]
    return pointer(tiled.ctypes.data + offset, tiled.dtype)


@lean_kernel
def forward(
    cone: Cone,
    views: np.ndarray,
    tiles: tuple[int, int],
    tiled: np.ndarray,
    detectors: np.ndarray,
    room: Room,
) -> None:
    """Add a few views' products with a range of tiles to their detectors."""
    for block in range(len(tiled)):
        for tile in range(tiles[0], tiles[1]):
            for k in range(len(views)):
                ask_for_next(tiled, block, tile, k, len(views))
                _project(
                    cone,
                    views[k],
                    block,
                    tile,
                    _block(tiled, block, tile),
                    _part(detectors, k),
                    room,
                )


@lean_kernel
def back(
    cone: Cone,
    views: np.ndarray,
    tiles: tuple[int, int],
    tiled: np.ndarray,
    detectors: np.ndarray,
    room: Room,
) -> None:
    """Add a few views' transposed products to a range of tiles."""
    for block in range(len(tiled)):
        for tile in range(tiles[0], tiles[1]):
            for k in range(len(views)):
                ask_for_next(tiled, block, tile, k, len(views))
                _spread(
                    cone,
                    views[k],
                    block,
                    tile,
                    _block(tiled, block, tile),
                    _part(detectors, k),
                    room,
                )


@lean_kernel
def sart_step(
    cone: Cone,
    views: np.ndarray,
    tiles: tuple[int, int],
    volumes: tuple[np.ndarray, np.ndarray, np.ndarray],
    detectors: tuple[np.ndarray, np.ndarray],
    least: float,
    room: Room,
) -> None:
    """Update a range of tiles by the first of two views, and project them for the second.

    `volumes` are the image and its bounds; one block serves for a uniform bound. `detectors` are
    the first view's steps and weights, and room for the second's projection. A voxel whose sum of
    weights is under `least` is left alone.
    """
    (tiled, lower, upper), (sent, projection) = volumes, detectors
    size = tiled.shape[2] * BLOCK
    steps = _part(room.values, _SUMS)
    weights = _part(room.values, _SUMS + size)
    floor, zero = tiled.dtype.type(least), tiled.dtype.type(0)
    for block in range(len(tiled)):
        for tile in range(tiles[0], tiles[1]):
            for k in range(2):
                ask_for_next(tiled, block, tile, k, 2)
                _spread(cone, views[0], block, tile, weights if k else steps, _part(sent, k), room)
            image = _block(tiled, block, tile)
            low = _block(lower, block % lower.shape[0], tile % lower.shape[1])
            high = _block(upper, block % upper.shape[0], tile % upper.shape[1])
            for k in range(size):
                mean = steps[k] / weights[k] if weights[k] > floor else zero
                image[k] = min(max(image[k] + mean, low[k]), high[k])
                steps[k] = weights[k] = zero
            is_cut = cone.slices < BLOCK * (block + 1)
            for k in range(cone.slices - BLOCK * block, size if is_cut else 0, BLOCK):
                image[k] = zero  # the slice above the last
            for slice_ in (_SLICES, _SLICES + LANES * (BLOCK + 1)):
                store(room.values, slice_, zeros(tiled, SINGLE))
            _project(cone, views[1], block, tile, image, _part(projection, 0), room)
