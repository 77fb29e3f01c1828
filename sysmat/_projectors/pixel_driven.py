"""Pixel-driven methods: a pixel's centre lands on the detector, and is shared among 2 or 4 bins."""

from sysmat._projectors.interpolation import tap
from sysmat._projectors.rows import NEGLIGIBLE, Rows, emit
from sysmat._projectors.wedges import Wedges, camera_of, columns_within, edges_of, land
from sysmat._runtime.jit import inline, kernel


@inline
def _trace(wedges: Wedges, reach: int, out: Rows) -> None:
    rows, columns = wedges.shape
    area = wedges.spacing[0] * wedges.spacing[1]
    count = 0
    for ray, own in enumerate(wedges.bins):
        (low, high), camera = edges_of(wedges, ray), camera_of(wedges, ray)
        for row in range(rows):
            first, end = columns_within(low, high, row, columns, 0.0)
            for column in range(first, end):
                position, density = land(camera, row, column)
                weight = area * density * tap(position - own, reach)
                count = emit(
                    out, count, row * columns + column, weight, NEGLIGIBLE * area * density
                )
        out.indptr[ray + 1] = count


@kernel
def linear(wedges: Wedges, out: Rows) -> None:
    _trace(wedges, 1, out)


@kernel
def cubic(wedges: Wedges, out: Rows) -> None:
    _trace(wedges, 2, out)
