"""Predict a matrix's size from a sample of its rows."""

import math
from dataclasses import dataclass

import numpy as np

from sysmat._engine.rows.tiling import tile_shape_for
from sysmat._geometry.beams import MOST_ELEMENTS
from sysmat._matrix.model import Model
from sysmat._projectors.rows import Rows
from sysmat._store.entry import encode

_ORBITS, _TRACED = 1000, 250  # rays whose symmetries are sought; of these, rays traced
_STRIPS, _STRIP_ENTRIES = 32, 200_000  # runs of adjacent rays, compressed as the store would
_QUICKLY_FOLDED = 2**20  # rays
_ENTRY_OVERHEAD = 7000  # bytes of zarr metadata


@dataclass(frozen=True)
class Estimate:
    """What a matrix will take.

    Attributes
    ----------
    nnz : entries of the whole matrix.
    nbytes : memory, if all of it is kept there.
    disk_bytes : its entry in the cache.
    """

    nnz: int
    nbytes: int
    disk_bytes: int


@dataclass(frozen=True)
class Size:
    """The part of an estimate that a build plans by."""

    rays: int
    nnz: float
    stored_rows: float
    stored_entries: float
    packed_bytes: float

    @property
    def index_bytes(self) -> float:
        """The maps between rays and stored rows."""
        return 5 * self.rays + 8 * self.stored_rows

    @property
    def nbytes(self) -> int:
        return round(self.packed_bytes + self.index_bytes)


def _spread(shape: tuple[int, ...], count: int) -> np.ndarray:
    """Places in an array, on a lattice of irrational steps that no period of a scan can match."""
    if math.prod(shape) <= count:
        return np.arange(math.prod(shape))
    steps = [2**0.5, 0.7548776662466927, 0.6180339887498949][-len(shape) :]
    places = ((np.arange(count)[:, None] + 0.5) * steps % 1 * shape).astype(np.int64)
    return np.ravel_multi_index(tuple(places.T), shape)


def measure(model: Model) -> Size:
    rays = math.prod(model.sinogram_shape)
    sample = _spread(model.sinogram_shape, _ORBITS)
    shares = 1 / model.orbit_sizes(sample)
    traced = slice(_TRACED if rays > _ORBITS else None)
    rows = model.trace(sample[traced])
    sizes = np.diff(rows.indptr)

    tile = tile_shape_for(model.image_shape)[-len(model.image_shape) :]
    tiles = -(-np.array(model.image_shape) // tile)
    row_bytes = _packed_bytes(rows, model.image_shape, tiles)

    stored_rows = rays * shares.mean()
    per_row = [np.average(values, weights=shares[traced]) for values in (sizes, row_bytes)]
    views = model.sinogram_shape[-2] if len(model.sinogram_shape) > 1 else 1
    groups = min(views, 1 + 2 * views * stored_rows / rays)
    packed_bytes = stored_rows * per_row[1] + 8 * tiles.prod(dtype=float) * groups
    return Size(rays, rays * sizes.mean(), stored_rows, stored_rows * per_row[0], packed_bytes)


def _packed_bytes(rows: Rows, shape: tuple[int, ...], tiles: np.ndarray) -> np.ndarray:
    """Each row's bytes, once it is cut into padded pieces by so many tiles along each axis."""
    sizes, entry_bytes = np.diff(rows.indptr), rows.data.itemsize + 1
    if math.prod(shape) > MOST_ELEMENTS:  # the columns have overflowed, but not their number
        return sizes * entry_bytes * (1.15 if len(shape) == 2 else 1.55)
    places = np.unravel_index(rows.indices, shape)
    cells = [place * count // n for place, count, n in zip(places, tiles, shape, strict=True)]
    keys = np.repeat(np.arange(len(sizes)), sizes) * tiles.prod() + np.ravel_multi_index(
        cells, tiles
    )
    pieces, lengths = np.unique(keys, return_counts=True)
    return np.bincount(pieces // tiles.prod(), 4 + 4 * -(-lengths // 4) * entry_bytes, len(sizes))


def disk_bytes(model: Model, size: Size) -> float:
    length = int(np.clip(_STRIP_ENTRIES * size.rays / max(size.nnz, 1), 1, size.rays))
    if size.rays <= _QUICKLY_FOLDED:  # strips of its rays would hold mirrored rows, which repeat
        traced = model.fold().traced
        firsts = np.arange(_STRIPS) * len(traced) // _STRIPS
        places = firsts[:, None] + np.arange(min(length, len(traced) // _STRIPS + 1))
        rays = traced[np.unique(places % len(traced))]
    else:
        firsts = _spread(model.sinogram_shape, _STRIPS)
        rays = np.unique((firsts[:, None] + np.arange(length)) % size.rays)
    rows = model.trace(rays)
    written = sum(
        content.nbytes for name, content in encode(rows._asdict()).items() if "/c/" in name
    )
    per_entry = written / max(len(rows.data), 1)
    return size.stored_entries * per_entry + size.rays / 4 + _ENTRY_OVERHEAD


def estimate_model(model: Model) -> Estimate:
    size = measure(model)
    return Estimate(round(size.nnz), size.nbytes, round(disk_bytes(model, size)))
