"""Between the strips and the samples: the product with the stored factor.

The samples of a strip are sorted by their window's first column. So the window slides along the
strip in registers, and each sample costs one multiply-add for each of its columns.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from sysmat._engine.fft import POINT, Transform, clear, fft
from sysmat._engine.simd import (
    DOUBLE,
    LANES,
    SINGLE,
    Width,
    complex_total,
    join,
    load,
    prefetch,
    repeat,
    slide,
    store,
    weighted_add,
    weighted_sum,
    zeros,
)
from sysmat._runtime.jit import inline, kernel

AHEAD = 24  # samples
# A cell says where a window begins: 16 · (strip · the transform's length + column) + lane.
# A slot is the place of the real part among the samples. As one number, keys sort by cell.
KEY = np.dtype([("slot", "<u4"), ("cell", "<u4")])


class Strips(NamedTuple):
    """
    Attributes
    ----------
    columns : of the image.
    taps : as many items as the window has.
    masks : (16, 16) for a window's first lane, 1 in the lanes that it covers.
    """

    transform: Transform
    columns: int
    taps: Width
    masks: np.ndarray


class Samples(NamedTuple):
    """The samples of some whole strips.

    Attributes
    ----------
    keys : a `KEY` for each, rising.
    rows : the row of each in `weights`.
    weights : each row's taps down and across; after 16 values of padding, and before as many.
    """

    keys: np.ndarray
    rows: np.ndarray
    weights: np.ndarray


@inline
def _open(keys: np.ndarray, k: int, samples: np.ndarray) -> tuple[Any, Any]:
    """A sample's slot and first lane. It also asks for a later sample's slot."""
    later = np.int64(keys[uint64(min(k + AHEAD, len(keys) - 1))].slot)
    prefetch(samples, later)
    prefetch(samples, later + LANES)
    return uint64(keys[uint64(k)].slot), np.int64(keys[uint64(k)].cell) & (LANES - 1)


@kernel
def to_samples(
    plan: Strips, chunk: Samples, strips: np.ndarray, samples: np.ndarray, buffer: np.ndarray
) -> None:
    (transform, columns, taps, masks), (keys, rows, weights) = plan, chunk
    places, length = transform.places, len(transform.twiddles)
    window, k = repeat(zeros(buffer, DOUBLE), taps), 0
    while k < len(keys):
        strip = keys[k].cell // (LANES * length)
        for column in range(columns):
            point, start = column - columns // 2, POINT * (strip * strips.shape[1] + column)
            store(
                buffer,
                POINT * (point + length if point < 0 else point),
                load(strips, start, DOUBLE),
            )
        clear(buffer, columns - columns // 2, length - columns // 2)
        fft(buffer, transform)
        for last in range(length + len(taps) - 1):
            place = places[uint64(last - length if last > length else last)]
            window = slide(window, load(buffer, place, DOUBLE))
            end = LANES * (strip * length + last - len(taps) + 2)
            while k < len(keys) and keys[uint64(k)].cell < end:
                slot, lane = _open(keys, k, samples)
                at = LANES + 2 * len(taps) * rows[uint64(k)]
                down = load(weights, at - lane, SINGLE) * load(masks, LANES * lane, SINGLE)
                terms = join(down, down) * weighted_sum(weights, at + len(taps), window)
                samples[slot], samples[slot + uint64(LANES)] = complex_total(terms)
                k += 1


@kernel
def from_samples(
    plan: Strips, chunk: Samples, strips: np.ndarray, samples: np.ndarray, buffer: np.ndarray
) -> None:
    """The transpose of `to_samples`. It leaves alone the strips that have no sample."""
    (transform, columns, taps, masks), (keys, rows, weights) = plan, chunk
    places, length = transform.places, len(transform.twiddles)
    window, k = repeat(zeros(buffer, DOUBLE), taps), 0
    while k < len(keys):
        strip = keys[k].cell // (LANES * length)
        for first in range(length + len(taps) - 1):
            end = LANES * (strip * length + min(first + 1, length))
            while k < len(keys) and keys[uint64(k)].cell < end:
                slot, lane = _open(keys, k, samples)
                at = LANES + 2 * len(taps) * rows[uint64(k)]
                down = load(weights, at - lane, SINGLE) * load(masks, LANES * lane, SINGLE)
                value = join(samples[slot] * down, samples[slot + uint64(LANES)] * down)
                window = weighted_add(weights, at + len(taps), value, window)
                k += 1
            store(buffer, POINT * first, window[0])
            window = slide(window, zeros(buffer, DOUBLE))
        for to in range(0, POINT * (len(taps) - 1), POINT):
            store(buffer, to, load(buffer, to, DOUBLE) + load(buffer, to + POINT * length, DOUBLE))
        fft(buffer, transform)
        for column in range(columns):
            point, to = columns // 2 - column, POINT * (strip * strips.shape[1] + column)
            place = places[uint64(point + length if point < 0 else point)]
            store(strips, to, load(buffer, place, DOUBLE))
