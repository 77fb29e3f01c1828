"""A geometry in which every view is placed freely."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysmat import _checks
from sysmat._geometry import Geometry, frozen
from sysmat._views import Views, dot, from_xy


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VectorGeometry(Geometry):
    """A scan with a flat detector, given by vectors (x, y) for each view.

    Positions are measured from the middle of the image, with y up. A ray is the whole line through
    a bin's centre, so the detector may be a virtual one inside the image.

    Parameters
    ----------
    image_shape, pixel_size
        As for `ParallelBeam`.
    bins : int
    sources or directions : (views, 2)
        The source's position, outside the image; or else the direction in which parallel rays travel.
    detectors : (views, 2)
        The position of the detector's middle.
    bin_steps : (views, 2)
        From one bin's centre to the next.
    """

    bins: Any
    sources: Any = None
    directions: Any = None
    detectors: Any
    bin_steps: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.sources is None) == (self.directions is None):
            raise ValueError("give either sources or directions")
        self._set(bins=_checks.integer("bins", self.bins))
        apexes = "directions" if self.sources is None else "sources"
        for name in (apexes, "detectors", "bin_steps"):
            vectors = _checks.finite_array(name, getattr(self, name))
            count = (
                len(getattr(self, apexes))
                if name != apexes
                else max(len(np.atleast_2d(vectors)), 1)
            )
            if vectors.shape != (count, len(self.image_shape)):
                raise ValueError(
                    f"{name} has shape {vectors.shape}, not {(count, len(self.image_shape))}"
                )
            self._set(**{name: frozen(vectors)})
        self._check_views()

    def _check_views(self) -> None:
        views = self._views
        depths = views.apexes if views.parallel else views.origins - views.apexes
        frames = np.concatenate([views.steps, depths[:, None]], axis=1)
        lengths = np.linalg.norm(frames, axis=2).prod(axis=1)
        faults = {
            "has a vector of zero length, or rays along its detector": np.abs(np.linalg.det(frames))
            <= 1e-9 * lengths
        }
        if not views.parallel:
            faults["has its source inside the image's corners"] = (
                np.linalg.norm(views.apexes[:, -2:], axis=1) <= self._grid.plane_radius
            ) & (np.linalg.norm(views.apexes, axis=1) <= self._grid.radius)
            ends = np.array(list(np.ndindex((2,) * views.steps.shape[1]))) * np.subtract(
                views.detector_shape, 1
            )
            with np.errstate(invalid="ignore"):
                directions = views.lines(np.arange(len(views))[:, None], ends.astype(float))[1]
            faults["has rays that lead away from the image"] = (
                dot(directions, views.apexes[:, None]) >= 0
            ).any(axis=1)
        for fault, found in faults.items():
            if found.any():
                raise ValueError(f"view {found.argmax()} {fault}")

    def _place_views(self) -> Views:
        parallel = self.sources is None
        apexes = from_xy(*(self.directions if parallel else self.sources).T)
        if parallel:
            apexes = apexes / np.maximum(np.linalg.norm(apexes, axis=1, keepdims=True), 1e-300)
        steps = from_xy(*self.bin_steps.T)[:, None]
        shape = (self.bins,)
        origins = from_xy(*self.detectors.T) - (np.subtract(shape, 1) / 2) @ steps
        return Views(parallel, apexes, origins, steps, shape)
