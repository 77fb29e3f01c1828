"""Open a scan: what its file states, with what the user says laid over it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysmat._geometry import Geometry
from sysmat._runtime import checks
from sysmat._runtime.files import naming
from sysmat.io._angles import Range, read_angles
from sysmat.io._corrections.chain import Options
from sysmat.io._formats import find
from sysmat.io._found import Found, check_size, whole
from sysmat.io._geometry_file import Fields, given_fields, override, read_record
from sysmat.io._layout import infer_layout, parse_layout
from sysmat.io._scan import Scan
from sysmat.io._write import record_path

Source = str | os.PathLike[str] | ArrayLike


def read(
    source: Source,
    *,
    key: str | None = None,
    angles: Source | None = None,
    layout: str | Sequence[str] | None = None,
    values: str | None = None,
    flat: Source | None = None,
    dark: Source | None = None,
    geometry: str | os.PathLike[str] | Geometry | None = None,
    open_beam: bool | None = None,
    reverse: bool = False,
    remove_outliers: bool = True,
    interpolate_flats: bool = True,
    remove_stripes: bool = False,
    paganin: float | Sequence[float] | None = None,
    beam_hardening: Sequence[float] | None = None,
    tilt: float | str | None = None,
    binning: int = 1,
) -> Scan:
    """Open a scan. What the file states needs no argument, and an argument overrides it.

    Parameters
    ----------
    source : file, folder of projections, or array
    key : the data's name in a container, a series in a folder, or an energy window.
    angles : an array of radians; "0:180" or "0..180" in degrees; a file; or a name in the
        container.
    layout : the order of the axes, such as "views,bins" or "views,rows,bins".
    values : "intensity", "integrals" or "counts".
    flat, dark : a file, a folder or an array with one frame or more.
    geometry : a geometry, or its file.
    open_beam : divide each view by its edge bins; by default where they see air that does not read
        1, or that varies from view to view.
    reverse : negate the angles, for a scan that turned the other way.
    remove_outliers : interpolate over readings that are far too bright, also in flats and darks.
    interpolate_flats : follow a beam that changes between flats taken before and after.
    remove_stripes : even out the bins' responses, which would give rings.
    paganin : (δ/β, energy in keV, millimetres from sample to detector), or a length in bins.
        Paganin's filter, which turns the fringes of phase contrast into density.
    beam_hardening : (c₁, c₂, ...) turn each line integral p into c₁·p + c₂·p² + ...
    tilt : degrees by which the axis leans toward higher bins in higher rows; or "auto".
    binning : merge so many bins, and rows, into one.

    Examples
    --------
    >>> scan = read([[1000, 135, 1000]], angles=[0.0], flat=[1000] * 3)
    >>> scan.correct().sinogram.round(2) + 0
    array([[[0., 2., 0.]]], dtype=float32)
    """
    options = Options(
        open_beam,
        remove_outliers,
        interpolate_flats,
        remove_stripes,
        _read_paganin(paganin),
        _read_polynomial(beam_hardening),
        tilt if tilt in (None, "auto") else checks.number("tilt", tilt),
        checks.integer("binning", binning),
    )
    name = name_of(source)
    found = _find(source, key)
    if isinstance(source, str | os.PathLike):
        _add_record(Path(source), found)
    fields = override(found.stated, given_fields(geometry))
    if flat is not None:
        found.flats, found.flat_places = open_array(flat), None
    if dark is not None:
        found.darks = open_array(dark)
    if values is not None:
        found.values = checks.choice("values", values, ("intensity", "integrals", "counts"))
    if flat is not None or dark is not None:
        if values not in (None, "intensity"):
            raise ValueError(f"flats and darks apply to intensities, but the values are {values}")
        found.values = "intensity"

    with naming(name):
        shape = tuple(found.data.shape)
        if len(shape) not in (2, 3):
            raise ValueError(f"a scan has 2 or 3 axes, but the data have shape {shape}")
        chosen = _choose_angles(found, fields, angles)
        count = fields.get("views") if isinstance(chosen, Range) else len(chosen)
        if layout is not None:
            found.layout = parse_layout(layout, shape)
        found.layout = found.layout or infer_layout(found.data, count, found.notes)
        views = shape[found.layout.index("views")]
        if count not in (None, views):
            raise ValueError(f"there are {count} angles, but {views} views{_hint(chosen, views)}")
        fields["angles"] = chosen.radians(views) if isinstance(chosen, Range) else chosen
        if angles is not None or reverse:
            found.may_reverse = False
        if reverse:
            fields["angles"] = 0 - fields["angles"]
            found.notes.append("reversed the angles")
        return Scan(name, found, fields, options)


def _read_paganin(given: Any) -> tuple[float, ...] | None:
    if given is None:
        return None
    if np.size(given) not in (1, 3):
        raise ValueError(
            f"--paganin takes DELTA/BETA,KEV,MILLIMETRES or a length in bins, not {given}"
        )
    return tuple(checks.positive("paganin", value) for value in np.ravel(given).tolist())


def _read_polynomial(given: Any) -> tuple[float, ...] | None:
    if given is None:
        return None
    if np.size(given) < 2:
        raise ValueError(
            f"--beam-hardening takes the terms of p, p² and so on, such as 1,0.1; not {given}"
        )
    return tuple(checks.number("beam_hardening", value) for value in np.ravel(given).tolist())


def open_array(source: Source) -> Any:
    """An image or a stack, in memory or in a file, to be read in parts."""
    return _find(source).data


def read_array(source: Source) -> np.ndarray:
    with naming(name_of(source)):
        return whole(open_array(source))


def name_of(source: object) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "the array"


def _find(source: Source, key: str | None = None) -> Found:
    if not isinstance(source, str | os.PathLike):
        found = Found(checks.real_array("the data", source))
        check_size(found.data.shape)
        return found
    found = find(Path(source), key)
    if np.dtype(found.data.dtype).kind not in "biuf":
        raise ValueError(f"{source}: it must hold real numbers, not {found.data.dtype}")
    return found


def _add_record(path: Path, found: Found) -> None:
    """Take what `sysmat simulate` wrote beside its sinogram."""
    if not path.name or not record_path(path).is_file():
        return
    record, shape = read_record(record_path(path)), list(found.data.shape)
    if record.get("holds") == "sinogram" and record.get("shape") == shape:
        found.stated, found.values = record["geometry"], "integrals"
        found.layout = ("rows", "views", "bins")[-len(shape) :]
        found.notes.append(f"geometry from {record_path(path).name}")


def _choose_angles(found: Found, fields: Fields, given: Any) -> np.ndarray | Range:
    if given is not None:
        fields.pop("views", None)
    elif "angles" in fields:
        return fields["angles"]
    elif "detectors" in fields:
        return np.full(
            len(fields["detectors"]), np.nan
        )  # vectors only tell how many views there are
    elif found.angles is not None:
        return found.angles
    elif found.angle_key or len(found.angle_files) == 1:
        given = found.angle_key or found.angle_files[0]
        found.notes.append(f"angles from {given}")
    else:
        raise ValueError(f"{found.no_angles}: give --angles, such as 0:180, 0..360 or a file")
    if not isinstance(given, str | os.PathLike):
        return checks.finite_array("angles", given).astype(float).ravel()
    angles = Range.parse(given) or found.named_angles(given) if isinstance(given, str) else None
    return angles_from_file(Path(given), found.notes) if angles is None else angles


def angles_from_file(path: Path, notes: list[str]) -> np.ndarray:
    if not path.is_file():
        raise ValueError(f"--angles must be START:STOP, START..STOP or a file, and {path} is none")
    with naming(path):
        return read_angles(path, notes)


def _hint(angles: np.ndarray | Range, views: int) -> str:
    """Lists often repeat their ends for the flats and darks."""
    if isinstance(angles, Range):
        return ""
    degrees = np.rad2deg(angles)
    if 1 + np.count_nonzero(np.abs(np.diff(degrees)) > 1e-2) != views:
        return ""
    return f"; without its repeats the list is about --angles {degrees[0]:g}..{degrees[-1]:g}"
