"""The distinct rows, held in memory or fetched when needed, and the way back to plain CSR."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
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

    def groups_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.group_starts, rows, side="right") - 1


class PackedRun(NamedTuple):
    """Packed rows in memory, and the number of their first group."""

    packed: Packed
    first_group: int


class StoredRows:
    """The distinct rows, with the map from rays to them.

    Attributes
    ----------
    chunks : each chunk, or None if it is not kept in memory but must come from `source`.
    row_sizes : the number of entries of each stored row.
    """

    def __init__(
        self,
        tiling: Tiling,
        folding: Folding,
        layout: Layout,
        chunks: list[Packed | None],
        fetch: Callable[[slice], Packed],
        row_sizes: np.ndarray,
        dtype: np.dtype,
    ) -> None:
        self.tiling, self.folding, self.layout = tiling, folding, layout
        self.chunks, self.row_sizes, self.dtype = chunks, row_sizes, dtype
        self.source: Callable[[Run], PackedRun] = partial(_fetch_run, fetch, layout)
        self.symmetries = np.flatnonzero(folding.uses()).tolist()
        self.walks = {symmetry: tiling.walk(symmetry) for symmetry in self.symmetries}
        self._offsets = {
            symmetry: tiling.within @ walk[1:] for symmetry, walk in self.walks.items()
        }

    def subset(self, views: np.ndarray) -> "StoredRows":
        """The same stored rows, for the rays of some views."""
        other, folding = copy.copy(self), self.folding
        rows, symmetries = (a.take(views, axis=-2) for a in (folding.rows, folding.symmetries))
        other.folding = Folding(rows, symmetries, folding.traced)
        return other

    def packed(self, run: Run) -> PackedRun:
        packed = self.chunks[run.chunk]
        return PackedRun(packed, self.layout.whole(run.chunk).first) if packed else self.source(run)

    def reweighed(self, sources: Callable[[np.ndarray], np.ndarray] | None = None) -> "StoredRows":
        """These rows with other weights, which are worked out whenever they are needed.

        They are the weights' magnitudes; or the weights over their pixel's distance from the
        source, given a function from some rays to their `sources` as `reweigh` takes them.
        """

        def source(run: Run) -> PackedRun:
            packed, first = self.packed(run)
            starts = self.layout.group_starts
            places = sources(self.folding.traced[starts[run.first : run.end]]) if sources else None
            groups = slice(run.first - first, run.end - first + 1)
            first_row = starts[run.first] - starts[first]
            return PackedRun(reweigh(packed, groups, first_row, self.tiling, places), run.first)

        return self.supplied_by(source)

    def supplied_by(self, source: Callable[[Run], PackedRun]) -> "StoredRows":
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
            packed, first_group = self.packed(Run(layout.group_chunks[group], group, group + 1))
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


def _fetch_run(fetch: Callable[[slice], Packed], layout: Layout, run: Run) -> PackedRun:
    return PackedRun(fetch(layout.rows(run)), run.first)
