"""Everything that decides a matrix's weights."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sysmat import _checks
from sysmat._folding import Folding, fold
from sysmat._geometry import MOST_ELEMENTS, Geometry
from sysmat._memory import require_memory
from sysmat._projectors import METHODS
from sysmat._projectors.rows import Rows

_SAMPLE = 400  # rays traced to predict the size of the rest


def float_type(dtype: Any) -> np.dtype:
    try:
        if dtype is not None and np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")


@dataclass(frozen=True)
class Model:
    geometry: Geometry
    method: str
    dtype: np.dtype
    symmetry: bool

    def __post_init__(self) -> None:
        if not isinstance(self.geometry, Geometry):
            raise TypeError(
                f"geometry must be a geometry such as ParallelBeam, not {type(self.geometry).__name__}"
            )
        _checks.choice("method", self.method, METHODS)

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.geometry.image_shape

    def describe(self) -> dict[str, Any]:
        """Plain JSON values, whose hash is the cache key."""
        return {
            "geometry": self.geometry._describe(),
            "method": self.method,
            "revision": METHODS[self.method].revision,
            "dtype": self.dtype.name,
            "symmetry": self.symmetry,
        }

    def fold(self) -> Folding:
        grid, views = self.geometry._grid, self.geometry._views
        rays = math.prod(views.data_shape)
        require_memory(20 * rays, f"a scan of {rays:,} rays")
        if rays > MOST_ELEMENTS:
            raise ValueError(f"the scan has {rays:,} rays, and the limit is {MOST_ELEMENTS:,}")
        if not self.symmetry:
            return Folding.none(views.data_shape)
        return fold(grid, views, grid.symmetries, directed=False)

    def trace(self, rays: np.ndarray) -> Rows:
        grid, views = self.geometry._grid, self.geometry._views
        return METHODS[self.method].trace(grid, views, rays, self.dtype)

    def entries_per_row(self, rays: np.ndarray) -> float:
        """The mean over a fixed sample, spread by the golden ratio so as to miss any period."""
        if len(rays) > _SAMPLE:
            rays = rays[(np.arange(_SAMPLE) * 0.6180339887498949 % 1 * len(rays)).astype(int)]
        return len(self.trace(rays).data) / len(rays)
