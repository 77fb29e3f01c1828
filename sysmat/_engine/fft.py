"""Fourier transforms of 16 signals at once, one in each lane of a complex vector.

A library's FFT would need each signal contiguous, and a pass over memory of its own. This one runs
on a buffer in the cache, between the steps that fill and read it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from sysmat._engine.simd import (
    DOUBLE,
    LANES,
    aligned_empty,
    copy_run,
    load,
    plus_minus_i,
    rotate,
    store,
    transpose,
    zeros,
)
from sysmat._runtime.jit import inline, kernel
from sysmat._runtime.threads import run_in_shares

POINT = 2 * LANES  # the values of one point of a buffer
_IN_FIRST_CACHE = 160  # points
_STAGED = 128  # points that are transposed at a time
_STAGE_STRIDE = _STAGED + LANES
_SIN_3 = np.sin(2 * np.pi / 3)
_COS_5, _SIN_5 = np.cos(2 * np.pi / 5), np.sin(2 * np.pi / 5)
_COS_25, _SIN_25 = np.cos(4 * np.pi / 5), np.sin(4 * np.pi / 5)


class Transform(NamedTuple):
    """
    Attributes
    ----------
    radices : the factors of the length, in the order of the passes.
    twiddles : (length, 2) the cosine and sine of −2πk / length.
    places : where in the buffer each frequency ends up, and frequency 0 once more.
    """

    radices: np.ndarray
    twiddles: np.ndarray
    places: np.ndarray


def fast_length(least: float) -> int:
    """The next multiple of 16 with no prime factor over 5."""
    import scipy.fft

    return LANES * scipy.fft.next_fast_len(max(int(np.ceil(least / LANES)), 1), real=True)


@functools.lru_cache(maxsize=16)
def plan_transform(length: int, dtype: np.dtype) -> Transform:
    radices, rest = list[int](), length
    for radix in (4, 2, 3, 5):
        while rest % radix == 0:
            radices.insert(0, radix)
            rest //= radix
    places, span, digits = np.zeros(length + 1, np.int64), length, np.arange(length + 1)
    for radix in radices:
        span //= radix
        places += POINT * span * (digits % radix)
        digits //= radix
    angles = -2 * np.pi * np.arange(length) / length
    twiddles = np.column_stack([np.cos(angles), np.sin(angles)]).astype(dtype)
    return Transform(np.array(radices), twiddles, places)


def new_buffer(points: int, dtype: np.dtype) -> np.ndarray:
    return aligned_empty((points * POINT,), dtype)


@inline
def _twiddled(value: Any, twiddles: np.ndarray, k: int) -> Any:
    return rotate(value, twiddles[np.uint64(k), 0], twiddles[np.uint64(k), 1])


@kernel
def _butterflies(
    buffer: np.ndarray, first: int, end: int, span: int, radix: int, twiddles: np.ndarray
) -> None:
    """One pass of decimation in frequency, over the transforms of length `span` in some points."""
    count, turn = span // radix, len(twiddles) // span
    step = POINT * count
    for start in range(first, end, span):
        for j in range(count):
            at, k = POINT * (start + j), j * turn
            a, b = load(buffer, at, DOUBLE), load(buffer, at + step, DOUBLE)
            if radix == 4:
                c, d = load(buffer, at + 2 * step, DOUBLE), load(buffer, at + 3 * step, DOUBLE)
                even, odd = a + c, b + d
                d, b = plus_minus_i(a - c, b - d)
                a, c = even + odd, even - odd
                if j > 0:
                    b = _twiddled(b, twiddles, k)
                    c = _twiddled(c, twiddles, 2 * k)
                    d = _twiddled(d, twiddles, 3 * k)
                store(buffer, at + 2 * step, c)
                store(buffer, at + 3 * step, d)
            elif radix == 2:
                a, b = a + b, _twiddled(a - b, twiddles, k)
            elif radix == 3:
                c = load(buffer, at + 2 * step, DOUBLE)
                both = b + c
                c, b = plus_minus_i(a - 0.5 * both, _SIN_3 * (b - c))
                a, b = a + both, _twiddled(b, twiddles, k)
                store(buffer, at + 2 * step, _twiddled(c, twiddles, 2 * k))
            else:
                c, d = load(buffer, at + 2 * step, DOUBLE), load(buffer, at + 3 * step, DOUBLE)
                e = load(buffer, at + 4 * step, DOUBLE)
                outer, inner, outer_gap, inner_gap = b + e, c + d, b - e, c - d
                near = a + _COS_5 * outer + _COS_25 * inner
                far = a + _COS_25 * outer + _COS_5 * inner
                e, b = plus_minus_i(near, _SIN_5 * outer_gap + _SIN_25 * inner_gap)
                d, c = plus_minus_i(far, _SIN_25 * outer_gap - _SIN_5 * inner_gap)
                a, b = a + outer + inner, _twiddled(b, twiddles, k)
                store(buffer, at + 2 * step, _twiddled(c, twiddles, 2 * k))
                store(buffer, at + 3 * step, _twiddled(d, twiddles, 3 * k))
                store(buffer, at + 4 * step, _twiddled(e, twiddles, 4 * k))
            store(buffer, at, a)
            store(buffer, at + step, b)


@kernel
def fft(buffer: np.ndarray, transform: Transform) -> None:
    """Σ z[n]·exp(−2πi·kn / length), in place. The inverse's point k is this one's point −k."""
    radices, twiddles, _ = transform
    length = span = len(twiddles)
    done = 0
    while span > _IN_FIRST_CACHE:
        _butterflies(buffer, np.int64(0), length, span, radices[done], twiddles)
        span //= radices[done]
        done += 1
    for first in range(0, length, span):
        part = span
        for level in range(done, len(radices)):
            _butterflies(buffer, first, first + span, part, radices[level], twiddles)
            part //= radices[level]


@inline
def clear(buffer: np.ndarray, first: int, end: int) -> None:
    for point in range(first, end):
        store(buffer, POINT * point, zeros(buffer, DOUBLE))


def new_stage(dtype: np.dtype) -> np.ndarray:
    """Room to transpose in: a part of each of 32 rows, and then a square of points."""
    return new_buffer(_STAGE_STRIDE + LANES, dtype)


@kernel
def read_rows(
    buffer: np.ndarray, array: np.ndarray, starts: np.ndarray, length: int, stage: np.ndarray
) -> None:
    """Put up to 32 real rows of a flat array into the lanes. The points beyond them are 0."""
    for first in range(0, length, _STAGED):
        count = min(_STAGED, length - first)
        if count < _STAGED or len(starts) < POINT:
            clear(stage, 0, _STAGE_STRIDE)
        for lane in range(len(starts)):
            copy_run(stage, lane * _STAGE_STRIDE, array, starts[lane] + first, count)
        for point in range(0, count, LANES):
            for half in range(0, POINT, LANES):
                to, start = POINT * (first + point) + half, half * _STAGE_STRIDE + point
                transpose(buffer, (to, POINT), stage, (start, _STAGE_STRIDE))
    clear(buffer, -(-length // LANES) * LANES, len(buffer) // POINT)


@kernel
def write_inverse(
    buffer: np.ndarray,
    places: np.ndarray,
    array: np.ndarray,
    starts: np.ndarray,
    length: int,
    stage: np.ndarray,
) -> None:
    """Write the lanes of a transformed buffer as real rows, in the order of the inverse."""
    square = POINT * _STAGE_STRIDE
    for first in range(0, length, _STAGED):
        count = min(_STAGED, length - first)
        for point in range(0, count, LANES):
            for k in range(LANES):
                place = places[np.uint64(len(places) - 1 - first - point - k)]
                store(stage, square + POINT * k, load(buffer, place, DOUBLE))
            for half in range(0, POINT, LANES):
                to = half * _STAGE_STRIDE + point
                transpose(stage, (to, _STAGE_STRIDE), stage, (square + half, POINT))
        for lane in range(len(starts)):
            copy_run(array, starts[lane] + first, stage, lane * _STAGE_STRIDE, count)


def convolve_rows(rows: np.ndarray, response: np.ndarray, threads: int) -> None:
    """Multiply each row's spectrum, in place, by a real and even response of a `fast_length`."""
    transform = plan_transform(len(response), rows.dtype)
    scaled = (response / len(response)).astype(rows.dtype)
    starts = np.arange(len(rows)) * rows.shape[1]

    def work(first: int, end: int) -> None:
        buffers = (new_buffer(len(response), rows.dtype), new_buffer(len(response), rows.dtype))
        some = starts[POINT * first : POINT * end]
        _convolve(rows, some, scaled, transform, buffers, new_stage(rows.dtype))

    run_in_shares(work, -(-len(rows) // POINT), POINT * len(response), threads)


@kernel
def _convolve(
    rows: np.ndarray,
    starts: np.ndarray,
    response: np.ndarray,
    transform: Transform,
    buffers: tuple[np.ndarray, np.ndarray],
    stage: np.ndarray,
) -> None:
    signal, spectrum = buffers
    flat, places = rows.reshape(-1), transform.places
    for first in range(0, len(starts), POINT):
        some = starts[first : first + POINT]
        read_rows(signal, flat, some, rows.shape[1], stage)
        fft(signal, transform)
        for k in range(len(response)):
            store(spectrum, POINT * k, response[k] * load(signal, places[k], DOUBLE))
        fft(spectrum, transform)
        write_inverse(spectrum, places, flat, some, rows.shape[1], stage)
