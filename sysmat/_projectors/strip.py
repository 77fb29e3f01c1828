"""The strip model: the exact area that a pixel shares with a bin's beam, over the beam's width."""

from sysmat._projectors.rows import NEGLIGIBLE, Rows, emit
from sysmat._projectors.wedges import (
    Edge,
    Wedges,
    camera_of,
    columns_within,
    distance,
    edges_of,
    land,
)
from sysmat._runtime.jit import inline, kernel


@inline
def _share_inside(edge: Edge, row: int, column: int) -> float:
    """The share of a pixel's area on the inner side of an edge: a trapezoid's integral."""
    wide, narrow = max(abs(edge[0]), abs(edge[1])), max(min(abs(edge[0]), abs(edge[1])), 1e-200)
    depth = min(max(distance(edge, row, column) + (wide + narrow) / 2, 0.0), wide + narrow)
    rise, fall = min(depth, narrow), min(max(depth - wide, 0.0), narrow)
    return (depth - rise + (rise * rise - fall * fall) * (0.5 / narrow)) * (1 / wide)


@kernel
def trace(wedges: Wedges, out: Rows) -> None:
    rows, columns = wedges.shape
    area = wedges.spacing[0] * wedges.spacing[1]
    count = 0
    for ray in range(len(wedges.bins)):
        (low, high), camera = edges_of(wedges, ray), camera_of(wedges, ray)
        for row in range(rows):
            first, end = columns_within(low, high, row, columns, 0.5)
            for column in range(first, end):
                share = _share_inside(low, row, column) + _share_inside(high, row, column) - 1
                scale = area * land(camera, row, column)[1]
                count = emit(out, count, row * columns + column, share * scale, NEGLIGIBLE * scale)
        out.indptr[ray + 1] = count
