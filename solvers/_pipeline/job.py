"""The reconstruction of one scan, from its settings to its slabs."""

import math
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import sysmat
from solvers._fbp import checked_views
from solvers._pipeline import arrays, coverage, emission, slabbing
from solvers._pipeline.checking import Check
from solvers._pipeline.direct import Direct
from solvers._pipeline.plan import Plan
from solvers._pipeline.recipe import (
    GivenRecipe,
    Matrix,
    Recipe,
    Resources,
    ScanRecipe,
)
from solvers._pipeline.settings import ARRAYS, Settings, is_file
from solvers._pipeline.slab import Slab
from solvers._pipeline.solver_choice import WIENER, SolverChoice
from sysmat import _geometry
from sysmat._geometry import Circular, ConeBeam
from sysmat._geometry.beams import counts
from sysmat._matrix.budget import read_budget
from sysmat._matrix.build import cache_folder
from sysmat._matrix.methods import NAMES, choose_method, passes_through_body
from sysmat._matrix.model import float_type
from sysmat._runtime import checks
from sysmat._runtime.memory import free_memory
from sysmat.io._read import read_array
from sysmat.io._source import Source

READING = (
    "key angles reverse layout values flat dark geometry open_beam remove_outliers "
    "interpolate_flats remove_stripes paganin beam_hardening tilt binning"
).split()
_OPAQUE = 15  # attenuation across an image; a patient has about 6
_NEARLY_LEVEL = 0.02  # the slope of rays, up to which FDK is exact enough to be checked
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_SAME_CENTER = 0.25  # bins, between the estimates for two files of one series


def open_scan(source: Any, settings: Settings) -> sysmat.io.Scan:
    reading = settings.given(*READING)
    if isinstance(source, sysmat.io.Scan):
        for name in reading:
            raise ValueError(f"the scan is read already: give {name} to sysmat.io.read")
        return source
    if settings.matrix is not None:
        reading.setdefault("angles", "0:360")  # only their number matters
    return sysmat.io.read(source, **reading)


