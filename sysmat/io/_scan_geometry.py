"""Fit what is stated of a geometry to a scan's data, after the choice of rows and any binning."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sysmat._geometry.beams import Geometry
from sysmat._runtime import checks
from sysmat.io._corrections.center import central_rows, locate_center
from sysmat.io._geometry_file import Fields, beam_of, make_geometry


def fit_geometry(
    stated: Fields,
    shape: tuple[int, int, int],
    rows: range,
    binning: int,
    center_row: float | None,
    sample: Callable[[range | None], np.ndarray],
    notes: list[str],
) -> Geometry:
    """`sample` gives corrected sinograms to find the centre in: of some rows, or of any."""
    height, views, bins = shape
    stated_bins = np.ravel(stated.get("bins", bins)).tolist()
    if stated_bins not in ([bins], [height, bins]):
        raise ValueError(
            f"the geometry has bins {stated_bins}, but the data have {height} rows of {bins}"
        )
    kind = beam_of(stated, len(rows) > 1)
    if kind == "cone" and "type" not in stated:
        notes.append("rays from a point on several rows: a cone beam (else give --beam fan)")
    if kind != "cone" and center_row is not None:
        raise ValueError(f"a {kind} beam has no center_row")
    if kind == "vectors":
        if binning > 1 or (len(stated_bins) == 2 and len(rows) < height):
            raise ValueError("a geometry of vectors cannot be binned or cut to some rows")
        return make_geometry({"bins": bins} | {k: v for k, v in stated.items() if k != "angles"})

    def binned(position: float) -> float:
        return (position + 0.5) / binning - 0.5 if binning > 1 else position

    sizes = checks.per_axis("bin_size", stated.get("bin_size", 1.0), 2)
    sizes = tuple(checks.positive("bin_size", size) * binning for size in sizes)
    fields = stated | {"type": kind, "views": views, "bins": bins // binning, "bin_size": sizes[1]}
    center: Any = stated.get("center", "auto")
    middle, center = center if isinstance(center, list | tuple) else ((height - 1) / 2, center)
    middle = checks.number("center_row", middle if center_row is None else center_row)
    if kind == "cone":
        fields |= {"bins": (max(len(rows) // binning, 1), bins // binning), "bin_size": sizes}

    def with_center(column: float | None) -> Geometry:
        place = (binned(middle - rows.start), column) if kind == "cone" else column
        return make_geometry(fields | {"center": place})

    if center != "auto":
        if not -0.5 <= checks.number("center", center) <= bins - 0.5:
            raise ValueError(f"center is {center:g}, but the bins run from 0 to {bins - 1}")
        return with_center(binned(center))
    stack = sample(range(height)[central_rows(middle, height)] if kind == "cone" else None)
    center, how = locate_center(stack, with_center(None))
    notes.append(f"centre {(center + 0.5) * binning - 0.5:.2f}: {how} (else give --center)")
    return with_center(center)
