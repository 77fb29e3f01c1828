"""From a method's name, or a cache entry, to the model of its kind."""

from typing import Any

from numpy.typing import ArrayLike, DTypeLike

from sysmat._geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorGeometry
from sysmat._matrix.kinds.row_models import ScanModel, StoredModel
from sysmat._matrix.model import Model, float_type
from sysmat._projectors import METHODS
from sysmat._projectors.collimator import Collimator
from sysmat._runtime import checks
from sysmat._store.entry import Entry

NAMES = tuple(METHODS)
_GEOMETRIES: dict[str, Any] = {
    kind.__name__: kind for kind in (ParallelBeam, FanBeam, ConeBeam, VectorGeometry)
}


def make_models(
    geometry: Geometry,
    method: str,
    dtype: DTypeLike,
    symmetry: bool = True,
    attenuation: ArrayLike | None = None,
    collimator: Collimator | None = None,
) -> tuple[list[Model], bool]:
    """A model for each attenuation map, and whether the maps came as a stack."""
    if not isinstance(geometry, Geometry):
        kind = type(geometry).__name__
        raise TypeError(f"geometry must be a geometry such as ParallelBeam, not {kind}")
    dtype, symmetry = float_type(dtype), bool(symmetry)
    if attenuation is None:
        return [ScanModel(geometry, method, dtype, symmetry, None, collimator)], False
    attenuation = checks.non_negative_array("attenuation", attenuation)
    maps, stacked = checks.stack("attenuation", attenuation, geometry.image_shape)
    return [ScanModel(geometry, method, dtype, symmetry, mu, collimator) for mu in maps], stacked


def restore_model(entry: Entry) -> Model:
    fields = dict(entry.attributes["model"].get("geometry", {}))
    geometry = _GEOMETRIES[fields.pop("type")](**fields) if fields else None
    return StoredModel(entry.attributes, geometry)
