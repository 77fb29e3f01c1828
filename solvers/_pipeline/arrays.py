"""The user's arrays that go with a scan: a first image, weights, a background, a map."""

from pathlib import Path
from typing import Any

import numpy as np

from solvers._pipeline.coverage import Pads
from solvers._pipeline.settings import ARRAYS, Settings
from sysmat._runtime.files import naming
from sysmat.io._corrections.readings import bin_pixels
from sysmat.io._found import whole
from sysmat.io._read import name_of, open_found
from sysmat.io._source import Source


class Arrays:
    """A stack may cover the slices to reconstruct, or all the scan's rows. It is read in parts.

    Attributes
    ----------
    slices : how many are reconstructed; None for a volume, which takes its arrays whole.
    """

    def __init__(self, settings: Settings, source: Source, rows: range, slices: int | None) -> None:
        self._given, self._scan = settings.given(*ARRAYS), source.scan
        self._rows, self.slices = rows, slices
        if isinstance(text := self._given.get("background"), str) and not Path(text).exists():
            try:
                self._given["background"] = float(text)
            except ValueError:
                raise ValueError(
                    f"--background must be a number or a file, and {text} is neither"
                ) from None
        found = {name: open_found(value) for name, value in self._given.items()}
        self._open = {name: each.data for name, each in found.items()}
        self._rays = {
            name: frames
            for name in found.keys() & {"weights", "background"}
            if (frames := source.like_the_scan(found[name]))
        }

    def __contains__(self, name: str) -> bool:
        return name in self._open

    def is_stack(self, name: str) -> bool:
        if name not in self or self.slices is None:
            return False
        shape = self._open[name].shape
        return len(shape) == 3 and shape[0] > 1

    def parts(self, first: int, end: int) -> dict[str, Any]:
        return {name: self.part(name, first, end) for name in self._open}

    def part(self, name: str, first: int, end: int) -> np.ndarray:
        array, binning = self._open[name], self._scan.binning
        with naming(name_of(self._given[name])):
            if name in self._rays:
                rows = (
                    self._rows
                    if self.slices is None
                    else self._rows[first * binning : end * binning]
                )
                merged = min(binning, len(rows))
                means = bin_pixels(self._rays[name].read(rows), merged, binning)
                return (
                    means * (merged * binning)
                    if name == "background" and self._scan.values == "counts"
                    else means
                )
            if not self.is_stack(name):
                values = whole(array)
                return values[0] if self.slices is not None and values.ndim == 3 else values
            if array.shape[0] != self.slices:
                if array.shape[0] != self._scan.shape[0] or binning > 1:
                    raise ValueError(
                        f"--{name} has {array.shape[0]} slices, but there are "
                        f"{self.slices} to reconstruct"
                    )
                first, end = first + self._rows.start, end + self._rows.start
            return np.asarray(array[slice(first, end), slice(None), slice(None)])


def pad_images(arguments: dict[str, Any], shape: tuple[int, ...], pads: Pads) -> dict[str, Any]:
    """A solver's arguments for a larger grid, onto which their images' edges go on."""

    def pad(name: str, image: Any) -> Any:
        if np.ndim(image) == 0 or not np.any(pads):
            return image
        try:
            image = np.broadcast_to(image, np.broadcast_shapes(np.shape(image), shape))
        except ValueError:
            raise ValueError(
                f"{name} has shape {np.shape(image)}, which does not fit {shape}"
            ) from None
        return np.pad(image, ((0, 0),) * (image.ndim - len(pads)) + pads, "edge")

    padded = dict(arguments)
    if "x0" in padded:
        padded["x0"] = pad("x0", padded["x0"])
    if isinstance(padded.get("bounds"), tuple | list):
        padded["bounds"] = [pad("bounds", bound) for bound in padded["bounds"]]
    return padded
