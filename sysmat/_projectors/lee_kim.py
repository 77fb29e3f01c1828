"""Exact lengths by Lee and Kim's tracer, which uses the pattern that repeats in every row.

With M = ⌊Ly / Lx⌋, a whole row is a partial pixel, M − 1 whole pixels that need no comparison,
perhaps one more, and a partial pixel. Lx and Ly are the ray's lengths across a column and a row, a
"row" running along the dominant axis. The first and the last row are not whole.
"""

import numpy as np

from sysmat._projectors.rows import NEGLIGIBLE, Rows, emit
from sysmat._projectors.segments import rising
from sysmat._runtime.jit import inline, kernel


@inline
def _row(
    out: Rows, count: int, pixel: int, stride: int, first: float, whole: int, lx: float, last: float
) -> int:
    """A partial pixel, whole pixels, and a partial pixel."""
    count = emit(out, count, pixel, first, NEGLIGIBLE * lx)
    for k in range(1, whole + 1):
        count = emit(out, count, pixel + k * stride, lx, 0.0)
    return emit(out, count, pixel + (whole + 1) * stride, last, NEGLIGIBLE * lx)


@inline
def _end_row(
    out: Rows,
    count: int,
    pixel: int,
    stride: int,
    in_column: float,
    in_row: float,
    lx: float,
    room: int,
) -> tuple[int, int, float]:
    """A row of any length. Returns the count, the columns passed, and what is left of the last."""
    if in_row <= in_column or room == 0:
        return emit(out, count, pixel, in_row, NEGLIGIBLE * lx), 0, in_column - in_row
    whole = min(int((in_row - in_column) / lx), room - 1)
    last = in_row - in_column - whole * lx
    return _row(out, count, pixel, stride, in_column, whole, lx, last), whole + 1, lx - last


@kernel
def trace(
    starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray, shape: tuple[int, int], out: Rows
) -> None:
    count = 0
    for ray, length in enumerate(lengths):
        if length > 0:
            u, u_end, v, v_end, pixel, stride, v_stride = rising(starts[ray], ends[ray], shape)
            lx, ly = length / (u_end - u), length / (v_end - v)
            room, crossings = int(np.ceil(u_end)) - 1 - int(u), int(np.ceil(v_end)) - 1 - int(v)
            in_column, in_row = (int(u) + 1 - u) * lx, length
            if crossings > 0:
                in_row = (int(v) + 1 - v) * ly
                count, passed, in_column = _end_row(
                    out, count, pixel, stride, in_column, in_row, lx, room
                )
                pixel, room = pixel + passed * stride + v_stride, room - passed
                sure = int(min(ly / lx, 2**31)) - 1
                spare = ly - sure * lx
                for _ in range(crossings - 1):
                    last, whole = spare - in_column, sure
                    if last > lx:
                        last, whole = last - lx, whole + 1
                    if whole >= room:  # only rounding can carry a whole row past the last column
                        last, whole = 0.0, room - 1
                    count = _row(out, count, pixel, stride, in_column, whole, lx, last)
                    pixel += (whole + 1) * stride + v_stride
                    room -= whole + 1
                    in_column = lx - last
                in_row = (v_end - int(v) - crossings) * ly
            count, _, _ = _end_row(out, count, pixel, stride, in_column, in_row, lx, room)
        out.indptr[ray + 1] = count
