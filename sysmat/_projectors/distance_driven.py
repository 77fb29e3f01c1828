"""De Man and Basu's (2002) distance-driven method.

The bin's edges are mapped onto the centre line of each row, or of each column if the ray crosses
those more steeply. A pixel's weight is its share of that interval, times the path through the row.
"""

from sysmat._projectors.rows import NEGLIGIBLE, Rows, emit
from sysmat._projectors.wedges import Wedges, columns_within, distance, edges_of
from sysmat._runtime.jit import inline, kernel

_TIE = 1e-5  # this close to 45°, rows and columns count half each, which keeps the symmetries


@inline
def _share(to_low: float, to_high: float) -> float:
    """A pixel's share of the interval whose ends are so many pixels from its centre."""
    return max(min(to_low, 0.5) + min(to_high, 0.5), 0.0) / (to_low + to_high)


@kernel
def trace(wedges: Wedges, out: Rows) -> None:
    (rows, columns), (height, width) = wedges.shape, wedges.spacing
    least = NEGLIGIBLE * min(height, width)
    count = 0
    for ray in range(len(wedges.bins)):
        low, high = edges_of(wedges, ray)
        down, across = abs(wedges.directions[ray, 0]), abs(wedges.directions[ray, 1])
        by_rows = 0.5 if abs(down - across) < _TIE else 1.0 * (down > across)
        if (by_rows > 0 and low[1] * high[1] >= 0) or (by_rows < 1 and low[0] * high[0] >= 0):
            raise ValueError("the bins subtend too wide an angle for distance-driven: use strip")
        for row in range(rows):
            first, end = columns_within(low, high, row, columns, 0.5)
            for column in range(first, end):
                a, b, weight = distance(low, row, column), distance(high, row, column), 0.0
                if by_rows > 0:
                    path = by_rows * height / down
                    weight += path * _share(a * (1 / abs(low[1])), b * (1 / abs(high[1])))
                if by_rows < 1:
                    path = (1 - by_rows) * width / across
                    weight += path * _share(a * (1 / abs(low[0])), b * (1 / abs(high[0])))
                count = emit(out, count, row * columns + column, weight, least)
        out.indptr[ray + 1] = count
