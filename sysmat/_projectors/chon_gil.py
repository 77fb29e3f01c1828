"""Exact lengths by Chon and Gil's tracer: one turn of the loop for each step of the dominant axis.

The ray crosses at most one line of the other axis in a step, so a turn gives one pixel or two.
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
            scale, slope = length / (u_end - u), (v_end - v) / (u_end - u)
            least, last_line = NEGLIGIBLE * scale, np.ceil(v_end) - 1
            run = 1 / slope
            u_start, line = u, np.floor(v) + 1
            crossing = u_start + (line - v) * run if line <= last_line else np.inf
            for step in range(int(u), int(np.ceil(u_end))):
                u_next = min(step + 1.0, u_end)
                if crossing < u_next:
                    count = emit(out, count, pixel, max(crossing - u, 0.0) * scale, least)
                    u, pixel, line = crossing, pixel + v_stride, line + 1
                    crossing = u_start + (line - v) * run if line <= last_line else np.inf
                count = emit(out, count, pixel, (u_next - u) * scale, least)
                u, pixel = u_next, pixel + u_stride
        out.indptr[ray + 1] = count
