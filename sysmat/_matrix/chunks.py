"""Get the stored rows chunk by chunk, from the projector or the store, and keep what fits."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sysmat._engine.rows.packing import Packed, pack
from sysmat._engine.rows.stored import Held, Layout, Run, StoredRows
from sysmat._engine.rows.tiling import Tiling
from sysmat._geometry.folding import Folding
from sysmat._matrix.budget import Plan
from sysmat._matrix.model import Model
from sysmat._projectors.rows import Rows
from sysmat._runtime import scratch
from sysmat._runtime.jit import Stopwatch
from sysmat._runtime.progress import progress_bar
from sysmat._store.draft import Draft
from sysmat._store.entry import Checksums, DamagedEntry, Entry


class Chunk(NamedTuple):
    """A finished chunk, and what became of its copy on disk."""

    packed: Packed | None
    row_sizes: np.ndarray
    signed: bool
    written: Checksums | OSError
    seconds: tuple[float, float, float]  # tracing or reading, packing, storing


@dataclass
class _Task:
    """The work on one chunk. It is one object, so that Dask sends it whole with its task."""

    chunk: int
    rows: slice
    rays: np.ndarray
    groups: np.ndarray
    tiling: Tiling | None  # None if the chunk is not to be kept
    model: Any  # a Model, or else only a Description of the entry
    place: Entry | Draft | None

    def __call__(self) -> Chunk:
        clock = Stopwatch()
        written: Checksums | OSError = {}
        place, pixels = self.place, math.prod(self.model.image_shape)
        if isinstance(place, Entry):
            rows = place.rows(self.rows)
        elif place and (finished := place.finished_chunk(self.chunk, len(self.rays), pixels)):
            rows, written = finished
        else:
            rows = self.model.trace(self.rays)
        getting = clock.lap()
        packed = pack(rows, self.groups, self.tiling, to_keep=True) if self.tiling else None
        signed, packing = bool(rows.data.min(initial=0) < 0), clock.lap()
        if isinstance(place, Draft) and not written:
            try:
                written = place.write_chunk(self.chunk, rows)
            except OSError as error:
                written = error
        seconds = (getting, packing, clock.lap() if isinstance(place, Draft) else 0.0)
        sizes = np.diff(rows.indptr).astype(np.int32)
        return Chunk(packed, sizes, signed, written, seconds)


@dataclass
class Supply:
    """The stored rows of a model, and where those that are not kept in memory come from.

    Attributes
    ----------
    entry : the cache entry to read them from; without one they are traced afresh.
    """

    model: Any  # a Model, or else only a Description of the entry
    folding: Folding
    layout: Layout
    tiling: Tiling
    entry: Entry | None = field(default=None, init=False)

    def gather(
        self, place: Entry | Draft | None, plan: Plan, n_jobs: int | None, progress: bool
    ) -> list[Chunk]:
        """Read every chunk from an entry, or trace it and perhaps write it to a draft."""
        import joblib

        room, chunks, layout = plan.room, [], self.layout

        def task(chunk: int) -> _Task:
            run = layout.whole(chunk)
            rows, tiling = layout.rows(run), self.tiling if room > 0 else None
            return _Task(
                chunk,
                rows,
                self.folding.traced[rows],
                layout.groups(run),
                tiling,
                self.model,
                place,
            )

        # Threads, unless the caller has chosen another joblib backend for the tracing.
        backend = {"require": "sharedmem"} if isinstance(place, Entry) else {"prefer": "threads"}
        shares_memory = getattr(
            joblib.parallel.get_active_backend(**backend)[0], "supports_sharedmem", False
        )
        jobs = min(plan.workers, len(layout)) if shares_memory else n_jobs or -1
        parallel = joblib.Parallel(jobs, return_as="generator", batch_size=1, **backend)
        title = "Loading" if isinstance(place, Entry) else "Building"
        with progress_bar(title, len(layout), progress) as advance, scratch.recycling():
            for chunk in parallel(
                joblib.delayed(_Task.__call__)(task(k)) for k in range(len(layout))
            ):
                room -= chunk.packed.nbytes if chunk.packed else 0
                chunks.append(chunk if room >= 0 else chunk._replace(packed=None))
                advance()
        scratch.return_to_system()
        return chunks

    def assemble(self, chunks: list[Chunk], entry: Entry | None) -> StoredRows:
        """If rows are left out, settle whether reading or tracing them is faster."""
        packed = [chunk.packed for chunk in chunks]
        if entry and None in packed:
            rows = self.layout.rows(self.layout.whole(packed.index(None)))
            reading = _seconds(lambda: entry.rows(rows))
            if not isinstance(self.model, Model) or reading < _seconds(
                lambda: self.model.trace(self.folding.traced[rows])
            ):
                self.entry = entry
        sizes, signed = np.concatenate([c.row_sizes for c in chunks]), any(c.signed for c in chunks)
        return StoredRows(
            self.tiling, self.folding, self.layout, packed, self, sizes, self.model.dtype, signed
        )

    def __call__(self, run: Run) -> Held:
        return Held(
            pack(
                self._rows(self.layout.rows(run)),
                self.layout.groups(run),
                self.tiling,
                to_keep=False,
            ),
            run.first,
        )

    def _rows(self, rows: slice) -> Rows:
        if entry := self.entry:
            try:
                return entry.rows(rows)
            except (DamagedEntry, OSError) as damage:
                if not isinstance(self.model, Model):
                    raise OSError(f"the cache entry {entry.path} is damaged: {damage}") from None
                self.entry = None
                warnings.warn(
                    f"tracing rows afresh, as {entry.path} is damaged: {damage}", stacklevel=2
                )
        return self.model.trace(self.folding.traced[rows])


def _seconds(work: Callable[[], object]) -> float:
    clock = Stopwatch()
    work()
    return clock.lap()
