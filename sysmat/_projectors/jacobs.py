"""Exact lengths by the tracer of Jacobs et al. (1998): step from each crossing to the next.

It serves planes and volumes alike.
"""

import numpy as np

from sysmat._projectors.rows import NEGLIGIBLE, Rows, emit
from sysmat._runtime.jit import inline, kernel


@inline
def _enter(start: float, end: float, size: int) -> tuple[int, int, float, float, int]:
    """Along one axis: the first pixel, the step, the fraction of the segment at the first crossing,
    the fraction between crossings, and their number."""
    crossings = max(int(np.ceil(max(start, end)) - np.floor(min(start, end))) - 1, 0)
    pixel, step = (int(start), 1) if end >= start else (int(np.ceil(start)) - 1, -1)
    period = 1 / abs(end - start)
    first = abs(pixel + (step > 0) - start) * period if crossings else np.inf
    return min(pixel, size - 1), step, first, period, crossings


@kernel
def trace(
    starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray, shape: tuple[int, ...], out: Rows
) -> None:
    rows, columns = shape[-2], shape[-1]
    count = 0
    for ray, length in enumerate(lengths):
        if length > 0:
            i, di, next_i, period_i, left_i = _enter(starts[ray, -2], ends[ray, -2], rows)
            j, dj, next_j, period_j, left_j = _enter(starts[ray, -1], ends[ray, -1], columns)
            k, dk, next_k, period_k, left_k = 0, 0, np.inf, np.inf, 0
            if len(shape) == 3:
                k, dk, next_k, period_k, left_k = _enter(starts[ray, 0], ends[ray, 0], shape[0])
            pixel, at = (k * rows + i) * columns + j, 0.0
            least = NEGLIGIBLE * length * min(period_i, period_j, period_k, 1.0)
            for _ in range(left_i + left_j + left_k):
                if len(shape) == 3 and next_k < min(next_i, next_j):
                    count = emit(out, count, pixel, (next_k - at) * length, least)
                    at, pixel, left_k = next_k, pixel + dk * rows * columns, left_k - 1
                    next_k = next_k + period_k if left_k else np.inf
                elif next_i < next_j:
                    count = emit(out, count, pixel, (next_i - at) * length, least)
                    at, pixel, left_i = next_i, pixel + di * columns, left_i - 1
                    next_i = next_i + period_i if left_i else np.inf
                else:
                    count = emit(out, count, pixel, (next_j - at) * length, least)
                    at, pixel, left_j = next_j, pixel + dj, left_j - 1
                    next_j = next_j + period_j if left_j else np.inf
            count = emit(out, count, pixel, (1 - at) * length, least)
        out.indptr[ray + 1] = count
