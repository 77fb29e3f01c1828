"""Geometries as users state them, in flags and TOML files, and the defaults for what they omit."""

import difflib
import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sysmat import _checks
from sysmat._geometry import FanBeam, Geometry, ParallelBeam
from sysmat.io._angles import Range
from sysmat.io._files import naming, replacing
from sysmat.io._text import read_lines

FORMAT = 1
Fields = dict[str, Any]

_TYPES: dict[str, type[Geometry]] = {"parallel": ParallelBeam, "fan": FanBeam}
_FAN_KEYS = ("source_to_axis", "source_to_detector", "detector")
_KEYS = (
    *("type", "angles", "angles_radians", "views", "bins", "bin_size", "center"),
    *("image_shape", "size", "pixel_size", "unit", *_FAN_KEYS),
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
        write_record(draft, {"geometry": describe(geometry)})


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    import tomli_w

    text = tomli_w.dumps({"format": FORMAT, **record})
    path.write_text(text, encoding="utf-8", errors="backslashreplace")


def read_record(path: Path) -> Fields:
    with naming(path):
        lines = read_lines(path)
        for number, line in enumerate(lines):  # a title, which TOML would refuse
            if re.search(r"=|^\s*\[|^\s*[\w-]+\s*:", line) and not line.lstrip().startswith("#"):
                break
            lines[number] = ""
        record = _plain_keys(tomllib.loads("\n".join(_as_toml(line) for line in lines)))
        if _checks.integer("format", record.get("format", FORMAT)) > FORMAT:
            raise ValueError(f"it has format {record['format']}, from a later sysmat")
        if not isinstance(record.get("geometry"), dict):
            record = {"geometry": {key: v for key, v in record.items() if key != "format"}}
        _refuse_unknown(record, _RECORD_KEYS)
        return record | {"geometry": _read_geometry(_plain_keys(record["geometry"]))}


def read_fields(path: Path) -> Fields:
    return dict(read_record(path)["geometry"])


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
        fields["angles"] = np.deg2rad(_checks.finite_array("angles", fields["angles"]))
    elif "angles_radians" in fields:
        fields["angles"] = _checks.finite_array("angles_radians", fields.pop("angles_radians"))
    return fields


def describe(geometry: Geometry) -> Fields:
    """A geometry's fields as a file has them: angles in degrees, unless that would round them."""
    fields = geometry._describe()
    fields["type"] = next(name for name, kind in _TYPES.items() if type(geometry) is kind)
    angles = np.array(fields.pop("angles"))
    degrees, count = np.rad2deg(angles), len(angles)
    start, last = round(degrees[0], 8), round(degrees[-1], 8)
    stop = round(degrees[0] + (degrees[-1] - degrees[0]) * count / max(count - 1, 1), 8)
    for span in (Range(start, stop, False), Range(start, last, True)):
        if start != last and np.array_equal(span.radians(count), angles):
            return fields | {"angles": str(span), "views": count}
    if np.array_equal(np.deg2rad(degrees.round(8)), angles):
        return fields | {"angles": degrees.round(8).tolist()}
    return fields | {"angles_radians": angles.tolist()}


def override(fields: Fields, changes: Mapping[str, Any]) -> Fields:
    """Lay changes over fields. A new size or pixel size alone keeps the field of view."""
    changes = {key: value for key, value in changes.items() if value is not None}
    merged, grid = fields | changes, {"image_shape", "pixel_size"}
    if grid <= fields.keys() and len(changed := grid & changes.keys()) == 1:
        merged["field_of_view"] = np.multiply(fields["image_shape"], fields["pixel_size"])
        del merged[(grid - changed).pop()]
    if changes.keys() & set(_FAN_KEYS) and "type" not in changes:
        merged.pop("type", None)
    return merged


def make_geometry(fields: Mapping[str, Any]) -> Geometry:
    """By default the image has a pixel for each bin, of a bin's size at the axis."""
    fan = {key: fields[key] for key in _FAN_KEYS if key in fields}
    kind = _checks.choice("type", fields.get("type", "fan" if fan else "parallel"), _TYPES)
    if kind == "parallel" and fan:
        raise ValueError(f"a parallel beam has no {next(iter(fan))}")
    needed = ["angles", "bins", *(_FAN_KEYS[:2] if kind != "parallel" else ())]
    if isinstance(angles := fields.get("angles"), Range):
        needed.append("views")
    for key in needed:
        if key not in fields:
            raise ValueError(f"the geometry lacks {key} (--{key.replace('_', '-')})")
    if isinstance(angles, Range):
        angles = angles.radians(_checks.integer("views", fields["views"]))
    elif fields.get("views", np.size(angles)) != np.size(angles):
        raise ValueError(f"there are {np.size(angles)} angles, but {fields['views']} views")

    bins = _checks.integer("bins", fields["bins"])
    bin_size = at_axis = _checks.positive("bin_size", fields.get("bin_size", 1.0))
    if fan:
        near, far = (_checks.positive(key, fan[key]) for key in _FAN_KEYS[:2])
        at_axis = bin_size * near / far
    shape, pixel_size = _fit_grid(fields, bins, at_axis)
    center = None if fields.get("center") == "auto" else fields.get("center")
    common = {"pixel_size": pixel_size, "bin_size": bin_size, "center": center}
    return _TYPES[kind](shape, angles, bins, **common, **fan)  # type: ignore[call-arg]


def _fit_grid(fields: Mapping[str, Any], bins: int, at_axis: float) -> tuple[Any, Any]:
    shape, pixel_size = fields.get("image_shape"), fields.get("pixel_size")
    width = np.broadcast_to(fields.get("field_of_view", bins * at_axis), 2)
    if shape is None and pixel_size is None:
        return bins, at_axis
    if shape is None:
        sizes = [
            _checks.positive("pixel_size", s) for s in _checks.per_axis("pixel_size", pixel_size, 2)
        ]
        return [math.ceil(round(count, 6)) for count in width / sizes], pixel_size
    if pixel_size is None:
        counts = [_checks.integer("size", count) for count in _checks.per_axis("size", shape, 2)]
        return shape, float(width.max() / max(counts))
    return shape, pixel_size
