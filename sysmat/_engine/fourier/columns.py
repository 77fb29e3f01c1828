"""Between the image and its strips. Two real columns share a lane, as one complex signal."""

from typing import Any, NamedTuple

import numpy as np

from sysmat._engine.fft import POINT, Transform, clear, fft
from sysmat._engine.simd import (
    DOUBLE,
    LANES,
    conjugate,
    load,
    plus_minus_i,
    prefetch,
    store,
    transpose,
    zeros,
)
from sysmat._runtime.jit import inline, kernel

_AHEAD = 12  # rows


class Columns(NamedTuple):
    """
    Attributes
    ----------
    down, across : the deapodisation; across, halved, and with zeros up to a multiple of 32.
    frequencies : (strips, 16) the row frequency of each lane, modulo the transform's length.
    """

    transform: Transform
    down: np.ndarray
    across: np.ndarray
    frequencies: np.ndarray


@inline
def _load_row(image: np.ndarray, at: int, count: int, spare: np.ndarray) -> Any:
    if count == POINT:
        return load(image, at, DOUBLE)
    for k in range(count):
        spare[k] = image.flat[at + k]
    return load(spare, 0, DOUBLE)


@kernel
def to_strips(
    plan: Columns, first: int, end: int, image: np.ndarray, strips: np.ndarray, buffer: np.ndarray
) -> None:
    """Transform some blocks of 32 columns. `strips` is (strips, columns, 32)."""
    (rows, columns), (transform, down, across, frequencies) = image.shape, plan
    places, length = transform.places, len(transform.twiddles)
    square = POINT * length
    spare = buffer[square:]
    for column in range(POINT * first, POINT * end, POINT):
        scale, count = load(across, column, DOUBLE), min(POINT, columns - column)
        store(spare, 0, zeros(spare, DOUBLE))
        for row in range(rows):
            at, point = row * columns + column, row - rows // 2
            for line in range(0, POINT + 1, LANES):
                prefetch(image, at + _AHEAD * columns + line)
            value = down[row] * (scale * _load_row(image, at, count, spare))
            store(buffer, POINT * (point + length if point < 0 else point), value)
        clear(buffer, rows - rows // 2, length - rows // 2)
        fft(buffer, transform)
        for strip in range(len(frequencies)):
            for lane in range(LANES):
                k = frequencies[strip, lane]
                own = load(buffer, places[np.uint64(k)], DOUBLE)
                mirrored = conjugate(load(buffer, places[np.uint64(length - k)], DOUBLE))
                store(spare, POINT * lane, own + mirrored)
                store(
                    spare,
                    POINT * (LANES + lane),
                    plus_minus_i(zeros(spare, DOUBLE), own - mirrored)[1],
                )
            at = POINT * (strip * strips.shape[1] + column)
            for part in range(4):
                corner = part // 2 * LANES * POINT + part % 2 * LANES
                transpose(strips, (at + corner, POINT), spare, (corner, POINT))


@kernel
def from_strips(
    plan: Columns, first: int, end: int, image: np.ndarray, strips: np.ndarray, buffer: np.ndarray
) -> None:
    """The transpose of `to_strips`."""
    (rows, columns), (transform, down, across, frequencies) = image.shape, plan
    places, length = transform.places, len(transform.twiddles)
    spare = buffer[POINT * length :]
    for column in range(POINT * first, POINT * end, POINT):
        clear(buffer, 0, length)
        for strip in range(len(frequencies)):
            at = POINT * (strip * strips.shape[1] + column)
            for part in range(4):
                corner = part // 2 * LANES * POINT + part % 2 * LANES
                transpose(spare, (corner, POINT), strips, (at + corner, POINT))
            for lane in range(LANES):
                for line in range(4):
                    prefetch(strips, at + POINT * strips.shape[1] + LANES * (4 * lane + line))
                k = frequencies[strip, lane]
                left, right = (
                    load(spare, POINT * lane, DOUBLE),
                    load(spare, POINT * (LANES + lane), DOUBLE),
                )
                own, mirrored = plus_minus_i(left, right)
                store(buffer, POINT * k, load(buffer, POINT * k, DOUBLE) + own)
                k = length - k if k else 0
                store(buffer, POINT * k, load(buffer, POINT * k, DOUBLE) + conjugate(mirrored))
        fft(buffer, transform)
        scale, count = load(across, column, DOUBLE), min(POINT, columns - column)
        for row in range(rows):
            at, point = row * columns + column, rows // 2 - row
            for line in range(0, POINT + 1, LANES):
                prefetch(image, at + _AHEAD * columns + line)
            place = places[np.uint64(point + length if point < 0 else point)]
            value = down[row] * (scale * load(buffer, place, DOUBLE))
            if count == POINT:
                store(image, at, value)
                continue
            store(spare, 0, value)
            for k in range(count):
                image[row, column + k] = spare[k]
