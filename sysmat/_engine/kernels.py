"""The products' inner loops.

A *lane* is one slice seen through one symmetry. A tile is copied to a small buffer with the lanes
of each pixel side by side, so that one stored entry costs one vector operation and serves them all.
`sums` holds the same lanes for each stored row.

A *span* is a run of groups in one packed chunk, given as a row of integers: the addresses of the
chunk's four arrays, the length of its groups' axis, the first and the end group, and what to add to
a piece's row to find it in `sums`.
"""

import numpy as np
from numba import uint64

from sysmat._engine.vectors import add, load, multiply_add, pointer, prefetch, store, zeros_like
from sysmat._jit import inline, kernel

Width = tuple[int, ...]  # as many items as a vector has lanes


@inline
def _open(spans: np.ndarray, k: int, tile: int, tiles: int) -> tuple[int, int, int, int]:
    """A span's first and end piece in a tile, its first entry, and the way to the next tile's."""
    starts, groups = pointer(spans[k, 3], np.uint32), spans[k, 4]
    first, end = 2 * (tile * groups + spans[k, 5]), 2 * (tile * groups + spans[k, 6])
    following = first + 2 * groups * (tile + 1 < tiles)
    entry = 4 * np.int64(starts[first + 1])
    return starts[first], starts[end], entry, 4 * np.int64(starts[following + 1]) - entry


@inline
def _is_empty(spans: np.ndarray, tile: int, tiles: int) -> bool:
    for k in range(len(spans)):
        first, end, _, _ = _open(spans, k, tile, tiles)
        if first < end:
            return False
    return True


@inline
def _exchange(
    image: np.ndarray,
    buffer: np.ndarray,
    box: np.ndarray,
    tile_shape: tuple[int, int, int],
    walks: np.ndarray,
    width: Width,
    to_image: bool,
) -> None:
    """Copy a tile of every lane from the image to the buffer, or add it back."""
    for lane in range(len(walks)):
        start, deep, down, across = walks[lane, 0], walks[lane, 1], walks[lane, 2], walks[lane, 3]
        start += box[0] * deep + box[1] * down + box[2] * across
        lines, length, line_step, step = box[4], box[5], tile_shape[2] * len(width), len(width)
        if abs(across) > abs(down):  # always run along the image's memory
            lines, length, line_step, step, down, across = (
                length,
                lines,
                step,
                line_step,
                across,
                down,
            )
        for layer in range(box[3]):
            for line in range(lines):
                pixel = start + layer * deep + line * down
                slot = lane + layer * tile_shape[1] * tile_shape[2] * len(width) + line * line_step
                for _ in range(length):
                    if to_image:
                        image[uint64(pixel)] += buffer[uint64(slot)]
                    else:
                        buffer[uint64(slot)] = image[uint64(pixel)]
                    pixel, slot = pixel + across, slot + step


@kernel
def forward(
    spans: np.ndarray,
    first_tile: int,
    end_tile: int,
    boxes: np.ndarray,
    tile_shape: tuple[int, int, int],
    walks: np.ndarray,
    width: Width,
    buffer: np.ndarray,
    image: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the spans' products with some tiles of the image to `sums`."""
    for tile in range(first_tile, end_tile):
        if _is_empty(spans, tile, len(boxes)):
            continue
        _exchange(image, buffer, boxes[tile], tile_shape, walks, width, False)
        for k in range(len(spans)):
            weights, pixels = pointer(spans[k, 0], sums.dtype), pointer(spans[k, 1], np.uint8)
            pieces, shift = pointer(spans[k, 2], np.uint32), spans[k, 7]
            first, end, e, ahead = _open(spans, k, tile, len(boxes))
            for piece in range(first, end):
                row, stop = (pieces[piece] >> 8) + shift, e + 4 * (pieces[piece] & 255)
                prefetch(pixels, e + ahead)
                even = load(sums, row, width)
                odd = zeros_like(even)
                while e < stop:
                    prefetch(weights, e + ahead)
                    odd = multiply_add(weights[e], load(buffer, pixels[e], width), odd)
                    even = multiply_add(weights[e + 1], load(buffer, pixels[e + 1], width), even)
                    odd = multiply_add(weights[e + 2], load(buffer, pixels[e + 2], width), odd)
                    even = multiply_add(weights[e + 3], load(buffer, pixels[e + 3], width), even)
                    e += 4
                store(sums, row, add(even, odd))


@kernel
def back(
    spans: np.ndarray,
    first_tile: int,
    end_tile: int,
    boxes: np.ndarray,
    tile_shape: tuple[int, int, int],
    walks: np.ndarray,
    width: Width,
    buffer: np.ndarray,
    image: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the spans' transposed products with `sums` to some tiles of the image."""
    for tile in range(first_tile, end_tile):
        if _is_empty(spans, tile, len(boxes)):
            continue
        for slot in range(len(buffer)):
            buffer[slot] = 0
        for k in range(len(spans)):
            weights, pixels = pointer(spans[k, 0], sums.dtype), pointer(spans[k, 1], np.uint8)
            pieces, shift = pointer(spans[k, 2], np.uint32), spans[k, 7]
            first, end, e, ahead = _open(spans, k, tile, len(boxes))
            for piece in range(first, end):
                row, stop = (pieces[piece] >> 8) + shift, e + 4 * (pieces[piece] & 255)
                prefetch(pixels, e + ahead)
                values = load(sums, row, width)
                while e < stop:
                    prefetch(weights, e + ahead)
                    a, b, c, d = pixels[e], pixels[e + 1], pixels[e + 2], pixels[e + 3]
                    new_a = multiply_add(weights[e], values, load(buffer, a, width))
                    new_b = multiply_add(weights[e + 1], values, load(buffer, b, width))
                    new_c = multiply_add(weights[e + 2], values, load(buffer, c, width))
                    new_d = multiply_add(weights[e + 3], values, load(buffer, d, width))
                    # In reverse, so that a real entry overwrites the padding that repeats its pixel.
                    store(buffer, d, new_d)
                    store(buffer, c, new_c)
                    store(buffer, b, new_b)
                    store(buffer, a, new_a)
                    e += 4
        _exchange(image, buffer, boxes[tile], tile_shape, walks, width, True)


@kernel
def gather(
    sums: np.ndarray,
    rows: np.ndarray,
    lanes: np.ndarray,
    symmetries: int,
    first_ray: int,
    end_ray: int,
    sinograms: np.ndarray,
) -> None:
    """Read some rays out of `sums`, (parts, rows, lanes), adding up the parts."""
    for index in range(len(sinograms)):
        for k in range(first_ray, end_ray):
            ray = uint64(k)
            row, lane = rows[ray], uint64(index * symmetries + lanes[ray])
            total = sums[0, row, lane]
            for part in range(1, len(sums)):
                total += sums[part, row, lane]
            sinograms[index, ray] = total


@kernel
def scatter(
    sinograms: np.ndarray,
    rows: np.ndarray,
    lanes: np.ndarray,
    symmetries: int,
    first_row: int,
    end_row: int,
    sums: np.ndarray,
) -> None:
    """Add the rays to some rows of `sums`, (rows, lanes). Repeated rays share a place."""
    for ray in range(len(rows)):
        if first_row <= rows[ray] < end_row:
            for index in range(len(sinograms)):
                sums[rows[ray], uint64(index * symmetries + lanes[ray])] += sinograms[index, ray]
