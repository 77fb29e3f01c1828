"""Angles as users give them: a range in degrees, or a list in a file."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sysmat._runtime import checks
from sysmat.io._text import read_table

ANGLE_NAME = re.compile(
    r"angle|angul|theta|θ|tilt|omega|(?<![a-z])(phi|rot|deg|rad(ians?)?\b)", re.I
)
_VALUE = r"\s*([+-]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[+-]?\d+)?)\s*°?\s*"
_RANGE = re.compile(rf"{_VALUE}(:|\.\.){_VALUE}", re.IGNORECASE)


@dataclass(frozen=True)
class Range:
    """Evenly spaced angles in degrees, as many as there turn out to be views."""

    start: float
    stop: float
    includes_stop: bool

    @classmethod
    def parse(cls, text: str) -> "Range | None":
        """
        >>> Range.parse("-90..90")
        Range(start=-90.0, stop=90.0, includes_stop=True)
        """
        if not (match := _RANGE.fullmatch(text.replace("−", "-"))):
            return None
        start, stop = (float(match[group].replace(",", ".")) for group in (1, 3))
        if start == stop:
            raise ValueError(f"the range of angles {text} is empty")
        return cls(start, stop, match[2] == "..")

    def radians(self, views: int) -> np.ndarray:
        ends = math.radians(self.start), math.radians(self.stop)
        return np.linspace(*ends, views, endpoint=self.includes_stop)

    def __str__(self) -> str:
        return f"{self.start:.12g}{'..' if self.includes_stop else ':'}{self.stop:.12g}"


def to_radians(values: np.ndarray, unit: str, notes: list[str]) -> np.ndarray:
    """Convert by the unit that some words name, or else by what the values leave no doubt of."""
    values = checks.finite_array("angles", values).astype(float).ravel()
    small = len(values) > 1 and np.abs(values).max() <= 2 * np.pi + 0.01
    degrees = re.search(r"(?<![a-z])deg(rees?|s)?(?![a-z])|°", unit, re.IGNORECASE)
    radians = re.search(r"(?<![a-z])rad(ians?|s)?(?![a-z])", unit, re.IGNORECASE)
    if bool(degrees) != bool(radians):
        if degrees and small:
            notes.append("the angles are labelled as degrees and taken so, but look like radians")
        return values if radians else np.deg2rad(values)
    if small:
        notes.append("the angles state no unit and stay within 2π: taken as radians")
    return values if small else np.deg2rad(values)


def read_angles(path: Path, notes: list[str]) -> np.ndarray:
    """Radians from a .npy file, or from a row, a column or a named column of text."""
    if path.suffix.lower() == ".npy":
        values = np.squeeze(np.load(path, mmap_mode="r", allow_pickle=False))
        if values.ndim > 1:
            raise ValueError(f"angles must be a list, but have shape {values.shape}")
        return to_radians(values, "", notes)
    table = read_table(path)
    if 1 in table.values.shape:
        return to_radians(table.values, table.heading, notes)
    columns = [k for k, name in enumerate(table.names) if ANGLE_NAME.search(name)]
    if len(columns) != 1:
        columns = [k for k, column in enumerate(table.values.T) if k or not is_count(column)]
    if len(columns) != 1:
        raise ValueError("it has several columns: name the one with the angles 'angle' in a header")
    return to_radians(table.values[:, columns[0]], table.names[columns[0]] or table.heading, notes)


def is_count(values: np.ndarray) -> bool:
    """Whether values only number the rows or columns, from 0 or 1."""
    return len(values) > 2 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))
