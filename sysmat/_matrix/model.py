"""Everything that decides a matrix's weights: a scan and a method, or a user's own matrix."""

import dataclasses
import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sysmat._geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam, frozen
from sysmat._geometry.folding import Folding, fold, orbit_sizes
from sysmat._geometry.grid import transform
from sysmat._geometry.per_view import VectorGeometry
from sysmat._geometry.views import Rays
from sysmat._projectors import METHODS
from sysmat._projectors.collimator import Collimator, blur
from sysmat._projectors.rows import Rows
from sysmat._runtime import checks

GEOMETRIES = {kind.__name__: kind for kind in (ParallelBeam, FanBeam, ConeBeam, VectorGeometry)}


def float_type(dtype: Any) -> np.dtype:
    try:
        if dtype is not None and np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")


def _digest(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


class Description(ABC):
    """What is known of any matrix."""

    geometry: Any
    method: str
    dtype: np.dtype
    image_shape: tuple[int, ...]
    sinogram_shape: tuple[int, ...]

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain JSON values, whose hash is the cache key."""


class Model(Description):
    """A matrix whose rows can be worked out."""

    @abstractmethod
    def fold(self) -> Folding: ...

    @abstractmethod
    def trace(self, rays: np.ndarray) -> Rows:
        """Some rows of the matrix."""

    def arrays(self) -> dict[str, np.ndarray]:
        """What the description holds only a digest of, to be stored with the matrix."""
        return {}

    def orbit_sizes(self, rays: np.ndarray) -> np.ndarray:
        """How many rays share the stored row of each of these."""
        return np.ones(len(rays))


@dataclass(eq=False)
class ScanModel(Model):
    geometry: Geometry
    method: str
    dtype: np.dtype
    symmetry: bool = True
    attenuation: np.ndarray | None = None
    collimator: Collimator | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.geometry, Geometry):
            kind = type(self.geometry).__name__
            raise TypeError(f"geometry must be a geometry such as ParallelBeam, not {kind}")
        self.image_shape, self.sinogram_shape = (
            self.geometry.image_shape,
            self.geometry.sinogram_shape,
        )
        checks.choice("method", self.method, METHODS)
        if len(self.image_shape) == 3:
            self._require("volume", "a volume")
        if not self.geometry._views.parallel:
            self._require("divergent", "rays that are not parallel")
        if self.attenuation is not None:
            self._require("attenuates", "attenuation")
            self.attenuation = frozen(self.attenuation)
        if self.collimator is not None:
            if not isinstance(self.collimator, Collimator):
                raise TypeError(f"collimator must be a sysmat.Collimator, not {self.collimator!r}")
            if not self.geometry._views.parallel or len(self.image_shape) != 2:
                raise ValueError("collimator needs a parallel beam in a plane")

    def _require(self, ability: str, what: str) -> None:
        able = [name for name, method in METHODS.items() if getattr(method, ability)]
        if self.method not in able:
            raise ValueError(
                f"method {self.method} cannot take {what}; these can: {', '.join(able)}"
            )

    def describe(self) -> dict[str, Any]:
        description = {
            "geometry": self.geometry._describe(),
            "method": self.method,
            "revision": METHODS[self.method].revision,
            "dtype": self.dtype.name,
            "symmetry": self.symmetry,
        }
        if self.collimator:
            description["collimator"] = dataclasses.asdict(self.collimator)
        return description | {name: _digest(array) for name, array in self.arrays().items()}

    def arrays(self) -> dict[str, np.ndarray]:
        return {} if self.attenuation is None else {"attenuation": self.attenuation}

    def _folding_rules(self) -> tuple[list[int], bool]:
        """The symmetries that keep the weights, and whether it counts which way a ray runs."""
        symmetries, mu = self.geometry._grid.symmetries, self.attenuation
        if mu is not None:
            symmetries = [s for s in symmetries if np.array_equal(transform(mu, s), mu)]
        return symmetries, mu is not None or self.collimator is not None

    def fold(self) -> Folding:
        if not self.symmetry:
            return Folding.none(self.sinogram_shape)
        return fold(self.geometry._grid, self.geometry._views, *self._folding_rules())

    def orbit_sizes(self, rays: np.ndarray) -> np.ndarray:
        if not self.symmetry:
            return super().orbit_sizes(rays)
        return orbit_sizes(
            self.geometry._grid, self.geometry._views.rays(rays), *self._folding_rules()
        )

    def trace(self, rays: np.ndarray) -> Rows:
        grid, chosen = self.geometry._grid, self.geometry._views.rays(rays)

        def sharp(some: Rays) -> Rows:
            method = METHODS[self.method]
            trace = method.volume if method.volume and len(grid.shape) == 3 else method.trace
            return trace(grid, some, self.dtype, *self.arrays().values())

        return (
            blur(self.collimator, sharp, grid, chosen, self.dtype)
            if self.collimator
            else sharp(chosen)
        )


@dataclass(eq=False)
class GivenModel(Model):
    """A user's matrix, in canonical form."""

    matrix: csr_array
    image_shape: tuple[int, ...]
    sinogram_shape: tuple[int, ...]

    def __post_init__(self) -> None:
        self.geometry, self.method, self.dtype = None, "given", self.matrix.dtype
        indices = (
            self.matrix.indices.astype(np.int32, copy=False),
            self.matrix.indptr.astype(np.int64),
        )
        self._digest = _digest(self.matrix.data, *indices)

    def describe(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "matrix": self._digest,
            "dtype": self.dtype.name,
            "image_shape": list(self.image_shape),
            "sinogram_shape": list(self.sinogram_shape),
        }

    def fold(self) -> Folding:
        return Folding.none((1,) * (2 - len(self.sinogram_shape)) + self.sinogram_shape)

    def trace(self, rays: np.ndarray) -> Rows:
        rows = self.matrix[rays]
        return Rows(rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int64))


class StoredModel(Description):
    """What a cache entry says of itself. Its rows are only read: its method may have changed."""

    def __init__(self, attributes: dict[str, Any]) -> None:
        self._description = description = attributes["model"]
        self.method, self.dtype = description["method"], np.dtype(description["dtype"])
        self.image_shape = tuple(attributes["image_shape"])
        self.sinogram_shape = tuple(attributes["sinogram_shape"])
        fields = dict(description.get("geometry", {}))
        self.geometry = GEOMETRIES[fields.pop("type")](**fields) if fields else None

    def describe(self) -> dict[str, Any]:
        return self._description
