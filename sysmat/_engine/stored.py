"""The distinct rows in memory, and the way back from them to plain CSR."""

import numpy as np

from sysmat._engine.packing import Packed, unpack
from sysmat._engine.tiling import Tiling
from sysmat._folding import Folding
from sysmat._projectors.rows import Rows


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

    def rows(self, chunk: int) -> slice:
        return slice(*self.chunk_starts[chunk : chunk + 2])

    def groups(self, chunk: int) -> np.ndarray:
        """The first row of each group of a chunk, and its end, counted from the chunk's start."""
        first, end = self.first_groups[chunk : chunk + 2]
        return self.group_starts[first : end + 1] - self.chunk_starts[chunk]

    def groups_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.group_starts, rows, side="right") - 1


def row_starts(sizes: np.ndarray) -> np.ndarray:
    """The `indptr` of rows of these sizes, in 64 bits."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


class StoredRows:
    """Packed chunks, with the map from rays to their rows."""

    def __init__(
        self,
        tiling: Tiling,
        folding: Folding,
        layout: Layout,
        chunks: list[Packed],
        row_sizes: np.ndarray,
    ) -> None:
        self.tiling, self.folding, self.layout = tiling, folding, layout
        self.chunks, self.row_sizes = chunks, row_sizes
        self.dtype = chunks[0].weights.dtype
        self.symmetries = np.flatnonzero(np.bincount(folding.symmetries.ravel())).tolist()
        self.walks = {symmetry: tiling.walk(symmetry) for symmetry in self.symmetries}
        within = np.indices(tiling.tile_shape).reshape(3, -1).T
        self._offsets = {symmetry: within @ walk[1:] for symmetry, walk in self.walks.items()}

    @property
    def nbytes(self) -> int:
        arrays = (*vars(self.folding).values(), self.row_sizes, *self.chunks)
        return sum(array.nbytes for array in arrays)

    def ray_sizes(self) -> np.ndarray:
        """The number of entries of each ray, in the shape of the sinogram."""
        return self.row_sizes[self.folding.rows]

    def write_view(self, view: int, starts: np.ndarray, out: Rows) -> None:
        """Write the row of each ray of a view to `out`, from its place in `starts` on."""
        layout = self.layout
        rows = self.folding.rows[..., view, :].ravel()
        sources = 16 * layout.groups_of(rows) + self.folding.symmetries[..., view, :].ravel()
        for source in np.unique(sources).tolist():
            group, symmetry = divmod(source, 16)
            chunk, (first, end) = layout.group_chunks[group], layout.group_starts[group : group + 2]
            cursors = np.full(end - first, -1)
            cursors[rows[sources == source] - first] = starts[sources == source]
            unpack(
                self.chunks[chunk],
                group - layout.first_groups[chunk],
                self.tiling.boxes,
                self.walks[symmetry],
                self._offsets[symmetry],
                first - layout.chunk_starts[chunk],
                cursors,
                out,
            )

    def view(self, view: int) -> Rows:
        """The rows of one view's rays."""
        indptr = row_starts(self.row_sizes[self.folding.rows[..., view, :].ravel()])
        out = Rows(np.empty(indptr[-1], self.dtype), np.empty(indptr[-1], np.int32), indptr)
        self.write_view(view, indptr[:-1], out)
        return out
