"""Find the rays that the grid's symmetries map onto each other, so that each is stored once.

A symmetry that carries one view's source (or direction) and bins onto another's makes a *link*:
a whole-numbered map from the bins of the first to the bins of the second. Links are found from
the rays alone. Since they match whole families of rays, they also hold for methods whose weights
depend on a bin's edges or neighbours.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sysmat._geometry.grid import Grid, move
from sysmat._geometry.views import Rays, Views, dot
from sysmat._runtime.jit import kernel

_BATCH = 128  # views whose links are sought at once
_RARE = 0.03  # a symmetry that spares a smaller share of rows is not worth its vector lane


@dataclass(frozen=True)
class Folding:
    """Which stored row stands in for each ray.

    Attributes
    ----------
    rows, symmetries : arrays in the shape of the sinogram
        Each ray's stored row, and the symmetry under which it applies.
    traced : (stored rows,) the ray that each stored row belongs to. Those of a view are adjacent.
    """

    rows: np.ndarray
    symmetries: np.ndarray
    traced: np.ndarray

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Folding":
        """Every ray has a row of its own."""
        rays = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
        traced = np.moveaxis(rays, -2, 0).ravel()
        rows = np.empty_like(traced)
        rows[traced] = rays.ravel()
        return cls(rows.reshape(shape), np.zeros(shape, np.uint8), traced).interleaved()

    def uses(self) -> np.ndarray:
        """How many rays use each of the 16 symmetries."""
        parts = np.array_split(self.symmetries.ravel(), 1 + self.symmetries.size // 2**20)
        return np.sum([np.bincount(part, minlength=16) for part in parts], axis=0)

    def _views(self) -> np.ndarray:
        return self.traced // self.rows.shape[-1] % self.rows.shape[-2]

    def view_starts(self) -> np.ndarray:
        """The stored rows at which another view begins."""
        return np.flatnonzero(np.diff(self._views(), prepend=-1))

    def interleaved(self) -> "Folding":
        """With the views reordered so that those of 2, 4, 8 or 16 ordered subsets lie together."""
        reversed_bits = np.array([int(f"{low:04b}"[::-1], 2) for low in range(16)], np.uint8)
        order = np.argsort(reversed_bits[self._views() % 16], stable=True)
        renumbered = np.empty_like(self.traced)
        renumbered[order] = np.arange(len(order), dtype=np.int32)
        return Folding(renumbered[self.rows], self.symmetries, self.traced[order])


def fold(grid: Grid, views: Views, symmetries: Sequence[int], directed: bool) -> Folding:
    """Fold by those of the symmetries that the rays have. If `directed`, a ray's sense counts."""
    folding = _fold_by(grid, views, symmetries, directed)
    uses = folding.uses()
    common = [symmetry for symmetry in symmetries if uses[symmetry] >= _RARE * len(folding.traced)]
    if len(common) < np.count_nonzero(uses):
        folding = _fold_by(grid, views, common, directed)
    return folding.interleaved()


def _fold_by(grid: Grid, views: Views, symmetries: Sequence[int], directed: bool) -> Folding:
    shape = views.data_shape
    rows = np.full(shape, -1, np.int32).reshape(-1, *shape[-2:])
    codes = np.zeros(rows.shape, np.uint8)
    traced = np.empty(rows.size, np.int32)
    stored = 0
    # In order of angle the stored views come from one sector, and so need the same symmetries.
    along = views.apexes if views.parallel else -views.apexes
    order = np.argsort((np.arctan2(-along[:, -1], -along[:, -2]) + 1e-5) % (2 * np.pi), stable=True)
    for batch in np.split(order, range(_BATCH, len(order), _BATCH)):
        batch = batch[rows[:, batch].min(axis=(0, 2)) < 0]
        found = [_links(grid, views, batch, symmetry, directed) for symmetry in symmetries]
        links = np.concatenate(found)
        links = links[np.argsort(links[:, 0], stable=True)]
        starts = np.searchsorted(links[:, 0], np.arange(len(batch) + 1))
        stored = _assign(batch, links, starts, rows, codes, traced, stored)
    return Folding(rows.reshape(shape), codes.reshape(shape), traced[:stored].copy())


