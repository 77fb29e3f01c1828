"""The products' inner loops.

A *lane* is one slice seen through one symmetry. A tile is copied to a small buffer with the lanes
of each pixel side by side, so that one stored entry costs one vector operation and serves them all.
`sums` holds the same lanes for each stored row.

A *span* is a run of groups in one packed chunk, given as a row of integers: the addresses of the
chunk's four arrays, the length of its groups' axis, the first and the end group, and what to add to
a piece's row to find it in `sums`.
"""

from typing import Any

import numpy as np
from numba import uint64

from sysmat._engine.simd import add, load, multiply_add, pointer, prefetch, store, zeros_like
from sysmat._runtime.jit import inline, kernel

Width = tuple[int, ...]  # as many items as a vector has lanes


@inline
def _open(spans: np.ndarray, k: int, tile: int, tiles: int) -> tuple[Any, ...]:
    """A span's first and end piece in a tile, its first quad, and the way to the next tile's."""
    starts, stride = pointer(spans[k, 3], np.uint32), 2 * spans[k, 4]
    first, end = tile * stride + 2 * spans[k, 5], tile * stride + 2 * spans[k, 6]
    following = first + stride * (tile + 1 < tiles)
    prefetch(starts, first + 4 * stride)
    prefetch(pointer(spans[k, 2], np.uint32), starts[following])
    quad = np.int64(starts[first + 1])
    return starts[first], starts[end], quad, np.int64(starts[following + 1]) - quad


@inline
def _is_empty(spans: np.ndarray, tile: int, tiles: int) -> bool:
    for k in range(len(spans)):
        first, end, _, _ = _open(spans, k, tile, tiles)
        if first < end:
            return False
    return True


@inline
def four_pixels(pixels: Any, quad: int) -> tuple[int, int, int, int]:
    return pixels[4 * quad], pixels[4 * quad + 1], pixels[4 * quad + 2], pixels[4 * quad + 3]


@inline
def add_quad(
    target: np.ndarray, pixels: tuple[int, ...], weights: Any, quad: int, values: Any, width: Width
) -> None:
    """Add a vector, times each of a quad's weights, to its pixels."""
    a, b, c, d = pixels
    new_a = multiply_add(weights[4 * quad], values, load(target, a, width))
    new_b = multiply_add(weights[4 * quad + 1], values, load(target, b, width))
    new_c = multiply_add(weights[4 * quad + 2], values, load(target, c, width))
    new_d = multiply_add(weights[4 * quad + 3], values, load(target, d, width))
    # In reverse, so that a real entry overwrites the padding that repeats its pixel.
    store(target, d, new_d)
    store(target, c, new_c)
    store(target, b, new_b)
    store(target, a, new_a)


@inline
def _move(
    image: np.ndarray,
    pixel: int,
    buffer: np.ndarray,
    slot: int,
    step: int,
    count: int,
    to_image: bool,
) -> None:
    for k in range(count):
        if to_image:
            image[uint64(pixel + k)] += buffer[uint64(slot + k * step)]
        else:
            buffer[uint64(slot + k * step)] = image[uint64(pixel + k)]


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
        if abs(across) > 1:  # always run along the image's memory, and forward
            lines, length, line_step, step, down, across = (
                length,
                lines,
                step,
                line_step,
                across,
                down,
            )
        first = lane
        if across < 0:
            start, first, step = start - (length - 1), first + (length - 1) * step, -step
        for layer in range(box[3]):
            for line in range(lines):
                pixel = start + layer * deep + line * down
                slot = first + layer * tile_shape[1] * tile_shape[2] * len(width) + line * line_step
                if length == 16:  # a constant count is unrolled
                    _move(image, pixel, buffer, slot, step, 16, to_image)
                elif length == 8:
                    _move(image, pixel, buffer, slot, step, 8, to_image)
                else:
                    _move(image, pixel, buffer, slot, step, length, to_image)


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
            first, end, quad, ahead = _open(spans, k, tile, len(boxes))
            for piece in range(first, end):
                row, stop = (pieces[piece] >> 8) + shift, quad + (pieces[piece] & 255)
                prefetch(pixels, 4 * (quad + ahead))
                even = load(sums, row, width)
                odd = zeros_like(even)
                while True:  # a piece is never empty
                    prefetch(weights, 4 * (quad + ahead))
                    a, b, c, d = four_pixels(pixels, quad)
                    odd = multiply_add(weights[4 * quad], load(buffer, a, width), odd)
                    even = multiply_add(weights[4 * quad + 1], load(buffer, b, width), even)
                    odd = multiply_add(weights[4 * quad + 2], load(buffer, c, width), odd)
                    even = multiply_add(weights[4 * quad + 3], load(buffer, d, width), even)
                    quad += 1
                    if quad >= stop:
                        break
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
            first, end, quad, ahead = _open(spans, k, tile, len(boxes))
            for piece in range(first, end):
                row, stop = (pieces[piece] >> 8) + shift, quad + (pieces[piece] & 255)
                prefetch(pixels, 4 * (quad + ahead))
                values = load(sums, row, width)
                while True:  # a piece is never empty
                    prefetch(weights, 4 * (quad + ahead))
                    add_quad(buffer, four_pixels(pixels, quad), weights, quad, values, width)
                    quad += 1
                    if quad >= stop:
                        break
        _exchange(image, buffer, boxes[tile], tile_shape, walks, width, True)


@kernel
def transfer(
    strands: np.ndarray,
    symmetries: int,
    first_row: int,
    end_row: int,
    sums: np.ndarray,
    sinograms: np.ndarray,
    to_sums: bool,
) -> None:
    """Add the rays of some rows to `sums`, (parts, rows, lanes); or read them out, over all parts.

    A *strand* is a run of rays on adjacent rows: its lowest row, its end row, its symmetry's lane,
    the ray of the lowest row, and the step from there to the next ray.
    """
    flat, width = sums.reshape(len(sums), -1), sums.shape[2]
    for k in range(len(strands)):
        first, end, step = max(strands[k, 0], first_row), min(strands[k, 1], end_row), strands[k, 4]
        for index in range(len(sinograms) if first < end else 0):
            ray, slot = (
                strands[k, 3] + (first - strands[k, 0]) * step,
                first * width + index * symmetries + strands[k, 2],
            )
            if to_sums:
                for n in range(end - first):
                    flat[0, uint64(slot + n * width)] += sinograms[index, uint64(ray + n * step)]
                continue
            for n in range(end - first):
                sinograms[index, uint64(ray + n * step)] = flat[0, uint64(slot + n * width)]
            for part in range(1, len(sums)):
                for n in range(end - first):
                    sinograms[index, uint64(ray + n * step)] += flat[part, uint64(slot + n * width)]


@kernel
def find_strands(rows: np.ndarray, symmetries: np.ndarray, most: int, out: np.ndarray) -> int:
    """Count the strands of at most `most` rays, and write as many as `out` holds."""
    count = ray = 0
    while ray < len(rows):
        end, step = ray + 1, 1 if ray + 1 < len(rows) and rows[ray + 1] > rows[ray] else -1
        while (
            end < min(len(rows), ray + most)
            and rows[end] == rows[end - 1] + step
            and symmetries[end] == symmetries[ray]
        ):
            end += 1
        if count < len(out):
            lowest = ray if step > 0 else end - 1
            out[count, 0], out[count, 1], out[count, 2] = (
                rows[lowest],
                rows[lowest] + end - ray,
                symmetries[ray],
            )
            out[count, 3], out[count, 4] = lowest, step
        count, ray = count + 1, end
    return count
