"""The reconstruction of one scan, from its options to its slabs."""

import dataclasses
import inspect
import math
from pathlib import Path
from typing import Any

import numpy as np

import solvers
import sysmat
from sysmat._geometry.beams import Circular, counts
from sysmat._matrix.budget import read_budget
from sysmat._runtime.files import naming
from sysmat.io._found import whole
from sysmat_cli import _arguments
from sysmat_cli._arguments import Options
from sysmat_cli._slabs import Slab

_READING = (
    "key",
    "angles",
    "layout",
    "values",
    "flat",
    "dark",
    "geometry",
    "open_beam",
    "remove_stripes",
    "binning",
)
_SOLVING = (
    "iterations",
    "stop",
    "relaxation",
    "order",
    "seed",
    "block_size",
    "subsets",
    "background",
    "damping",
    "weight",
    "filter",
    "bounds",
    "x0",
    "weights",
)
_RULES = {
    "residual": solvers.ResidualChange,
    "image": solvers.ImageChange,
    "discrepancy": solvers.Discrepancy,
    "periodogram": solvers.Periodogram,
}
_UNTUNED = {"iterations": 30, "stop": ("periodogram",)}  # CGLS then stops before it fits the noise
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

    def __init__(self, path: Path, options: Options, previous: Any, run: str) -> None:
        self.path, self._options = path, options
        reading = {name: options[name] for name in _READING}
        if options["matrix"]:
            if options["attenuation"] or options["collimator"] or options["method"] != "line":
                raise ValueError(
                    "--matrix takes the place of --method, --attenuation and --collimator"
                )
            reading["angles"] = reading["angles"] or "0:360"  # only their number matters
        self.scan = scan = sysmat.io.read(path, **reading)
        first, end = options["rows"] or (None, None)
        if (
            max(abs(first or 0), abs(end or 0)) > scan.shape[0]
            or not range(scan.shape[0])[first:end]
        ):
            raise ValueError(f"--rows must lie within the scan's rows, 0:{scan.shape[0]}")
        self._rows = range(scan.shape[0])[first:end]
        self.solver = options["solver"] or ("osem" if scan.values == "counts" else "cgls")
        self.settings = self._read_settings()
        self._files = {
            name: _arguments.open_array(Path(options[name]))
            for name in ("x0", "weights", "background", "attenuation")
            if isinstance(options[name], Path) or (options[name] and Path(options[name]).exists())
        }

        binning = options["binning"]
        self._sinogram_shape: tuple[int, ...] = (scan.shape[1], scan.shape[2] // binning)
        self._recipe: dict[str, Any] = {"run": run}
        self.geometry: Any = None
        if options["matrix"]:
            shape = options["image_shape"] and counts("--size", options["image_shape"], 2)
            self._recipe |= {
                "matrix": options["matrix"].absolute(),
                "image_shape": shape,
                "sinogram_shape": self._sinogram_shape,
                "dtype": options["dtype"],
            }
        else:
            self.geometry = _arguments.saved(self._find_geometry(previous), options)
            self._recipe |= {
                "geometry": self.geometry,
                **_arguments.model_arguments(options, scan.orbit_radius),
            }
        self._is_volume = self.geometry is not None and len(self.geometry.image_shape) == 3
        self.slices = 1 if self._is_volume else max(len(self._rows) // binning, 1)
        self._divide_memory()
        if "attenuation" in self._files:
            self._check_map()

    def _check_map(self) -> None:
        """A map per centimetre on a grid in millimetres is the usual slip."""
        mu = self._part("attenuation", self.slices // 2, self.slices // 2 + 1)
        depth = mu.sum(axis=-1).max() * np.ravel(self.geometry.pixel_size)[-1]
        if depth > _OPAQUE:
            unit = self.scan.unit or "unit of length"
            self.scan.notes.append(
                f"the map lets only exp(-{depth:.0f}) through: is it per {unit}?"
            )

    def _find_geometry(self, previous: Any) -> Any:
        options, rows = self._options, slice(self._rows.start, self._rows.stop)
        geometry: Any = self.scan.geometry(
            rows=rows, center_row=options["center_row"], **_arguments.geometry_flags(options)
        )
        was_sought = self.scan.notes and self.scan.notes[-1].startswith("centre")
        if was_sought and type(previous) is type(geometry) and isinstance(previous, Circular):
            is_near = np.abs(np.subtract(previous.center, geometry.center)).max() <= _SAME_CENTER
            if (
                is_near
                and dataclasses.replace(geometry, center=previous.center) == previous != geometry
            ):
                self.scan.notes.append(
                    "that is the last file's centre, near enough: keeping it, and the matrix"
                )
                return previous
        return geometry

    def _read_settings(self) -> dict[str, Any]:
        """The solver's arguments as they are recorded: numbers, words and file names."""
        accepted = inspect.signature(getattr(solvers, self.solver)).parameters
        given = {
            name: self._options[name] for name in _SOLVING if self._options[name] not in (None, ())
        }
        for name in given:
            if name not in accepted:
                raise ValueError(
                    f"--{name.replace('_', '-')} does not apply to --solver {self.solver}"
                )
        defaults = {
            name: p.default
            for name, p in accepted.items()
            if name in _SOLVING and p.default is not None
        }
        for text in given.get("stop", ()):
            _read_rule(text)
        if self.solver == "cgls" and not given.keys() & {"iterations", "stop", "damping"}:
            defaults |= _UNTUNED
        return defaults | given

    def _divide_memory(self) -> None:
        self._resources = _arguments.resource_arguments(self._options)
        budget, rays = read_budget(self._resources["max_memory"]), math.prod(self.scan.shape[1:])
        pixels = math.prod(self.geometry.image_shape) if self.geometry else rays
        each = (
            _VECTORS_PER_SLICE
            * np.dtype(self._options["dtype"]).itemsize
            * (pixels + rays * self._options["binning"])
        )
        # A power of two, so that a run that resumes with a little more or less memory agrees.
        self.per_slab = min(
            2 ** int(math.log2(max(budget / 3 / each, 1))), _MOST_SLICES, self.slices
        )
        self.slab_count = math.ceil(self.slices / self.per_slab)
        if self._resources["max_memory"] or not self._options["scheduler"]:
            self._resources["max_memory"] = budget - (self.per_slab - 1) * each

    def fingerprint(self) -> Any:
        """Everything on which the slabs depend."""
        names = ("flat", "dark", "matrix", *self._files)
        paths = [self.path, *(Path(self._options[name]) for name in names if self._options[name])]
        files = [
            file
            for path in paths
            for file in (sorted(path.rglob("*")) if path.is_dir() else [path])
        ]
        stamps = [
            (str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns)
            for f in files
            if f.is_file() and ".partial" not in str(f.parent)
        ]
        sample = self.scan.correct(slice(self._rows.start, self._rows.start + 1)).sinogram.tobytes()
        recipe = {name: value for name, value in self._recipe.items() if name != "run"}
        described = self.geometry and self.geometry._describe()
        reading = [self._options[name] for name in _READING]
        return (
            stamps,
            sample,
            recipe,
            described,
            reading,
            self._rows,
            self.per_slab,
            self.solver,
            self.settings,
        )

    def slab(self, number: int) -> Slab:
        first, end = number * self.per_slab, min((number + 1) * self.per_slab, self.slices)
        binning = self._options["binning"]
        rows = self._rows if self._is_volume else self._rows[first * binning : end * binning]
        corrected = self.scan.correct(slice(rows.start, rows.stop))
        arrays = {name: self._part(name, first, end) for name in self._files}
        recipe, settings = dict(self._recipe), dict(self.settings)
        if "attenuation" in arrays:
            recipe["attenuation"] = arrays.pop("attenuation")
        if "stop" in settings:
            settings["stop"] = [_read_rule(text) for text in settings["stop"]]
        if "background" in settings and "background" not in arrays:
            try:
                settings["background"] = float(settings["background"])
            except ValueError:
                raise ValueError(
                    "--background must be a number or a file, and "
                    f"{settings['background']} is neither"
                ) from None
        sinogram = corrected.sinogram[None] if self._is_volume else corrected.sinogram
        return Slab(
            number,
            recipe,
            self._resources,
            self.solver,
            settings | arrays,
            sinogram,
            corrected.repaired,
        )

    def _part(self, name: str, first: int, end: int) -> np.ndarray:
        """A file's share for some slices. A stack may cover the chosen rows, or all the scan's."""
        array = self._files[name]
        with naming(self._options[name]):
            if self._is_volume or len(array.shape) != 3:
                return whole(array)
            if array.shape[0] == 1:
                return whole(array)[0]
            if array.shape[0] != self.slices:
                if array.shape[0] != self.scan.shape[0] or self._options["binning"] > 1:
                    raise ValueError(
                        f"--{name} has {array.shape[0]} slices, but there are "
                        f"{self.slices} to reconstruct"
                    )
                first, end = first + self._rows.start, end + self._rows.start
            return np.asarray(array[slice(first, end), slice(None), slice(None)])

    def shared_matrix(self) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """The recipe and resources of the matrix that all slabs share, if they share one."""
        maps = self._files.get("attenuation")
        if maps is not None and len(maps.shape) == 3 and maps.shape[0] > 1:
            return None
        shared = {} if maps is None else {"attenuation": self._part("attenuation", 0, 1)}
        return self._recipe | shared, self._resources


def _read_rule(text: str) -> Any:
    name, _, value = text.partition(":")
    number = int if name == "periodogram" else float
    try:
        return _RULES[name](number(value)) if value else _RULES[name]()
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            "--stop must be residual[:TOL], image[:TOL], discrepancy:NOISE or periodogram, "
            f"with a number above 0; not {text!r}"
        ) from None