class Job:
    """
    Attributes
    ----------
    geometry, solved : that of the image that is written, and of the one that is solved for. They
        are None if the user has brought a matrix.
    asked, settings : as the user gave them, and with the arrays that they stand for.
    slices, per_slab, slab_count : of the output.
    """

    def __init__(
        self, given: Any, scan: sysmat.io.Scan, settings: Settings, previous: sysmat.Geometry | None
    ) -> None:
        self._given, self.settings, self.dtype = given, settings, float_type(settings.dtype)
        self.asked, fields = settings, settings.geometry_fields()
        if settings.matrix is not None:
            fields = {"center": (scan.shape[2] - 1) / 2}
        self._budget = read_budget(settings.max_memory)
        self.source = Source(scan, fields, settings.center_row, settings.jobs, self._budget)
        if (unmasked := self.source.unmasked) is not None and settings.solver not in (
            "fbp",
            WIENER,
        ):
            scale = 1 if settings.weights is None else read_array(settings.weights)
            self.settings = settings = replace(settings, weights=unmasked * scale)
        self.scan = self.source.scan
        rows = settings.choose_rows(scan.shape[0])
        geometry = None if settings.matrix is not None else self._find_geometry(rows, previous)
        self.plan = plan = Plan(self.source, settings, geometry, rows)
        self.geometry, self.solver, self.solved = plan.geometry, plan.solver, plan.geometry
        if isinstance(plan.geometry, Circular):
            self.source.hint_at_rings()
            self.solved = plan.widening.geometry(coverage.padded(plan.geometry, plan.pads))

        self.is_volume = self.geometry is not None and len(self.geometry.image_shape) == 3
        stacked = max(len(plan.rows) // scan.binning, 1)
        self.slices = self.geometry.image_shape[0] if self.geometry and self.is_volume else stacked
        self.settings = settings = emission.with_arrays(
            settings, self.source, self.geometry, plan.rows
        )
        self.collimator = emission.choose_collimator(
            settings, self.source, self.slices, self.solver.name
        )
        self._is_coupled = bool(self.collimator and self.collimator.row_size)
        self._arrays = arrays.Arrays(
            settings, self.source, plan.rows, None if self.is_volume else stacked
        )
        self._choose_matrix()
        self._divide_memory()
        if self.geometry and "attenuation" in self._arrays:
            self._check_map(self.geometry)

    def _find_geometry(self, rows: range, previous: sysmat.Geometry | None) -> sysmat.Geometry:
        geometry = self.scan.geometry(rows=slice(rows.start, rows.stop))
        if self.source.seeks_center:
            return _kept_center(geometry, previous, self.scan.notes)
        return geometry

    def _choose_matrix(self) -> None:
        """FBP by interpolation needs a matrix only for its residual, and so only a few views."""
        settings, plan, (_, views, bins) = self.settings, self.plan, self.scan.shape
        self.by_matrix, self._views = True, None
        self.recipe: Recipe
        if self.solved is None:
            matrix = (
                Path(settings.matrix).absolute() if is_file(settings.matrix) else settings.matrix
            )
            shape = None if settings.size is None else counts("--size", settings.size, 2)
            self.recipe = GivenRecipe(matrix, shape, (views, bins // self.scan.binning), self.dtype)
            return
        method, symmetry = checks.choice("method", settings.method, NAMES), not settings.no_symmetry
        is_large = False
        if method == "auto":
            method, is_large = choose_method(self.solved, self.dtype, symmetry)
            if settings.has_physics or self.solver.needs_rows(self.solved):
                method = "line"
            if self._is_coupled:
                method = "rotation-bilinear"
            elif method != "line":
                self.scan.notes.append(
                    f"method {method}, as line would be large (else give --method)"
                )
            elif plan.steps:
                method = "joseph"  # on few views, line's own pattern would show
        if plan.window:
            is_named = self.solver.name == "fbp" and settings.method not in ("auto", "separable")
            self.by_matrix = is_named or method == "fourier"
            if not (self.by_matrix or plan.steps) and (is_large or self.is_volume):
                self._views = checked_views(views)
        self.recipe = ScanRecipe(self.solved, method, self.dtype, symmetry, self.collimator)

    def _check_map(self, geometry: sysmat.Geometry) -> None:
        """A map per centimetre on a grid in millimetres is the usual slip."""
        mu = self._arrays.part("attenuation", self.slices // 2, self.slices // 2 + 1)
        depth = np.sum(np.atleast_1d(mu), axis=-1).max() * np.ravel(geometry.pixel_size)[-1]
        if depth > _OPAQUE:
            unit = self.scan.unit or "unit of length"
            self.scan.notes.append(
                f"the map lets only exp(-{depth:.0f}) through: is it per {unit}?"
            )
        is_flat = not self._is_coupled and np.shape(mu)[-2:] == geometry.image_shape
        if (
            self.collimator
            and is_flat
            and (problem := passes_through_body(self.collimator, geometry, mu))
        ):
            self.scan.notes.append(problem)

    def _divide_memory(self) -> None:
        settings, solved, binning = self.settings, self.solved, self.scan.binning
        budget, rays = self._budget, math.prod(self.scan.shape[1:])
        pixels = math.prod(solved.image_shape) if solved else rays
        is_whole = self._is_coupled or settings.post_filter  # either runs across the slices
        if isinstance(solved, ConeBeam) and self._views is not None and not is_whole:
            division = slabbing.divide_cone(
                solved, binning, self.dtype, budget, bool(settings.scheduler)
            )
        elif solved and (self.is_volume or is_whole):
            room, count = (
                budget if settings.max_memory else free_memory(),
                1 if self.is_volume else self.slices,
            )
            slabbing.require_room(
                count * pixels,
                count * math.prod(solved.sinogram_shape),
                self.dtype,
                self.solver.name,
                room,
            )
            division = slabbing.Division(self.slices, 0)
        else:
            sizes, has_lanes = (
                (self.slices, pixels, rays * binning),
                self.recipe.method != "fourier",
            )
            division = slabbing.divide_stack(
                *sizes, self.dtype, budget, self.source.margin, has_lanes
            )
        self.per_slab = division.per_slab
        self.slab_count = math.ceil(self.slices / self.per_slab)
        is_ours = settings.max_memory or not settings.scheduler  # else each worker has its own
        self.resources = Resources(
            cache_folder(False if settings.no_cache else settings.cache) or False,
            settings.jobs,
            budget - division.reserved if is_ours else None,
        )

    def shared_recipe(self) -> Recipe | None:
        """That of the matrix that all slabs share, if they share one."""
        if self._arrays.is_stack("attenuation") or (self.is_volume and self._views is not None):
            return None
        has_map = "attenuation" in self._arrays
        return self._recipe(
            self.solved, self._arrays.part("attenuation", 0, 1) if has_map else None
        )

    def _recipe(self, geometry: sysmat.Geometry | None, attenuation: np.ndarray | None) -> Recipe:
        if isinstance(self.recipe, GivenRecipe) or geometry is None:
            return self.recipe
        if self._views is not None:
            geometry = _geometry.with_views(geometry, self._views)
        return replace(self.recipe, geometry=geometry, attenuation=attenuation)

    def settle_iterations(self, A: Matrix) -> None:
        """Where the slices of a stack would each stop on their own, let a few decide for all."""
        is_default = self.settings.solver is None and self.solver.arguments.get("stop") == (
            "periodogram",
        )
        if (
            self.is_volume
            or self.slices == 1
            or not is_default
            or self.settings.stop
            or self.settings.given(*ARRAYS)
            or self._is_coupled
        ):
            return
        runs = [self.solver.run(A, sinogram, False)[1] for sinogram in self.plan.sample[::3]]
        if any(run.stop_reason == "interrupted" for run in runs):
            raise KeyboardInterrupt
        count = max(round(np.median([len(run.residuals) for run in runs])), 1)
        self.solver = SolverChoice(self.solver.name, {"iterations": count})
        self.scan.notes.append(
            f"{count} iterations for every slice, as {len(runs)} of them call for"
        )

    def fingerprint(self) -> str:
        """A hash of everything on which the slabs depend."""
        import joblib

        paths = filter(Path.exists, self.settings.files_read(self._given))
        files = {
            f.resolve() for path in paths for f in (path.rglob("*") if path.is_dir() else [path])
        }
        stamps = [(str(f), f.stat().st_size, f.stat().st_mtime_ns) for f in sorted(files)]
        source = uuid.uuid4() if isinstance(self._given, sysmat.io.Scan) else self._given
        inputs = (source, stamps, self.plan.sample[0], self.settings.given(*READING, *ARRAYS))
        choices = (self.recipe, self.solver, self.by_matrix, self.settings.extend, self.source.tilt)
        return joblib.hash((inputs, choices, self.plan.rows, self.per_slab))[:16]

    def slab(self, number: int) -> Slab:
        plan, solved, binning = self.plan, self.solved, self.scan.binning
        first, end = number * self.per_slab, min((number + 1) * self.per_slab, self.slices)
        part = range(len(plan.rows)) if self.is_volume else range(first, end)
        if isinstance(solved, ConeBeam) and self.slab_count > 1:
            solved, part = slabbing.cone_slab(solved, first, end)
        rows = plan.rows[part.start * binning : part.stop * binning]
        data = self.scan.correct(slice(rows.start, rows.stop))

        given, pads = self._arrays.parts(first, end), plan.pads
        if self.settings.says("weights"):
            given["weights"] = self.source.statistical_weights(rows, data.sinogram)
        arguments, shape = (
            self.solver.arguments | given,
            self.geometry.image_shape if self.geometry else (),
        )
        if self.settings.extend and any(
            margins := emission.margins(self.collimator, data.sinogram)
        ):
            pads, shape, more = (margins, *pads), (self.slices, *shape), (margins, (0, 0), (0, 0))
            arguments = arrays.pad_rays(arguments, data.sinogram.shape, more)
            data = replace(data, sinogram=np.pad(data.sinogram, more))
        arguments = arrays.pad_images(arguments, shape, pads)
        mu = arguments.pop("attenuation", None)

        recipe: Recipe | None = self._recipe(solved, mu)
        check = self._check(solved)
        solver: SolverChoice | Direct = SolverChoice(self.solver.name, arguments)
        if plan.window and isinstance(solved, Circular):
            whole = self.solved if isinstance(self.solved, ConeBeam) else None
            solver = Direct(
                solved, whole, plan.widening, plan.window, self.dtype, self.by_matrix, plan.steps
            )
            recipe = None if self.is_volume and self._views is not None and not check else recipe
        crop = tuple(slice(before, -after or None) for before, after in pads)
        has_counts = self.scan.values == "counts"
        return Slab(
            number, recipe, self.resources, solver, data, crop, self._sigmas(), check, has_counts
        )

    def _sigmas(self) -> tuple[float, ...]:
        """Of the post-filter, in slices, rows and columns."""
        sizes = _geometry.grid_of(self.geometry).spacing if self.geometry else (1, 1)
        spacing = (self.source.slice_spacing, *sizes)[-3:]
        return tuple((self.settings.post_filter or 0) / _FWHM_PER_SIGMA / size for size in spacing)

    def _check(self, solved: sysmat.Geometry | None) -> Check | None:
        """None where a poor fit would say nothing, as after the user's own number of steps."""
        plan = self.plan
        is_ours = not self.settings.given(
            "iterations", "weights", "damping", "weight", "bounds", "mask", "post_filter"
        )
        if (
            not plan.is_whole
            or solved is None
            or not (plan.window or (is_ours and not self.settings.stop))
        ):
            return None
        if (self.scan.values == "counts" and not plan.window) or self._is_coupled:
            return None
        rows = slice(None)
        if isinstance(solved, ConeBeam) and plan.window and not plan.steps:
            within = coverage.rows_within(solved, plan.radius)
            level = _NEARLY_LEVEL * solved.source_to_detector / np.ravel(solved.bin_size)[0] + 1
            near = [row for row in within if abs(row - solved.center[0]) <= level]
            if not near:
                return None
            rows = slice(near[0], near[-1] + 1)
        is_stack = self._arrays.is_stack("attenuation")
        is_sample = (not plan.window or self.recipe.method == "fourier") and not is_stack
        return Check(
            self._views, rows, plan.widening.measured(solved.sinogram_shape[-1]), is_sample
        )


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
