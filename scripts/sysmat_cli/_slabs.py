"""Slabs of slices: solving one, here or on a Dask worker, and keeping the finished ones."""

import functools
import hashlib
import json
import math
import pickle
import shutil
import threading
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import solvers
import sysmat
from sysmat._runtime.files import naming, replacing
from sysmat.io._found import Index, Lazy

Outcome = dict[str, Any]  # what a slab cost, as plain JSON values
_BUILD_COSTS = ("build_seconds", "store_seconds", "load_seconds", "compile_seconds")


class _LastMatrix:
    """Each process holds one matrix, and gets it once for all the slabs and files that need it."""

    def __init__(self) -> None:
        self._lock, self._key, self._matrix = threading.Lock(), b"", None

    def get(self, recipe: dict[str, Any], **resources: Any) -> tuple[Any, Outcome]:
        """The matrix, and what getting it cost this time."""
        key = hashlib.sha256(
            pickle.dumps(sorted((k, _plain(v)) for k, v in recipe.items()))
        ).digest()
        with self._lock:
            is_new = key != self._key
            if is_new:
                self._key, self._matrix = b"", None  # free the old one first
                self._matrix = _make_matrix(recipe, resources)
                self._key = key
            A: Any = self._matrix
        costs = {name: getattr(A.costs, name) * is_new for name in _BUILD_COSTS}
        facts = {"nnz": A.nnz, "nbytes": A.nbytes, "mode": A.mode, "matrix_loads": int(is_new)}
        return A, costs | facts | {"from_cache": A.costs.from_cache or not is_new}


def _plain(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        return repr(value.shape).encode() + value.tobytes()
    return repr(value._describe() if hasattr(value, "_describe") else value).encode()


def _make_matrix(recipe: dict[str, Any], resources: dict[str, Any]) -> Any:
    arguments = {name: value for name, value in recipe.items() if name != "run"}
    if "matrix" not in arguments:
        return sysmat.build(**arguments, **resources)
    import scipy.sparse

    with naming(path := arguments.pop("matrix")):
        matrix = scipy.sparse.load_npz(path)
    side = math.isqrt(matrix.shape[1])
    shape = arguments.pop("image_shape") or (side, side)
    return sysmat.from_scipy(
        matrix, shape, **arguments, cache=resources["cache"], n_jobs=resources["n_jobs"]
    )


last_matrix = _LastMatrix()


@dataclass
class Slab:
    """All that is needed to solve some slices."""

    number: int
    recipe: dict[str, Any]
    resources: dict[str, Any]
    solver: str
    settings: dict[str, Any]
    sinogram: np.ndarray
    repaired: int

    def solve(
        self, progress: bool = False, announce: Callable[[Any], None] | None = None
    ) -> tuple[np.ndarray, Outcome]:
        A, outcome = last_matrix.get(self.recipe, **self.resources, progress=progress)
        if announce and outcome["matrix_loads"]:
            announce(A)
        shown = {"progress": progress} if self.solver != "fbp" else {}
        try:
            result = getattr(solvers, self.solver)(A, self.sinogram, **self.settings, **shown)
        except solvers.Interrupted as interruption:
            result = interruption.result
        return result.image, outcome | {
            "compile_seconds": outcome["compile_seconds"] + result.costs.compile_seconds,
            "setup_seconds": result.costs.setup_seconds,
            "iteration_seconds": list(result.costs.iteration_seconds),
            "residuals": [step.residual for step in result.history],
            "stop_reason": result.stop_reason,
            "repaired": self.repaired,
        }


def _solve_on_worker(slab: Slab) -> tuple[int, np.ndarray, Outcome]:
    """Dask runs a slab on each of a worker's threads, and kills a worker that passes its limit."""
    from distributed import get_worker

    limit = get_worker().memory_manager.memory_limit
    budget = slab.resources["max_memory"] or (limit and int(limit * 0.4))
    slab.resources = slab.resources | {
        "n_jobs": slab.resources["n_jobs"] or 1,
        "max_memory": budget or None,
    }
    return slab.number, *slab.solve()


def solve_on_cluster(
    client: Any, slabs: Iterable[Slab]
) -> Iterator[tuple[int, np.ndarray, Outcome]]:
    """Keep each worker thread a slab ahead. A task carries its data, so any worker can redo it."""
    from distributed import as_completed

    running, most = as_completed(), 2 * max(sum(client.nthreads().values()), 1)
    for slab in slabs:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            running.add(client.submit(functools.partial(_solve_on_worker, slab), pure=False))
        if running.count() >= most:
            yield next(running).result()
    for future in running:
        yield future.result()


class Checkpoint:
    """Finished slabs, in a folder beside the output, from which a killed run goes on."""

    def __init__(self, output: Path, fingerprint: Any) -> None:
        self.folder = output.with_name(f"{output.name}.partial")
        self._stamp = hashlib.sha256(repr(fingerprint).encode()).hexdigest()[:16]
        for file in self.folder.glob("slab-*"):
            if not file.name.startswith(f"slab-{self._stamp}-"):
                file.unlink()  # of another input, or other settings

    def _path(self, number: int) -> Path:
        return self.folder / f"slab-{self._stamp}-{number}.npz"

    def save(self, number: int, image: np.ndarray, outcome: Outcome) -> None:
        with replacing(self._path(number)) as draft:
            np.savez(draft, image=image, outcome=json.dumps(outcome))

    def outcome(self, number: int) -> Outcome | None:
        """What a slab cost, if it is there and whole."""
        try:
            with zipfile.ZipFile(self._path(number)) as archive:
                if archive.testzip():
                    return None
            with np.load(self._path(number)) as slab:
                return json.loads(slab["outcome"].item())
        except (OSError, ValueError, KeyError, zipfile.BadZipFile):
            return None

    def volume(self, slices: int, per_slab: int) -> Lazy:
        """The slabs as one array, to be read a slice at a time."""

        @functools.lru_cache(maxsize=1)
        def load(number: int) -> np.ndarray:
            with np.load(self._path(number)) as slab:
                return slab["image"]

        def read(index: Index) -> np.ndarray:
            return np.array(
                [load(k // per_slab)[k % per_slab][index[1:]] for k in range(slices)[index[0]]]
            )

        return Lazy((slices, *load(0).shape[1:]), load(0).dtype, read)

    def remove(self) -> None:
        for path in self.folder.glob("slab-*"):
            path.unlink()
        for path in self.folder.glob(".sysmat-*"):
            shutil.rmtree(path)
        if not any(self.folder.iterdir()):
            self.folder.rmdir()
