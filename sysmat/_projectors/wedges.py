"""What the methods share that give a bin a width: the wedge between two rays of a view.

An *edge* is a line as three numbers. Its value at a pixel, `edge · (row, column, 1)`, is the
distance from the line to the pixel's centre, and is positive inside the wedge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sysmat._geometry.grid import Grid
from sysmat._geometry.views import Rays
from sysmat._projectors.rows import Rows, collect
from sysmat._runtime.jit import inline

Edge = tuple[float, float, float]
Camera = tuple[Edge, Edge, tuple[float, float, float], tuple[float, float]]


class Wedges(NamedTuple):
    """
    Attributes
    ----------
    edges : (rays, 2, 3) toward the lower and the higher bins.
    cameras : (rays, 2, 3) map (row, column, 1) to the detector's tangent, as a fraction.
    bins : (rays,) each ray's own position.
    directions : (rays, 2) unit vectors along the central rays.
    arc : the arc's centre and the angle of a bin, which is 0 on a flat detector.
    """

    edges: np.ndarray
    cameras: np.ndarray
    bins: np.ndarray
    directions: np.ndarray
    arc: tuple[float, float]
    shape: tuple[int, ...]
    spacing: tuple[float, ...]


def trace_wedges(
    kernel: Callable[..., None], reach: float, grid: Grid, rays: Rays, dtype: np.dtype
) -> Rows:
    """Run `kernel(wedges, out)` on wedges that reach so many bins to either side of each ray."""
    views, bins = rays.views, rays.positions[:, 0].copy()
    from_indices = np.diag([*grid.spacing, 1.0])
    from_indices[:2, 2] = -np.subtract(grid.shape, 1) / 2 * grid.spacing
    cameras = views.cameras[rays.view_numbers]
    limits = bins[:, None] + [-reach, reach]
    limits = views.arc.to_tangent(limits) if views.arc else limits
    edges = (cameras[:, :1] - limits[..., None] * cameras[:, 1:]) * [[1], [-1]]
    edges /= np.hypot(edges[..., :1], edges[..., 1:2])
    widths = edges[..., 2].sum(axis=1).clip(0, 2 * grid.radius) / min(grid.spacing)
    wedges = Wedges(
        np.einsum("rek,kl->rel", edges, from_indices, order="C"),
        np.einsum("rek,kl->rel", cameras, from_indices, order="C"),
        bins,
        rays.lines()[1].copy(),
        (views.arc.center, views.arc.bin_angle) if views.arc else (0.0, 0.0),
        grid.shape,
        grid.spacing,
    )
    return collect(
        kernel, len(rays), int((widths + 2).sum() * 1.5 * max(grid.shape)), dtype, wedges
    )


@inline
def edges_of(wedges: Wedges, ray: int) -> tuple[Edge, Edge]:
    edges = wedges.edges
    return (
        (edges[ray, 0, 0], edges[ray, 0, 1], edges[ray, 0, 2]),
        (edges[ray, 1, 0], edges[ray, 1, 1], edges[ray, 1, 2]),
    )


@inline
def distance(edge: Edge, row: int, column: int) -> float:
    return edge[0] * row + edge[1] * column + edge[2]


@inline
def _narrow(edge: Edge, row: int, margin: float, first: float, last: float) -> tuple[float, float]:
    at_first = distance(edge, row, 0) + margin * (abs(edge[0]) + abs(edge[1]))
    if edge[1] > 0:
        return max(first, at_first * (-1 / edge[1])), last
    if edge[1] < 0:
        return first, min(last, at_first * (-1 / edge[1]))
    return first, last if at_first >= 0 else -1.0


@inline
def columns_within(low: Edge, high: Edge, row: int, columns: int, margin: float) -> tuple[int, int]:
    """The range of a row's pixels whose centres are within `margin` pixels of the wedge."""
    first, last = _narrow(low, row, margin, 0.0, columns - 1.0)
    first, last = _narrow(high, row, margin, first, last)
    return int(np.ceil(min(first, columns))), int(np.floor(max(last, -1.0))) + 1


@inline
def camera_of(wedges: Wedges, ray: int) -> Camera:
    c, (height, width) = wedges.cameras, wedges.spacing
    top = c[ray, 0, 0], c[ray, 0, 1], c[ray, 0, 2]
    bottom = c[ray, 1, 0], c[ray, 1, 1], c[ray, 1, 2]
    is_parallel = bottom[0] == 0 and bottom[1] == 0
    even_density = np.hypot(top[0] / height, top[1] / width) if is_parallel else 0.0
    return top, bottom, (1 / height, 1 / width, even_density), wedges.arc


@inline
def land(camera: Camera, row: int, column: int) -> tuple[float, float]:
    """Where a pixel's centre lands on the detector, and the bins per unit length there."""
    top, bottom, (per_height, per_width, even_density), (center, bin_angle) = camera
    if even_density:
        return distance(top, row, column), even_density
    nearness = 1 / distance(bottom, row, column)
    position = distance(top, row, column) * nearness
    down = (top[0] - position * bottom[0]) * per_height
    across = (top[1] - position * bottom[1]) * per_width
    density = np.sqrt(down * down + across * across) * abs(nearness)
    if bin_angle:
        tangent = (position - center) * bin_angle
        return center + np.arctan(tangent) / bin_angle, density / (1 + tangent * tangent)
    return position, density
