"""A small drawing of a scan."""

import numpy as np

from sysmat._geometry.grid import Grid
from sysmat._geometry.views import Views

_RAYS, _MOST_VIEWS = 9, 360


def sketch(views: Views, grid: Grid) -> str:
    """SVG, as seen along the axis: the image, the first view's rays, and a dot for each view."""
    height, width = np.multiply(grid.shape, grid.spacing)[-2:] / grid.plane_radius
    places = np.tile((np.array(views.detector_shape) - 1) / 2, (_RAYS, 1))
    places[:, -1] = np.linspace(0, views.detector_shape[-1] - 1, _RAYS)
    feet, directions = views.lines(np.zeros(_RAYS, int), places)
    ends = feet[:, None, :-3:-1] / grid.plane_radius + directions[:, None, :-3:-1] * [[-1.2], [1.2]]
    rays = "".join(f"M{x:.3f} {y:.3f}L{u:.3f} {v:.3f}" for (x, y), (u, v) in ends)
    apexes = views.apexes[:: 1 + len(views) // _MOST_VIEWS, :-3:-1]
    spots = 1.4 * apexes / np.linalg.norm(apexes, axis=1, keepdims=True).clip(1e-30)
    dots = "".join(f"M{x:.3f} {y:.3f}h0" for x, y in spots)
    return (
        '<svg viewBox="-1.5 -1.5 3 3" width="180" height="180" fill="none" stroke-linecap="round">'
        f'<rect x="{-width / 2:.3f}" y="{-height / 2:.3f}" width="{width:.3f}" '
        f'height="{height:.3f}" fill="#8884"/>'
        f'<path d="{rays}" stroke="#e8833a" stroke-width="0.015"/>'
        f'<path d="{dots}" stroke="#3a7fc2" stroke-width="0.04"/></svg>'
    )
