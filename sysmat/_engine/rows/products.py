"""Forward and transposed products over a set of views, shared out among threads."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from sysmat._engine.rows import kernels
from sysmat._engine.rows.stored import PackedRun, Run, StoredRows
from sysmat._engine.rows.tiling import TILE_PIXELS
from sysmat._engine.simd import aligned_zeros
from sysmat._projectors.rows import row_starts
from sysmat._runtime import scratch
from sysmat._runtime.threads import map_all, run_all

_MOST_LANES = 16
_QUADS_PER_THREAD = 40_000  # less work is done sooner than another thread wakes
_RAYS_PER_THREAD = 200_000
_LONGEST_STRAND = 400  # rays, whose sums then stay in the first cache


class Products:
    """Multiplies stacks, as C-contiguous (slices, pixels) and (slices, rays) arrays."""

    def __init__(self, stored: StoredRows, threads: int) -> None:
        self._stored, self._threads = stored, threads
        layout, rows = stored.layout, stored.folding.rows
        self._strands = strands = _find_strands(rows.ravel(), stored.folding.symmetries.ravel())
        used, strands["lane"] = np.unique(strands["lane"], return_inverse=True)
        self._walks = np.array([stored.walks[symmetry] for symmetry in used.tolist()])

        # Our sums have room for only the groups that these rays need.
        firsts = layout.groups_of(strands["first_row"])
        lasts = layout.groups_of(strands["end_row"] - 1)
        count = len(layout.group_starts)
        groups = np.flatnonzero(
            np.cumsum(np.bincount(firsts, None, count) - np.bincount(lasts + 1, None, count))
        )
        starts = row_starts(np.diff(layout.group_starts)[groups])
        self._shifts = np.zeros(len(layout.group_chunks), np.int32)
        self._shifts[groups] = starts[:-1] - layout.group_starts[groups]
        for end in ("first_row", "end_row"):
            strands[end] += self._shifts[firsts]
        self._ray_count, self._row_count = rows.size, int(starts[-1])

        runs = list(layout.runs(groups))
        self._absent = [run for run in runs if stored.chunks[run.chunk] is None]
        kept = {run: stored.packed(run) for run in runs if stored.chunks[run.chunk]}
        self._kept = [_Plan(stored, kept, self._shifts, threads, split_tiles=True)] if kept else []

    def _plans(self) -> Iterator["_Plan"]:
        """What is in memory, and then the rest, fetched by as many runs as there are threads."""
        yield from self._kept
        if not self._absent:
            return
        with scratch.recycling():
            for first in range(0, len(self._absent), self._threads):
                runs = self._absent[first : first + self._threads]
                packed = map_all(self._stored.source, runs, self._threads)
                fetched = dict(zip(runs, packed, strict=True))
                yield _Plan(self._stored, fetched, self._shifts, self._threads)
                del packed, fetched

    def forward(self, images: np.ndarray) -> np.ndarray:
        sinograms = np.empty((len(images), self._ray_count), images.dtype)
        parts = len(self._kept[0].forward_tiles) if self._kept else 1
        for batches in self._sweeps(len(images)):
            work = [
                _Batch(self._stored, self._walks, images[b], parts, self._row_count)
                for b in batches
            ]
            for plan in self._plans():
                for lanes in work:
                    plan.forward(lanes)
                del plan
            for lanes, batch in zip(work, batches, strict=True):
                self._transfer(lanes.sums, sinograms[batch], to_sums=False)
        return sinograms

    def back(self, sinograms: np.ndarray) -> np.ndarray:
        images = np.zeros((len(sinograms), math.prod(self._stored.tiling.shape)), sinograms.dtype)
        for batches in self._sweeps(len(images)):
            work = [
                _Batch(self._stored, self._walks, images[b], 1, self._row_count) for b in batches
            ]
            for lanes, batch in zip(work, batches, strict=True):
                self._transfer(lanes.sums, sinograms[batch], to_sums=True)
            for plan in self._plans():
                for lanes in work:
                    plan.back(lanes)
                del plan
        return images

    def _sweeps(self, slices: int) -> list[list[slice]]:
        """Batches of slices that fill the lanes. If rows must be fetched, all share one sweep."""
        size = _MOST_LANES // len(self._walks)
        batches = [slice(first, first + size) for first in range(0, slices, size)]
        return [batches] if self._absent else [[batch] for batch in batches]

    def _transfer(self, sums: np.ndarray, sinograms: np.ndarray, to_sums: bool) -> None:
        shares = min(self._threads, 1 + sinograms.size // _RAYS_PER_THREAD)

        def run(k: int) -> None:
            rows = (self._row_count * k // shares, self._row_count * (k + 1) // shares)
            kernels.transfer(self._strands, len(self._walks), rows, sums, sinograms, to_sums)

        run_all(run, range(shares), shares)


def _find_strands(rows: np.ndarray, symmetries: np.ndarray) -> np.ndarray:
    """In the order of their rows, so that the lanes of a row are filled while it is in cache."""
    count = kernels.find_strands(rows, symmetries, _LONGEST_STRAND, np.empty(0, kernels.STRAND))
    strands = np.empty(count, kernels.STRAND)
    kernels.find_strands(rows, symmetries, _LONGEST_STRAND, strands)
    return strands[np.argsort(strands["first_row"], stable=True)]


class _Batch:
    """A batch of images, each seen through every symmetry, and the sums for its stored rows."""

    def __init__(
        self, stored: StoredRows, walks: np.ndarray, images: np.ndarray, parts: int, rows: int
    ) -> None:
        slice_starts = np.arange(len(images))[:, None, None] * [images.shape[1], 0, 0, 0]
        walks = (walks + slice_starts).reshape(-1, 4)
        width = (0,) * (1 << (len(walks) - 1).bit_length())
        tiling = stored.tiling
        self._lanes = kernels.Lanes(images.ravel(), walks, width, tiling.boxes, tiling.tile_shape)
        self.sums = aligned_zeros((parts, rows, len(width)), images.dtype)

    def multiply(
        self, kernel: Callable[..., None], spans: np.ndarray, tiles: tuple[int, int], part: int
    ) -> None:
        buffer = aligned_zeros((TILE_PIXELS * self.sums.shape[2],), self.sums.dtype)
        kernel(spans, tiles, self._lanes, buffer, self.sums[part])


class _Plan:
    """How the threads share some rows that are in memory.

    In the transpose each owns families of tiles. In the forward product each owns a share of the
    rows and, with `split_tiles`, a share of the tiles, with private sums only for the latter. No
    two threads write to one place, and the result does not depend on their timing.
    """

    def __init__(
        self,
        stored: StoredRows,
        runs: dict[Run, PackedRun],
        shifts: np.ndarray,
        threads: int,
        split_tiles: bool = False,
    ) -> None:
        self._runs = runs  # keeps alive the arrays whose addresses are in the spans
        layout, families = stored.layout, stored.tiling.family_starts
        spans, group_quads, tile_quads = [], [], np.zeros(len(stored.tiling))
        for run, (packed, first_group) in runs.items():
            first, end = run.first - first_group, run.end - first_group
            shift = layout.group_starts[first_group] + shifts[run.first]
            spans.append((*packed.addresses(), first, end, shift))
            quads = np.diff(packed.starts[:, first : end + 1, 1])
            group_quads.append(quads.sum(axis=0))
            tile_quads += quads.sum(axis=1)
        self._spans = np.array(spans, kernels.SPAN)
        work = tile_quads.sum() + TILE_PIXELS / 4 * np.count_nonzero(tile_quads)  # with the copying
        self._threads = threads = int(np.clip(work // _QUADS_PER_THREAD, 1, threads))
        family_quads = np.add.reduceat(tile_quads, families[:-1])
        loads = np.concatenate(group_quads)

        def tile_shares(count: int) -> list[tuple[int, int]]:
            return list(itertools.pairwise(families[_even_cuts(family_quads, count)].tolist()))

        # Each share of the rows copies the image once, and each share of the tiles the sums.
        pixels = math.prod(stored.tiling.shape)
        rows = sum(layout.rows(run).stop - layout.rows(run).start for run in runs)
        row_shares = threads
        if split_tiles:
            divisors = [n for n in range(1, min(threads, len(loads)) + 1) if threads % n == 0]
            row_shares = min(divisors, key=lambda n: n * pixels + 2 * (threads // n) * rows)
        cuts = _even_cuts(loads, row_shares)
        self._forward_spans = [_cut(self._spans, *pair) for pair in itertools.pairwise(cuts)]
        self.forward_tiles = tile_shares(threads // row_shares)
        self._back_tiles = tile_shares(threads * (4 if len(loads) > 8 and threads > 1 else 1))

    def forward(self, lanes: _Batch) -> None:
        shares = enumerate(self.forward_tiles)
        tasks = [(spans, tiles, part) for part, tiles in shares for spans in self._forward_spans]
        run_all(lambda task: lanes.multiply(kernels.forward, *task), tasks, self._threads)

    def back(self, lanes: _Batch) -> None:
        tiles = self._back_tiles
        run_all(
            lambda share: lanes.multiply(kernels.back, self._spans, share, 0), tiles, self._threads
        )


def _cut(spans: np.ndarray, first: int, end: int) -> np.ndarray:
    """The spans for some of the groups, counted through all the spans."""
    lengths = spans["end_group"] - spans["first_group"]
    before = np.cumsum(lengths) - lengths
    part = spans.copy()
    part["first_group"] = spans["first_group"] + np.clip(first - before, 0, lengths)
    part["end_group"] = spans["first_group"] + np.clip(end - before, 0, lengths)
    return part[part["first_group"] < part["end_group"]]


def _even_cuts(loads: np.ndarray, count: int) -> np.ndarray:
    """Cut a list into at most `count` runs of about equal load; both ends are included."""
    middles = np.cumsum(loads) - loads / 2
    inner = np.searchsorted(middles, loads.sum() * np.arange(1, count) / count)
    return np.union1d(inner, [0, len(loads)])
