"""The distinct rows, held in memory or fetched when needed, and the way back to plain CSR."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sysmat._engine.rows.packing import Packed, reweigh, unpack
from sysmat._engine.rows.tiling import Tiling
from sysmat._geometry.folding import Folding
from sysmat._projectors.rows import Rows, row_starts


class Run(NamedTuple):
    """Adjacent groups in one chunk, numbered through the whole matrix."""

    chunk: int
    first: int
    end: int


class Layout:
    """How the stored rows divide into chunks, and the chunks into groups: the rows of one view.

    Attributes
    ----------
    chunk_starts, group_starts : the first row of each, and then the number of rows.
    first_groups : each chunk's first group, and then the number of groups.
    group_chunks : each group's chunk.
    """

    def __init__(self, folding: Folding, chunk_starts: np.ndarray) -> None:
        self.chunk_starts = chunk_starts
        self.group_starts = np.union1d(folding.view_starts(), chunk_starts)
        self.first_groups = np.searchsorted(self.group_starts, chunk_starts)
        self.group_chunks = np.repeat(np.arange(len(self)), np.diff(self.first_groups))

    def __len__(self) -> int:
        return len(self.chunk_starts) - 1

    def whole(self, chunk: int) -> Run:
        return Run(chunk, *self.first_groups[chunk : chunk + 2].tolist())

    def runs(self, groups: np.ndarray) -> Iterator[Run]:
        breaks = 1 + np.flatnonzero(np.diff(groups + self.group_chunks[groups]) > 1)
        for run in np.split(groups, breaks) if len(groups) else ():
            yield Run(int(self.group_chunks[run[0]]), int(run[0]), int(run[-1]) + 1)

    def rows(self, run: Run) -> slice:
        return slice(int(self.group_starts[run.first]), int(self.group_starts[run.end]))

    def groups(self, run: Run) -> np.ndarray:
        """The first row of each group of a run, and its end, counted from the run's start."""
        return self.group_starts[run.first : run.end + 1] - self.group_starts[run.first]

    def groups_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.group_starts, rows, side="right") - 1


class Held(NamedTuple):
    """Packed rows in memory, and the number of their first group."""

    packed: Packed
    first_group: int


class StoredRows:
    """The distinct rows, with the map from rays to them.

    Attributes
    ----------
    chunks : each chunk, or None if it is not kept in memory but must come from `source`.
    row_sizes : the number of entries of each stored row.
    signed : whether any weight is negative.
    """

    def __init__(
        self,
        tiling: Tiling,
        folding: Folding,
        layout: Layout,
        chunks: list[Packed | None],
        source: Callable[[Run], Held],
        row_sizes: np.ndarray,
        dtype: np.dtype,
        signed: bool,
    ) -> None:
        self.tiling, self.folding, self.layout = tiling, folding, layout
        self.chunks, self.source, self.row_sizes = chunks, source, row_sizes
        self.dtype, self.signed = dtype, signed
        self.symmetries = np.flatnonzero(folding.uses()).tolist()
        self.walks = {symmetry: tiling.walk(symmetry) for symmetry in self.symmetries}
        self._offsets = {
            symmetry: tiling.within @ walk[1:] for symmetry, walk in self.walks.items()
        }

    @property
    def nbytes(self) -> int:
        arrays = (*vars(self.folding).values(), self.row_sizes, *filter(None, self.chunks))
        return sum(array.nbytes for array in arrays)

    def hold(self, run: Run) -> Held:
        packed = self.chunks[run.chunk]
        return Held(packed, self.layout.whole(run.chunk).first) if packed else self.source(run)

    def reweighed(self, eyes: Callable[[np.ndarray], np.ndarray] | None = None) -> "StoredRows":
        """These rows with other weights, which are worked out whenever they are needed.

        They are the weights' magnitudes; or, given `eyes` to place a point for each of some rays,
        the weights over their pixel's distance from it. The points are as `reweigh` takes them.
        """

        def source(run: Run) -> Held:
            packed, first = self.hold(run)
            rays = self.folding.traced[self.layout.group_starts[run.first : run.end]]
            first_row = self.layout.group_starts[run.first] - self.layout.group_starts[first]
            groups = slice(run.first - first, run.end - first + 1)
            return Held(
                reweigh(packed, groups, first_row, self.tiling, eyes and eyes(rays)), run.first
            )

        return self.supplied_by(source)

    def supplied_by(self, source: Callable[[Run], Held]) -> "StoredRows":
        """The same rows and pixels, with the weights that a source gives them."""
        other = copy.copy(self)
        other.chunks, other.source = [None] * len(self.chunks), source
        return other

    def ray_sizes(self) -> np.ndarray:
        """The number of entries of each ray, in the shape of the sinogram."""
        return self.row_sizes[self.folding.rows]

    def write(self, rays: np.ndarray, starts: np.ndarray, out: Rows) -> None:
        """Write the rows of some rays of one view to `out`, each from its place in `starts` on."""
        layout, rows = self.layout, self.folding.rows.ravel()[rays]
        groups, symmetries = layout.groups_of(rows), self.folding.symmetries.ravel()[rays]
        for group in np.unique(groups).tolist():
            packed, first_group = self.hold(Run(layout.group_chunks[group], group, group + 1))
            first, end = layout.group_starts[group : group + 2]
            for symmetry in np.unique(symmetries[groups == group]).tolist():
                chosen = (groups == group) & (symmetries == symmetry)
                cursors = np.full(end - first, -1)
                cursors[rows[chosen] - first] = starts[chosen]
                unpack(
                    packed,
                    group - first_group,
                    self.tiling.boxes,
                    self.walks[symmetry],
                    self._offsets[symmetry],
                    first - layout.group_starts[first_group],
                    cursors,
                    out,
                )

    def rows(self, rays: np.ndarray) -> Rows:
        """The rows of some rays of one view."""
        indptr = row_starts(self.row_sizes[self.folding.rows.ravel()[rays]])
        out = Rows(np.empty(indptr[-1], self.dtype), np.empty(indptr[-1], np.int32), indptr)
        self.write(rays, indptr[:-1], out)
        return out

    def rays_of(self, views: np.ndarray) -> np.ndarray:
        """The numbers of the rays of some views, in the sinogram's order."""
        *_, count, bins = self.folding.rows.shape
        lines = np.arange(self.folding.rows.size // (count * bins))[:, None] * count + views
        return (lines[..., None] * bins + np.arange(bins)).ravel()
