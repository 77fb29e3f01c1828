"""Geometries as users state them, in flags and TOML files, and the defaults for what they omit."""

from __future__ import annotations

import difflib
import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sysmat._geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam, counts, describe
from sysmat._geometry.per_view import VectorGeometry
from sysmat._runtime import checks
from sysmat._runtime.files import naming, replacing
from sysmat.io._angles import Range
from sysmat.io._text import read_lines

FORMAT = 2  # the latest; a file is written in format 1 unless it has a z_offset
Fields = dict[str, Any]

_TYPES: dict[str, Any] = {
    "parallel": ParallelBeam,
    "fan": FanBeam,
    "cone": ConeBeam,
    "vectors": VectorGeometry,
}
_FAN_KEYS = ("source_to_axis", "source_to_detector", "detector")
_VECTOR_KEYS = ("sources", "directions", "detectors", "bin_steps", "row_steps")
_KEYS = (
    *("type", "angles", "angles_radians", "views", "bins", "bin_size", "center"),
    *("image_shape", "size", "pixel_size", "z_offset", "unit", *_FAN_KEYS, *_VECTOR_KEYS),
)
_RECORD_KEYS = ("format", "holds", "shape", "geometry", "notes", "settings", "costs")


def load_geometry(path: str | os.PathLike[str]) -> Geometry:
    """Read a geometry file, or the record that stands beside a result."""
    fields = read_fields(Path(path))
    with naming(path):
        return make_geometry(fields)


def save_geometry(path: str | os.PathLike[str], geometry: Geometry) -> None:
    """Write a geometry as TOML, so that it loads again bit for bit."""
    with replacing(Path(path)) as draft:
        write_record(draft, {"geometry": file_fields(geometry)})


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    import tomli_w

    text = tomli_w.dumps({"format": 2 if "z_offset" in record.get("geometry", {}) else 1, **record})
    path.write_text(text, encoding="utf-8", errors="backslashreplace")


def read_record(path: Path) -> Fields:
    with naming(path):
        lines = read_lines(path)
        for number, line in enumerate(lines):  # a title, which TOML would refuse
            if re.search(r"=|^\s*\[|^\s*[\w-]+\s*:", line) and not line.lstrip().startswith("#"):
                break
            lines[number] = ""
        record = _plain_keys(tomllib.loads("\n".join(_as_toml(line) for line in lines)))
        if checks.integer("format", record.get("format", FORMAT)) > FORMAT:
            raise ValueError(f"it has format {record['format']}, from a later sysmat")
        if not isinstance(record.get("geometry"), dict):
            record = {"geometry": {key: v for key, v in record.items() if key != "format"}}
        _refuse_unknown(record, _RECORD_KEYS)
        return record | {"geometry": _read_geometry(_plain_keys(record["geometry"]))}


def read_fields(path: Path) -> Fields:
    return dict(read_record(path)["geometry"])


def given_fields(geometry: str | os.PathLike[str] | Geometry | None) -> Fields:
    if isinstance(geometry, Geometry):
        return _read_geometry(file_fields(geometry))
    return read_fields(Path(geometry)) if geometry else {}


def _as_toml(line: str) -> str:
    """Mend a value that is plain to a reader but is not TOML: 0,25 or .5 or arc or 0:180."""
    match = re.fullmatch(r"(\s*[\w-]+\s*=\s*)([^\"'\[{#]+?)[\s;]*(#.*)?", line)
    if not match or match[2] in ("true", "false") or not match[2].strip():
        return line
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", match[2]):
        raise ValueError(f"in {line.strip()!r} the comma may mark decimals, thousands or a pair")
    if re.fullmatch(r"[+-]?\d+", match[2]):
        return f"{match[1]}{int(match[2])}"
    try:
        return f"{match[1]}{float(match[2].replace(',', '.'))}"
    except ValueError:
        return f"{match[1]}'{match[2]}'"


def _plain_keys(table: Mapping[str, Any]) -> Fields:
    plain = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(plain) < len(table):
        raise ValueError("a key is given twice, in different spellings")
    return plain


