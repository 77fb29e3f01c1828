"""ASTRA's geometry dictionaries, as geometries. ASTRA itself is not needed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sysmat import _checks
from sysmat._geometry import FanBeam, Geometry, ParallelBeam
from sysmat._grid import Grid
from sysmat._vectors import VectorGeometry

_TYPES = ("parallel", "parallel_vec", "fanflat", "fanflat_vec")


def from_astra(proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> Geometry:
    """The geometry whose matrix maps ASTRA's volumes to its projections, array for array.

    Parameters
    ----------
    proj_geom : of type "parallel", "parallel_vec", "fanflat" or "fanflat_vec".
    vol_geom : with any window.

    Examples
    --------
    >>> from_astra(
    ...     {"type": "parallel", "DetectorWidth": 1.0, "DetectorCount": 6, "ProjectionAngles": [0.0]},
    ...     {"GridRowCount": 4, "GridColCount": 4},
    ... ).sinogram_shape
    (1, 6)
    """
    for name, value in (("proj_geom", proj_geom), ("vol_geom", vol_geom)):
        if not isinstance(value, Mapping):
            raise TypeError(f"{name} must be a dictionary, not {type(value).__name__}")
    try:
        kind = _checks.choice("the type of proj_geom", proj_geom["type"], _TYPES)
        return _plane(
            kind, proj_geom, *_window(vol_geom, {"Y": "GridRowCount", "X": "GridColCount"})
        )
    except KeyError as error:
        raise ValueError(f"the ASTRA geometry lacks {error}") from None


def _window(volume: Mapping[str, Any], counts: dict[str, str]) -> tuple[Grid, np.ndarray]:
    """The grid, and its middle as (x, y)."""
    options = volume.get("option", volume.get("options", {}))
    shape = tuple(_checks.integer(key, volume[key]) for key in counts.values())
    low, high = (
        np.array(
            [
                options.get(f"Window{end}{axis}", sign * n / 2)
                for axis, n in zip(counts, shape, strict=True)
            ],
            float,
        )
        for end, sign in (("Min", -1), ("Max", 1))
    )
    return Grid(shape, tuple((high - low) / shape)), (low + high)[::-1] / 2


def _plane(kind: str, scan: Mapping[str, Any], grid: Grid, middle: np.ndarray) -> Geometry:
    common = {"image_shape": grid.shape, "pixel_size": grid.spacing, "bins": scan["DetectorCount"]}
    if kind.endswith("_vec"):
        apexes, detectors, steps = _columns(scan, 3, 2)
    else:
        angles, width = scan["ProjectionAngles"], scan["DetectorWidth"]
        circle: Geometry
        if kind == "parallel":
            circle = ParallelBeam(angles=angles, bin_size=width, **common)
        else:
            near, far, scale = _distances(scan, grid)
            circle = FanBeam(
                angles=angles,
                bin_size=width * scale,
                source_to_axis=near,
                source_to_detector=far,
                **common,
            )
        if not middle.any():
            return circle
        views = circle._views
        centres = views.origins + (common["bins"] - 1) / 2 * views.steps[:, 0]
        apexes, detectors, steps = (
            v[:, ::-1] * [1, -1] for v in (views.apexes, centres, views.steps[:, 0])
        )
    beam = {"directions": apexes} if kind.startswith("parallel") else {"sources": apexes - middle}
    return VectorGeometry(detectors=detectors - middle, bin_steps=steps, **beam, **common)


def _columns(scan: Mapping[str, Any], count: int, axes: int) -> list[np.ndarray]:
    vectors = _checks.finite_array("Vectors", scan["Vectors"]).astype(float)
    if vectors.ndim != 2 or vectors.shape[1] != count * axes:
        raise ValueError(f"Vectors must have shape (views, {count * axes}), not {vectors.shape}")
    return np.split(vectors, count, axis=1)


def _distances(scan: Mapping[str, Any], grid: Grid) -> tuple[float, float, float]:
    """From the source to the axis and to the detector, and what the bins must be scaled by.

    ASTRA allows a virtual detector inside the image. It is moved out along the same rays.
    """
    near = _checks.positive("DistanceOriginSource", scan["DistanceOriginSource"])
    far = _checks.positive(
        "the distance from source to detector", near + scan["DistanceOriginDetector"]
    )
    moved = far if far - near >= grid.plane_radius else 2 * near
    return near, moved, moved / far
