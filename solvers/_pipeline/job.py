"""The reconstruction of one scan, from its settings to its slabs."""

import copy
import math
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import sysmat
from solvers._pipeline.recipe import GivenRecipe, Recipe, Resources, ScanRecipe, make_collimator
from solvers._pipeline.settings import Settings, is_file
from solvers._pipeline.slab import Slab
from solvers._pipeline.solver_choice import SolverChoice, choose_solver
from sysmat import _geometry
from sysmat._geometry.beams import counts
from sysmat._matrix.budget import read_budget
from sysmat._matrix.build import cache_folder
from sysmat._matrix.methods import choose_method
from sysmat._matrix.model import float_type
from sysmat._runtime.files import naming
from sysmat.io._found import whole
from sysmat.io._read import name_of, open_array
from sysmat.io._scan import states_center

READING = "key angles layout values flat dark geometry open_beam remove_stripes binning".split()
_MOST_SLICES = 16  # in a slab: they fill the vector lanes
_VECTORS_PER_SLICE = 12  # images and sinograms, while a slice is corrected and solved
_OPAQUE = 15  # attenuation across an image; a patient has about 6
_SAME_CENTER = 0.25  # bins, between the estimates for two files of one series


class Job:
    """
    Attributes
    ----------
    geometry : None if the user has brought a matrix.
    slices, per_slab, slab_count : of the output. A cone's volume is one slice, in this count.
    """

    recipe: Recipe

    def __init__(self, source: Any, settings: Settings, previous: sysmat.Geometry | None) -> None:
        self.source, self.settings, self.dtype = source, settings, float_type(settings.dtype)
        reading = settings.given(*READING)
        if isinstance(source, sysmat.io.Scan):
            for name in reading:
                raise ValueError(f"the scan is read already: give {name} to sysmat.io.read")
            self.scan = scan = copy.copy(source)
            scan.notes = list(source.notes)
        else:
            if settings.matrix is not None:
                reading.setdefault("angles", "0:360")  # only their number matters
            self.scan = scan = sysmat.io.read(source, **reading)
        self.rows, self.binning = settings.choose_rows(scan.shape[0]), scan.binning
        self.solver = choose_solver(settings, scan.values)
        self._arrays = _open_arrays(settings)
        self.geometry = None if settings.matrix is not None else self._find_geometry(previous)
        self.recipe = self._make_recipe()
        self._is_volume = self.geometry is not None and len(self.geometry.image_shape) == 3
        self.slices = 1 if self._is_volume else max(len(self.rows) // self.binning, 1)
        self._divide_memory()
        if self.geometry and "attenuation" in self._arrays:
            self._check_map(self.geometry)

    def _find_geometry(self, previous: sysmat.Geometry | None) -> sysmat.Geometry:
        settings, rows = self.settings, slice(self.rows.start, self.rows.stop)
        fields = settings.geometry_fields()
        geometry = self.scan.geometry(rows=rows, center_row=settings.center_row, **fields)
        if settings.center == "auto" or (settings.center is None and not states_center(self.scan)):
            geometry = _kept_center(geometry, previous, self.scan.notes)
        if settings.save_geometry:
            sysmat.io.save_geometry(settings.save_geometry, geometry)
        return geometry

    def _make_recipe(self) -> Recipe:
        settings, (_, views, bins) = self.settings, self.scan.shape
        if self.geometry is None:
            matrix = settings.matrix
            matrix = Path(matrix).absolute() if is_file(matrix) else matrix
            shape = None if settings.size is None else counts("--size", settings.size, 2)
            return GivenRecipe(matrix, shape, (views, bins // self.binning), self.dtype)
        blur = make_collimator(settings.collimator, settings.orbit_radius, self.scan.orbit_radius)
        method, symmetry = settings.method, not settings.no_symmetry
        if method == "auto":
            has_physics = blur or settings.attenuation is not None
            is_free = not (has_physics or self.solver.needs_rows(self.geometry))
            method = choose_method(self.geometry, self.dtype, symmetry) if is_free else "line"
            if method != "line":
                self.scan.notes.append(
                    f"method {method}, as line would be large (else give --method)"
                )
        return ScanRecipe(self.geometry, method, self.dtype, symmetry, blur)

    def _check_map(self, geometry: sysmat.Geometry) -> None:
        """A map per centimetre on a grid in millimetres is the usual slip."""
        mu = self._part("attenuation", self.slices // 2, self.slices // 2 + 1)
        depth = mu.sum(axis=-1).max() * np.ravel(geometry.pixel_size)[-1]
        if depth > _OPAQUE:
            unit = self.scan.unit or "unit of length"
            self.scan.notes.append(
                f"the map lets only exp(-{depth:.0f}) through: is it per {unit}?"
            )

    def _divide_memory(self) -> None:
        settings = self.settings
        budget, rays = read_budget(settings.max_memory), math.prod(self.scan.shape[1:])
        pixels = math.prod(self.geometry.image_shape) if self.geometry else rays
        each = _VECTORS_PER_SLICE * self.dtype.itemsize * (pixels + rays * self.binning)
        # A power of two, so that a run that resumes with a little more or less memory agrees.
        fitting = 2 ** int(math.log2(max(budget / 3 / each, 1)))
        self.per_slab = min(fitting, _MOST_SLICES, self.slices)
        self.slab_count = math.ceil(self.slices / self.per_slab)
        is_ours = settings.max_memory or not settings.scheduler  # else each worker has its own
        self.resources = Resources(
            cache_folder(False if settings.no_cache else settings.cache) or False,
            settings.jobs,
            budget - (self.per_slab - 1) * each if is_ours else None,
        )

    def fingerprint(self) -> str:
        """A hash of everything on which the slabs depend."""
        import joblib

        named = self.settings.given("flat", "dark", "matrix", *self._arrays).values()
        paths = [Path(value) for value in (self.source, *named) if is_file(value)]
        files = [
            f for path in paths for f in (sorted(path.rglob("*")) if path.is_dir() else [path])
        ]
        stamps = [
            (str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns)
            for f in files
            if f.is_file() and ".partial" not in str(f.parent)
        ]
        sample = self.scan.correct(slice(self.rows.start, self.rows.start + 1)).sinogram
        source = uuid.uuid4() if isinstance(self.source, sysmat.io.Scan) else self.source
        inputs = (source, stamps, sample, self.settings.given(*READING, *self._arrays))
        return joblib.hash((inputs, self.recipe, self.solver, self.rows, self.per_slab))[:16]

    def slab(self, number: int) -> Slab:
        first, end = number * self.per_slab, min((number + 1) * self.per_slab, self.slices)
        rows = (
            self.rows if self._is_volume else self.rows[first * self.binning : end * self.binning]
        )
        corrected = self.scan.correct(slice(rows.start, rows.stop))
        arrays = {name: self._part(name, first, end) for name in self._arrays}
        recipe = self._with_map(arrays.pop("attenuation", None))
        solver = SolverChoice(self.solver.name, self.solver.arguments | arrays)
        return Slab(number, recipe, self.resources, solver, corrected.sinogram, corrected.repaired)

    def _with_map(self, attenuation: np.ndarray | None) -> Recipe:
        if isinstance(self.recipe, GivenRecipe):
            return self.recipe
        return replace(self.recipe, attenuation=attenuation)

    def _part(self, name: str, first: int, end: int) -> np.ndarray:
        """An array's share for some slices. A stack may cover the chosen rows, or all of them."""
        array = self._arrays[name]
        with naming(name_of(getattr(self.settings, name))):
            if self._is_volume or len(array.shape) != 3:
                return whole(array)
            if array.shape[0] == 1:
                return whole(array)[0]
            if array.shape[0] != self.slices:
                if array.shape[0] != self.scan.shape[0] or self.binning > 1:
                    raise ValueError(
                        f"--{name} has {array.shape[0]} slices, but there are "
                        f"{self.slices} to reconstruct"
                    )
                first, end = first + self.rows.start, end + self.rows.start
            return np.asarray(array[slice(first, end), slice(None), slice(None)])

    def shared_recipe(self) -> Recipe | None:
        """That of the matrix that all slabs share, if they share one."""
        if (maps := self._arrays.get("attenuation")) is None:
            return self.recipe
        is_stack = len(maps.shape) == 3 and maps.shape[0] > 1 and not self._is_volume
        return None if is_stack else self._with_map(self._part("attenuation", 0, 1))


def _open_arrays(settings: Settings) -> dict[str, Any]:
    given = settings.given("x0", "weights", "background", "attenuation")
    if isinstance(text := given.get("background"), str) and not Path(text).exists():
        try:
            given["background"] = float(text)
        except ValueError:
            raise ValueError(
                f"--background must be a number or a file, and {text} is neither"
            ) from None
    return {name: open_array(value) for name, value in given.items()}


def _kept_center(
    geometry: sysmat.Geometry, previous: sysmat.Geometry | None, notes: list[str]
) -> sysmat.Geometry:
    """The last file's geometry, if the centre that was found is all that differs, and barely."""
    if not isinstance(previous, _geometry.Circular) or not isinstance(geometry, type(previous)):
        return geometry
    is_near = np.abs(np.subtract(previous.center, geometry.center)).max() <= _SAME_CENTER
    if is_near and _geometry.replace(geometry, center=previous.center) == previous != geometry:
        notes.append("that is the last file's centre, near enough: keeping it, and the matrix")
        return previous
    return geometry