def _refuse_unknown(table: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
            raise ValueError(f"unknown key {key!r}; {hint}")


def _read_geometry(fields: Fields) -> Fields:
    if not fields:
        raise ValueError("it states no geometry")
    _refuse_unknown(fields, _KEYS)
    for pair in ({"angles", "angles_radians"}, {"size", "image_shape"}):
        if pair <= fields.keys():
            raise ValueError(f"give only one of {' and '.join(sorted(pair))}")
    for key in ("type", "detector", "center"):
        if isinstance(fields.get(key), str):
            fields[key] = re.sub(r"[ _-]?beam$", "", fields[key].strip().lower())
    if "size" in fields:
        fields["image_shape"] = fields.pop("size")
    if isinstance(text := fields.get("angles"), str):
        fields["angles"] = Range.parse(text)
        if fields["angles"] is None:
            raise ValueError(f'angles must be a list, "START:STOP" or "START..STOP", not {text!r}')
    elif "angles" in fields:
        fields["angles"] = np.deg2rad(checks.finite_array("angles", fields["angles"]))
    elif "angles_radians" in fields:
        fields["angles"] = checks.finite_array("angles_radians", fields.pop("angles_radians"))
    return fields


def file_fields(geometry: Geometry) -> Fields:
    """A geometry's fields as a file has them: angles in degrees, unless that would round them."""
    fields = describe(geometry)
    fields["type"] = next(name for name, kind in _TYPES.items() if type(geometry) is kind)
    if "angles" not in fields:
        return fields
    angles = np.array(fields.pop("angles"))
    degrees, count = np.rad2deg(angles), len(angles)
    start, last = round(degrees[0], 8), round(degrees[-1], 8)
    stop = round(degrees[0] + (degrees[-1] - degrees[0]) * count / max(count - 1, 1), 8)
    spans = (Range(start, stop, False), Range(start, last, True))
    for span in sorted(spans, key=lambda span: span.stop % 90 != 0):
        if start != last and np.array_equal(span.radians(count), angles):
            return fields | {"angles": str(span), "views": count}
    if np.array_equal(np.deg2rad(degrees.round(8)), angles):
        return fields | {"angles": degrees.round(8).tolist()}
    return fields | {"angles_radians": angles.tolist()}


def override(fields: Fields, changes: Mapping[str, Any]) -> Fields:
    """Lay changes over fields. A new size or pixel size alone keeps the field of view."""
    changes = {key: value for key, value in changes.items() if value is not None}
    _refuse_unknown(changes, _KEYS)
    merged, grid = fields | changes, {"image_shape", "pixel_size"}
    if grid <= fields.keys() and len(changed := grid & changes.keys()) == 1:
        merged["field_of_view"] = np.multiply(fields["image_shape"], fields["pixel_size"])
        del merged[(grid - changed).pop()]
    if "center" in changes and np.size(changes["center"]) < np.size(fields.get("center", 0)):
        merged["center"] = (fields["center"][0], changes["center"])  # a cone keeps its row
    if changes.get("type") == "parallel":
        merged = {
            key: value for key, value in merged.items() if key not in _FAN_KEYS or key in changes
        }
    elif (
        fields.get("type") == "parallel"
        and changes.keys() & set(_FAN_KEYS)
        and "type" not in changes
    ):
        del merged["type"]
    return merged


def beam_of(fields: Mapping[str, Any], has_rows: bool) -> str:
    if "type" in fields:
        return checks.choice("type", fields["type"], _TYPES)
    if fields.keys() & set(_VECTOR_KEYS):
        return "vectors"
    if not fields.keys() & set(_FAN_KEYS):
        return "parallel"
    return "cone" if has_rows and fields.get("detector") != "arc" else "fan"


def _require(fields: Mapping[str, Any], *keys: str) -> list[Any]:
    for key in keys:
        if key not in fields:
            raise ValueError(f"the geometry lacks {key} (--{key.replace('_', '-')})")
    return [fields[key] for key in keys]


def make_geometry(fields: Mapping[str, Any]) -> Geometry:
    """By default the image has a pixel for each bin, of a bin's size at the axis."""
    (bins,) = _require(fields, "bins")
    kind = beam_of(fields, np.size(bins) == 2)
    foreign = {
        "parallel": _FAN_KEYS + _VECTOR_KEYS,
        "vectors": (*_FAN_KEYS, "angles", "center", "bin_size"),
    }
    for key in fields.keys() & set(foreign.get(kind, _VECTOR_KEYS)):
        raise ValueError(f"a geometry of type {kind} has no {key}")
    if kind != "cone" and "z_offset" in fields:
        raise ValueError(f"a geometry of type {kind} has no z_offset")
    if kind == "vectors":
        _require(fields, "detectors", "bin_steps")
        if "field_of_view" not in fields:
            _require(fields, "image_shape", "pixel_size")
        axes = 2 + ("row_steps" in fields)
        shape, pixel_size = _fit_grid(fields, np.ones(axes), np.ones(axes))
        vectors: Fields = {key: fields.get(key) for key in _VECTOR_KEYS}
        return VectorGeometry(shape, pixel_size=pixel_size, bins=bins, **vectors)

    (angles,) = _require(fields, "angles")
    if isinstance(angles, Range):
        angles = angles.radians(checks.integer("views", *_require(fields, "views")))
    elif fields.get("views", np.size(angles)) != np.size(angles):
        raise ValueError(f"there are {np.size(angles)} angles, but {fields['views']} views")
    center = fields.get("center")
    if isinstance(center, list | tuple):
        center = tuple(None if place == "auto" else place for place in center)
    elif center == "auto":  # with no data to find it in
        center = None
    arguments = {
        "angles": angles,
        "bins": bins,
        "bin_size": fields.get("bin_size", 1.0),
        "center": center,
    }
    pixels = np.array(counts("bins", bins, 1 + (kind == "cone")), float)
    sizes = np.array(
        [
            checks.positive("bin_size", s)
            for s in checks.per_axis("bin_size", arguments["bin_size"], len(pixels))
        ]
    )
    if kind != "parallel":
        near, far = map(checks.positive, _FAN_KEYS, _require(fields, *_FAN_KEYS[:2]))
        arguments |= {"source_to_axis": near, "source_to_detector": far}
        sizes = sizes * near / far
        arguments["detector"] = fields.get("detector", "flat")
    if "z_offset" in fields:
        arguments["z_offset"] = fields["z_offset"]
    elif kind == "cone" and isinstance(center, list | tuple) and center[0] is not None:
        # The volume is centred on the source's plane.
        pixels[0] += abs(2 * center[0] + 1 - pixels[0])
    shape, pixel_size = _fit_grid(
        fields, np.append(pixels, pixels[-1]), np.append(sizes, sizes[-1])
    )
    return _TYPES[kind](shape, pixel_size=pixel_size, **arguments)


def _fit_grid(fields: Mapping[str, Any], pixels: np.ndarray, sizes: np.ndarray) -> tuple[Any, Any]:
    """The image's shape and pixel size, where the defaults are `pixels` and `sizes`.

    A volume that is given only the size of its slices gets as many as fill the field of view.
    """
    shape, pixel_size, axes = fields.get("image_shape"), fields.get("pixel_size"), len(pixels)
    extent = np.broadcast_to(fields.get("field_of_view", pixels * sizes), axes)
    given = () if shape is None else counts("size", shape, axes if np.size(shape) == axes else 2)
    if pixel_size is None:
        pixel_size = float(extent[-2:].max() / max(given[-2:])) if given else sizes.tolist()
    spacing = [
        checks.positive("pixel_size", s) for s in checks.per_axis("pixel_size", pixel_size, axes)
    ]
    filling = [math.ceil(round(count, 6)) for count in extent / spacing]
    return (*filling[: axes - len(given)], *given), pixel_size