def orbit_sizes(grid: Grid, rays: Rays, symmetries: Sequence[int], directed: bool) -> np.ndarray:
    """How many rays would share the row of each of these, without folding the whole scan."""
    views = rays.views
    batch, places = np.unique(rays.view_numbers, return_inverse=True)
    links = np.concatenate(
        [_links(grid, views, batch, symmetry, directed) for symmetry in symmetries]
    )
    positions = np.ones((len(rays), 3), np.int64) * [1, 0, 0]
    positions[:, -rays.positions.shape[1] :] = rays.positions
    limits = (1, *views.detector_shape)[-2:]
    sizes = np.ones(len(rays))
    for place in range(len(batch)):
        own = links[links[:, 0] == place]
        landed = np.einsum("rk,lkd->rld", positions[places == place], own[:, 3:].reshape(-1, 3, 2))
        numbers = (own[:, 2] * limits[0] + landed[..., 0]) * limits[1] + landed[..., 1]
        numbers = np.sort(np.where(((landed >= 0) & (landed < limits)).all(axis=-1), numbers, -1))
        sizes[places == place] = np.count_nonzero(np.diff(numbers, prepend=-1), axis=1).clip(1)
    return sizes


def _links(
    grid: Grid, views: Views, batch: np.ndarray, symmetry: int, directed: bool
) -> np.ndarray:
    """Links as rows: place in batch, symmetry, target view, then a 3×2 map of (1, row, bin)."""
    places, targets = _candidates(views, move(views.apexes[batch], symmetry), directed)
    sources, targets = batch[places, None], targets[:, None]
    axes = len(views.detector_shape)

    feet, _ = views.lines(sources, np.eye(axes + 1, axes, -1))
    with np.errstate(all="ignore"):
        landed = np.rint(views.project(targets, move(feet, symmetry)))
    landed = np.nan_to_num(landed).clip(-(2**31), 2**31)
    offsets, steps = landed[:, :1], landed[:, 1:] - landed[:, :1]

    marks = ((0, count // 2, max(count - 1, 2)) for count in views.detector_shape)
    probes = np.array(list(itertools.product(*marks)), float)
    feet, directions = (move(vectors, symmetry) for vectors in views.lines(sources, probes))
    other_feet, other_directions = views.lines(targets, offsets + probes @ steps)
    if not directed:
        directions *= np.sign(dot(directions, other_directions))[..., None]
    gaps = np.linalg.norm(feet - other_feet, axis=-1)
    turns = np.linalg.norm(directions - other_directions, axis=-1)
    same = (np.maximum(gaps, turns * grid.radius) <= grid.tolerance).all(axis=1)
    same &= (np.abs(steps).sum(axis=-1) == 1).all(axis=1)

    maps = np.zeros((len(places), 3, 2))
    maps[:, :1, -axes:], maps[:, -axes:, -axes:] = offsets, steps
    columns = (places, np.full(len(places), symmetry), targets, maps.reshape(-1, 6))
    return np.column_stack(columns)[same].astype(np.int64)


def _candidates(views: Views, apexes: np.ndarray, directed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of an apex and a view that may have it, by a search along one skew axis."""
    skew = np.array([0.31, 0.57, 0.76])[-apexes.shape[1] :] / np.abs(views.apexes).max()
    keys, wanted = dot(views.apexes, skew), dot(apexes, skew)
    if views.parallel and not directed:
        keys, wanted = np.abs(keys), np.abs(wanted)
    order = np.argsort(keys, stable=True)
    low, high = (np.searchsorted(keys[order], wanted + margin) for margin in (-1e-5, 1e-5))
    places = np.repeat(np.arange(len(apexes)), high - low)
    return places, order[np.arange(len(places)) + (high - np.cumsum(high - low))[places]]


@kernel
def _assign(
    batch: np.ndarray,
    links: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    codes: np.ndarray,
    traced: np.ndarray,
    stored: int,
) -> int:
    """Give each ray without a row a new one, and share it with every ray that it is linked to."""
    height, views, width = rows.shape
    for place, view in enumerate(batch):
        for i in range(height):
            for j in range(width):
                if rows[i, view, j] >= 0:
                    continue
                rows[i, view, j] = stored
                traced[stored] = (i * views + view) * width + j
                for k in range(starts[place], starts[place + 1]):
                    target = links[k, 2]
                    m = links[k, 3] + i * links[k, 5] + j * links[k, 7]
                    n = links[k, 4] + i * links[k, 6] + j * links[k, 8]
                    if 0 <= m < height and 0 <= n < width and rows[m, target, n] < 0:
                        rows[m, target, n] = stored
                        codes[m, target, n] = links[k, 1]
                stored += 1
    return stored
