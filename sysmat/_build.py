"""Get a matrix: load it from the cache, or trace it in parallel chunks and store it."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sysmat._engine.packing import Packed, pack
from sysmat._engine.stored import Layout, StoredRows
from sysmat._engine.threads import thread_count
from sysmat._engine.tiling import Tiling
from sysmat._folding import Folding
from sysmat._geometry import Geometry
from sysmat._jit import Stopwatch
from sysmat._matrix import BuildCosts, SystemMatrix
from sysmat._memory import require_memory
from sysmat._model import Model, float_type
from sysmat._progress import progress_bar
from sysmat._store import cache as caching
from sysmat._store import entry as entries
from sysmat._store.entry import DamagedEntry, Entry, NewerEntry

# A chunk's entries: several for each pixel, so that each tile gets a long run of them.
_ENTRIES_PER_PIXEL, _FEWEST_ENTRIES, _MOST_ENTRIES = 8, 2**20, 2**24
_MOST_ROWS = 2**18  # well within the 24 bits that a packed piece has for its row


def build(
    geometry: Geometry,
    method: str = "line",
    *,
    cache: caching.CacheChoice = None,
    n_jobs: int | None = None,
    dtype: DTypeLike = np.float32,
    symmetry: bool = True,
    progress: bool = False,
) -> SystemMatrix:
    """Build a scan's system matrix, or load it if it was built before.

    Parameters
    ----------
    geometry : ParallelBeam or FanBeam
    method : str
        How a ray weighs a pixel. "line" is the exact length of their intersection.
    cache : path or False, optional
        The cache folder, or False for none. By default `$SYSMAT_CACHE`, or else the user's own.
    n_jobs : int, optional
        Threads for the build and for the matrix's products; by default all that are allowed.
    dtype : float32 or float64
    symmetry : bool
        Store rows that a turn or mirror of the image maps onto each other only once.
    progress : bool
        Show a progress bar on standard error.

    Examples
    --------
    >>> from sysmat import ParallelBeam
    >>> A = build(ParallelBeam((4, 4), angles=[0.0], bins=5), cache=False)
    >>> A.forward(np.ones((4, 4)))
    array([[2., 4., 4., 4., 2.]], dtype=float32)
    """
    model = Model(geometry, method, float_type(dtype), bool(symmetry))
    return _Request(model, n_jobs, progress).fetch(caching.cache_folder(cache))


class _Chunk(NamedTuple):
    """A chunk ready for the kernels, and what became of its copy on disk."""

    packed: Packed
    row_sizes: np.ndarray
    written: entries.Checksums | OSError | None = None
    work_seconds: float = 0.0
    store_seconds: float = 0.0


@dataclass
class _Request:
    model: Model
    n_jobs: int | None
    progress: bool

    def __post_init__(self) -> None:
        self.threads, self.clock = thread_count(self.n_jobs), Stopwatch()

    def fetch(self, folder: Path | None) -> SystemMatrix:
        if folder is None:
            return self._trace(None)
        path = caching.entry_path(folder, self.model.describe())
        with contextlib.suppress(DamagedEntry, NewerEntry, OSError):
            return self._load(path)
        with contextlib.ExitStack() as held:
            try:
                held.enter_context(caching.locked(path))
                caching.remove(caching.draft_path(path))
                caching.remove_leftovers(folder)
                if path.exists():  # built while we waited, or else unusable
                    return self._load(path)
            except DamagedEntry as damage:
                warnings.warn(f"rebuilding the damaged cache entry {path}: {damage}", stacklevel=3)
            except NewerEntry as reason:
                warnings.warn(f"not using the cache entry {path}: {reason}", stacklevel=3)
                return self._trace(None)
            except OSError as error:
                caching.warn_unwritable(path, error)
                return self._trace(None)
            try:
                return self._trace(path)
            finally:
                with contextlib.suppress(OSError):
                    caching.remove(caching.draft_path(path))

    def _load(self, path: Path) -> SystemMatrix:
        entry = Entry(path)
        if entry.attributes["model"] != self.model.describe():
            raise DamagedEntry("it holds another matrix")
        self.clock.lap()
        self._require_room(entry.attributes["stored_entries"])
        folding, tiling = entry.folding(), Tiling(self.model.image_shape)
        layout = Layout(folding, entry.chunk_starts)
        tasks = [(entry, chunk, layout.groups(chunk), tiling) for chunk in range(len(layout))]
        chunks = self._run("Loading", _load_chunk, tasks, require="sharedmem")
        stored = _assemble(tiling, folding, layout, chunks)
        caching.mark_used(path)
        seconds = self.clock.lap()
        costs = BuildCosts(True, load_seconds=seconds, compile_seconds=self.clock.compile_seconds)
        return SystemMatrix(self.model, stored, costs, self.n_jobs, path)

    def _trace(self, path: Path | None) -> SystemMatrix:
        model, draft = self.model, path and caching.draft_path(path)
        self.clock.lap()
        folding = model.fold()
        per_row = model.entries_per_row(folding.traced)
        self._require_room(per_row * len(folding.traced))
        tiling = Tiling(model.image_shape)
        layout = Layout(folding, _chunk_starts(len(folding.traced), per_row, model.image_shape))
        tasks = [
            (model, folding.traced[layout.rows(chunk)], chunk, layout.groups(chunk), tiling, draft)
            for chunk in range(len(layout))
        ]
        build_seconds = self.clock.lap()
        chunks = self._run("Building", _trace_chunk, tasks, prefer="threads")
        stored = _assemble(tiling, folding, layout, chunks)
        # Chunks are traced and written side by side: divide the wall time as the workers spent it.
        seconds = self.clock.lap()
        writing = sum(chunk.store_seconds for chunk in chunks)
        store_seconds = seconds * writing / (writing + sum(c.work_seconds for c in chunks) or 1)
        build_seconds += seconds - store_seconds
        if path:
            try:
                _publish(path, model, stored, chunks, build_seconds, store_seconds)
            except OSError as error:
                caching.warn_unwritable(path, error)
                path = None
            store_seconds += self.clock.lap()
        costs = BuildCosts(False, build_seconds, store_seconds, 0.0, self.clock.compile_seconds)
        return SystemMatrix(model, stored, costs, self.n_jobs, path)

    def _require_room(self, stored_entries: float) -> None:
        require_memory(stored_entries * (self.model.dtype.itemsize + 1) * 1.2, "the matrix")

    def _run(
        self, title: str, function: Callable[..., _Chunk], tasks: list[Any], **backend: str
    ) -> list[_Chunk]:
        import joblib

        jobs = min(self.threads, len(tasks))
        parallel = joblib.Parallel(jobs, return_as="generator", batch_size=1, **backend)
        chunks = []
        with progress_bar(title, len(tasks), self.progress) as advance:
            for chunk in parallel(joblib.delayed(function)(*task) for task in tasks):
                chunks.append(chunk)
                advance()
        return chunks


def _chunk_starts(rows: int, per_row: float, image_shape: tuple[int, ...]) -> np.ndarray:
    """Equal chunks. They depend on the scan alone, so that any machine writes the same entry."""
    size = np.clip(_ENTRIES_PER_PIXEL * np.prod(image_shape), _FEWEST_ENTRIES, _MOST_ENTRIES)
    count = min(int(max(rows * per_row // size, rows // _MOST_ROWS)) + 1, rows)
    return np.arange(count + 1) * rows // count


def _trace_chunk(
    model: Model, rays: np.ndarray, chunk: int, groups: np.ndarray, tiling: Tiling, draft: Path | None
) -> _Chunk:
    clock = Stopwatch()
    rows = model.trace(rays)
    traced = _Chunk(pack(rows, groups, tiling), np.diff(rows.indptr), work_seconds=clock.lap())
    if draft is None:
        return traced
    try:
        written = entries.write_chunk(draft, chunk, rows)
    except OSError as error:
        return traced._replace(written=error)
    return traced._replace(written=written, store_seconds=clock.lap())


def _load_chunk(entry: Entry, chunk: int, groups: np.ndarray, tiling: Tiling) -> _Chunk:
    rows = entry.chunk(chunk)
    return _Chunk(pack(rows, groups, tiling), np.diff(rows.indptr))


def _assemble(tiling: Tiling, folding: Folding, layout: Layout, chunks: list[_Chunk]) -> StoredRows:
    sizes = np.concatenate([chunk.row_sizes for chunk in chunks], dtype=np.int32)
    return StoredRows(tiling, folding, layout, [chunk.packed for chunk in chunks], sizes)


def _publish(
    path: Path,
    model: Model,
    stored: StoredRows,
    chunks: list[_Chunk],
    build_seconds: float,
    store_seconds: float,
) -> None:
    draft, files = caching.draft_path(path), {}
    for chunk in chunks:
        if isinstance(chunk.written, OSError):
            raise chunk.written
        files.update(chunk.written or {})
    files.update(entries.write_folding(draft, stored.folding))
    attributes = {
        "model": model.describe(),
        "image_shape": model.image_shape,
        "sinogram_shape": stored.folding.rows.shape,
        "chunk_starts": stored.layout.chunk_starts.tolist(),
        "stored_entries": int(stored.row_sizes.sum(dtype=np.int64)),
        "costs": {"build_seconds": build_seconds, "store_seconds": store_seconds},
        "files": files,
    }
    entries.write_root(draft, attributes)
    caching.publish(path)
