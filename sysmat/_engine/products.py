"""Forward and transposed products over a set of views, shared out among threads."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from sysmat._engine import kernels
from sysmat._engine.stored import StoredRows, row_starts
from sysmat._engine.threads import run_all
from sysmat._engine.tiling import TILE_PIXELS

_MOST_LANES = 16
_QUADS_PER_THREAD = 30_000  # less work is done sooner than another thread wakes


class Products:
    """Multiplies stacks, as C-contiguous (slices, pixels) and (slices, rays) arrays.

    In the transpose each thread owns families of tiles. In the forward product each owns a share
    of the rows and a share of the tiles, with private sums only for the latter. No two threads
    write to one place, and the result does not depend on their timing.
    """

    def __init__(self, stored: StoredRows, threads: int, views: np.ndarray | None = None) -> None:
        self._stored = stored  # keeps alive the arrays whose addresses are in the spans
        layout, folding = stored.layout, stored.folding
        rows, symmetries = folding.rows, folding.symmetries
        if views is None:
            groups, used = np.arange(len(layout.group_chunks)), np.array(stored.symmetries)
        else:
            rows, symmetries = rows[..., views, :], symmetries[..., views, :]
            groups, used = np.unique(layout.groups_of(rows)), np.unique(symmetries)
        starts = row_starts(np.diff(layout.group_starts)[groups])
        self._shifts = np.zeros(len(layout.group_chunks), np.int32)
        self._shifts[groups] = starts[:-1] - layout.group_starts[groups]
        if views is not None:
            rows = rows + self._shifts[layout.groups_of(rows)]
        self._rows, self._row_count = rows.ravel().view(np.uint32), int(starts[-1])
        lane_of = np.zeros(16, np.uint8)
        lane_of[used] = np.arange(len(used))
        self._lanes = lane_of[symmetries.ravel()]
        self._walks = np.array([stored.walks[symmetry] for symmetry in used.tolist()])
        self._pixels = math.prod(stored.tiling.shape)
        self._share_out(groups, threads)

    def _share_out(self, groups: np.ndarray, threads: int) -> None:
        stored, families = self._stored, self._stored.tiling.family_starts
        group_quads, tile_quads = [], np.zeros(len(stored.tiling))
        for chunk, first, end in self._runs(groups):
            quads = np.diff(stored.chunks[chunk].starts[:, first : end + 1, 1])
            group_quads.append(quads.sum(axis=0))
            tile_quads += quads.sum(axis=1)
        self._threads = threads = int(np.clip(tile_quads.sum() // _QUADS_PER_THREAD, 1, threads))
        family_quads = np.add.reduceat(tile_quads, families[:-1])

        def tile_shares(count: int) -> list[tuple[int, int]]:
            return list(itertools.pairwise(families[_even_cuts(family_quads, count)].tolist()))

        # Each share of the rows copies the image once, and each share of the tiles the sums.
        row_shares = min(
            (count for count in range(1, min(threads, len(groups)) + 1) if threads % count == 0),
            key=lambda count: count * self._pixels + 2 * (threads // count) * self._row_count,
        )
        cuts = _even_cuts(np.concatenate(group_quads), row_shares)
        self._forward_spans = [self._spans(part) for part in np.split(groups, cuts[1:-1])]
        self._forward_tiles = tile_shares(threads // row_shares)
        self._back_spans = self._spans(groups)
        self._back_tiles = tile_shares(threads * (4 if len(groups) > 8 and threads > 1 else 1))

    def _runs(self, groups: np.ndarray) -> Iterator[tuple[int, int, int]]:
        """The chunk, and the first and end group within it, of each run of adjacent groups."""
        layout = self._stored.layout
        chunks = layout.group_chunks[groups]
        for run in np.split(groups, 1 + np.flatnonzero(np.diff(groups + chunks) > 1)):
            chunk = layout.group_chunks[run[0]]
            first = run[0] - layout.first_groups[chunk]
            yield chunk, first, first + len(run)

    def _spans(self, groups: np.ndarray) -> np.ndarray:
        layout, spans = self._stored.layout, []
        for chunk, first, end in self._runs(groups):
            packed = self._stored.chunks[chunk]
            shift = layout.chunk_starts[chunk] + self._shifts[layout.first_groups[chunk] + first]
            addresses = (array.ctypes.data for array in packed)
            spans.append((*addresses, packed.starts.shape[1], first, end, shift))
        return np.array(spans, np.int64)

    def forward(self, images: np.ndarray) -> np.ndarray:
        sinograms = np.empty((len(images), len(self._rows)), images.dtype)
        for batch in self._batches(len(images)):
            self._forward_batch(images[batch], sinograms[batch])
        return sinograms

    def back(self, sinograms: np.ndarray) -> np.ndarray:
        images = np.zeros((len(sinograms), self._pixels), sinograms.dtype)
        for batch in self._batches(len(images)):
            self._back_batch(sinograms[batch], images[batch])
        return images

    def _batches(self, slices: int) -> list[slice]:
        """The slices that fit into the lanes together."""
        size = _MOST_LANES // len(self._walks)
        return [slice(first, first + size) for first in range(0, slices, size)]

    def _forward_batch(self, images: np.ndarray, sinograms: np.ndarray) -> None:
        lanes = _Lanes(self._stored, self._walks, images)
        sums = lanes.zeros(len(self._forward_tiles), self._row_count)
        tasks = [
            (kernels.forward, spans, tiles, part)
            for spans in self._forward_spans
            for tiles, part in zip(self._forward_tiles, sums, strict=True)
        ]
        run_all(lambda task: lanes.multiply(*task), tasks, self._threads)
        source = (sums, self._rows, self._lanes, len(self._walks))
        rays = self._ranges(len(self._rows))
        run_all(lambda share: kernels.gather(*source, *share, sinograms), rays, self._threads)

    def _back_batch(self, sinograms: np.ndarray, images: np.ndarray) -> None:
        lanes = _Lanes(self._stored, self._walks, images)
        sums = lanes.zeros(self._row_count)
        source = (sinograms, self._rows, self._lanes, len(self._walks))
        rows = self._ranges(self._row_count)
        run_all(lambda share: kernels.scatter(*source, *share, sums), rows, self._threads)
        tasks = [(kernels.back, self._back_spans, tiles, sums) for tiles in self._back_tiles]
        run_all(lambda task: lanes.multiply(*task), tasks, self._threads)

    def _ranges(self, count: int) -> list[tuple[int, int]]:
        shares = min(self._threads, 1 + len(self._rows) // 100_000)
        return [(count * k // shares, count * (k + 1) // shares) for k in range(shares)]


class _Lanes:
    """A batch of images, each seen through every symmetry."""

    def __init__(self, stored: StoredRows, walks: np.ndarray, images: np.ndarray) -> None:
        self._tiling, self._image = stored.tiling, images.reshape(-1)
        slice_starts = np.arange(len(images))[:, None, None] * [images.shape[1], 0, 0, 0]
        self._walks = (walks + slice_starts).reshape(-1, 4)
        self._width = (0,) * (1 << (len(self._walks) - 1).bit_length())

    def zeros(self, *shape: int) -> np.ndarray:
        """Vectors that start on a cache line."""
        count = math.prod(shape) * len(self._width)
        spare = np.zeros(count + 16, self._image.dtype)
        first = -spare.ctypes.data % 64 // spare.itemsize
        return spare[first : first + count].reshape(*shape, len(self._width))

    def multiply(
        self, kernel: Callable[..., None], spans: np.ndarray, tiles: tuple[int, int], sums: np.ndarray
    ) -> None:
        layout = (self._tiling.boxes, self._tiling.tile_shape, self._walks, self._width)
        kernel(spans, *tiles, *layout, self.zeros(TILE_PIXELS).ravel(), self._image, sums)


def _even_cuts(loads: np.ndarray, count: int) -> np.ndarray:
    """Cut a list into at most `count` runs of about equal load; both ends are included."""
    middles = np.cumsum(loads) - loads / 2
    inner = np.searchsorted(middles, loads.sum() * np.arange(1, count) / count)
    return np.union1d(inner, [0, len(loads)])
