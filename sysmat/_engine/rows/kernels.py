"""The products' inner loops.

A *lane* is one slice seen through one symmetry. A tile is copied to a small buffer with the lanes
of each pixel side by side, so that one stored entry costs one vector operation and serves them all.
`sums` holds the same lanes for each stored row.

A *span* is a run of groups in one packed chunk. A *strand* is a run of rays on adjacent rows.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from sysmat._engine.simd import (
    Width,
    load,
    pointer,
    prefetch,
    record,
    store,
    zeros,
)
from sysmat._runtime.jit import inline, kernel

# The addresses of a packed chunk's arrays, and the length of its groups' axis.
CHUNK_FIELDS = ("weights", "pixels", "pieces", "starts", "groups")
# `shift` is what to add to a piece's row to find it in `sums`.
SPAN = record(*CHUNK_FIELDS, "first_group", "end_group", "shift")
# `ray` belongs to the first row, and `step` leads from there to the next ray.
STRAND = record("first_row", "end_row", "lane", "ray", "step")


class Lanes(NamedTuple):
    """Images as the kernels see them.

    Attributes
    ----------
    image : all slices, flat.
    walks : (lanes, 4) where each lane starts in it, and its stride along each axis.
    boxes, tile_shape : those of the `Tiling`.
    """

    image: np.ndarray
    walks: np.ndarray
    width: Width
    boxes: np.ndarray
    tile_shape: tuple[int, int, int]


@inline
def _open(span: Any, tile: int, tiles: int) -> tuple[Any, ...]:
    """A span's first and end piece in a tile, its first quad, and the way to the next tile's."""
    starts, stride = pointer(span.starts, np.uint32), 2 * span.groups
    first = tile * stride + 2 * span.first_group
    end = tile * stride + 2 * span.end_group
    following = first + stride if tile + 1 < tiles else first
    prefetch(starts, first + 4 * stride)
    prefetch(pointer(span.pieces, np.uint32), starts[following])
    quad = np.int64(starts[first + 1])
    return starts[first], starts[end], quad, np.int64(starts[following + 1]) - quad


@inline
def _is_empty(spans: np.ndarray, tile: int, tiles: int) -> bool:
    for k in range(len(spans)):
        first, end, _, _ = _open(spans[k], tile, tiles)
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
    new_a = load(target, len(width) * a, width) + weights[4 * quad] * values
    new_b = load(target, len(width) * b, width) + weights[4 * quad + 1] * values
    new_c = load(target, len(width) * c, width) + weights[4 * quad + 2] * values
    new_d = load(target, len(width) * d, width) + weights[4 * quad + 3] * values
    # In reverse, so that a real entry overwrites the padding that repeats its pixel.
    store(target, len(width) * d, new_d)
    store(target, len(width) * c, new_c)
    store(target, len(width) * b, new_b)
    store(target, len(width) * a, new_a)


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
def _exchange(lanes: Lanes, tile: int, buffer: np.ndarray, to_image: bool) -> None:
    """Copy a tile of every lane from the image to the buffer, or add it back."""
    image, walks, width, boxes, tile_shape = lanes
    layers, rows, columns = boxes[tile, 3], boxes[tile, 4], boxes[tile, 5]
    for lane in range(len(walks)):
        start, deep, down, across = walks[lane, 0], walks[lane, 1], walks[lane, 2], walks[lane, 3]
        start += boxes[tile, 0] * deep + boxes[tile, 1] * down + boxes[tile, 2] * across
        lines, length = rows, columns
        line_step, step = tile_shape[2] * len(width), len(width)
        if abs(across) > 1:  # always run along the image's memory, and forward
            lines, length = length, lines
            line_step, step = step, line_step
            down, across = across, down
        first = lane
        if across < 0:
            start -= length - 1
            first += (length - 1) * step
            step = -step
        for layer in range(layers):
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
    spans: np.ndarray, tiles: tuple[int, int], lanes: Lanes, buffer: np.ndarray, sums: np.ndarray
) -> None:
    """Add the spans' products with a range of the image's tiles to `sums`."""
    width, count = lanes.width, len(lanes.boxes)
    for tile in range(tiles[0], tiles[1]):
        if _is_empty(spans, tile, count):
            continue
        _exchange(lanes, tile, buffer, False)
        for k in range(len(spans)):
            span = spans[k]
            weights, pixels = pointer(span.weights, sums.dtype), pointer(span.pixels, np.uint8)
            pieces, shift = pointer(span.pieces, np.uint32), span.shift
            first, end, quad, ahead = _open(span, tile, count)
            for piece in range(first, end):
                row, stop = (pieces[piece] >> 8) + shift, quad + (pieces[piece] & 255)
                prefetch(pixels, 4 * (quad + ahead))
                even = load(sums, len(width) * row, width)
                odd = zeros(sums, width)
                while True:  # a piece is never empty
                    prefetch(weights, 4 * (quad + ahead))
                    a, b, c, d = four_pixels(pixels, quad)
                    odd += weights[4 * quad] * load(buffer, len(width) * a, width)
                    even += weights[4 * quad + 1] * load(buffer, len(width) * b, width)
                    odd += weights[4 * quad + 2] * load(buffer, len(width) * c, width)
                    even += weights[4 * quad + 3] * load(buffer, len(width) * d, width)
                    quad += 1
                    if quad >= stop:
                        break
                store(sums, len(width) * row, even + odd)


@kernel
def back(
    spans: np.ndarray, tiles: tuple[int, int], lanes: Lanes, buffer: np.ndarray, sums: np.ndarray
) -> None:
    """Add the spans' transposed products with `sums` to a range of the image's tiles."""
    width, count = lanes.width, len(lanes.boxes)
    for tile in range(tiles[0], tiles[1]):
        if _is_empty(spans, tile, count):
            continue
        for slot in range(len(buffer)):
            buffer[slot] = 0
        for k in range(len(spans)):
            span = spans[k]
            weights, pixels = pointer(span.weights, sums.dtype), pointer(span.pixels, np.uint8)
            pieces, shift = pointer(span.pieces, np.uint32), span.shift
            first, end, quad, ahead = _open(span, tile, count)
            for piece in range(first, end):
                row, stop = (pieces[piece] >> 8) + shift, quad + (pieces[piece] & 255)
                prefetch(pixels, 4 * (quad + ahead))
                values = load(sums, len(width) * row, width)
                while True:  # a piece is never empty
                    prefetch(weights, 4 * (quad + ahead))
                    add_quad(buffer, four_pixels(pixels, quad), weights, quad, values, width)
                    quad += 1
                    if quad >= stop:
                        break
        _exchange(lanes, tile, buffer, True)


@kernel
def transfer(
    strands: np.ndarray,
    symmetries: int,
    rows: tuple[int, int],
    sums: np.ndarray,
    sinograms: np.ndarray,
    to_sums: bool,
) -> None:
    """Add the rays of some rows to `sums`, (parts, rows, lanes); or read them, over all parts."""
    flat, width = sums.reshape(len(sums), -1), sums.shape[2]
    for k in range(len(strands)):
        strand = strands[k]
        first, end = max(strand.first_row, rows[0]), min(strand.end_row, rows[1])
        if first >= end:
            continue
        step = strand.step
        ray = strand.ray + (first - strand.first_row) * step
        for index in range(len(sinograms)):
            slot = first * width + index * symmetries + strand.lane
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
        step = 1 if ray + 1 < len(rows) and rows[ray + 1] > rows[ray] else -1
        end = ray + 1
        while (
            end < min(len(rows), ray + most)
            and rows[end] == rows[end - 1] + step
            and symmetries[end] == symmetries[ray]
        ):
            end += 1
        if count < len(out):
            strand = out[count]
            strand.ray = ray if step > 0 else end - 1
            strand.first_row = rows[strand.ray]
            strand.end_row = strand.first_row + end - ray
            strand.lane, strand.step = symmetries[ray], step
        count, ray = count + 1, end
    return count
