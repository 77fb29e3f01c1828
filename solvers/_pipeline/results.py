"""What the main job gives back."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from sysmat import Geometry
from sysmat.io._read import read_array


@dataclass(frozen=True)
class JobCosts:
    """Wall time in seconds, as in `BuildCosts` and `SolveCosts`, added up over the slabs."""

    from_cache: bool = True
    build_seconds: float = 0.0
    store_seconds: float = 0.0
    load_seconds: float = 0.0
    compile_seconds: float = 0.0
    setup_seconds: float = 0.0
    iteration_seconds: tuple[float, ...] = ()

    def __add__(self, other: JobCosts) -> JobCosts:
        steps = itertools.zip_longest(
            self.iteration_seconds, other.iteration_seconds, fillvalue=0.0
        )
        return JobCosts(
            self.from_cache and other.from_cache,
            self.build_seconds + other.build_seconds,
            self.store_seconds + other.store_seconds,
            self.load_seconds + other.load_seconds,
            self.compile_seconds + other.compile_seconds,
            self.setup_seconds + other.setup_seconds,
            tuple(map(sum, steps)),
        )


@dataclass(frozen=True)
class Outcome:
    """How the solving of one slab went, or of several."""

    costs: JobCosts
    nnz: int
    nbytes: int
    mode: str
    matrix_loads: int
    stop_reason: str = ""
    residuals: tuple[float, ...] = ()
    residual: float | None = None
    repaired: int = 0


def combine(outcomes: Sequence[Outcome]) -> Outcome:
    """The residuals are those of the slab that ran longest, and the residual is the worst."""
    longest = max(outcomes, key=lambda outcome: (len(outcome.residuals), outcome.stop_reason))
    return Outcome(
        sum((outcome.costs for outcome in outcomes), JobCosts()),
        longest.nnz,
        longest.nbytes,
        longest.mode,
        sum(outcome.matrix_loads for outcome in outcomes),
        longest.stop_reason,
        longest.residuals,
        max((o.residual for o in outcomes if o.residual is not None), default=None),
        sum(outcome.repaired for outcome in outcomes),
    )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Reconstruction:
    """What `reconstruct` has made of one scan.

    Attributes
    ----------
    shape, geometry, unit : of the image, whose values are per that unit of length.
    outputs : the files that it was written to.
    notes : what was found, assumed and corrected, in words.
    input, scan_shape, values : the scan's name, its (rows, views, bins), and what it measured.
    center, center_row : as the flags take them, on the detector before any binning.
    method, nnz, nbytes, mode : of the matrix.
    solver, iterations, stop_reason, residuals : of the slab that ran longest.
    residual : ‖b − Ax‖ / ‖b‖ at the end.
    costs : JobCosts
    repaired, resumed_slabs, matrix_loads : how many values, slabs and times.
    """

    shape: tuple[int, ...]
    geometry: Geometry | None
    unit: str | None
    outputs: tuple[Path, ...]
    notes: tuple[str, ...]
    input: str
    scan_shape: tuple[int, int, int]
    values: str
    center: float | None
    center_row: float | None
    method: str
    nnz: int
    nbytes: int
    mode: str
    solver: str
    iterations: int
    stop_reason: str
    residuals: tuple[float, ...]
    residual: float | None
    costs: JobCosts
    repaired: int
    resumed_slabs: int
    matrix_loads: int
    _image: np.ndarray | Path | None = field(default=None)

    @cached_property
    def image(self) -> np.ndarray:
        """A slice or a volume. One that went to disk slab by slab is read when first asked for."""
        if self._image is None:
            raise ValueError("only a preview of the volume was written: give another output too")
        return read_array(self._image) if isinstance(self._image, Path) else self._image

    def __repr__(self) -> str:
        return f"<Reconstruction of {self.input}: {self.shape}, by {self.solver} on {self.method}>"
