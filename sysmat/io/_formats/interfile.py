"""Interfile 3.3 SPECT projections: a text header of `key := value` lines, and a raw data file."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from sysmat.io._found import PROJECTIONS, Found, mapped
from sysmat.io._text import read_lines

_KINDS = {
    "unsignedinteger": "u",
    "signedinteger": "i",
    "float": "f",
    "shortfloat": "f",
    "longfloat": "f",
}
_BLOCK = 2048  # bytes


def _plain(words: str) -> str:
    """Case, white space, underscores and exclamation marks do not count in keys."""
    return re.sub(r"[\s_!]", "", words).lower()


class _Header:
    def __init__(self, lines: list[str]) -> None:
        self._values: dict[str, list[str]] = defaultdict(list)
        for line in lines:
            key, _, value = line.partition(";")[0].partition(":=")
            if value.strip():
                self._values[_plain(key)].append(value.strip())

    def texts(self, key: str, default: str | None = None) -> list[str]:
        """Every value of a key, which is repeated for each head and energy window."""
        if _plain(key) not in self._values and default is None:
            raise ValueError(f"its header lacks {key!r}")
        return self._values.get(_plain(key), [default or ""])

    def word(self, key: str, default: str | None = None) -> str:
        return _plain(self.texts(key, default)[0])

    def numbers(self, key: str, default: float | None = None) -> list[float]:
        texts = self.texts(key, None if default is None else str(default))
        try:
            return [float(text.replace(",", ".")) for text in texts]
        except ValueError:
            raise ValueError(f"{key!r} must be a number, not {texts[0]!r}") from None

    def count(self, key: str, default: int | None = None) -> int:
        return int(self.numbers(key, default)[0])


def read(path: Path, key: str | None = None) -> Found:
    header = _Header(read_lines(path))
    if header.word("process status", "acquired") != "acquired":
        raise ValueError("it holds a reconstructed image, not projections")
    heads, windows = (
        header.count("number of detector heads", 1),
        header.count("number of energy windows", 1),
    )
    window = choose_window(range(1, windows + 1), key)
    per_head = header.count("number of projections")
    shape = (heads * per_head, header.count("matrix size [2]"), header.count("matrix size [1]"))

    kind = header.word("number format", "unsigned integer")
    if kind not in _KINDS:
        raise ValueError(f"its number format {kind!r} is not supported")
    order = "<" if header.word("imagedata byte order", "bigendian") == "littleendian" else ">"
    dtype = np.dtype(f"{order}{_KINDS[kind]}{header.count('number of bytes per pixel')}")
    offset = header.count("data offset in bytes", 0) or _BLOCK * header.count(
        "data starting block", 0
    )
    offset += (window - 1) * int(np.prod(shape, dtype=object)) * dtype.itemsize
    data = mapped(_data_file(path, header.texts("name of data file")[0]), dtype, shape, offset)

    found = Found(data, PROJECTIONS, values="counts")
    if size := header.numbers("scaling factor (mm/pixel) [1]", 0)[0]:
        found.stated = {"bin_size": size, "unit": "mm"}
    found.orbit_radius = header.numbers("radius", 0)[0] or None
    # The start angle is 0 with the camera on top, and is counted in the sense of the rotation.
    extent, starts = header.numbers("extent of rotation", 0)[0], header.numbers("start angle", 0)
    sense = header.word("direction of rotation", "cw")
    if sense not in ("cw", "ccw"):
        raise ValueError(f"its direction of rotation must be CW or CCW, not {sense!r}")
    if extent and len(starts) >= heads:
        degrees = np.add.outer(starts[:heads], np.arange(per_head) * extent / per_head).ravel()
        found.angles = np.deg2rad(degrees if sense == "ccw" else -degrees)
    found.no_angles = "its header lacks the extent of rotation, or a start angle for each head"
    return found


def choose_window(windows: range | list[int], key: str | None) -> int:
    if key is None and len(windows) == 1:
        return windows[0]
    if key is None or not key.isdigit() or int(key) not in windows:
        raise ValueError(f"choose its energy window with --key, from {windows[0]} to {windows[-1]}")
    return int(key)


def _data_file(header: Path, name: str) -> Path:
    """The data file, also where the header names it by another system's path or in other case."""
    if (header.parent / name).is_file():
        return header.parent / name
    leaf = re.split(r"[\\/]", name.strip('"'))[-1].lower()
    for file in header.parent.iterdir():
        if file.name.lower() == leaf:
            return file
    raise ValueError(f"its data file {name} is missing")
