"""Turn the shared options into geometries and into arguments of `sysmat.build`."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import sysmat
from sysmat._geometry.beams import Geometry
from sysmat._matrix.system import MODES
from sysmat._runtime.files import naming
from sysmat._runtime.memory import format_bytes
from sysmat._store.cache import cache_folder
from sysmat.io._angles import Range
from sysmat.io._formats import find
from sysmat.io._found import whole
from sysmat.io._geometry_file import beam_of, make_geometry, override, read_fields
from sysmat.io._read import angles_from_file
from sysmat_cli._options import GEOMETRY_FIELDS
from sysmat_cli._terminal import say

Options = Mapping[str, Any]
_SIZE, _VIEWS = 256, 180


def geometry_flags(options: Options) -> dict[str, Any]:
    return {name: options[name] for name in GEOMETRY_FIELDS}


def stated_geometry(options: Options) -> Geometry:
    """The geometry from the flags and a geometry file alone, with defaults for a simulation."""
    flags, notes = (
        geometry_flags(options) | {name: options[name] for name in ("views", "bins")},
        list[str](),
    )
    fields = read_fields(options["geometry"]) if options["geometry"] else {}
    if text := options["angles"]:
        flags["angles"] = Range.parse(text) or angles_from_file(Path(text), notes)
        if not isinstance(flags["angles"], Range):
            fields.pop("views", None)
    fields = override(fields, flags)
    for note in notes:
        say(f"note: {note}")
    kind = beam_of(
        fields, np.size(fields.get("bins", 0)) == 2 or np.size(fields.get("image_shape", 0)) == 3
    )
    if kind != "vectors":
        if isinstance(
            fields.setdefault("angles", Range(0, 180 if kind == "parallel" else 360, False)), Range
        ):
            fields.setdefault("views", _VIEWS)
        if "bins" not in fields:
            fields["bins"] = _bins_to_cover(fields, kind)
        if options["center_row"] is not None:
            fields["center"] = (
                options["center_row"],
                np.ravel([fields.get("center")]).tolist()[-1],
            )
    return saved(make_geometry(fields | {"type": kind}), options)


def _bins_to_cover(fields: dict[str, Any], kind: str) -> Any:
    """Enough bins for the image's width: one for each pixel, unless both have a stated size."""
    shape = np.ravel(fields.setdefault("image_shape", _SIZE))
    lengths = shape * np.ravel(fields.get("pixel_size", 1.0))
    pixels = np.array([shape[0], shape[-2:].max()])
    if "pixel_size" in fields:
        magnification = fields.get("source_to_detector", 1) / (fields.get("source_to_axis") or 1)
        needed = np.array([lengths[0], lengths[-2:].max()]) * magnification
        pixels = needed / fields.setdefault("bin_size", float(needed[1] / pixels[1]))
    rows, bins = (math.ceil(round(count, 6)) for count in pixels.tolist())
    return (rows, bins) if kind == "cone" else bins


def saved(geometry: Geometry, options: Options) -> Geometry:
    if options["save_geometry"]:
        sysmat.io.save_geometry(options["save_geometry"], geometry)
    return geometry


def open_array(path: Path) -> Any:
    """An image or a stack in a file, to be read in parts."""
    return find(path).data


def read_array(path: Path) -> np.ndarray:
    with naming(path):
        return whole(open_array(path))


def model_arguments(options: Options, orbit_radius: float | None = None) -> dict[str, Any]:
    """Arguments of both `build` and `estimate`, but for the attenuation."""
    collimator = None
    if options["collimator"] is not None:
        radius = options["orbit_radius"] or orbit_radius
        if np.size(options["collimator"]) != 2 or radius is None:
            raise ValueError(
                "--collimator takes FWHM,SLOPE, and needs --orbit-radius unless the file states it"
            )
        fwhm, slope = options["collimator"]
        collimator = sysmat.Collimator(orbit_radius=radius, fwhm=fwhm, slope=slope)
    elif options["orbit_radius"] is not None:
        raise ValueError("--orbit-radius applies only with --collimator")
    symmetry = not options["no_symmetry"]
    return {
        "method": options["method"],
        "dtype": options["dtype"],
        "symmetry": symmetry,
        "collimator": collimator,
    }


def resource_arguments(options: Options) -> dict[str, Any]:
    """The arguments of `build` that do not change the matrix."""
    if options["no_cache"] and (options["cache"] or options.get("scheduler")):
        raise ValueError("--no-cache goes with neither --cache nor --scheduler")
    cache = cache_folder(False if options["no_cache"] else options["cache"])
    return {"cache": cache or False, "n_jobs": options["jobs"], "max_memory": options["max_memory"]}


def whole_model(options: Options) -> dict[str, Any]:
    attenuation = read_array(options["attenuation"]) if options["attenuation"] else None
    return model_arguments(options) | {"attenuation": attenuation}


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """A Dask client, on which builds then run; or None without an address."""
    if address is None:
        yield None
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install sysmat with its extra [dask]") from None
    with Client(address, timeout=20) as client, joblib.parallel_config(backend="dask"):
        yield client


def report_mode(A: Any) -> None:
    if A.mode != "memory":
        kept = format_bytes(A.nbytes)
        say(f"note: the matrix does not fit the memory budget: {kept} is kept, and {MODES[A.mode]}")
