"""Exact lengths by Siddon's (1985) tracer: list the crossings, merge them, look up midpoints."""

import numpy as np

from sysmat._projectors.rows import NEGLIGIBLE, Rows, emit
from sysmat._runtime.jit import inline, kernel


@inline
def _list_crossings(start: float, end: float, fractions: np.ndarray) -> None:
    """How far along the segment it crosses each line of one axis, and then 1 for its end."""
    count = max(int(np.ceil(max(start, end)) - np.floor(min(start, end))) - 1, 0)
    line, step = (np.floor(start) + 1, 1) if end > start else (np.ceil(start) - 1, -1)
    scale = 1 / (end - start)
    for k in range(count):
        fractions[k] = (line + k * step - start) * scale
    fractions[count] = 1


@kernel
def trace(
    starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray, shape: tuple[int, int], out: Rows
) -> None:
    rows, columns = shape
    across_rows, across_columns = np.empty(rows + 1), np.empty(columns + 1)
    merged = np.zeros(rows + columns + 2)
    count = 0
    for ray, length in enumerate(lengths):
        if length > 0:
            i, j = starts[ray, 0], starts[ray, 1]
            rise, run = ends[ray, 0] - i, ends[ray, 1] - j
            _list_crossings(i, ends[ray, 0], across_rows)
            _list_crossings(j, ends[ray, 1], across_columns)
            m = n = 0
            while merged[m + n] < 1:
                is_row = across_rows[m] < across_columns[n]
                merged[m + n + 1] = min(across_rows[m], across_columns[n])
                m, n = m + is_row, n + (not is_row)
            least = NEGLIGIBLE * length / max(abs(rise), abs(run))
            for k in range(m + n):
                middle = (merged[k] + merged[k + 1]) / 2
                row = min(int(i + middle * rise), rows - 1)
                column = min(int(j + middle * run), columns - 1)
                count = emit(
                    out, count, row * columns + column, (merged[k + 1] - merged[k]) * length, least
                )
        out.indptr[ray + 1] = count
