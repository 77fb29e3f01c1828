"""Exact lengths by Zhao and Reader's (2003) tracer, as Lee and Kim describe it.

The ray's lengths across one column and across one row are constants. Keep the length that remains
in the row, and compare it with that of a column at each pixel. ("Column" is the dominant axis.)
"""

import numpy as np

from sysmat._projectors.rows import NEGLIGIBLE, Rows, emit
from sysmat._projectors.segments import rising
from sysmat._runtime.jit import kernel


@kernel
def trace(
    starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray, shape: tuple[int, int], out: Rows
) -> None:
    count = 0
    for ray, length in enumerate(lengths):
        if length > 0:
            u, u_end, v, v_end, pixel, u_stride, v_stride = rising(starts[ray], ends[ray], shape)
            across_column, across_row = length / (u_end - u), length / (v_end - v)
            columns_left = int(np.ceil(u_end)) - 1 - int(u)
            rows_left = int(np.ceil(v_end)) - 1 - int(v)
            in_column = (int(u) + 1 - u) * across_column
            in_row = (int(v) + 1 - v) * across_row if rows_left > 0 else np.inf
            least = NEGLIGIBLE * across_column
            while True:
                if columns_left == 0:
                    in_column -= (np.ceil(u_end) - u_end) * across_column
                if in_row < in_column:
                    count = emit(out, count, pixel, in_row, least)
                    in_column -= in_row
                    pixel += v_stride
                    rows_left -= 1
                    in_row = across_row if rows_left > 0 else np.inf
                count = emit(out, count, pixel, in_column, least)
                if columns_left <= 0:
                    break
                in_row, in_column = in_row - in_column, across_column
                pixel, columns_left = pixel + u_stride, columns_left - 1
        out.indptr[ray + 1] = count
